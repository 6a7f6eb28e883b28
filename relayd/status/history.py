"""The history: who did what, with the message that each action touched, and a search of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

from relayd.dispatch.events import entries_of_event
from relayd.errors import InputError
from relayd.journal import arrivals, search
from relayd.journal.records import AuditRecord, Entry
from relayd.journal.tables import Reader

MAX_SEARCH = 200  # characters in each of its parts


@dataclass(frozen=True)
class Search:
    """Which part of the history is wanted. An empty field asks for all."""

    event: str = ""  # its id, or that of one of its messages
    person: str = ""  # a part of the name, in any letter case
    kind: str = ""
    before: str = ""  # the id of the last record of the page before

    @classmethod
    def of(cls, query: Mapping[str, str]) -> Self:
        """Read a search from a request's query. Raises InputError."""
        asked = {key: query.get(key, "").strip() for key in ("event", "person", "kind", "before")}
        for key, value in asked.items():
            if len(value) > MAX_SEARCH or not value.isprintable():
                raise InputError(f"{key}: give one line of at most {MAX_SEARCH} characters")
        return cls(**asked)


@dataclass(frozen=True)
class Action:
    """An audit record, with what it touched."""

    record: AuditRecord
    entry: Entry | None = None  # the message
    title: str = ""  # of that, or of a held bulletin or a draft


def actions(tx: Reader, wanted: Search, limit: int, bulletin: str | None = None) -> list[Action]:
    """Return the newest actions that fit a search, the newest first."""
    ids = [each.id for each in _entries(tx, wanted.event)] if wanted.event else None
    if bulletin is not None:
        ids = [bulletin] if ids is None or bulletin in ids else []
    actors = _people(tx, wanted.person) if wanted.person else None
    found = search.records(tx, ids, actors, wanted.kind, wanted.before, limit)
    return [_with_subject(tx, each) for each in found]


def messages(tx: Reader, wanted: Search, limit: int, before: str = "") -> list[Entry]:
    """Return the newest entries of a search's event and person. `before` is an entry's id."""
    serial = tx.entry(before).serial if before else None
    if wanted.event:
        found = [e for e in _entries(tx, wanted.event) if serial is None or e.serial < serial]
        return [each for each in found if _is_named(each.actor, wanted.person)][:limit]
    if not wanted.person:
        return tx.entries(limit=limit, before_serial=serial)
    theirs = (
        each
        for actor in _people(tx, wanted.person)
        for each in tx.entries(since=None, limit=limit, before_serial=serial, actor=actor)
    )
    return sorted(theirs, key=lambda each: -each.serial)[:limit]


def _entries(tx: Reader, id: str) -> Sequence[Entry]:
    """Return an event's entries, the newest first. A notice is an event of its own."""
    named = tx.entries(id=id)
    return named if named and not named[0].event_id else entries_of_event(tx, id)


def _people(tx: Reader, typed: str) -> list[str]:
    return [each for each in search.actors(tx) if _is_named(each, typed)]


def _is_named(actor: str, typed: str) -> bool:
    return typed.casefold() in actor.casefold()


def _with_subject(tx: Reader, record: AuditRecord) -> Action:
    """Find what a record is about. It may have been pruned since."""
    if record.bulletin and (entries := tx.entries(id=record.bulletin)):
        return Action(record, entries[0], entries[0].title)
    if (id := record.data.get("arrival")) and (arrival := arrivals.find(tx, id)):
        return Action(record, title=f"{arrival.title or 'A text'}, from {arrival.source}")
    drafts = tx.audit(id=id) if (id := record.data.get("draft")) else [record]
    text = str(drafts[0].data.get("text", "")) if drafts and drafts[0].kind == "draft" else ""
    return Action(record, title=text.strip().partition("\n")[0])
