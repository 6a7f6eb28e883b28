"""Events as the journal holds them: an event is the entries that share its id."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from hashlib import sha256
from threading import Lock

from relayd.bulletin.model import Mode
from relayd.dispatch.prepare import read
from relayd.errors import InputError, NotFoundError
from relayd.events.event import Event
from relayd.events.join import ORIGIN_REVISION, Choice, choose_event
from relayd.events.model import EventMessage, Facts
from relayd.journal import queries
from relayd.journal.records import Entry
from relayd.journal.tables import Reader

# A text sent again later than this is a replay, and is not measured against the old series.
EVENT_WINDOW = timedelta(days=1)
MOST_RECENT = 200  # messages, among which other events are looked for
_MOST_CACHED = 500
_SQUARE_DEGREES = 1.9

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
    return Event(
        first.event_id or f"e{first.id}", first.mode, tuple(map(as_event_message, ordered))
    )


def entries_of_event(tx: Reader, id: str) -> list[Entry]:
    """Newest first. `id` is the event's, or that of one of its messages, or `last`."""
    if found := tx.entries_of(id):
        return found
    entry = tx.entry(id)
    if entry.notice:
        raise NotFoundError(f"{entry.id} is a notice, which has no event; name a bulletin")
    return tx.entries_of(entry.event_id) if entry.event_id else [entry]


def load_event(tx: Reader, id: str) -> Event:
    return event_from(entries_of_event(tx, id))


def other_events(tx: Reader, of: Entry, now: datetime) -> list[Event]:
    """The recent ones of the same mode."""
    recent = tx.entries(since=now - EVENT_WINDOW, mode=of.mode, notice=False, limit=MOST_RECENT)
    ids = {each.event_id for each in recent if each.event_id and each.event_id != of.event_id}
    # In one query: this comes before a first byte, and the database may be far away.
    entries = queries.entries_of_events(tx, ids) if ids else []
    return [event_from(each for each in entries if each.event_id == id) for id in sorted(ids)]


def withdrawn_by(tx: Reader, entry: Entry) -> str | None:
    """The id of the retraction that has withdrawn an entry, if one has."""
    if not tx.entries(retracts=entry.id, limit=1):
        return None
    return load_event(tx, entry.id).withdrawn.get(entry.id)


def find_event(tx: Reader, entry: Entry) -> Choice:
    """The recent event that an entry's own text points to."""
    message, labels = as_event_message(entry), []
    quake = message.facts.earthquake
    if entry.event and quake and quake.origin_time:
        provider, _, mode = entry.event.rsplit("|", 2)
        minutes = int(ORIGIN_REVISION.total_seconds() // 60)
        times = (quake.origin_time + timedelta(minutes=n) for n in range(-minutes, minutes + 1))
        labels = [f"{provider}|{time:%Y-%m-%dT%H:%MZ}|{mode}" for time in times]
    since = entry.accepted_at - EVENT_WINDOW
    ids = queries.event_ids(tx, since, entry.mode, labels, message.facts.event_ids)
    return choose_event(message, (load_event(tx, id) for id in ids))


def new_event_id(tx: Reader, entry: Entry, asked_for: bool) -> str:
    """Made from the earthquake, so that hosts that cannot see each other choose the same one."""
    facts = as_event_message(entry).facts
    if not asked_for and facts.provider and (quake := facts.earthquake) and quake.origin_time:
        # Within such a square, `choose_event` would not call two epicentres far apart.
        square = [each and each // _SQUARE_DEGREES for each in (quake.latitude, quake.longitude)]
        digest = sha256(repr((facts.provider, str(entry.mode), square)).encode()).hexdigest()
        id = f"e{quake.origin_time:%Y%m%d-%H%M%S}-{digest[:8]}"
        if not tx.entries(event_id=id, limit=1):  # as for a replay of an old text
            return id
    return f"e{entry.id}"


def check_same_mode(entry: Entry, other: Entry, action: str) -> None:
    if other.mode is not entry.mode:
        this, that = (_KINDS[each.mode] for each in (entry, other))
        raise InputError(
            f"{this} cannot {action} {that} ({other.id}); name a message of the same kind, or "
            "give --mode if relayd has misread this text"
        )


_KINDS = {Mode.REAL: "a real message", Mode.EXERCISE: "an exercise", Mode.TEST: "a test"}
