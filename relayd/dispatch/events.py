"""Events as the journal holds them: an event is the entries that share its id."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from threading import Lock

from relayd.bulletin.model import Mode
from relayd.dispatch.prepare import read
from relayd.errors import InputError, NotFoundError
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


def as_event_message(entry: Entry) -> EventMessage:
    # While an entry is being accepted, these may still change.
    key = entry.id, entry.serial, entry.series, entry.corrects, entry.retracts
    if known := _cached.get(key):
        return known
    if entry.facts is None:
        facts = Facts.of(read(entry.raw, entry.accepted_at))
    else:
        facts = Facts.restored(entry.facts)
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
    """`entries` are all those of one event."""
    first, *_ = ordered = sorted(entries, key=lambda entry: entry.serial)
    id = first.event_id or new_event_id(first)
    return Event(id, first.mode, tuple(map(as_event_message, ordered)))


def entries_of_event(tx: Reader, id: str) -> list[Entry]:
    """Newest first. `id` is the event's, or that of one of its messages, or `last`."""
    if found := tx.entries_of(id):
        return found
    entry = _first_entry(tx, id) or tx.entry(id)
    if entry.notice:
        raise NotFoundError(f"{entry.id} is a notice, which has no event; name a bulletin")
    return tx.entries_of(entry.event_id) if entry.event_id else [entry]


def load_event(tx: Reader, id: str) -> Event:
    return event_from(entries_of_event(tx, id))


def other_events(tx: Reader, of: Entry, now: datetime) -> list[Event]:
    """The recent ones of the same mode."""
    recent = tx.entries(since=now - EVENT_WINDOW, mode=of.mode, notice=False, limit=MOST_RECENT)
    ids = {each.event_id for each in recent if each.event_id and each.event_id != of.event_id}
    entries = queries.entries_of_events(tx, ids) if ids else []
    return [event_from(each for each in entries if each.event_id == id) for id in sorted(ids)]


def withdrawn_by(tx: Reader, entry: Entry) -> str | None:
    """The id of the retraction that has withdrawn an entry, if one has."""
    if not tx.entries(retracts=entry.id, limit=1):
        return None
    return load_event(tx, entry.id).withdrawn.get(entry.id)


def find_event(tx: Reader, entry: Entry) -> Choice:
    """The recent event that an entry's own text points to, going by the entries before it."""
    message, labels = as_event_message(entry), []
    quake = message.facts.earthquake
    if entry.event and quake and quake.origin_time:
        provider, _, mode = entry.event.rsplit("|", 2)
        minutes = int(ORIGIN_REVISION.total_seconds() // 60)
        times = (quake.origin_time + timedelta(minutes=n) for n in range(-minutes, minutes + 1))
        labels = [f"{provider}|{time:%Y-%m-%dT%H:%MZ}|{mode}" for time in times]
    since = entry.accepted_at - EVENT_WINDOW
    ids = queries.event_ids(tx, since, entry.mode, labels, message.facts.event_ids)
    earlier = ([each for each in tx.entries_of(id) if each.serial < entry.serial] for id in ids)
    return choose_event(message, map(event_from, filter(None, earlier)))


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
    """The entry that began an event, which may since have been joined to another."""
    found = tx.entries(id=event_id[1:]) if event_id.startswith("e") else []
    return found[0] if found else None


def check_same_mode(entry: Entry, other: Entry, action: str) -> None:
    if other.mode is not entry.mode:
        this, that = (_KINDS[each.mode] for each in (entry, other))
        raise InputError(
            f"{this} cannot {action} {that} ({other.id}); name a message of the same kind, or "
            "give --mode if relayd has misread this text"
        )


_KINDS = {Mode.REAL: "a real message", Mode.EXERCISE: "an exercise", Mode.TEST: "a test"}
