"""The active queue: the messages that have work left, in memory so that a turn needs no query."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from itertools import product
from operator import attrgetter
from typing import TYPE_CHECKING, Any

from relayd.journal.records import Delivery, Entry, State, changed
from relayd.roster.model import Contact

if TYPE_CHECKING:
    from relayd.dispatch.in_effect import Outdated

Target = tuple[str, str]
Change = tuple[Entry, Delivery | None, Delivery]  # the delivery before (None if new), and after
_QUEUED, _SENDING = State.QUEUED, State.SENDING  # looking up an enum's member is slow


def target(to: Delivery | Contact) -> Target:
    return to.channel, to.address.casefold()


class OpenMessage:
    """An entry and all its deliveries."""

    def __init__(self, entry: Entry, deliveries: Iterable[Delivery] = ()) -> None:
        self.entry = entry
        self.deliveries: dict[str, Delivery] = {}
        self.to: dict[Target, Delivery] = {}
        self.queued: dict[str, dict[str, Delivery]] = defaultdict(dict)  # by channel, then id
        self.sending: dict[str, Delivery] = {}
        # By channel and recipient: the serial and the gravity of the last call of this event that
        # it answered.
        self.told: dict[tuple[str, str], tuple[int, int]] = {}
        self._unordered: set[str] = set()  # the channels whose queues need sorting
        self._addresses: Counter[str] = Counter()  # by channel, when they were last counted
        for delivery in deliveries:
            self.deliveries[delivery.id] = self.to[target(delivery)] = delivery
            if delivery.state is _QUEUED:
                self.queued[delivery.channel][delivery.id] = delivery
            elif delivery.state is _SENDING:
                self.sending[delivery.id] = delivery

    def put(self, delivery: Delivery) -> None:
        id, queue = delivery.id, self.queued[delivery.channel]
        self.deliveries[id] = self.to[target(delivery)] = delivery
        if delivery.state is _QUEUED:
            if id not in queue:
                self._unordered.add(delivery.channel)
            queue[id] = delivery
        else:
            queue.pop(id, None)
        if delivery.state is _SENDING:
            self.sending[id] = delivery
        else:
            self.sending.pop(id, None)

    def learn_calls(self, other: "OpenMessage") -> None:
        """Add to `told` the calls of another message of the event."""
        for call in other.deliveries.values():
            if call.number_rank and call.state is State.DELIVERED and not call.carried:
                key, told = (call.channel, call.recipient), (other.entry.serial, call.gravity)
                self.told[key] = max(told, self.told.get(key, told))

    def queue(self, channel: str) -> Collection[Delivery]:
        """What waits for a channel, in the planned order."""
        if channel in self._unordered:
            self._unordered.remove(channel)
            ordered = sorted(self.queued[channel].values(), key=lambda each: each.position)
            self.queued[channel] = {each.id: each for each in ordered}
        return self.queued[channel].values()

    def addresses(self, channel: str) -> int:
        """How many deliveries it has on a channel, in any state."""
        if self._addresses.total() != len(self.deliveries):
            self._addresses = Counter(map(attrgetter("channel"), self.deliveries.values()))
        return self._addresses[channel]

    def waiting(self) -> list[Delivery]:
        return [delivery for queue in self.queued.values() for delivery in queue.values()]

    def open_on(self, channels: Collection[str]) -> list[Delivery]:
        """What waits or is under way on these channels."""
        sending = (each for each in self.sending.values() if each.channel in channels)
        return [*sending, *(each for name in channels for each in self.queue(name))]

    @property
    def is_open(self) -> bool:
        return bool(self.sending) or any(self.queued.values())


class ActiveQueue:
    """Remembers what a transaction changed, to save it or to take it back."""

    def __init__(self) -> None:
        self.messages: dict[str, OpenMessage] = {}
        self.touched: set[Target] = set()  # where the rules of superseding need another look
        # Each entry as it would be sent now. Any new entry empties this.
        self.as_of_now: dict[str, Outdated | Entry] = {}
        # For each entry, why some of its calls to people are no longer needed, by their ids. Any
        # new entry or acknowledgement empties this.
        self.needless: dict[str, dict[str, str]] = {}
        self.spoken: dict[str, object] = {}  # what each call to a person says, by its delivery
        self._before: dict[tuple[str, str], Delivery | None] = {}

    def add(self, entry: Entry, deliveries: Iterable[Delivery]) -> OpenMessage:
        """Add what the journal already holds."""
        message = self.messages[entry.id] = OpenMessage(entry, deliveries)
        self.touched.update(message.to)
        return message

    def clear(self) -> None:
        self.messages, self.as_of_now, self.needless = {}, {}, {}

    def mark_new(self, message: OpenMessage) -> None:
        """The journal does not hold its deliveries yet."""
        self._before.update(dict.fromkeys(product([message.entry.id], message.deliveries)))

    def learn(self, delivery: Delivery) -> None:
        """Take in a change that the journal already holds."""
        self.messages[delivery.bulletin].put(delivery)
        self.touched.add(target(delivery))

    def put(self, delivery: Delivery) -> None:
        message = self.messages[delivery.bulletin]
        before = message.deliveries.get(delivery.id)
        if delivery is not before:
            self._before.setdefault((delivery.bulletin, delivery.id), before)
            self.learn(delivery)

    def changes(self) -> list[Change]:
        return [
            (self.messages[bulletin].entry, before, self.messages[bulletin].deliveries[id])
            for (bulletin, id), before in self._before.items()
        ]

    def undo(self) -> None:
        for (bulletin, _), before in self._before.items():
            if before is None:
                self.messages.pop(bulletin, None)
            elif bulletin in self.messages:
                self.messages[bulletin].put(before)
                self.touched.add(target(before))
        self._before.clear()
        self.as_of_now.clear()
        self.needless.clear()

    def keep(self) -> None:
        """The changes are committed."""
        self._before.clear()
        finished = [each for each in self.messages.values() if not each.is_open]
        self.messages = {id: each for id, each in self.messages.items() if each.is_open}
        for message in finished:
            self.as_of_now.pop(message.entry.id, None)
            self.needless.pop(message.entry.id, None)
            for id in self.spoken.keys() & message.deliveries.keys():
                del self.spoken[id]
            for other in self.messages.values():
                if other.entry.event_id == message.entry.event_id and other.entry.event_id:
                    other.learn_calls(message)


# DELIVERED can follow any state, because a host that was given up for dead may report a success.
MOVES = {
    State.QUEUED: {
        State.SENDING,
        State.DELIVERED,
        State.FAILED,  # given up with no route
        State.SUPERSEDED,
        State.EXPIRED,
        State.CANCELLED,
    },
    State.SENDING: {State.QUEUED, State.DELIVERED, State.FAILED, State.CANCELLED},
    State.DELIVERED: {State.FAILED, State.QUEUED},  # a bounce; a link that broke just after
    State.FAILED: {State.QUEUED, State.DELIVERED},
    State.EXPIRED: {State.QUEUED, State.DELIVERED},
    State.SUPERSEDED: {State.QUEUED, State.DELIVERED},
    State.CANCELLED: {State.QUEUED, State.DELIVERED},  # a retry, once its address is restored
}


def move(delivery: Delivery, state: State, **changes: Any) -> Delivery:
    if state is not delivery.state and state not in MOVES[delivery.state]:
        raise ValueError(f"delivery {delivery.id} cannot go from {delivery.state} to {state}")
    return changed(delivery, state=state, version=delivery.version + 1, **changes)


def update(delivery: Delivery, **changes: Any) -> Delivery:
    return move(delivery, delivery.state, **changes)
