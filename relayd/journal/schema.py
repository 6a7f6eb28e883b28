"""The tables. A change here needs a migration, and a new VERSION."""

from datetime import UTC, datetime
from typing import Any

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    DateTime,
    Dialect,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    TypeDecorator,
    text,
)

VERSION = "3"


class Time(TypeDecorator[datetime]):
    """UTC in and out: SQLite keeps no zone."""

    impl = DateTime(timezone=True)
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and value.astimezone(UTC)

    def process_result_value(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and (value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC))


class Words(TypeDecorator[str]):
    """Text from outside. PostgreSQL refuses NUL, and both engines refuse lone surrogates."""

    impl = Text
    cache_ok = True

    def process_bind_param(self, value: str | None, dialect: Dialect) -> str | None:
        return storable(value)


def storable(words: str | None) -> str | None:
    if not words or words.isprintable():
        return words
    return words.encode(errors="replace").decode().replace("\0", "?")


metadata = MetaData()


def _shared(name: str, *columns: Any) -> Table:
    """A table that hosts share. `revision` is NULL until the row is in the shared database."""
    revision = Column("revision", BigInteger, index=True)
    return Table(name, metadata, Column("id", Words, primary_key=True), *columns, revision)


bulletins = _shared(
    "bulletins",
    Column("serial", BigInteger, nullable=False, index=True),
    Column("accepted_at", Time, nullable=False, index=True),
    Column("ts0", Time, nullable=False),
    Column("raw", LargeBinary, nullable=False),
    Column("title", Words, nullable=False),
    Column("mode", Text, nullable=False),
    Column("level", Text),
    Column("phase", Text),
    Column("number", BigInteger),
    Column("issued_at", Time),
    Column("event", Words, index=True),
    Column("heading", Text),
    Column("gts_heading", Text, index=True),
    Column("correction", Boolean, nullable=False),
    Column("corrects", Text),
    Column("notice", Boolean, nullable=False),
    Column("relayed", Boolean, nullable=False),
    Column("series", Words, index=True),
    Column("source", Words, nullable=False),
    Column("actor", Words, nullable=False),
    Column("node", Text, nullable=False),
    Column("fingerprint", Text, nullable=False, index=True),
    Column("key", Words, index=True),
    Column("clock", JSON, nullable=False),
    Column("warnings", JSON, nullable=False),
    Column("attachments", JSON, nullable=False),
    Column("event_id", Words, index=True),
    Column("product", Words),
    Column("retracts", Words, index=True),
    Column("facts", JSON),
    Column("additions", JSON),
    Column("resends", Words),
    Column("digest", Text, index=True),
)

# Spelled out, because SQLite uses a partial index only where the query has the same words.
IS_OPEN = text("state IN ('queued', 'sending')")
HAS_ENDED = text("state NOT IN ('queued', 'sending')")

deliveries = _shared(
    "deliveries",
    Column("bulletin", Words, nullable=False, index=True),
    Column("position", Integer, nullable=False),
    Column("channel", Text, nullable=False),
    Column("address", Words, nullable=False),
    Column("due", Time, nullable=False),
    Column("expires", Time, nullable=False),
    Column("country", Words, nullable=False),
    Column("institution", Words, nullable=False),
    Column("level", Text),
    Column("arrival", Time),
    Column("place", Integer, nullable=False),
    Column("round", Integer, nullable=False),
    Column("station_id", Words, nullable=False),
    Column("sendable", Boolean, nullable=False),
    Column("state", Text, nullable=False),
    Column("tries", Integer, nullable=False),
    Column("stopping", Boolean, nullable=False),
    Column("possible_duplicate", Boolean, nullable=False),
    Column("detail", Words, nullable=False),
    Column("ts1", Time),
    Column("ts2", Time),
    Column("attempts", JSON, nullable=False),
    Column("version", Integer, nullable=False),
    Column("recipient", Words),
    Column("status", Text),
    Column("carried", Boolean),
    Column("acks", JSON),
    Column("shared", JSON),
    Column("assumed", Boolean),
    Column("other_series", Boolean),
    Index("ix_deliveries_open", "bulletin", sqlite_where=IS_OPEN),
    # A delivery enters it only at its end, so a first byte does not wait for it.
    Index("ix_deliveries_results", text("lower(address)"), "bulletin", sqlite_where=HAS_ENDED),
)

# The audit log. Its table keeps the name that it had in format 1.
audit = _shared(
    "events",
    Column("at", Time, nullable=False, index=True),
    Column("kind", Text, nullable=False, index=True),
    Column("actor", Words, nullable=False),
    Column("bulletin", Words, index=True),
    Column("delivery", Words),
    Column("data", JSON, nullable=False),
)

# Each copy of a bulletin that came in to be relayed.
arrivals = _shared(
    "arrivals",
    Column("at", Time, nullable=False, index=True),
    Column("source", Words, nullable=False),
    Column("state", Text, nullable=False, index=True),
    Column("fingerprint", Text, nullable=False, index=True),
    Column("bulletin", Words, index=True),
    Column("raw", LargeBinary, nullable=False),
    Column("data", JSON, nullable=False),
)

# Small named values: counters, a mailbox's position, a running exercise.
marks = _shared("marks", Column("value", JSON, nullable=False))

STATUS_COLUMNS = ("recipient", "channel", "address", "country", "institution", "history", "acks")
SHARED = (bulletins, deliveries, audit, arrivals, marks)

# The recipients' status. It follows from the deliveries, so each host keeps its own: `statuses.py`.
statuses = Table(
    "statuses",
    metadata,
    Column("id", Text, primary_key=True),
    *(Column(name, Text, nullable=False) for name in STATUS_COLUMNS),
    sqlite_with_rowid=False,
)
status_events = Table(
    "status_events",
    metadata,
    Column("id", Text, primary_key=True),
    Column("entries", Text, nullable=False),
)

# What belongs to this copy of the journal alone: its identity and its revision.
own = Table(
    "own",
    metadata,
    Column("id", Text, primary_key=True),
    Column("value", JSON, nullable=False),
)

# The leases of the daemons that share the journal.
hosts = Table(
    "hosts",
    metadata,
    Column("id", Text, primary_key=True),
    Column("name", Words, nullable=False),
    Column("run", Text, nullable=False),
    Column("seen", Time, nullable=False),
    Column("about", JSON, nullable=False),
)
