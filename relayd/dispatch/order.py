"""The order of sending: which delivery goes next, and by which route. Pure."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

from relayd.bulletin.model import Level, Mode
from relayd.channels.registry import spec_of
from relayd.dispatch.active import OpenMessage
from relayd.dispatch.attempts import SUSPECT_AFTER
from relayd.dispatch.supersede import must_wait, related
from relayd.journal.records import Delivery, Entry, State

NEVER = datetime.max.replace(tzinfo=UTC)
THREAT = {Level.WATCH: 0, Level.ADVISORY: 1}


@dataclass(frozen=True)
class Offer:
    """A route that is up."""

    channel: str
    route: str
    free: int
    serves: Callable[[str], bool] = lambda address: True
    failover: bool = False
    by_threat: bool = True


@dataclass
class Choice:
    starts: list[tuple[Delivery, Offer]] = field(default_factory=list)
    unserved: list[Delivery] = field(default_factory=list)  # due calls of alerts, with no line
    next_due: datetime = NEVER


def priority(entry: Entry) -> int:
    """Real alerts, then other real messages, then drills."""
    if entry.notice and entry.source == "alarm":
        return -1  # an alarm must not queue behind what it is about
    return 0 if entry.is_alert else 1 if entry.mode is Mode.REAL else 2


def threat(level: Level | None, arrival: datetime | None) -> tuple[int, datetime]:
    """Watch, advisory, then the rest; within a level, the earliest wave first."""
    return THREAT.get(level, 2) if level else 2, arrival or NEVER


def call_rank(entry: Entry, call: Delivery, cover: int, alphabetical: bool) -> tuple[Any, ...]:
    """`cover`: 0 if nothing is on its way to the country, 1 if a call is, 2 once it has a copy."""
    manual = (call.tries, entry.serial, call.number_rank, call.country_rank)
    if alphabetical:
        return (priority(entry), entry.serial, *manual)
    # A country whose first number has failed keeps its place for its second.
    rest = manual if cover else (call.tries, entry.serial, call.country_rank, call.number_rank)
    return (priority(entry), cover, *threat(call.level, call.arrival), *rest)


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
        if spec_of(channel).calls:
            _choose_calls(ranked, list(ready), routes, choice)
            continue
        while routes.has_room() and (found := next(ready, None)):
            if offer := routes.take(found[1]):
                choice.starts.append((found[1], offer))
    return choice


def _ready(
    messages: Sequence[OpenMessage],
    leave: Callable[[Entry], bool],
    channel: str,
    now: datetime,
    choice: Choice,
) -> Iterator[tuple[OpenMessage, Delivery]]:
    for message in messages:
        if not (queue := message.queued.get(channel)) or leave(message.entry):
            continue
        relatives = [other for other in messages if related(message.entry, other.entry)]
        for delivery in queue.values():
            if delivery.due > now:
                choice.next_due = min(choice.next_due, delivery.due)
            elif delivery.expires > now and not must_wait(message.entry, delivery, relatives):
                yield message, delivery


def _choose_calls(
    messages: Sequence[OpenMessage],
    ready: list[tuple[OpenMessage, Delivery]],
    routes: "_Routes",
    choice: Choice,
) -> None:
    channel, alphabetical = routes.offers[0].channel, not routes.offers[0].by_threat
    engaged = {d.address for b in messages for d in b.sending.values() if d.channel == channel}
    if ready and routes.has_room():
        cover = _Cover(messages, channel)
        while routes.has_room() and (free := [r for r in ready if r[1].address not in engaged]):
            _, call = min(
                free, key=lambda r: call_rank(r[0].entry, r[1], cover.of(r[1]), alphabetical)
            )
            if offer := routes.take(call):
                choice.starts.append((call, offer))
                cover.calling.add((call.bulletin, call.country_rank))
            engaged.add(call.address)
    started = {call.id for call, _ in choice.starts}
    choice.unserved += [call for b, call in ready if b.entry.is_alert and call.id not in started]


def _is_suspect(delivery: Delivery) -> bool:
    return bool(delivery.attempts) and delivery.crashes >= SUSPECT_AFTER


class _Cover:
    """Which countries have a copy of each bulletin, or may soon."""

    def __init__(self, messages: Sequence[OpenMessage], channel: str) -> None:
        calls = [d for b in messages for d in b.deliveries.values() if d.channel == channel]
        self.reached = {(d.bulletin, d.country_rank) for d in calls if d.state is State.DELIVERED}
        self.calling = {(d.bulletin, d.country_rank) for d in calls if d.state is State.SENDING}
        self.troubled = {(d.bulletin, d.country_rank) for d in calls if d.tries}

    def of(self, call: Delivery) -> int:
        country = call.bulletin, call.country_rank
        if country in self.reached:
            return 2
        if country not in self.calling:
            return 0
        # A second line is spent on a country only if it is threatened or has been hard to reach.
        # Otherwise the call under way is trusted, which keeps the manual's order in a test.
        return 1 if call.level in THREAT or country in self.troubled else 2


class _Routes:
    """One channel's offers, as their slots are taken."""

    def __init__(self, offers: list[Offer], suspects: list[Delivery]) -> None:
        self.offers = offers
        self._suspects = suspects  # under way, on any channel
        self._free = {offer.route: offer.free for offer in offers}

    def has_room(self) -> bool:
        return any(free > 0 for free in self._free.values())

    def take(self, delivery: Delivery) -> Offer | None:
        if (suspect := _is_suspect(delivery)) and self._suspects:
            return None
        failed_on = delivery.attempts[-1].route if delivery.attempts else None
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
