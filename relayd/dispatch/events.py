"""Loads events and their messages from the journal. An event is the entries that share its id."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from functools import lru_cache
from threading import Lock

from relayd.bulletin.model import Mode
from relayd.dispatch.accept.prepare import bulletin_of
from relayd.errors import NotFoundError
from relayd.events.event import Event
from relayd.events.model import Assessment, EventMessage, Facts, Ruling
from relayd.journal import queries
from relayd.journal.records import Entry
from relayd.journal.tables import Reader

# A text sent again later than this is a replay, and is not measured against the old series.
EVENT_WINDOW = timedelta(days=1)
_MOST_CACHED = 500

_cached: dict[tuple[object, ...], EventMessage] = {}
_lock = Lock()


def as_event_message(entry: Entry) -> EventMessage:
    """Return an entry as the event model sees it."""
    # While an entry is being accepted, these may still change.
    key = entry.id, entry.serial, entry.series, entry.corrects, entry.retracts, entry.resends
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
        resends=entry.resends,
        digest=entry.digest,
    )
    with _lock:
        if len(_cached) >= _MOST_CACHED:
            del _cached[next(iter(_cached))]
        return _cached.setdefault(key, message)


def event_from(entries: Iterable[Entry]) -> Event:
    """Build an event from all of its entries."""
    first, *_ = ordered = sorted(entries, key=lambda entry: entry.serial)
    id = first.event_id or new_event_id(first)
    sent = tuple(as_event_message(each) for each in ordered if not each.notice)
    return _event(id, first.mode, sent, tuple(as_assessment(e) for e in ordered if e.notice))


def as_assessment(entry: Entry) -> Assessment:
    """Return what an assessment's entry records."""
    its = entry.additions["assessment"]
    levels = tuple(Ruling(*each) for each in its["levels"])
    rest = its["message"], levels, its["moved_from"], its["undoes"], its["note"]
    trace = its.get("took_out"), its.get("restores", False)
    return Assessment(entry.id, entry.serial, entry.accepted_at, entry.actor, *rest, *trace)


@lru_cache(32)  # an event keeps its alert states, so each reader need not work them out again
def _event(
    id: str, mode: Mode, sent: tuple[EventMessage, ...], assessments: tuple[Assessment, ...]
) -> Event:
    ids = {each.id for each in sent}
    # A resend whose original was pruned has to stand for it.
    resends = tuple(each for each in sent if each.resends in ids)
    messages = tuple(each for each in sent if each.resends not in ids)
    return Event(id, mode, messages, resends, assessments)


def entries_of_event(tx: Reader, id: str) -> list[Entry]:
    """Return an event's entries, newest first. `id` is its own, a message's, or `last`.

    The notices among them are its assessments.
    """
    found = tx.entries_of(id)
    if not all(each.notice for each in found):
        return found
    last = tx.entries(notice=False, resends=None, limit=1) if id == "last" else []
    entry = last[0] if last else first_entry(tx, id) or tx.entry(id)
    if entry.notice:
        raise NotFoundError(f"{entry.id} is a notice, which has no event; name a bulletin")
    return tx.entries_of(entry.event_id) if entry.event_id else [entry]


def load_event(tx: Reader, id: str) -> Event:
    """Return an event, by any id that `entries_of_event` takes."""
    return event_from(entries_of_event(tx, id))


def named_message(tx: Reader, id: str) -> Entry:
    """Return the version of a message that an id names. A resend is none, so `last` skips it."""
    entry = tx.entry(id)
    if entry.resends:
        newest = [*tx.entries(notice=False, resends=None, limit=1)] if id == "last" else []
        return next(iter(newest or tx.entries(id=entry.resends)), entry)
    return entry


def with_resends(tx: Reader, entry: Entry) -> list[Entry]:
    """Return an entry and its resends, the oldest first."""
    others = tx.entries_of(entry.event_id) if entry.event_id else []
    return [entry, *(each for each in reversed(others) if each.resends == entry.id)]


def all_sendings(tx: Reader, id: str) -> list[Entry]:
    """Return the entries of all versions of a message and of their resends, the oldest first."""
    entries = entries_of_event(tx, id)[::-1]
    first = event_from(entries).first_version
    return [each for each in entries if first.get(each.id) == first[id]]


def other_events(tx: Reader, of: Entry, now: datetime) -> list[Event]:
    """Return the recent events of an entry's mode that may have an alert, without its own."""
    ids = queries.alerting_events(tx, now - EVENT_WINDOW, of.mode)
    return [load_event(tx, id) for id in ids if id and id != of.event_id]


def withdrawn_by(tx: Reader, entry: Entry) -> str | None:
    """Return the id of the retraction that has withdrawn an entry, if one has."""
    return None if entry.notice else load_event(tx, entry.id).withdrawn.get(entry.id)


def new_event_id(first: Entry) -> str:
    return f"e{first.id}"


def first_entry(tx: Reader, event_id: str) -> Entry | None:
    """Return the entry that began an event, which may since have been joined to another."""
    found = tx.entries(id=event_id[1:]) if event_id.startswith("e") else []
    return found[0] if found else None
