"""The order of sending: which delivery goes next, and by which route. Pure."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from enum import IntEnum
from itertools import groupby
from typing import Any

from relayd.bulletin.model import Mode
from relayd.channels.registry import spec_of
from relayd.dispatch.active import OpenMessage
from relayd.dispatch.send.attempts import SUSPECT_AFTER
from relayd.dispatch.supersede import holder, related
from relayd.events.model import NEVER, gravity
from relayd.journal.records import Delivery, Entry, State

LONGEST_RESERVATION = timedelta(seconds=30)  # of a line, for a redial
MAX_STARTS = 1000  # of a channel in one turn, so that the first need not wait for all the claims


@dataclass(frozen=True)
class Offer:
    """A route that is up."""

    channel: str
    route: str
    free: int
    serves: Callable[[str], bool] = lambda address: True
    failover: bool = False
    by_threat: bool = True
    batch: Callable[[OpenMessage], int] = lambda message: 1  # deliveries that share a slot


@dataclass
class Choice:
    starts: list[tuple[Delivery, Offer]] = field(default_factory=list)
    batches: dict[str, int] = field(default_factory=dict)  # each start's size of batch, if any
    unserved: list[Delivery] = field(default_factory=list)  # due calls of alerts, with no line
    next_due: datetime = NEVER


def priority(entry: Entry) -> int:
    """Real alerts, then other real messages, then drills."""
    if entry.notice and entry.source == "alarm":
        return -1  # an alarm must not queue behind what it is about
    return 0 if _may_be_alert(entry) else 1 if entry.mode is Mode.REAL else 2


def _may_be_alert(entry: Entry) -> bool:
    """relayd cannot read a received fax that it faxes on, so it ranks that as an alert."""
    if entry.notice and entry.mode is Mode.REAL:
        return any(each["content_type"] == "image/tiff" for each in entry.attachments)
    return entry.is_alert


@dataclass(frozen=True, slots=True)
class _Candidate:
    """A delivery that can start now. One that holds up another is ranked as that other one."""

    delivery: Delivery
    entry: Entry
    ranked_as: Delivery


class _Need(IntEnum):
    """How much a recipient needs a call, the most first."""

    UNWARNED = 0  # threatened, and no call of the event has told it of this level
    NO_COPY = 1  # of this message, and none is on its way
    CALLING = 2  # another of its numbers is being called, which may fail
    UNVERIFIED = 3  # threatened, and its only copy may be damaged
    SERVED = 4


def _call_rank(entry: Entry, call: Delivery, need: _Need, by_threat: bool) -> tuple[Any, ...]:
    manual = (call.tries, entry.serial, call.number_rank, call.country_rank)
    if not by_threat:
        return (priority(entry), entry.serial, *manual)
    # A recipient whose first number has failed keeps its place for its second.
    first = (call.tries, entry.serial, call.country_rank, call.number_rank)
    threat = (-call.gravity, -gravity(call.level), call.arrival or NEVER)
    return (priority(entry), need, *threat, *(first if need <= _Need.NO_COPY else manual))


def choose(
    messages: Collection[OpenMessage],
    offers: Sequence[Offer],
    now: datetime,
    leave: Callable[[Entry], bool] = lambda entry: False,
) -> Choice:
    """Fill the free slots. `offers` come in order of preference; `leave` is for other hosts."""
    choice = Choice()
    ranked = sorted(messages, key=lambda message: (priority(message.entry), message.entry.serial))
    suspects = [d for each in messages for d in each.sending.values() if _is_suspect(d)]
    for channel in dict.fromkeys(offer.channel for offer in offers):
        routes = _Routes([offer for offer in offers if offer.channel == channel], suspects)
        ready = _ready(ranked, leave, channel, now, choice)
        if spec_of(channel).rings:
            _choose_people(ranked, list(ready), routes, choice)
            continue
        if spec_of(channel).calls:
            _choose_calls(ranked, list(ready), routes, choice, now)
            continue
        _choose_in_order(ranked, ready, routes, choice, now)
    return choice


def _choose_in_order(
    messages: Sequence[OpenMessage],
    ready: Iterator[_Candidate],
    routes: "_Routes",
    choice: Choice,
    now: datetime,
) -> None:
    """Start deliveries as they come. Those of one message share a slot, where the route allows."""
    by_id = {message.entry.id: message for message in messages}
    started: set[str] = set()
    offer, size, room, batch_of = None, 1, 0, None  # the latest slot, and what else fits in it
    while (room or routes.has_room()) and (found := next(ready, None)):
        if (delivery := found.delivery).id in started:
            continue
        # A retry goes by another route if it can, so it shares a slot only with its like.
        kind = delivery.bulletin, _failed_on(delivery)
        if not (offer and room and kind == batch_of and not _is_suspect(delivery)):
            if len(started) >= MAX_STARTS:
                choice.next_due = now
                break
            if not (offer := routes.take(delivery)):
                room = 0
                continue
            room = size = 1 if _is_suspect(delivery) else offer.batch(by_id[delivery.bulletin])
            batch_of = kind
        room -= 1
        started.add(delivery.id)
        choice.starts.append((delivery, offer))
        if size > 1:
            choice.batches[delivery.id] = size


def _ready(
    messages: Sequence[OpenMessage],
    leave: Callable[[Entry], bool],
    channel: str,
    now: datetime,
    choice: Choice,
) -> Iterator[_Candidate]:
    """By priority, and within one priority the first attempts before the retries."""
    for _, equals in groupby(messages, key=lambda message: priority(message.entry)):
        retries = []
        for message in equals:
            entry = message.entry
            if not (queue := message.queue(channel)) or leave(entry):
                continue
            relatives = [other for other in messages if related(entry, other.entry)]
            for wanted in queue:
                delivery = wanted
                if relatives and (held := holder(entry, wanted, relatives)):
                    delivery = held[1]
                    if delivery.state is not State.QUEUED or leave(held[0].entry):
                        continue
                if delivery.due > now:
                    choice.next_due = min(choice.next_due, delivery.due)
                elif delivery.expires <= now:
                    continue
                elif wanted.tries:
                    retries.append(_Candidate(delivery, entry, wanted))
                else:
                    yield _Candidate(delivery, entry, wanted)
        yield from retries


def _choose_calls(
    messages: Sequence[OpenMessage],
    ready: list[_Candidate],
    routes: "_Routes",
    choice: Choice,
    now: datetime,
) -> None:
    channel, by_threat = routes.offers[0].channel, routes.offers[0].by_threat
    engaged = {d.address for m in messages for d in m.sending.values() if d.channel == channel}
    if ready and routes.has_room():
        needs = _Needs(messages, channel)

        def rank(each: _Candidate) -> tuple[Any, ...]:
            need = needs.of(each.entry, each.ranked_as)
            return _call_rank(each.entry, each.ranked_as, need, by_threat)

        while routes.has_room() and (
            free := [r for r in ready if r.delivery.address not in engaged]
        ):
            best = min(free, key=rank)
            is_spare = by_threat and needs.of(best.entry, best.ranked_as) is _Need.SERVED
            if is_spare and routes.free() <= needs.redials(priority(best.entry), now):
                break  # a second copy would still hold the line when a first one can be tried
            if offer := routes.take(best.delivery):
                choice.starts.append((best.delivery, offer))
                needs.calling(best.ranked_as)
            engaged.add(best.delivery.address)
    started = {call.id for call, _ in choice.starts}
    choice.unserved += [
        each.delivery
        for each in ready
        if _may_be_alert(each.entry) and each.delivery.id not in started
    ]


def _choose_people(
    messages: Sequence[OpenMessage], ready: list[_Candidate], routes: "_Routes", choice: Choice
) -> None:
    """Ring the nearest wave first, and only one number of a recipient at a time."""
    channel = routes.offers[0].channel

    def keys(entry: Entry, call: Delivery) -> set[object]:
        return {call.address, (entry.event_id or entry.id, call.recipient)}

    def rank(each: _Candidate) -> tuple[Any, ...]:
        call = each.ranked_as
        threat = call.arrival or NEVER, -call.gravity, each.entry.serial
        order = call.country_rank, call.number_rank
        return priority(each.entry), not call.gravity, call.tries, *threat, *order

    calls = ((m.entry, d) for m in messages for d in m.sending.values() if d.channel == channel)
    # Each number or recipient that is in a call, with the priority of that call.
    engaged = {key: priority(entry) for entry, call in calls for key in keys(entry, call)}
    for each in sorted(ready, key=rank):
        own, theirs = priority(each.entry), keys(each.entry, each.delivery)
        in_the_way = [engaged[key] for key in theirs & engaged.keys()]
        if not in_the_way and (offer := routes.take(each.delivery)):
            choice.starts.append((each.delivery, offer))
        elif any(other <= own for other in in_the_way):
            continue
        elif own <= 0:
            choice.unserved.append(each.delivery)
        engaged |= dict.fromkeys(theirs, own)


def _failed_on(delivery: Delivery) -> str | None:
    return delivery.attempts[-1].route if delivery.attempts else None


def _is_suspect(delivery: Delivery) -> bool:
    return bool(delivery.attempts) and delivery.crashes >= SUSPECT_AFTER


class _Needs:
    """Who has a copy of each message, or may soon, and what the event has told each recipient."""

    def __init__(self, messages: Sequence[OpenMessage], channel: str) -> None:
        self._messages, self._channel = messages, channel
        self._verified: dict[tuple[str, int], bool] = {}  # of those that have a copy
        self._calling: set[tuple[str, int]] = set()
        self._troubled: set[tuple[str, int]] = set()
        # By event and recipient: the serial and the gravity of the last call that it answered.
        self._told: dict[tuple[str | None, str], tuple[int, int]] = {}
        for message in messages:
            for (its_channel, recipient), told in message.told.items():
                if its_channel == channel:
                    self._tell(message.entry, recipient, told)
            for call in message.deliveries.values():
                if call.channel == channel:
                    self._add(message.entry, call)

    def _add(self, entry: Entry, call: Delivery) -> None:
        key = call.bulletin, call.country_rank
        if call.state is State.DELIVERED:
            self._verified[key] = self._verified.get(key, False) or not call.unverified
        if call.state is State.SENDING:
            self._calling.add(key)
        if call.state in (State.DELIVERED, State.SENDING) and not call.carried:
            self._tell(entry, call.recipient, (entry.serial, call.gravity))
        if call.tries:
            self._troubled.add(key)

    def _tell(self, entry: Entry, recipient: str, told: tuple[int, int]) -> None:
        key = entry.event_id or entry.id, recipient
        self._told[key] = max(told, self._told.get(key, told))

    def calling(self, call: Delivery) -> None:
        self._calling.add((call.bulletin, call.country_rank))

    def of(self, entry: Entry, call: Delivery) -> _Need:
        key = call.bulletin, call.country_rank
        if key in self._verified:
            return _Need.UNVERIFIED if call.gravity and not self._verified[key] else _Need.SERVED
        if key in self._calling:
            # A second line is spent on a recipient only if it is threatened or has been hard to
            # reach. Otherwise the call is trusted, which keeps the manual's order in a test.
            return _Need.CALLING if call.gravity or key in self._troubled else _Need.SERVED
        _, told = self._told.get((entry.event_id or entry.id, call.recipient), (0, 0))
        return _Need.UNWARNED if call.gravity > told and not call.carried else _Need.NO_COPY

    def redials(self, at_least: int, now: datetime) -> int:
        """How many recipients without a copy, at that priority or higher, can soon be redialled."""
        return len(
            {
                (call.bulletin, call.country_rank)
                for message in self._messages
                if priority(message.entry) <= at_least
                for call in message.queue(self._channel)
                if now < call.due <= now + LONGEST_RESERVATION
                and self.of(message.entry, call) <= _Need.CALLING
            }
        )


class _Routes:
    """One channel's offers, as their slots are taken."""

    def __init__(self, offers: list[Offer], suspects: list[Delivery]) -> None:
        self.offers = offers
        self._suspects = suspects  # under way, on any channel
        self._free = {offer.route: offer.free for offer in offers}

    def has_room(self) -> bool:
        return any(free > 0 for free in self._free.values())

    def free(self) -> int:
        return sum(max(free, 0) for free in self._free.values())

    def take(self, delivery: Delivery) -> Offer | None:
        if (suspect := _is_suspect(delivery)) and self._suspects:
            return None
        failed_on = _failed_on(delivery)
        serving = [offer for offer in self.offers if offer.serves(delivery.address)]
        serving.sort(key=lambda offer: offer.route == failed_on)
        for offer in serving:
            if self._free[offer.route] > 0:
                self._free[offer.route] -= 1
                self._suspects += [delivery] * suspect
                return offer
            if offer.failover:
                break
        return None


def calls_to_drop(
    unserved: Sequence[Delivery], drills: Sequence[Delivery], busy: set[str]
) -> list[Delivery]:
    """Which drill calls to hang up so that alerts can go.

    `busy` holds the numbers of all calls under way; `drills` are those that can be dropped.
    """
    wanted = {call.address for call in unserved}
    in_the_way = [call for call in drills if call.address in wanted]
    others = [call for call in drills if call.address not in wanted]
    return in_the_way + others[: len(wanted - busy)]
