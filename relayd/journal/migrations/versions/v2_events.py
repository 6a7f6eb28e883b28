"""Format 2: events, series and retractions, and each recipient's own alert state.

The new columns may be NULL, so that a journal of millions of deliveries is not rewritten.
"""

import sqlalchemy as sa
from alembic import op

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
    op.execute(
        "UPDATE bulletins SET event_id = 'e' || COALESCE("
        "(SELECT head.id FROM bulletins AS head WHERE head.event = bulletins.event"
        " ORDER BY head.serial LIMIT 1), id) WHERE NOT notice"
    )
    op.create_index("ix_bulletins_event_id", "bulletins", ["event_id"])
    op.create_index("ix_bulletins_retracts", "bulletins", ["retracts"])
    is_call = sa.text("round > 0")
    op.create_index(
        "ix_deliveries_calls",
        "deliveries",
        ["bulletin"],
        sqlite_where=is_call,
        postgresql_where=is_call,
    )
