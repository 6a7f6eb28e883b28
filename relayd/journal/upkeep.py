"""Back up a journal, and count what it holds."""

import sqlite3
from contextlib import closing, suppress
from datetime import datetime
from pathlib import Path
from urllib.parse import quote

from sqlalchemy import Connection, delete, func, select

from relayd.errors import InputError
from relayd.journal import rosters, schema, statuses
from relayd.journal.schema import IS_OPEN, arrivals, audit, bulletins, deliveries
from relayd.journal.store import FILE_NAME


def back_up(state_dir: Path, target: Path) -> int:
    """Copy one moment of a live journal, and check the copy. Returns its number of bulletins."""
    source, partial = state_dir / FILE_NAME, Path(f"{target}.partial")
    try:
        if not source.exists():
            raise InputError(f"there is no journal in {state_dir} yet; nothing has been sent")
        if target.exists():
            raise InputError(f"{target} exists; name a new file")
        partial.unlink(missing_ok=True)
        partial.touch(0o640)
        with (
            closing(sqlite3.connect(f"file:{quote(str(source))}?mode=ro", uri=True)) as live,
            closing(sqlite3.connect(partial, isolation_level=None)) as copy,
        ):
            live.backup(copy)
            copy.execute("PRAGMA journal_mode=DELETE")  # one file, complete in itself
            copy.execute("DELETE FROM own")  # whichever host restores it is a new one
            if (verdict := copy.execute("PRAGMA quick_check").fetchone()[0]) != "ok":
                raise sqlite3.DatabaseError(verdict)
            count: int = copy.execute("SELECT count(*) FROM bulletins").fetchone()[0]
        partial.rename(target)
    except (OSError, sqlite3.Error) as error:
        with suppress(OSError):
            partial.unlink()
        raise InputError(f"cannot copy {source} to {target} ({error}); check both") from None
    return count


def row_counts(sql: Connection) -> dict[str, int]:
    return {t.name: sql.scalar(select(func.count()).select_from(t)) or 0 for t in schema.SHARED}


MARK = "pruned_before"
MIN_DAYS = 31  # headings, and receipts still on their way, need the last month


def prune_some(sql: Connection, before: datetime) -> int:
    """How many records went; 0 when none is left. Unfinished and held bulletins stay.

    So do the roster's versions that are still needed, and the corrections of it that wait.
    """
    unfinished = select(deliveries.c.bulletin).where(IS_OPEN)
    old = select(bulletins.c.id).where(bulletins.c.accepted_at < before)
    ids = list(sql.scalars(old.where(bulletins.c.id.not_in(unfinished)).limit(10)))
    events = sql.scalars(select(bulletins.c.event_id).where(bulletins.c.id.in_(ids)))
    statuses.forget(sql, {*filter(None, events), *ids, *(f"e{id}" for id in ids)})
    gone, may_go = rosters.prune_versions(sql, before), ~rosters.outlives_pruning()
    for table, only in ((deliveries, []), (audit, [may_go]), (arrivals, [])):
        gone += sql.execute(delete(table).where(table.c.bulletin.in_(ids), *only)).rowcount
    gone += sql.execute(delete(bulletins).where(bulletins.c.id.in_(ids))).rowcount
    # A correction that waited has outlived its message.
    unattached = audit.c.bulletin.is_(None) | (audit.c.kind == rosters.CORRECTION)
    for table, only in (
        (audit, [unattached, may_go]),
        (arrivals, [arrivals.c.bulletin.is_(None), arrivals.c.state != "held"]),
    ):
        loose = select(table.c.id).where(table.c.at < before, *only)
        gone += sql.execute(delete(table).where(table.c.id.in_(loose.limit(500)))).rowcount
    return gone
