"""Delete old records, a few at a time so that no send waits for it."""

from datetime import datetime

from sqlalchemy import Connection, delete, select

from relayd.journal.schema import IS_OPEN, arrivals, audit, bulletins, deliveries

MARK = "pruned_before"
MIN_DAYS = 31  # headings, and receipts still on their way, need the last month


def prune_some(sql: Connection, before: datetime) -> int:
    """How many records went; 0 when none is left. Unfinished and held bulletins stay."""
    unfinished = select(deliveries.c.bulletin).where(IS_OPEN)
    old = select(bulletins.c.id).where(bulletins.c.accepted_at < before)
    ids = list(sql.scalars(old.where(bulletins.c.id.not_in(unfinished)).limit(10)))
    gone = 0
    for table in (deliveries, audit, arrivals):
        gone += sql.execute(delete(table).where(table.c.bulletin.in_(ids))).rowcount
    gone += sql.execute(delete(bulletins).where(bulletins.c.id.in_(ids))).rowcount
    for table, keep in ((audit, []), (arrivals, [arrivals.c.state != "held"])):
        loose = select(table.c.id).where(table.c.at < before, table.c.bulletin.is_(None), *keep)
        gone += sql.execute(delete(table).where(table.c.id.in_(loose.limit(500)))).rowcount
    return gone
