"""Format 3: resends, single acknowledgements, shared addresses, assumed levels, and statuses.

No row is rewritten. The status of an earlier event is stored when that event next changes.
"""

import sqlalchemy as sa
from alembic import op

revision = "3"
down_revision = "2"


def upgrade() -> None:
    if op.get_bind().dialect.name == "postgresql":
        # As in format 2: a running host of the earlier format loses the row that it locks.
        op.execute("LOCK TABLE own")
        op.execute("UPDATE own SET id = 'head 3' WHERE id = 'head'")
        op.create_check_constraint("not_format_2", "own", "id <> 'head'")
    for name in ("resends", "digest"):
        op.add_column("bulletins", sa.Column(name, sa.Text()))
    op.create_index("ix_bulletins_digest", "bulletins", ["digest"])
    for name in ("acks", "shared"):
        op.add_column("deliveries", sa.Column(name, sa.JSON()))
    for name in ("assumed", "other_series"):
        op.add_column("deliveries", sa.Column(name, sa.Boolean()))
    op.drop_index("ix_deliveries_calls", "deliveries", if_exists=True)
    op.create_index(
        "ix_deliveries_results",
        "deliveries",
        [sa.text("lower(address)"), "bulletin"],
        sqlite_where=sa.text("state NOT IN ('queued', 'sending')"),
        postgresql_where=sa.text("state NOT IN ('queued', 'sending')"),
    )
    columns = ("recipient", "channel", "address", "country", "institution", "history", "acks")
    op.create_table(
        "statuses",
        sa.Column("id", sa.Text(), primary_key=True),
        *(sa.Column(name, sa.Text(), nullable=False) for name in columns),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "status_events",
        sa.Column("id", sa.Text(), primary_key=True),
        sa.Column("entries", sa.Text(), nullable=False),
    )
