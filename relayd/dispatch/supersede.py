"""The rules of superseding, so that no address gets an old message after a new one. Pure."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime, timedelta
from functools import lru_cache

from relayd.bulletin.heading import Heading
from relayd.channels.base import Verdict
from relayd.channels.registry import spec_of
from relayd.dispatch.active import OpenMessage, target
from relayd.dispatch.send.attempts import MAY_HAVE_ARRIVED
from relayd.events.event import comes_after
from relayd.journal.records import OPEN, Delivery, Entry, State

# How long an address that keeps deferring an old message may hold up a new one.
PATIENCE = timedelta(seconds=60)


def same_series(one: Entry, other: Entry) -> bool:
    return one.event_id is not None and (one.event_id, one.series) == (other.event_id, other.series)


def related(one: Entry, other: Entry) -> bool:
    """Whether an address has to get these two in order."""
    return one.id != other.id and (
        same_series(one, other) or one.corrects == other.id or other.corrects == one.id
    )


def is_later(new: Entry, old: Entry) -> bool:
    """Whether `new` is, for sure, a later message of the series of `old`."""
    if new.id == old.id or not same_series(new, old):
        return False
    if are_segments(new, old):
        return False
    if new.version_id == old.version_id:
        return new.serial > old.serial
    new, old = _as_first_sent(new), _as_first_sent(old)
    if new.retracts or old.retracts:
        # A retraction is no part of the provider's numbering. It follows all that was sent.
        return new.serial > old.serial and (bool(new.retracts) or _issued_since(new, old))
    return comes_after(new, old)


def _as_first_sent(entry: Entry) -> Entry:
    """Give a resend the place in its series of the message that it sends again."""
    return replace(entry, serial=entry.additions["resent_serial"]) if entry.resends else entry


def are_segments(one: Entry, other: Entry) -> bool:
    """Whether two entries are parts of one long bulletin."""
    return bool(whole := _segment_of(one.heading)) and whole == _segment_of(other.heading)


@lru_cache(256)
def _segment_of(text: str | None) -> Heading | None:
    """The heading of the long bulletin that this is a part (Pxx) of, if it is one."""
    heading = Heading.parse(text or "")
    return heading.bare if heading and heading.bbb.startswith("P") else None


def _issued_since(new: Entry, retraction: Entry) -> bool:
    if new.number is not None and retraction.number is not None:
        return new.number >= retraction.number
    return not new.correction


def supersedes(new: Entry, newer: Delivery, old: Entry, older: Delivery) -> bool:
    """Whether a queued delivery is replaced by one of a later message to the same address."""
    if older.state is not State.QUEUED or not is_later(new, old):
        return False
    # These were sent in full knowledge of the later message, and a note says what it says.
    is_asked_for = old.resends and not old.source.startswith("relay ")
    has_note = is_asked_for and spec_of(older.channel).notes
    if old.serial > new.serial and (old.correction or has_note):
        return False
    if any(attempt.outcome in MAY_HAVE_ARRIVED for attempt in newer.attempts):
        return not old.correction
    if newer.state not in OPEN or newer.stopping:
        return False
    if new.serial < old.serial:
        return True
    # These say something that the later message does not, so they get their chance first.
    says_more = old.correction or old.retracts or (older.gravity and newer.carried)
    if spec_of(older.channel).calls and not says_more:
        return True
    return _has_had_its_chance(older, new.accepted_at)


def _has_had_its_chance(older: Delivery, waiting_since: datetime) -> bool:
    if not older.tries:  # attempts that our own crashes cut short say nothing of the address
        return False
    if spec_of(older.channel).calls:
        return True  # when the number next answers, it has to get the newest message
    last = older.attempts[-1]
    deferred = last.outcome in (Verdict.TRY_LATER, Verdict.UNKNOWN)
    return deferred and last.started > waiting_since + PATIENCE


def holder(
    entry: Entry, delivery: Delivery, relatives: Iterable[OpenMessage]
) -> tuple[OpenMessage, Delivery] | None:
    """The delivery that this one has to wait for, if any.

    Related messages reach an address one at a time, in the order of their acceptance. One that
    keeps failing and cannot be superseded stops holding the others up.
    """
    found = []
    for message in relatives:
        if (other := message.to.get(target(delivery))) is None:
            continue
        if other.state is State.SENDING:
            return message, other
        earlier = other.state is State.QUEUED and message.entry.serial < entry.serial
        if earlier and not _has_had_its_chance(other, entry.accepted_at):
            found.append((message, other))
    return min(found, key=lambda pair: pair[0].entry.serial, default=None)
