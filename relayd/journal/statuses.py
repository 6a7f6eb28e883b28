"""The stored status of each recipient in each event. Whatever writes a delivery updates it.

A row holds one address of one recipient. Its `history` has one byte for each entry of the event,
which says what that entry told the recipient, and what became of the copy. So a changed delivery
changes one byte, and a reader needs no delivery, however long the night has been.

`status_events` lists the entries that an event's histories cover. What they do not cover is worked
out from the deliveries: a new entry until one of them changes, and any after an upgrade, after
hosts have merged, or in a journal in memory.
"""

import json
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cache
from typing import Any, NamedTuple

from sqlalchemy import Connection, delete, select

from relayd.journal.records import Ack, Delivery, State
from relayd.journal.right_of_way import giving_way
from relayd.journal.rows import to_delivery, upsert
from relayd.journal.schema import STATUS_COLUMNS, deliveries, status_events, statuses, storable

_STATES = (None, *State)  # these numbers are stored, so a new state goes last
_STATE_CODES = {state: code for code, state in enumerate(_STATES)}
_STATE_CODES[State.SENDING] = _STATE_CODES[State.QUEUED]  # so that a claim has nothing to write
_NO_LEVEL = 3


class Copy(NamedTuple):
    """What one byte of a history says."""

    state: State | None  # None if the entry was not sent to this address; never SENDING
    gravity: int | None  # of the recipient's own level; None without a level
    carried: bool  # that level came from another message
    acknowledged: bool
    has_detail: bool  # something went wrong with it, or is worth a look


COPIES = tuple(
    Copy(
        _STATES[code & 7],
        None if (code >> 3 & 3) == _NO_LEVEL else code >> 3 & 3,
        bool(code & 32),
        bool(code & 64),
        bool(code & 128),
    )
    for code in range(256)
)


def code_of(each: Delivery) -> int:
    """Return the byte that stands for a delivery, and is its index in `COPIES`."""
    flags = each.carried << 5 | bool(each.ts2) << 6 | bool(each.detail) << 7
    return _STATE_CODES[each.state] | (each.gravity if each.level else _NO_LEVEL) << 3 | flags


def without_alert(history: bytes, slot: int) -> bytes:
    """Return a history in which one entry's level, if it has one, is not in effect."""
    codes = bytearray(history)
    if slot < len(codes) and COPIES[codes[slot]].gravity:
        codes[slot] &= ~(3 << 3)
    return bytes(codes)


@dataclass(slots=True)
class Address:
    """One address of one recipient, through an event."""

    recipient: str
    channel: str
    address: str
    country: str
    institution: str
    history: bytes = b""  # it ends at the last entry that went to this address
    acks: str = ""  # a line for each entry: its earliest acknowledgement, as JSON

    def ack(self, slot: int) -> Ack:
        """Return the earliest acknowledgement of the entry at this place in the history."""
        at, by, how = json.loads(self.acks.split("\n", slot + 1)[slot])
        return Ack("", datetime.fromisoformat(at), by, how)

    def enter(self, slot: int, each: Delivery) -> None:
        if slot + 1 >= len(self.history):  # the newest message's spelling counts
            self.address, self.country = _text(each.address), _text(each.country)
            self.institution = _text(each.institution)
        history = self.history.ljust(slot, b"\0")
        self.history = history[:slot] + bytes([code_of(each)]) + history[slot + 1 :]
        if each.ts2 or self.acks:
            lines = self.acks.split("\n")
            lines += [""] * (slot + 1 - len(lines))
            ack = next(iter(each.standing_acks), None)
            lines[slot] = json.dumps([ack.at.isoformat(), ack.by, ack.how]) if ack else ""
            self.acks = "\n".join(lines).rstrip("\n")


class Histories(NamedTuple):
    entries: list[str]  # the id that each byte of a history stands for
    addresses: list[Address]

    def sent_to(self, ids: Collection[str], states: Collection[State] = ()) -> set[tuple[str, str]]:
        """Return each channel and address with a copy of these entries, in `states` or any."""
        slots = [slot for slot, id in enumerate(self.entries) if id in ids]

        @cache
        def has_one(history: bytes) -> bool:
            found = {COPIES[history[slot]].state for slot in slots if slot < len(history)}
            return not found.isdisjoint(states or State)

        return {(a.channel, a.address.casefold()) for a in self.addresses if has_one(a.history)}


def read(sql: Connection, event: str, channel: str = "") -> Histories:
    """Return an event's histories, on one channel or all. A notice is an event of its own."""
    entries, covered = _entries(sql, event)
    start = f"{event}|{channel}|" if channel else f"{event}|"
    found = _select(sql, "id >= ? AND id < ?", *_range(start)) if covered else {}
    for slot, id in list(enumerate(entries))[covered:]:
        _enter(found, _keyed(event, slot, _deliveries(sql, id)))
    return Histories(entries, [found[key] for key in sorted(found) if key.startswith(start)])


def update(sql: Connection, changed: Iterable[Delivery], entries: Iterable[str] = ()) -> None:
    """Follow deliveries that have just been written, and entries that may have changed event."""
    by_entry: dict[str, list[Delivery]] = defaultdict(list, {id: [] for id in entries})
    for each in changed:
        by_entry[each.bulletin].append(each)
    query = "SELECT coalesce(event_id, id) FROM bulletins WHERE id = ?"
    for event in {sql.exec_driver_sql(query, (id,)).scalar() for id in by_entry} - {None}:
        _update(sql, str(event), by_entry)


def forget(sql: Connection, events: Collection[str] | None = None) -> None:
    """Drop what is stored of these events, or all. For a writer that bypasses `update`."""
    if events is None:
        sql.execute(delete(status_events))
    for event in events or ():
        start, end = _range(f"{event}|")
        sql.execute(delete(statuses).where(statuses.c.id >= start, statuses.c.id < end))
        sql.execute(delete(status_events).filter_by(id=event))


_Keyed = list[tuple[str, int, Delivery]]  # a row's id, a place in its history, and what goes there


def _update(sql: Connection, event: str, changed: dict[str, list[Delivery]]) -> None:
    entries, covered = _entries(sql, event)
    if not covered:
        sql.exec_driver_sql("DELETE FROM statuses WHERE id >= ? AND id < ?", _range(f"{event}|"))
    found: dict[str, Address] = {}
    for slot, id in enumerate(entries):
        theirs = changed.get(id, [])
        if slot >= covered and len(theirs) != _count(sql, id):
            theirs = _deliveries(sql, id)
        keyed = _keyed(event, slot, theirs)
        if covered and (ids := [key for key, _, _ in keyed if key not in found]):
            found |= _select(sql, "id IN (SELECT value FROM json_each(?))", json.dumps(ids))
        _enter(found, keyed)
    upsert(sql, statuses, (_row(id, each) for id, each in found.items()))
    if covered < len(entries):
        upsert(sql, status_events, [{"id": event, "entries": " ".join(entries)}])


def _entries(sql: Connection, event: str) -> tuple[list[str], int]:
    """Return an event's entries, the oldest first, and how many of them the histories cover."""
    query = (
        "SELECT json_group_array(json_array(serial, id)), "
        "(SELECT entries FROM status_events WHERE id = ?1) "
        "FROM bulletins WHERE event_id = ?1 OR (id = ?1 AND event_id IS NULL)"
    )
    listed, stored = sql.exec_driver_sql(query, (event,)).one()
    entries, covered = [id for _, id in sorted(json.loads(listed))], (stored or "").split()
    return entries, len(covered) if entries[: len(covered)] == covered else 0


def _keyed(event: str, slot: int, changed: Sequence[Delivery]) -> _Keyed:
    return [
        (_text(f"{event}|{each.channel}|{each.address.casefold()}|{each.recipient}"), slot, each)
        for delivery in changed
        for each in delivery.by_recipient()
    ]


def _enter(found: dict[str, Address], keyed: _Keyed) -> None:
    for key, slot, each in keyed:
        if key not in found:
            found[key] = Address(_text(each.recipient), each.channel, "", "", "")
        found[key].enter(slot, each)


def _select(sql: Connection, condition: str, *values: str) -> dict[str, Address]:
    # As one value: after each row, the driver would wait for its turn in the interpreter.
    query = f"SELECT json_group_array(json_array(id, {', '.join(STATUS_COLUMNS)})) FROM statuses"
    rows = json.loads(sql.exec_driver_sql(f"{query} WHERE {condition}", values).scalar_one())
    return {
        id: Address(recipient, channel, address, country, institution, bytes.fromhex(history), acks)
        for id, recipient, channel, address, country, institution, history, acks in giving_way(rows)
    }


def _row(id: str, each: Address) -> dict[str, Any]:
    row = {name: getattr(each, name) for name in STATUS_COLUMNS}
    return row | {"id": id, "history": each.history.hex()}


def _count(sql: Connection, entry: str) -> int:
    query = "SELECT count(*) FROM deliveries WHERE bulletin = ?"
    return int(sql.exec_driver_sql(query, (entry,)).scalar_one())


def _deliveries(sql: Connection, entry: str) -> list[Delivery]:
    rows = sql.execute(select(deliveries).filter_by(bulletin=entry)).mappings()
    return list(map(to_delivery, giving_way(rows)))


def _range(start: str) -> tuple[str, str]:
    """Return the bounds of the ids that begin with `start`, which ends in a bar."""
    return start, start[:-1] + "}"


def _text(words: str) -> str:
    return storable(words) or ""
