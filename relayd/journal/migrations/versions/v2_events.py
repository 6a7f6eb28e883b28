"""Format 2: events, series and retractions, and each recipient's own alert state.

The new columns may be NULL, so that a journal of millions of deliveries is not rewritten.
"""

from contextlib import suppress
from datetime import datetime, timedelta

import sqlalchemy as sa
from alembic import op

from relayd.bulletin.model import Mode
from relayd.bulletin.parse import parse
from relayd.errors import InputError
from relayd.events.event import Event
from relayd.events.join import ORIGIN_REVISION, choose_event
from relayd.events.model import EventMessage, Facts
from relayd.journal.schema import bulletins

revision = "2"
down_revision = "1"


def upgrade() -> None:
    if op.get_bind().dialect.name == "postgresql":
        # A running host of format 1 no longer finds the row that it locks, and cannot make it
        # again. It reconnects, sees the new format, and asks to be upgraded.
        op.execute("LOCK TABLE own")
        op.execute("UPDATE own SET id = 'head' WHERE id = 'turn'")
        op.create_check_constraint("not_format_1", "own", "id <> 'turn'")
    for name in ("event_id", "product", "retracts"):
        op.add_column("bulletins", sa.Column(name, sa.Text()))
    for name in ("facts", "additions"):
        op.add_column("bulletins", sa.Column(name, sa.JSON()))
    for name in ("recipient", "status"):
        op.add_column("deliveries", sa.Column(name, sa.Text()))
    op.add_column("deliveries", sa.Column("carried", sa.Boolean()))
    # Each host migrates its own replica, and all have to arrive at the same ids.
    # Without the + 0, a PostgreSQL that has no statistics yet reads all bulletins for each one.
    op.execute(
        "UPDATE bulletins SET event_id = 'e' || COALESCE("
        "(SELECT head.id FROM bulletins AS head WHERE head.event = bulletins.event"
        " ORDER BY head.serial + 0 LIMIT 1), id) WHERE NOT notice"
    )
    op.create_index("ix_bulletins_event_id", "bulletins", ["event_id"])
    join_revised_origins(op.get_bind())
    op.create_index("ix_bulletins_retracts", "bulletins", ["retracts"])
    is_call = sa.text("round > 0")
    op.create_index(
        "ix_deliveries_calls",
        "deliveries",
        ["bulletin"],
        sqlite_where=is_call,
        postgresql_where=is_call,
    )


def join_revised_origins(sql: sa.Connection) -> None:
    """Format 1 began a new event whenever a provider revised the origin time."""
    b = bulletins.c
    heads = sa.select(b.event_id, b.event, b.accepted_at).where(b.event_id == "e" + b.id)
    earlier: dict[tuple[str, str], list[tuple[str, datetime, datetime]]] = {}
    for id, label, at in sql.execute(heads.where(b.event.is_not(None)).order_by(b.serial)).all():
        # An event that cannot be read stays by itself, which drops nothing.
        with suppress(InputError, ValueError):
            provider, minute, mode = label.rsplit("|", 2)
            origin, known = datetime.fromisoformat(minute), earlier.setdefault((provider, mode), [])
            known[:] = [each for each in known if at - each[2] < timedelta(days=1)]
            near = sorted({each[0] for each in known if abs(each[1] - origin) <= ORIGIN_REVISION})
            if near:
                events = [_event(sql, each) for each in near]
                if chosen := choose_event(_event(sql, id).messages[0], events).event:
                    sql.execute(
                        bulletins.update().where(b.event_id == id).values(event_id=chosen.id)
                    )
                    id = chosen.id
            known.append((id, origin, at))


def _event(sql: sa.Connection, id: str) -> Event:
    b = bulletins.c
    query = sa.select(b.id, b.serial, b.accepted_at, b.raw, b.mode, b.correction)
    rows, messages = sql.execute(query.where(b.event_id == id).order_by(b.serial)).all(), []
    for row in rows:
        text = parse(row.raw, row.accepted_at)
        numbering = text.number, text.issued_at, row.correction
        messages.append(
            EventMessage(
                row.id, row.serial, row.accepted_at, text.series, Facts.of(text), *numbering
            )
        )
    return Event(id, Mode(rows[0].mode), tuple(messages))
