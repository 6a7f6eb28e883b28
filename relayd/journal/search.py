"""The queries behind a search of the audit log."""

from collections.abc import Collection

from sqlalchemy import select, tuple_, union

from relayd.errors import NotFoundError
from relayd.journal.records import AuditRecord
from relayd.journal.rows import to_audit_record
from relayd.journal.schema import audit, bulletins
from relayd.journal.tables import Reader

_e = audit.c


def records(
    tx: Reader,
    ids: Collection[str] | None,
    actors: Collection[str] | None,
    kind: str,
    before: str,
    limit: int,
) -> list[AuditRecord]:
    """Return the newest records about these entries, by these people and of this kind.

    None and "" ask for any. With `before`, they are those that follow that record in this order.
    """
    query = select(audit).order_by(_e.at.desc(), _e.id.desc()).limit(limit)
    query = query if ids is None else query.where(_e.bulletin.in_(ids))
    query = query if actors is None else query.where(_e.actor.in_(actors))
    query = query.filter_by(kind=kind) if kind else query
    if before:
        if not tx.audit(id=before):
            raise NotFoundError("that page of the history is gone; begin with the newest")
        # Many records have the same time, so the id settles where a page ends.
        last = select(_e.at, _e.id).filter_by(id=before).correlate(None).scalar_subquery()
        query = query.where(tuple_(_e.at, _e.id) < last)
    return list(map(to_audit_record, tx.rows(query)))


def actors(tx: Reader) -> list[str]:
    """Return everyone who has done or sent anything."""
    return sorted(filter(None, tx.sql.scalars(union(select(_e.actor), select(bulletins.c.actor)))))


def kinds(tx: Reader) -> list[str]:
    return list(tx.sql.scalars(select(_e.kind).distinct()))
