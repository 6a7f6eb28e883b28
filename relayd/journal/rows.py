"""Converts records to database rows and back, and inserts or replaces many rows quickly.

The writing lies between a submission and its first byte.
"""

import json
import sqlite3
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields
from datetime import UTC, datetime
from functools import cache, lru_cache
from itertools import chain, islice
from operator import attrgetter, itemgetter
from typing import Any

from sqlalchemy import JSON, Connection, Table

from relayd.bulletin.model import Level, Mode, Status
from relayd.bulletin.parse import parse
from relayd.journal.records import Ack, Attempt, AuditRecord, Caveats, Delivery, Entry, Share, State
from relayd.journal.schema import Time, Words, storable

Row = Mapping[Any, Any]

# The fields whose column has another name, which it keeps from format 1.
COLUMNS = {
    "bare_heading": "gts_heading",
    "drill": "series",
    "series": "product",
    "country_rank": "place",
    "number_rank": "round",
}
_FIELDS = {
    kind: tuple(each.name for each in fields(kind) if each.name != "caveats")
    for kind in (Entry, Delivery, Attempt, AuditRecord)
}
_NAMES = {kind: tuple(COLUMNS.get(n, n) for n in names) for kind, names in _FIELDS.items()}
_GETTERS = {kind: attrgetter(*names) for kind, names in _FIELDS.items()}

# SQLite before 3.32 takes only 999 values in a statement.
ROWS_AT_ONCE = 128 if sqlite3.sqlite_version_info >= (3, 32) else 24


def to_row(record: Entry | Delivery | Attempt | AuditRecord) -> dict[str, Any]:
    if isinstance(record, Delivery):
        row = vars(record).copy()
        for field in ("country_rank", "number_rank"):
            row[COLUMNS[field]] = row.pop(field)
        row["carried"], row["assumed"], row["other_series"] = row.pop("caveats")
        # Most are empty in a new message, whose first byte waits for thousands of these rows.
        attempts, acks, shared = record.attempts, record.acks, record.shared
        row["attempts"] = list(map(to_row, attempts)) if attempts else []
        row["acks"] = [_with_text_time(each, "at") for each in acks] if acks else []
        row["shared"] = [_with_text_time(each, "arrival") for each in shared] if shared else []
        return row
    if isinstance(record, Attempt):
        return vars(record) | {
            "started": record.started.isoformat(),
            "ended": record.ended and record.ended.isoformat(),
            "facts": dict(record.facts),
        }
    kind = type(record)
    return dict(zip(_NAMES[kind], _GETTERS[kind](record), strict=True))


def _with_text_time(record: Ack | Share, name: str) -> dict[str, Any]:
    time = getattr(record, name)
    return vars(record) | {name: time and time.isoformat()}


def _values(kind: Any, row: Row) -> dict[str, Any]:
    return {field: row[name] for field, name in zip(_FIELDS[kind], _NAMES[kind], strict=True)}


def to_entry(row: Row) -> Entry:
    values = _values(Entry, row)
    values.update(
        mode=Mode(row["mode"]),
        level=row["level"] and Level(row["level"]),
        warnings=tuple(row["warnings"]),
        attachments=tuple(row["attachments"]),
        series=row["product"]
        or ("" if row["notice"] else _series_of(row["raw"], row["accepted_at"])),
        additions=row["additions"] or {},
    )
    return Entry(**values)


@lru_cache(256)
def _series_of(raw: bytes, accepted_at: datetime) -> str:
    """Format 1 stored none. Without it, a later message could not end this one's alert."""
    try:
        return parse(raw, accepted_at).series
    except Exception:  # noqa: BLE001 - the record has to open all the same
        return ""


def to_delivery(row: Row) -> Delivery:
    values = _values(Delivery, row)
    values.update(
        state=State(row["state"]),
        recipient=row["recipient"] or row["country"] or row["institution"] or row["address"],
        status=row["status"] and Status(row["status"]),
        caveats=Caveats(bool(row["carried"]), bool(row["assumed"]), bool(row["other_series"])),
        level=row["level"] and Level(row["level"]),
        attempts=tuple(map(_to_attempt, row["attempts"])),
        acks=tuple(map(_to_ack, row["acks"] or ())),
        shared=tuple(map(_to_share, row["shared"] or ())),
    )
    return Delivery(**values)


def _to_ack(row: Row) -> Ack:
    return Ack(**{**row, "at": datetime.fromisoformat(row["at"])})


def _to_share(row: Row) -> Share:
    level, status = row["level"] and Level(row["level"]), row["status"] and Status(row["status"])
    arrival = row["arrival"] and datetime.fromisoformat(row["arrival"])
    return Share(**{**row, "level": level, "status": status, "arrival": arrival})


def _to_attempt(row: Row) -> Attempt:
    values = _values(Attempt, row)
    values["started"] = datetime.fromisoformat(row["started"])
    values["ended"] = row["ended"] and datetime.fromisoformat(row["ended"])
    return Attempt(**values)


def to_audit_record(row: Row) -> AuditRecord:
    return AuditRecord(**_values(AuditRecord, row))


def upsert(sql: Connection, table: Table, rows: Iterable[Row]) -> None:
    rest = iter(rows)
    while some := list(islice(rest, ROWS_AT_ONCE)):
        _upsert_some(sql, table, some)


def _upsert_some(sql: Connection, table: Table, rows: Sequence[Row]) -> None:
    """In one statement, since `executemany` waits for the interpreter again after each row.

    Most columns are the same in all rows. Those are converted and bound only once.
    """
    converters = _converters(table)
    columns = zip(*map(itemgetter(*converters), rows), strict=True)
    same: dict[str, Any] = {}
    varied: dict[str, Iterable[Any]] = {}
    for (name, convert), column in zip(converters.items(), columns, strict=True):
        if convert is _json and column.count([]) < len(rows):  # compared as text, since 1 == True
            column, convert = tuple(map(_json, column)), None
        if name != "id" and column[0] == column[-1] and column.count(column[0]) == len(rows):
            same[name] = convert(column[0]) if convert else column[0]
        elif not convert or (convert is storable and "".join(filter(None, column)).isprintable()):
            varied[name] = column
        else:
            varied[name] = map(convert, column)
    statement = _statement(table.name, tuple(same), tuple(varied), len(rows))
    values = chain.from_iterable(zip(*varied.values(), strict=True))
    sql.exec_driver_sql(statement, (*same.values(), *values))


@lru_cache(32)
def _statement(table: str, same: tuple[str, ...], varied: tuple[str, ...], rows: int) -> str:
    names = [f'"{name}"' for name in (*same, *varied)]
    values = ",".join([f"({','.join('?' * len(varied))})"] * rows)
    changes = ", ".join(f"{name} = excluded.{name}" for name in names if name != '"id"')
    # Without the WHERE, SQLite would read ON as part of a join.
    return (
        f"INSERT INTO {table} ({', '.join(names)}) SELECT {'?, ' * len(same)}* "
        f"FROM (VALUES {values}) WHERE true ON CONFLICT (id) DO UPDATE SET {changes}"
    )


@cache
def _converters(table: Table) -> dict[str, Callable[[Any], Any] | None]:
    """SQLAlchemy's own take four times as long."""
    by_type: dict[type, Callable[[Any], Any]] = {Time: _time, Words: storable, JSON: _json}
    return {column.name: by_type.get(type(column.type)) for column in table.columns}


@lru_cache(64)
def _time(value: datetime | None) -> str | None:
    """As SQLAlchemy writes it, since queries compare times as text."""
    return value.astimezone(UTC).isoformat(" ", "microseconds")[:-6] if value else None


def _json(value: Any) -> str:
    return "[]" if value == [] else json.dumps(value)
