"""The rules of superseding, so that no address gets an old message after a new one. Pure."""

from collections.abc import Iterable
from datetime import timedelta

from relayd.channels.base import Verdict
from relayd.channels.registry import spec_of
from relayd.dispatch.active import OpenMessage, target
from relayd.dispatch.attempts import MAY_HAVE_ARRIVED
from relayd.journal.records import OPEN, Delivery, Entry, State

# How long an address that keeps deferring an old message may hold up a new one.
PATIENCE = timedelta(seconds=60)


def related(one: Entry, other: Entry) -> bool:
    same_event = one.event is not None and one.event == other.event
    return one.id != other.id and (
        same_event or one.corrects == other.id or other.corrects == one.id
    )


def is_later(new: Entry, old: Entry) -> bool:
    """Whether `new` is, for sure, a later message of the event of `old`."""
    if new.event is None or new.event != old.event or new.id == old.id:
        return False
    issued_before = bool(new.issued_at and old.issued_at and new.issued_at < old.issued_at)
    if new.number is not None and old.number is not None:
        if new.number == old.number:
            return new.serial > old.serial
        return new.number > old.number and not issued_before
    if new.correction:
        return False  # of which message is not known
    if new.issued_at and old.issued_at and new.issued_at != old.issued_at:
        return not issued_before
    return new.serial > old.serial


def supersedes(new: Entry, newer: Delivery, old: Entry, older: Delivery) -> bool:
    """Whether a queued delivery gives way to one of a later message to the same address."""
    if old.correction or older.state is not State.QUEUED or not is_later(new, old):
        return False
    if any(attempt.outcome in MAY_HAVE_ARRIVED for attempt in newer.attempts):
        return True
    if newer.state not in OPEN:
        return False
    if spec_of(older.channel).calls or new.serial < old.serial:
        return not newer.stopping
    if not older.tries:  # attempts that our own crashes cut short say nothing of the address
        return False
    last = older.attempts[-1]
    deferred = last.outcome in (Verdict.TRY_LATER, Verdict.UNKNOWN)
    return deferred and last.started > new.accepted_at + PATIENCE


def must_wait(entry: Entry, delivery: Delivery, relatives: Iterable[OpenMessage]) -> bool:
    """Related messages reach an address one at a time, in the order of their acceptance."""
    for message in relatives:
        other = message.to.get(target(delivery))
        if other is not None and (
            other.state is State.SENDING
            or (other.state is State.QUEUED and message.entry.serial < entry.serial)
        ):
            return True
    return False
