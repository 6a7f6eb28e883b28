"""Inserts or replaces many rows quickly. This lies between a submission and its first byte."""

import json
import sqlite3
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime
from functools import cache, lru_cache
from itertools import chain, islice
from operator import itemgetter
from typing import Any

from sqlalchemy import JSON, Connection, Table

from relayd.journal.rows import Row
from relayd.journal.schema import Time, Words, storable

# SQLite before 3.32 takes only 999 values in a statement.
ROWS_AT_ONCE = 128 if sqlite3.sqlite_version_info >= (3, 32) else 24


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
