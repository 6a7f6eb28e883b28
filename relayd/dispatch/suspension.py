"""The rule for a suspended address: it gets nothing, and the record says so.

Its delivery is planned like any other, and stopped before it starts. It is cancelled if its
recipient has another address for that message. Otherwise it fails, as a bad cell does, so that
the sender and the alarms tell of it.
"""

from collections.abc import Collection, Iterable, Sequence

from relayd.channels.registry import spec_of
from relayd.dispatch.active import ActiveQueue, move, target
from relayd.journal import suspensions
from relayd.journal.records import OPEN, Delivery, Entry, State
from relayd.journal.suspensions import Suspended, Suspension
from relayd.journal.tables import Reader
from relayd.printable import some_of
from relayd.replies import SUSPENDED
from relayd.roster.model import Contact

MOST_NAMED = 20
_ALARM = "alarm"  # the source of what tells the duty officer


def applying_to(tx: Reader, entry: Entry) -> Suspended:
    """Return the suspensions that count for a message. An alarm goes by the config alone."""
    return {} if _is_alarm(entry) else suspensions.read(tx)


def withhold(
    deliveries: Sequence[Delivery], suspended: Suspended
) -> tuple[list[Delivery], list[str]]:
    """Stop a new message's deliveries to suspended addresses. Also returns the warnings."""
    hit = [d for d in deliveries if d.state is State.QUEUED and target(d) in suspended]
    stopped = {each.id: each for each in _stopped(hit, deliveries, suspended)}
    warnings = _not_sent(hit, suspended)
    if left := _without_address(hit, deliveries, suspended):
        names = some_of(sorted(left), MOST_NAMED)
        warnings.insert(0, f"{names} will NOT be reached: every usable address is suspended")
    return [stopped.get(each.id, each) for each in deliveries], warnings


def among(tx: Reader, addresses: Iterable[Contact | Delivery]) -> list[str]:
    """Warn of the suspended ones among these addresses, for a preview that plans no message."""
    return _not_sent(addresses, suspensions.read(tx))


def stop_waiting(tx: Reader, active: ActiveQueue) -> int:
    """Stop what waits for a suspended address, however it came to wait. Returns how many."""
    suspended, count = suspensions.read(tx) if active.messages else {}, 0
    for message in active.messages.values() if suspended else ():
        theirs = (message.to[to] for to in suspended if to in message.to)
        if (hit := [d for d in theirs if d.state is State.QUEUED]) and not _is_alarm(message.entry):
            for each in _stopped(hit, message.deliveries.values(), suspended):
                active.put(each)
            count += len(hit)
    return count


def was_withheld(delivery: Delivery) -> bool:
    """Whether a delivery has ended because its address was suspended."""
    return delivery.state in (State.CANCELLED, State.FAILED) and delivery.detail.startswith(
        SUSPENDED
    )


def in_words(found: Collection[Suspension]) -> list[str]:
    """Return a sentence for each suspension, or for the first ones and then one for the rest."""
    lines = [f"{named(each)} is {_detail(each)}" for each in list(found)[:MOST_NAMED]]
    more = len(found) - len(lines)
    return [*lines, f"{more} more suspended address{'es' if more > 1 else ''}"] if more else lines


def named(suspension: Suspension) -> str:
    """Name a suspended address, as in "fax +12025550111 of NWC (Greece)"."""
    address = f"{spec_of(suspension.channel).label} {suspension.address}"
    return f"{address} of {suspension.owner}" if suspension.owner else address


def _not_sent(addresses: Iterable[Contact | Delivery], suspended: Suspended) -> list[str]:
    found = {to: suspended[to] for to in map(target, addresses) if to in suspended}
    return [f"not sent: {each}" for each in in_words(found.values())]


def _detail(suspension: Suspension) -> str:
    return f"{SUSPENDED}{suspension.by} since {suspension.at:%d %b %Y}: {suspension.why}"


def _is_alarm(entry: Entry) -> bool:
    return entry.notice and entry.source == _ALARM


def _stopped(
    hit: Sequence[Delivery], deliveries: Iterable[Delivery], suspended: Suspended
) -> list[Delivery]:
    left = _without_address(hit, deliveries, suspended)
    return [
        move(
            each,
            State.CANCELLED if left.isdisjoint(_recipients(each)) else State.FAILED,
            detail=_detail(suspended[target(each)]),
        )
        for each in hit
    ]


def _without_address(
    hit: Sequence[Delivery], deliveries: Iterable[Delivery], suspended: Suspended
) -> set[str]:
    """Return the recipients of `hit` whom no other delivery of the message has reached, or may."""
    left = {name for each in hit for name in _recipients(each)}
    for each in deliveries if left else ():
        if each.state is State.DELIVERED or (each.state in OPEN and target(each) not in suspended):
            left.difference_update(_recipients(each))
    return left


def _recipients(delivery: Delivery) -> tuple[str, ...]:
    return delivery.recipient, *(each.recipient for each in delivery.shared)
