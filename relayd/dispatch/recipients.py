"""Each recipient's status: its own alert, whether it has been reached, and whom to ring.

This is the one place that decides who is reached. For an event it reads the stored status, and
for one message that message's deliveries.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cache, lru_cache
from itertools import zip_longest
from typing import NamedTuple

from relayd.bulletin.countries import country_key, sort_name
from relayd.bulletin.model import Level, Status
from relayd.channels.registry import spec_of
from relayd.dispatch.setup import Setup
from relayd.events.coasts import Coasts
from relayd.events.event import Event
from relayd.events.model import NEVER, Reach, gravity, reach
from relayd.events.states import most_urgent
from relayd.journal.records import Ack, Delivery, State
from relayd.journal.right_of_way import giving_way
from relayd.journal.statuses import COPIES, Address, Histories, code_of, without_alert
from relayd.journal.tables import Reader
from relayd.printable import who

_RANKS = {each: rank for rank, each in enumerate(Reach)}


@dataclass
class ChannelResult:
    states: Counter[str] = field(default_factory=Counter)
    first: datetime | None = None  # the earliest TS1


def by_channel(deliveries: Iterable[Delivery]) -> dict[str, ChannelResult]:
    found: dict[str, ChannelResult] = defaultdict(ChannelResult)
    for each in deliveries:
        result = found[each.channel]
        result.states[each.state] += 1
        result.first = min(filter(None, (result.first, each.ts1)), default=None)
    return dict(found)


@dataclass(slots=True)
class RecipientStatus:
    """One recipient's alert, and what has become of the messages that count for it."""

    name: str
    country: str = ""
    level: Level | None = None
    status: Status | None = None
    arrival: datetime | None = None
    assumed: bool = False
    reach: Reach = Reach.UNREACHED
    is_being_called: bool = False
    ack: Ack | None = None  # the first that counts
    numbers: tuple[str, ...] = ()  # on which a person can ring it
    bulletins: tuple[str, ...] = ()  # the entries that count, the oldest first
    deliveries: Sequence[Delivery] = ()  # only for one message

    @property
    def gravity(self) -> int:
        return gravity(self.level, self.status)

    @property
    def full_name(self) -> str:
        """The name that tells it from an institution of the same name in another country."""
        is_country = country_key(self.name) == country_key(self.country)
        is_full = is_country or not self.country or self.name.endswith(")")
        return self.name if is_full else who(self.country, self.name)

    @property
    def channels(self) -> dict[str, ChannelResult]:
        return by_channel(self.deliveries)

    def urgency(self) -> tuple[object, ...]:
        """A sort key: the threatened first, and among them those of whom the least is known."""
        need, level = _RANKS[self.reach], -gravity(self.level)
        return not self.gravity, need, level, self.arrival or NEVER, sort_name(self.name)


class _Sent(NamedTuple):
    """What one entry told a recipient, and how far it got on the most threatened of its coasts."""

    gravity: int
    states_level: bool  # the entry itself gave that level
    has_no_level: bool
    delivered: bool
    has_calls: bool
    answered: bool
    calling: bool
    acknowledged: tuple[int, ...]  # which of the copies are


@lru_cache(4096)
def _sent(codes: tuple[int, ...], are_calls: tuple[bool, ...]) -> _Sent | None:
    """Sum up one entry's copies to a recipient. None if it had none."""
    copies = {n: COPIES[code] for n, code in enumerate(codes) if code}
    ranks = {n: (c.gravity or 0, bool(c.gravity) and not c.carried) for n, c in copies.items()}
    if not (top := {n: each for n, each in copies.items() if ranks[n] == max(ranks.values())}):
        return None
    calls = {each.state for n, each in top.items() if are_calls[n]}
    return _Sent(
        gravity=max(ranks.values())[0],
        states_level=any(c.gravity is not None and not c.carried for c in top.values()),
        has_no_level=any(each.gravity is None for each in top.values()),
        delivered=any(each.state is State.DELIVERED for each in top.values()),
        has_calls=bool(calls - {State.SUPERSEDED}),
        answered=State.DELIVERED in calls,
        calling=State.QUEUED in calls,
        acknowledged=tuple(n for n, each in top.items() if each.acknowledged),
    )


def _reach(counting: Sequence[_Sent]) -> Reach:
    return reach(
        acknowledged=any(each.acknowledged for each in counting),
        delivered=any(each.delivered for each in counting),
        has_calls=any(each.has_calls for each in counting),
        answered=any(each.answered for each in counting),
    )


def of_message(deliveries: Iterable[Delivery], setup: Setup | None) -> list[RecipientStatus]:
    """Return the statuses for one message, from its deliveries and those of its resends.

    Without a setup there are no numbers to ring.
    """
    grouped: dict[str, dict[str, list[Delivery]]] = defaultdict(lambda: defaultdict(list))
    for delivery in giving_way(deliveries):
        for each in () if spec_of(delivery.channel).targets else delivery.by_recipient():
            grouped[each.recipient][each.bulletin].append(each)
    found = []
    for name, sendings in giving_way(grouped.items()):
        counting, acks = [], []
        for copies in sendings.values():
            are_calls = tuple(spec_of(each.channel).calls for each in copies)
            if sent := _sent(tuple(map(code_of, copies)), are_calls):
                counting.append(sent)
                acks += [copies[n].standing_acks[0] for n in sent.acknowledged]
        first = next(iter(sendings.values()))
        worst = max(first, key=lambda each: (each.gravity, gravity(each.level)))
        arrivals = (each.arrival for each in first if each.gravity == worst.gravity)
        recipient = RecipientStatus(name, worst.country, worst.level, worst.status)
        recipient.arrival = min(filter(None, arrivals), default=None)
        recipient.assumed = all(each.assumed for each in first if each.gravity == worst.gravity)
        recipient.reach, recipient.bulletins = _reach(counting), tuple(sendings)
        recipient.is_being_called = any(each.calling for each in counting)
        recipient.ack = min(acks, key=lambda ack: ack.at, default=None)
        recipient.deliveries = [each for copies in sendings.values() for each in copies]
        recipient.numbers = setup.numbers_of(name) if setup else ()
        found.append(recipient)
    return sorted(found, key=RecipientStatus.urgency)


def of_event(
    tx: Reader, event: Event, setup: Setup | None, histories: Histories | None = None
) -> list[RecipientStatus]:
    """Return the statuses for an event. `histories` are its own, if the caller has read them.

    Only the messages that told a recipient of its present alert, or of its end, count for it.
    """
    entries, addresses = histories or tx.histories(event.id)
    grouped: dict[str, list[Address]] = defaultdict(list)
    for each in _with_ends_of_format_1(tx, event, entries, addresses):
        if not spec_of(each.channel).targets:
            grouped[each.recipient].append(each)
    alert_of = cache((setup.coasts(event.places) if setup else Coasts(event.places)).of)
    progress = cache(_Sendings(event, entries).progress)  # most recipients have fared alike
    members, found = setup.members if setup else {}, []
    for name, theirs in giving_way(grouped.items()):
        country = max(theirs, key=lambda each: len(each.history)).country
        places = {(each.country, each.points) for each in members.get(name, ())} or {(country, ())}
        alert = most_urgent(filter(None, (alert_of(*place) for place in places)))
        copies = tuple((each.history, spec_of(each.channel).calls) for each in theirs)
        told = alert.gravity if alert and gravity(alert.level) else None
        assessed = alert.message if alert and alert.by_officer else None
        if not (made := progress(copies, told, assessed)):
            continue
        recipient = RecipientStatus(name, country, reach=made.reach, bulletins=made.entries)
        if alert:
            recipient.level, recipient.status = alert.level, alert.status
            recipient.arrival, recipient.assumed = alert.arrival, alert.assumed
        if made.acknowledged:
            slot, which = made.acknowledged
            recipient.ack = min((theirs[n].ack(slot) for n in which), key=lambda ack: ack.at)
        recipient.is_being_called = made.calling
        recipient.numbers = setup.numbers_of(name) if setup else ()
        found.append(recipient)
    return sorted(found, key=RecipientStatus.urgency)


class _Progress(NamedTuple):
    reach: Reach
    calling: bool
    entries: tuple[str, ...]  # that count
    acknowledged: tuple[int, tuple[int, ...]] | None  # the first such entry's place, and its copies


class _Sendings:
    """An event's entries, in the order of the bytes of its histories."""

    def __init__(self, event: Event, entries: Sequence[str]) -> None:
        self._entries, self._withdrawn = entries, event.withdrawn
        self._known = {each.id: each for each in (*event.messages, *event.resends)}
        self._first = first_that_counts(event, entries)

    def progress(
        self, copies: tuple[tuple[bytes, bool], ...], alert: int | None, assessed: str | None
    ) -> _Progress | None:
        """Judge a recipient's histories; None if it was sent nothing.

        `alert` is the gravity of its alert, 0 once that has ended, and None if it has had none.
        `assessed` is the message in which an officer has read that alert.
        """
        histories, are_calls = zip(*copies, strict=True)
        columns = enumerate(zip_longest(*histories, fillvalue=0))
        known = ((slot, codes) for slot, codes in columns if self._entries[slot] in self._known)
        if not (had := [(slot, it) for slot, codes in known if (it := _sent(codes, are_calls))]):
            return None
        counting: list[tuple[int, _Sent]] = []
        for slot, sent in had:
            message = self._known[self._entries[slot]]
            if alert and slot < self._first:
                continue
            # A text that turns out to say less than relayd took it for has told them all the same.
            is_assessed = (message.resends or message.id) == assessed
            if alert is not None and not (is_assessed and sent.gravity >= alert):
                # One without a level may be from a host that did not know of the alert.
                if not (sent.states_level or (sent.has_no_level and message.retracts)):
                    continue
                if sent.gravity < alert if alert else sent.gravity:
                    # After a lower level or an end, even a mistaken one, nobody goes by the
                    # earlier messages.
                    counting.clear()
                    continue
            if message.id not in self._withdrawn:
                counting.append((slot, sent))
        return _Progress(
            _reach([sent for _, sent in counting]),
            any(sent.calling for _, sent in counting),
            tuple(self._entries[slot] for slot, _ in counting),
            next(((slot, s.acknowledged) for slot, s in counting if s.acknowledged), None),
        )


def first_that_counts(event: Event, entries: Sequence[str]) -> int:
    """Return the place in a history before which no copy counts for an alert.

    A message that lowered the alert may since have been moved to another event.
    """
    traces = {each.id for each in event.assessments if each.restores}
    return max((slot for slot, id in enumerate(entries) if id in traces), default=0)


def _with_ends_of_format_1(
    tx: Reader, event: Event, entries: Sequence[str], addresses: Sequence[Address]
) -> Sequence[Address]:
    """Correct the histories of format 1, which stored a level alone, even for its end."""
    old = {each.id for each in tx.entries_of(event.id) if each.facts is None}
    for count, message in enumerate(event.messages if old else (), 1):
        if message.id in old:
            then = Coasts(event.up_to(count).places)
            for each in addresses:
                if (alert := then.of(each.country)) and not alert.gravity:
                    each.history = without_alert(each.history, entries.index(message.id))
    return addresses
