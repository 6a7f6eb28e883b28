"""What a prepared message becomes, given the journal: its event, its deliveries and its heading.

It only reads, so a preview shows exactly what `QueueTransaction.accept` would commit.
"""

from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta

from relayd.bulletin.cap import OWN_SERIES
from relayd.bulletin.heading import Heading
from relayd.bulletin.model import Bulletin, Status
from relayd.channels.registry import spec_of
from relayd.dispatch import audience
from relayd.dispatch.events import (
    as_event_message,
    check_same_mode,
    entries_of_event,
    event_from,
    find_event,
    load_event,
    new_event_id,
    other_events,
    withdrawn_by,
)
from relayd.dispatch.submission import Accepted, Prepared, Submission
from relayd.dispatch.wanted import wanting
from relayd.errors import InputError
from relayd.events.changes import SLIPS, Change, changes
from relayd.events.event import Event
from relayd.events.join import Choice
from relayd.journal.records import Entry
from relayd.journal.tables import Reader

SAME_TEXT_WINDOW = timedelta(hours=3)
HEADING_WINDOW = timedelta(days=20)  # YYGGgg comes round again after a month


def settle(tx: Reader, prepared: Prepared) -> Accepted:
    """For a repeat, `entry` is the earlier one, and the rest is what sending it again would do."""
    submission, entry = prepared.submission, prepared.entry
    alert = prepared.bulletin.cap
    if alert and alert.no_alert and not (submission.mode or submission.relayed):
        raise InputError(f"{alert.no_alert}; give --mode test to send it all the same")
    if submission.key and (same := tx.entries(key=submission.key, limit=1)):
        if same[0].raw != entry.raw:
            raise InputError(
                f"the key {submission.key!r} was used for another text ({same[0].id}); change it"
            )
        return Accepted(same[0], repeat=True)
    original = tx.entry(submission.original) if submission.original else None
    serial = max(tx.last_serial() + 1, int(entry.accepted_at.timestamp() * 1e6))
    entry = replace(entry, serial=serial)
    contacts = prepared.contacts
    if original:
        entry = _link(entry, submission, original)
        if submission.retracts:
            contacts = audience.of_retraction(tx.deliveries(original.id), prepared)

    accepted = Accepted(entry) if entry.notice else _join(tx, entry, prepared, original)
    entry = accepted.entry
    contacts = contacts if entry.notice else wanting(tx, entry, contacts, prepared)
    deliveries = audience.plan(entry, contacts, accepted.event, prepared)
    if any(spec_of(name).wmo_heading for name in {each.channel for each in deliveries}):
        heading = _unused_heading(tx, prepared, None if submission.retracts else original)
        entry = replace(entry, heading=str(heading), bare_heading=str(heading.bare))
    accepted = replace(accepted, entry=entry, deliveries=deliveries)
    if submission.again or (original and not submission.retracts):
        return accepted
    since = entry.accepted_at - SAME_TEXT_WINDOW
    same = tx.entries(fingerprint=entry.fingerprint, since=since)
    # A text that was withdrawn may turn out to be right after all.
    if same := [each for each in same if not withdrawn_by(tx, each)]:
        return replace(accepted, entry=same[-1], repeat=True)
    return accepted


def _link(entry: Entry, submission: Submission, original: Entry) -> Entry:
    """To the message that it corrects, amends or withdraws."""
    action = "withdraw" if submission.retracts else "correct" if submission.correct else "amend"
    check_same_mode(entry, original, action)
    if submission.retracts:
        if original.notice:
            raise InputError(f"{original.id} is a notice, not a bulletin; it cannot be withdrawn")
        entry = replace(entry, retracts=original.id)
    else:
        entry = replace(entry, corrects=original.id)
    which = f"message {original.number}" if original.number is not None else "the message"
    issued = original.issued_at or original.accepted_at
    note = f"This message {action}s {which} of {issued:%H:%M UTC, %d %b %Y}."
    notes = [note, *entry.additions.get("notes", ())]
    if entry.additions.get("marked"):
        notes[:2] = notes[1], notes[0]  # a drill's mark comes first
    return replace(entry, additions={**entry.additions, "notes": notes})


def _join(tx: Reader, entry: Entry, prepared: Prepared, original: Entry | None) -> Accepted:
    """Put an entry in its event and series, and work out what is then in effect."""
    entry, choice = _choose_event(tx, entry, prepared, original)
    submission = prepared.submission
    before = choice.event or Event(new_event_id(entry), entry.mode)
    after = before.with_message(as_event_message(entry))
    changed = [] if submission.context else changes(before, after)  # a segment is not the whole
    entry = _with_alerts(tx, replace(entry, event_id=before.id), after, changed)
    if prepared.bulletin.cap and not prepared.bulletin.areas and before.messages:
        # A CAP Cancel need not name any place, and its reader has to know which are meant.
        ends = [f"What this changes: {each.text}." for each in changed if each.kind not in SLIPS]
        notes = [*entry.additions["notes"], *ends]
        entry = replace(entry, additions={**entry.additions, "notes": notes})
    return Accepted(entry, event=after, event_reason=choice.reason, changes=changed)


def _choose_event(
    tx: Reader, entry: Entry, prepared: Prepared, original: Entry | None
) -> tuple[Entry, Choice]:
    """By the strongest evidence. The entry comes back with its series in that event."""
    submission = prepared.submission
    if original and not original.notice:
        choice = Choice(load_event(tx, original.id), f"it refers to {original.id}")
        entry = replace(entry, series=original.series)
    elif submission.event:
        entries = entries_of_event(tx, submission.event)
        check_same_mode(entry, entries[0], "join the event of")
        choice = Choice(event_from(entries), "the submitter named it")
        if not as_event_message(entry).facts.provider:
            entry = replace(entry, series=entries[0].series)
    elif submission.new_event:
        choice = Choice(None, "the submitter asked for a new event")
        entry = replace(entry, additions={**entry.additions, "new_event": True})
    else:
        choice = find_event(tx, entry)
    if choice.event and not original:
        entry = _follow_references(entry, prepared.bulletin, choice.event)
    return entry, choice


def _with_alerts(tx: Reader, entry: Entry, event: Event, changed: Sequence[Change]) -> Entry:
    """The entry with what is in effect after it, and a warning for each likely slip."""
    alerts = event.alerts(as_event_message(entry), entry.level)
    slips = [each.text for each in changed if each.kind in SLIPS]
    if standing := _standing_elsewhere(tx, entry, event):
        alerts = replace(alerts, standing=tuple(standing))
        where = ", ".join(filter(None, standing.values())) or "an area that it does not name"
        slips.append(f"an alert of another earthquake or product still stands for {where}")
    additions = {**entry.additions, "alerts": alerts.stored()}
    return replace(entry, warnings=(*entry.warnings, *slips), additions=additions)


def _standing_elsewhere(tx: Reader, entry: Entry, event: Event) -> dict[str, str]:
    """If its series has ended an alert: the countries that others keep under one, by their keys."""
    own = event.states.get(entry.series, {})
    if all(each.status is Status.IN_EFFECT for each in own.values()):
        return {}
    states = [states for name, states in event.states.items() if name != entry.series]
    states += [each.places for each in other_events(tx, entry, entry.accepted_at)]
    return {
        place[0]: state.country
        for each in states
        for place, state in each.items()
        if state.gravity and not (place in own and own[place].gravity) and not state.point
    }


def _follow_references(entry: Entry, bulletin: Bulletin, event: Event) -> Entry:
    """A CAP alert says itself which messages it updates, corrects or withdraws."""
    if not (alert := bulletin.cap):
        return entry
    by_id = {id: each for each in event.messages for id in each.facts.event_ids[:1]}
    if mistake := by_id.get(alert.retracts):
        additions = {**entry.additions, "label": "RETRACTION"}
        return replace(entry, retracts=mistake.id, series=mistake.series, additions=additions)
    if wrong := by_id.get(alert.corrects):
        return replace(entry, corrects=wrong.id, correction=True, series=wrong.series)
    series = {by_id[id].series for id in alert.references if id in by_id}
    is_placed = len(series) != 1 or not bulletin.product.startswith(OWN_SERIES)
    return entry if is_placed else replace(entry, series=series.pop())


def _unused_heading(tx: Reader, prepared: Prepared, original: Entry | None) -> Heading:
    """A heading goes out bare once; a correction keeps the original's (WMO-No. 386, Att. II-12)."""
    follows = original.bare_heading if original else None
    heading = Heading.parse(follows or prepared.entry.heading or "")
    assert heading is not None, "a channel needs one, so there is a heading"
    if prepared.submission.relayed and prepared.bulletin.heading:
        return heading  # the other centre's own
    since = prepared.entry.accepted_at - HEADING_WINDOW
    earlier = tx.entries(bare_heading=str(heading.bare), since=since)
    used = {"".join((entry.heading or "").split()[3:]) for entry in earlier}
    if follows:
        return heading.next_in("CC" if prepared.submission.correct else "AA", used)
    if heading.bbb not in used:
        return heading
    series = heading.bbb[:2]
    return heading.next_in("CC" if series == "CC" else "AA" if series == "AA" else "RR", used)
