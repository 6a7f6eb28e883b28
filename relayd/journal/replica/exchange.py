"""The replica's side of pulling rows from the shared database, and of pushing its own.

Each turn that changes the database gives its rows the next revision. A host pulls the rows whose
revision it has not seen, and pushes those of its own that have none.
"""

from collections.abc import Sequence

from sqlalchemy import Table, bindparam, select, update

from relayd.journal import schema
from relayd.journal.replica.merge import merge
from relayd.journal.rows import Row, to_delivery, to_row
from relayd.journal.tables import Reader, Writer
from relayd.journal.upsert import upsert

Rows = dict[Table, Sequence[Row]]

CHUNK = 500


def take_in(tx: Writer, pulled: Rows, node: str, ours_is_newer: bool) -> Rows:
    """Store what was pulled, joined with our own unpushed changes. Returns what was stored."""
    stored: Rows = {}
    for table, rows in pulled.items():
        ours: dict[str, Row] = {}
        for start in range(0, len(rows), CHUNK):
            ids = [row["id"] for row in rows[start : start + CHUNK]]
            found = tx.rows(select(table).where(table.c.id.in_(ids)))
            ours |= {row["id"]: row for row in found if row["revision"] is None}
        stored[table] = [
            _join(table, ours[row["id"]], row, node, ours_is_newer) if row["id"] in ours else row
            for row in rows
        ]
        upsert(tx.sql, table, stored[table])
    return stored


def _join(table: Table, ours: Row, theirs: Row, node: str, ours_is_newer: bool) -> Row:
    if dict(ours) == {**theirs, "revision": None}:
        return theirs
    if table is schema.deliveries:
        return {**to_row(merge(to_delivery(ours), to_delivery(theirs), node)), "revision": None}
    if table is schema.marks and ours["id"].startswith("counter:"):
        return ours if ours["value"] > theirs["value"] else theirs
    if table is schema.arrivals and ours["bulletin"] and not theirs["bulletin"]:
        return ours  # we released it
    return ours if ours_is_newer else theirs


def unpushed(tx: Reader, limit: int | None) -> Rows:
    """Up to `limit` rows. Entries come before their deliveries, which nobody may see first."""
    found: Rows = {}
    for table in schema.SHARED:
        if rows := tx.rows(select(table).where(table.c.revision.is_(None)).limit(limit)):
            found[table] = rows
            if limit is not None and not (limit := limit - len(rows)):
                break
    return found


def mark_pushed(tx: Writer, pushed: Rows, revision: int) -> None:
    for table, rows in pushed.items():
        statement = update(table).where(table.c.id == bindparam("row")).values(revision=revision)
        tx.sql.execute(statement, [{"row": row["id"]} for row in rows])


def mark_all_unpushed(tx: Writer) -> None:
    for table in schema.SHARED:
        tx.sql.execute(update(table).where(table.c.revision.is_not(None)).values(revision=None))
