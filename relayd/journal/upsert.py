"""Inserts or replaces many rows quickly. This lies between a submission and its first byte."""

import json
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from functools import cache, lru_cache
from operator import itemgetter
from typing import Any

from sqlalchemy import JSON, Connection, Table

from relayd.journal.rows import Row
from relayd.journal.schema import Time, Words, storable


def upsert(sql: Connection, table: Table, rows: Sequence[Row]) -> None:
    if not rows:
        return
    # SQLAlchemy converts value by value, which takes four times as long as column by column.
    statement, converters = _for_sqlite(table)
    columns = zip(*map(itemgetter(*converters), rows), strict=True)
    converted = (
        column if convert is None else map(convert, column)
        for convert, column in zip(converters.values(), columns, strict=True)
    )
    sql.exec_driver_sql(statement, list(zip(*converted, strict=True)))


@cache
def _for_sqlite(table: Table) -> tuple[str, dict[str, Callable[[Any], Any] | None]]:
    by_type: dict[type, Callable[[Any], Any]] = {Time: _time, Words: storable, JSON: _json}
    converters = {column.name: by_type.get(type(column.type)) for column in table.columns}
    names = ", ".join(f'"{name}"' for name in converters)
    marks = ", ".join("?" for _ in converters)
    changes = ", ".join(f'"{name}" = excluded."{name}"' for name in converters if name != "id")
    insert = f"INSERT INTO {table.name} ({names}) VALUES ({marks})"
    return f"{insert} ON CONFLICT (id) DO UPDATE SET {changes}", converters


@lru_cache(64)
def _time(value: datetime | None) -> str | None:
    """As SQLAlchemy writes it, since queries compare times as text."""
    return value.astimezone(UTC).isoformat(" ", "microseconds")[:-6] if value else None


def _json(value: Any) -> str:
    return "[]" if value == [] else json.dumps(value)
