"""Checks that what comes from the shared database can be read, before this host stores it.

A row that reached the host's own file unread would fail every later transaction that looks at it,
and go on failing without the database.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Any

from pydantic import BaseModel, StrictInt
from sqlalchemy import Table

from relayd.events.model import Alerts, Facts
from relayd.journal import arrivals, schema, suspensions, upkeep
from relayd.journal.replica.merge import Rows
from relayd.journal.rows import Row, to_delivery, to_entry
from relayd.printable import printable


class UnreadableError(Exception):
    """The database holds a row that no relayd of this format has written."""


class _Head(BaseModel):
    journal: str
    revision: StrictInt


class _Channel(BaseModel):
    by_threat: bool
    targets: list[str]
    declined: dict[str, list[str]]
    designators: dict[str, str]


class _Route(BaseModel):
    channel: str
    name: str
    up: bool


class _About(BaseModel):
    pushed: StrictInt
    digests: dict[str, str] = {}
    channels: dict[str, _Channel] = {}
    routes: list[_Route] = []


def head(id: str, value: Any) -> None:
    with _reading(schema.own, id):
        _Head.model_validate(value)


def host(row: Row) -> None:
    with _reading(schema.hosts, row["id"]):
        _About.model_validate(row["about"])


def rows(pulled: Rows) -> None:
    for table, found in pulled.items():
        for row in found:
            with _reading(table, row["id"]):
                _READERS[table](row)


@contextmanager
def _reading(table: Table, id: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # its words are left out, since they may quote the whole row
        raise UnreadableError(
            f"row '{printable(id[:80])}' of table {table.name} cannot be read; "
            "correct or delete it in the database"
        ) from error


def _entry(row: Row) -> None:
    entry = to_entry(row)
    _require(dict, entry.clock, entry.additions)
    if entry.facts is not None:
        Facts.restored(entry.facts)
    if alerts := entry.additions.get("alerts"):
        Alerts.restored(alerts)


def _mark(row: Row) -> None:
    """Read a mark that sending depends on. The others belong to parts that may fail alone."""
    name, value = row["id"], row["value"]
    if name.startswith("counter:"):
        _require(int, value)
    elif name == upkeep.MARK:
        datetime.fromisoformat(value)
    elif name.startswith(suspensions.PREFIX) and value:
        suspensions.restored(value)


def _require(kind: type, *values: object) -> None:
    if not all(isinstance(each, kind) for each in values):
        raise TypeError(kind)


_READERS: dict[Table, Callable[[Row], object]] = {
    schema.bulletins: _entry,
    schema.deliveries: to_delivery,
    schema.audit: lambda row: _require(dict, row["data"]),
    schema.arrivals: lambda row: row["state"] == arrivals.MAIL or arrivals.to_arrival(row),
    schema.marks: _mark,
}
