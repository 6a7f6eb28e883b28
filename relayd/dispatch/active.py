"""The active queue: the messages that have work left, in memory so that a turn needs no query."""

from collections import defaultdict
from collections.abc import Collection, Iterable

from relayd.journal.records import Delivery, Entry, State

Target = tuple[str, str]
Change = tuple[Entry, Delivery | None, Delivery]  # the delivery before (None if new), and after


def target(delivery: Delivery) -> Target:
    return delivery.channel, delivery.address.casefold()


class OpenMessage:
    """An entry and all its deliveries."""

    def __init__(self, entry: Entry, deliveries: Iterable[Delivery] = ()) -> None:
        self.entry = entry
        self.deliveries: dict[str, Delivery] = {}
        self.to: dict[Target, Delivery] = {}
        self.queued: dict[str, dict[str, Delivery]] = defaultdict(dict)  # by channel, then id
        self.sending: dict[str, Delivery] = {}
        # From the journal, by channel and recipient: the serial and the gravity of the last call of
        # this event that it answered.
        self.told: dict[tuple[str, str], tuple[int, int]] = {}
        self._unordered: set[str] = set()  # the channels whose queues need sorting
        for delivery in deliveries:
            self.put(delivery)

    def put(self, delivery: Delivery) -> None:
        before = self.deliveries.get(delivery.id)
        if before and before.state is not State.QUEUED and delivery.state is State.QUEUED:
            self._unordered.add(delivery.channel)
        self.deliveries[delivery.id] = self.to[target(delivery)] = delivery
        for state, index in (
            (State.QUEUED, self.queued[delivery.channel]),
            (State.SENDING, self.sending),
        ):
            if delivery.state is state:
                index[delivery.id] = delivery
            else:
                index.pop(delivery.id, None)

    def queue(self, channel: str) -> Collection[Delivery]:
        """What waits for a channel, in the planned order."""
        if channel in self._unordered:
            self._unordered.remove(channel)
            ordered = sorted(self.queued[channel].values(), key=lambda each: each.position)
            self.queued[channel] = {each.id: each for each in ordered}
        return self.queued[channel].values()

    def waiting(self) -> list[Delivery]:
        return [delivery for queue in self.queued.values() for delivery in queue.values()]

    @property
    def is_open(self) -> bool:
        return bool(self.sending) or any(self.queued.values())


class ActiveQueue:
    """Remembers what a transaction changed, to save it or to take it back."""

    def __init__(self) -> None:
        self.messages: dict[str, OpenMessage] = {}
        self.loaded = False
        self.touched: set[Target] = set()  # where the rules of superseding need another look
        self._before: dict[tuple[str, str], Delivery | None] = {}

    def add(self, entry: Entry, deliveries: Iterable[Delivery]) -> OpenMessage:
        """Add what the journal already holds."""
        message = self.messages[entry.id] = OpenMessage(entry, deliveries)
        self.touched.update(message.to)
        return message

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

    def keep(self) -> None:
        """The changes are committed."""
        self._before.clear()
        # A finished message stays while its event has work left, which it may supersede.
        events = {
            message.entry.event_id for message in self.messages.values() if message.is_open
        } - {None}
        self.messages = {
            id: message
            for id, message in self.messages.items()
            if message.is_open or message.entry.event_id in events
        }
