"""The SQL of a turn on the shared database, packed into two round trips.

Each trip is one message. The server starts on it only when it has all of it, so a host that
freezes half-way is still idle in its transaction, and is thrown out.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from psycopg import ClientCursor, Connection
from psycopg.rows import dict_row
from sqlalchemy import JSON, Table

from relayd.journal import schema
from relayd.journal.records import Host
from relayd.journal.replica import validate
from relayd.journal.replica.merge import Rows
from relayd.journal.rows import Row

CHANNEL = "relayd"
LEASE = timedelta(seconds=10)  # on the database's clock, renewed in every turn
FORGET_HOSTS_AFTER = timedelta(days=7)

# The one row that hosts lock in turn. It holds the journal's name and its last revision.
HEAD = "head 3"  # each format renames it, which shuts out the hosts of the format before
LOCK = f"SELECT value FROM own WHERE id = '{HEAD}' FOR UPDATE"
Database = Connection[Any]


@dataclass(frozen=True)
class Pulled:
    head: dict[str, Any]
    now: datetime
    hosts: list[Host]
    rows: Rows


def begin(database: Database, after: int | None) -> Pulled:
    """Take the lock, and pull the rows of the revisions after `after`, if that is given."""
    cursor = ClientCursor(database, row_factory=dict_row)
    statements = ["BEGIN", LOCK, "SELECT clock_timestamp()", "SELECT * FROM hosts ORDER BY name"]
    statements += [] if after is None else _selects(after, None)
    _, heads, (time,), hosts, *tables = _results(cursor.execute("; ".join(statements)))
    if not heads:
        raise ConnectionError("the database has been emptied, or upgraded by another host")
    validate.head(HEAD, heads[0]["value"])
    now = time["clock_timestamp"]
    return Pulled(
        heads[0]["value"],
        now,
        [_host(row, now) for row in hosts if now - row["seen"] < FORGET_HOSTS_AFTER],
        _rows(tables),
    )


def fetch(database: Database, after: int, up_to: int) -> Rows:
    """Pull without the lock. A row that changes meanwhile comes with a later revision."""
    cursor = ClientCursor(database, row_factory=dict_row)
    return _rows(_results(cursor.execute("; ".join(_selects(after, up_to)))))


def commit(database: Database, rows: Rows, head: dict[str, Any] | None, host: Host) -> None:
    """Push `rows` with the revision of `head`, renew the lease of `host`, and free the lock."""
    cursor = ClientCursor(database)
    statements = []
    if head:
        for table, changed in rows.items():
            stamped = [{**row, "revision": head["revision"]} for row in changed]
            statements.append(_upsert(cursor, table, stamped))
        statements.append(_upsert(cursor, schema.own, [{"id": HEAD, "value": head}]))
        statements.append(cursor.mogrify(f"NOTIFY {CHANNEL}, %s", [host.run]))
    lease = {"id": host.node, "name": host.name, "run": host.run, "seen": host.seen}
    statements.append(_upsert(cursor, schema.hosts, [{**lease, "about": host.about}]))
    cursor.execute("; ".join([*statements, "COMMIT"]))


def _selects(after: int, up_to: int | None) -> list[str]:
    wanted = f"revision > {after:d}" + ("" if up_to is None else f" AND revision <= {up_to:d}")
    return [f"SELECT {_names(table)} FROM {table.name} WHERE {wanted}" for table in schema.SHARED]


def _results(cursor: ClientCursor[Any]) -> list[list[Row]]:
    return [each.fetchall() if each.description else [] for each in cursor.results()]


def _rows(tables: Sequence[list[Row]]) -> Rows:
    rows: Rows = dict(zip(schema.SHARED, tables, strict=False))
    validate.rows(rows)
    return rows


def _host(row: Row, now: datetime) -> Host:
    validate.host(row)
    # A lease from the future was taken before the clock was set back, and has not been renewed.
    alive = abs(now - row["seen"]) < LEASE and "stopped" not in row["about"]
    return Host(row["id"], row["name"], row["run"], alive, row["seen"], row["about"])


def _names(table: Table) -> str:
    return ", ".join(f'"{column.name}"' for column in table.columns)


def _upsert(cursor: ClientCursor[Any], table: Table, rows: Sequence[Row]) -> str:
    by_type: dict[type, Callable[[Any], Any]] = {schema.Words: schema.storable, JSON: json.dumps}
    columns = {column.name: by_type.get(type(column.type)) for column in table.columns}
    marks = f"({', '.join('%s' for _ in columns)})"
    values = ", ".join(
        cursor.mogrify(marks, [to(row[name]) if to else row[name] for name, to in columns.items()])
        for row in rows
    )
    changes = ", ".join(f'"{name}" = excluded."{name}"' for name in columns if name != "id")
    insert = f"INSERT INTO {table.name} ({_names(table)}) VALUES {values}"
    return f"{insert} ON CONFLICT (id) DO UPDATE SET {changes}"
