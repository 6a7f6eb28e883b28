"""The checks of `QueueTransaction.accept`: repeats, corrections and the WMO heading."""

from dataclasses import replace
from datetime import timedelta

from relayd.bulletin.heading import Heading
from relayd.channels.registry import spec_of
from relayd.dispatch.prepare import Prepared
from relayd.dispatch.submission import Accepted
from relayd.errors import InputError
from relayd.journal.records import Entry
from relayd.journal.tables import Reader

SAME_TEXT_WINDOW = timedelta(hours=3)
HEADING_WINDOW = timedelta(days=20)  # YYGGgg comes round again after a month


def settle(tx: Reader, prepared: Prepared) -> Accepted:
    """The entry that a submission becomes, given what went before; or the one that it repeats."""
    submission, entry = prepared.submission, prepared.entry
    if submission.key and (same := tx.entries(key=submission.key, limit=1)):
        if same[0].raw != entry.raw:
            raise InputError(
                f"the key {submission.key!r} was used for another text ({same[0].id}); change it"
            )
        return Accepted(same[0], repeat=True)
    named = submission.correct or submission.amend
    if not (submission.again or named):
        since = entry.accepted_at - SAME_TEXT_WINDOW
        if same := tx.entries(fingerprint=entry.fingerprint, since=since):
            return Accepted(same[-1], repeat=True)

    original = tx.entry(named) if named else None
    serial = max(tx.last_serial() + 1, int(entry.accepted_at.timestamp() * 1e6))
    entry = replace(entry, serial=serial, corrects=original.id if original else None)
    if any(spec_of(delivery.channel).wmo_heading for delivery in prepared.deliveries):
        heading = _unused_heading(tx, prepared, original)
        entry = replace(entry, heading=str(heading), bare_heading=str(heading.bare))
    return Accepted(entry)


def _unused_heading(tx: Reader, prepared: Prepared, original: Entry | None) -> Heading:
    """A heading goes out bare once; a correction keeps the original's (WMO-No. 386, Att. II-12)."""
    follows = original.bare_heading if original else None
    heading = Heading.parse(follows or prepared.entry.heading or "")
    assert heading is not None, "a channel needs one, so there is a heading"
    if prepared.submission.relayed:
        return heading
    since = prepared.entry.accepted_at - HEADING_WINDOW
    earlier = tx.entries(bare_heading=str(heading.bare), since=since)
    used = {"".join((entry.heading or "").split()[3:]) for entry in earlier}
    if follows:
        return heading.next_in("CC" if prepared.submission.correct else "AA", used)
    if heading.bbb not in used:
        return heading
    series = heading.bbb[:2]
    return heading.next_in("CC" if series == "CC" else "AA" if series == "AA" else "RR", used)
