"""Joins a message to its event, and loads events. An event is the entries that share its id."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from threading import Lock

from relayd.bulletin.cap import OWN_SERIES
from relayd.bulletin.model import Bulletin, Mode, Status
from relayd.dispatch.accept.prepare import bulletin_of, with_additions
from relayd.dispatch.submission import Joined, Prepared, Submission
from relayd.errors import InputError, NotFoundError
from relayd.events.changes import SLIPS, Change, changes
from relayd.events.event import Event
from relayd.events.join import ORIGIN_REVISION, Choice, choose_event
from relayd.events.model import EventMessage, Facts
from relayd.journal import queries
from relayd.journal.records import Entry
from relayd.journal.tables import Reader, Writer

# A text sent again later than this is a replay, and is not measured against the old series.
EVENT_WINDOW = timedelta(days=1)
MOST_RECENT = 200  # messages, among which other events are looked for
_MOST_CACHED = 500

_cached: dict[tuple[object, ...], EventMessage] = {}
_lock = Lock()


def join(tx: Reader, prepared: Prepared) -> Joined:
    """Put a message in its event and series, and work out what is then in effect. Only reads."""
    submission, bulletin, entry = prepared.submission, prepared.bulletin, prepared.entry
    serial = max(tx.last_serial() + 1, int(entry.accepted_at.timestamp() * 1e6))
    entry = replace(entry, serial=serial)
    if original := tx.entry(submission.original) if submission.original else None:
        entry = _link(entry, submission, original)
    joined = Joined(**vars(prepared), original=original)
    if entry.notice:
        return replace(joined, entry=entry)
    entry, choice = _choose_event(tx, entry, prepared, original)
    before = choice.event or Event(new_event_id(entry), entry.mode)
    after = before.with_message(as_event_message(entry))
    changed = [] if submission.context else changes(before, after)  # a segment is not the whole
    entry = _with_alerts(tx, replace(entry, event_id=before.id), after, changed)
    if bulletin.cap and not bulletin.areas and before.messages:
        # A CAP Cancel need not name any place, and its reader has to know which are meant.
        ends = [f"What this changes: {each.text}." for each in changed if each.kind not in SLIPS]
        entry = with_additions(entry, notes=[*entry.additions["notes"], *ends])
    return replace(joined, entry=entry, event=after, event_reason=choice.reason, changes=changed)


def _link(entry: Entry, submission: Submission, original: Entry) -> Entry:
    """Link an entry to the message that it corrects, amends or withdraws, and say so in a note."""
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
    return with_additions(entry, notes=notes)


def _choose_event(
    tx: Reader, entry: Entry, prepared: Prepared, original: Entry | None
) -> tuple[Entry, Choice]:
    """Choose the event by the strongest evidence. The entry comes back with its series in it."""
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
        entry = with_additions(entry, new_event=True)
    else:
        choice = find_event(tx, entry)
    if choice.event and not original:
        entry = _follow_references(entry, prepared.bulletin, choice.event)
    return entry, choice


def _with_alerts(tx: Reader, entry: Entry, event: Event, changed: Sequence[Change]) -> Entry:
    """Add to an entry what is in effect after it, and a warning for each likely slip."""
    alerts = event.alerts(as_event_message(entry), entry.level)
    slips = [each.text for each in changed if each.kind in SLIPS]
    if standing := _standing_elsewhere(tx, entry, event):
        alerts = replace(alerts, standing=tuple(standing))
        where = ", ".join(filter(None, standing.values())) or "an area that it does not name"
        slips.append(f"an alert of another earthquake or product still stands for {where}")
    entry = with_additions(entry, alerts=alerts.stored())
    return replace(entry, warnings=(*entry.warnings, *slips))


def _standing_elsewhere(tx: Reader, entry: Entry, event: Event) -> dict[str, str]:
    """Return the countries that other series keep under an alert, if this series has ended one."""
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
    """Link a CAP alert to the messages that it says it updates, corrects or withdraws."""
    if not (alert := bulletin.cap):
        return entry
    by_id = {id: each for each in event.messages for id in each.facts.event_ids[:1]}
    if mistake := by_id.get(alert.retracts):
        entry = with_additions(entry, label="RETRACTION")
        return replace(entry, retracts=mistake.id, series=mistake.series)
    if wrong := by_id.get(alert.corrects):
        return replace(entry, corrects=wrong.id, correction=True, series=wrong.series)
    series = {by_id[id].series for id in alert.references if id in by_id}
    is_placed = len(series) != 1 or not bulletin.product.startswith(OWN_SERIES)
    return entry if is_placed else replace(entry, series=series.pop())


def as_event_message(entry: Entry) -> EventMessage:
    """Return an entry as the event model sees it."""
    # While an entry is being accepted, these may still change.
    key = entry.id, entry.serial, entry.series, entry.corrects, entry.retracts
    if known := _cached.get(key):
        return known
    facts = Facts.of(bulletin_of(entry)) if entry.facts is None else Facts.restored(entry.facts)
    message = EventMessage(
        id=entry.id,
        serial=entry.serial,
        accepted_at=entry.accepted_at,
        series=entry.series,
        facts=facts,
        number=entry.number,
        issued_at=entry.issued_at,
        correction=entry.correction,
        corrects=entry.corrects,
        retracts=entry.retracts,
    )
    with _lock:
        if len(_cached) >= _MOST_CACHED:
            del _cached[next(iter(_cached))]
        return _cached.setdefault(key, message)


def event_from(entries: Iterable[Entry]) -> Event:
    """Build an event from all of its entries."""
    first, *_ = ordered = sorted(entries, key=lambda entry: entry.serial)
    id = first.event_id or new_event_id(first)
    return Event(id, first.mode, tuple(map(as_event_message, ordered)))


def entries_of_event(tx: Reader, id: str) -> list[Entry]:
    """Return an event's entries, newest first. `id` is its own, a message's, or `last`."""
    if found := tx.entries_of(id):
        return found
    entry = _first_entry(tx, id) or tx.entry(id)
    if entry.notice:
        raise NotFoundError(f"{entry.id} is a notice, which has no event; name a bulletin")
    return tx.entries_of(entry.event_id) if entry.event_id else [entry]


def load_event(tx: Reader, id: str) -> Event:
    """Return an event, by any id that `entries_of_event` takes."""
    return event_from(entries_of_event(tx, id))


def other_events(tx: Reader, of: Entry, now: datetime) -> list[Event]:
    """Return the recent events of an entry's mode, without its own."""
    recent = tx.entries(since=now - EVENT_WINDOW, mode=of.mode, notice=False, limit=MOST_RECENT)
    ids = {each.event_id for each in recent if each.event_id and each.event_id != of.event_id}
    entries = queries.entries_of_events(tx, ids) if ids else []
    return [event_from(each for each in entries if each.event_id == id) for id in sorted(ids)]


def withdrawn_by(tx: Reader, entry: Entry) -> str | None:
    """Return the id of the retraction that has withdrawn an entry, if one has."""
    if not tx.entries(retracts=entry.id, limit=1):
        return None
    return load_event(tx, entry.id).withdrawn.get(entry.id)


def find_event(tx: Reader, entry: Entry) -> Choice:
    """Return the recent event that an entry's own text points to, among the entries before it."""
    message = as_event_message(entry)
    ids = candidate_events(tx, entry, EVENT_WINDOW, message.facts.event_ids)
    earlier = ([each for each in tx.entries_of(id) if each.serial < entry.serial] for id in ids)
    return choose_event(message, map(event_from, filter(None, earlier)))


def candidate_events(
    tx: Reader, entry: Entry, window: timedelta, ids: Sequence[str] = ()
) -> list[str]:
    """Return the ids of events with this provider and about this origin time, or one of `ids`."""
    facts, labels = as_event_message(entry).facts, []
    if entry.event and facts.earthquake and (origin := facts.earthquake.origin_time):
        minutes = int(ORIGIN_REVISION.total_seconds() // 60)
        times = (origin + timedelta(minutes=n) for n in range(-minutes, minutes + 1))
        labels = [f"{facts.provider}|{time:%Y-%m-%dT%H:%MZ}|{entry.mode}" for time in times]
    return queries.event_ids(tx, entry.accepted_at - window, entry.mode, labels, ids)


def new_event_id(first: Entry) -> str:
    return f"e{first.id}"


def join_events(tx: Writer, since_serial: int) -> list[str]:
    """Join the events that one host would not have kept apart, had it seen all their messages.

    For entries that came from another journal. Every host arrives at the same result, and doing
    it twice changes nothing. Returns the ids of the entries that it moved.
    """
    moved: list[str] = []
    for id in queries.events_since(tx, since_serial, MOST_RECENT):
        if (first := _first_entry(tx, id)) is None:
            continue
        # If these differ, it is joined already, and a host that did not know has added to it.
        target = first.event_id
        if target == id and first.serial >= since_serial and not first.additions.get("new_event"):
            with suppress(InputError):  # a text of format 1 that cannot be read stays by itself
                if (choice := find_event(tx, first)).event:
                    target = choice.event.id
                    detail = f"{id} is now part of {target}: {choice.reason}"
                    tx.record("events_joined", bulletin=first.id, data={"detail": detail})
        for entry in tx.entries(event_id=id) if target != id else ():
            tx.add_entry(replace(entry, event_id=target))
            moved.append(entry.id)
    return moved


def _first_entry(tx: Reader, event_id: str) -> Entry | None:
    """Return the entry that began an event, which may since have been joined to another."""
    found = tx.entries(id=event_id[1:]) if event_id.startswith("e") else []
    return found[0] if found else None


def check_same_mode(entry: Entry, other: Entry, action: str) -> None:
    """Raise InputError if one of two entries is a drill and the other is not of its kind."""
    if other.mode is not entry.mode:
        this, that = (_KINDS[each.mode] for each in (entry, other))
        raise InputError(
            f"{this} cannot {action} {that} ({other.id}); name a message of the same kind, or "
            "give --mode if relayd has misread this text"
        )


_KINDS = {Mode.REAL: "a real message", Mode.EXERCISE: "an exercise", Mode.TEST: "a test"}
