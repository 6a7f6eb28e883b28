"""The SQLite file: a commit survives a power cut, and an older format is migrated on opening."""

import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from datetime import timedelta
from functools import lru_cache
from pathlib import Path
from typing import Any, cast
from urllib.parse import quote

from sqlalchemy import (
    Connection,
    Engine,
    MetaData,
    NullPool,
    Table,
    create_engine,
    event,
    inspect,
    or_,
    select,
    text,
)
from sqlalchemy.exc import DBAPIError
from sqlalchemy.schema import CreateTable

from relayd import clock
from relayd.errors import InputError
from relayd.files import JOURNAL_NAME
from relayd.journal import rosters, schema, statuses
from relayd.journal.arrivals import Disposition
from relayd.journal.rows import Row, upsert
from relayd.journal.tables import Reader, Writer

_IF_DAMAGED = "the file is damaged, so restore a backup when no alert is open"
FILE_NAME = JOURNAL_NAME
RECENT = timedelta(days=1)
_NO_STATUSES = (
    "CREATE TEMP VIEW IF NOT EXISTS status_events AS SELECT NULL AS id, NULL AS entries WHERE false"
)
# Alembic keeps its connection in a global. Two threads would change each other's tables.
_migrating = threading.Lock()


class EarlierFormatError(Exception):
    """The file has to be migrated before it can be written."""


def _connect(target: str, *, writing: bool, alone: bool = False) -> Connection:
    return _engine(target, writing, alone).connect()


@lru_cache(8)  # an engine keeps its compiled queries, and no connection
def _engine(target: str, writing: bool, alone: bool) -> Engine:
    def open_sqlite() -> sqlite3.Connection:
        # isolation_level=None: the driver would otherwise begin no transaction for reads or DDL.
        raw = sqlite3.connect(
            target,
            uri=True,
            timeout=0.25 if writing else 2,
            isolation_level=None,
            check_same_thread=False,
        )
        try:
            if alone:
                raw.execute("PRAGMA locking_mode=EXCLUSIVE")  # keeps the log's index in memory
            if writing:
                raw.execute("PRAGMA journal_mode=WAL")
                raw.execute("PRAGMA synchronous=FULL")
            else:
                raw.execute("PRAGMA temp_store=MEMORY")  # the disk may be full
                raw.execute("PRAGMA schema_version")  # fails now if it is going to
        except sqlite3.Error:
            raw.close()
            raise
        return raw

    engine = create_engine(
        "sqlite://", creator=open_sqlite, poolclass=NullPool, hide_parameters=True
    )

    @event.listens_for(engine, "begin")
    def begin(sql: Connection) -> None:
        sql.exec_driver_sql("BEGIN IMMEDIATE" if writing else "BEGIN")

    return engine


def open_for_writing(path: Path, *, migrates: bool = True) -> Connection:
    """Open the file, and migrate it. Unless it `migrates`, this may raise EarlierFormatError.

    Only one connection at a time may write: SQLite before 3.51.3 can lose commits among several.
    """
    with suppress(OSError):
        # For the group too, whose members send without the daemon when it is down.
        path.touch(exist_ok=False)
        path.chmod(0o660)
    sql = _connect(f"file:{quote(str(path))}", writing=True)
    try:
        with sql.begin():
            if not migrates and _is_of_earlier_format(sql):
                raise EarlierFormatError
            migrate(sql)
    except BaseException:
        sql.close()
        raise
    return sql


def open_in_memory(copy_of: Path | None = None) -> Connection:
    sql = _connect(":memory:", writing=True)
    if copy_of:
        with closing(_open_for_reading(copy_of)) as file:
            driver_of(file).backup(driver_of(sql))
    with sql.begin():
        migrate(sql)
    return sql


def driver_of(sql: Connection) -> sqlite3.Connection:
    return cast(sqlite3.Connection, sql.connection.driver_connection)


def _open_for_reading(path: Path) -> Connection:
    target = f"file:{quote(str(path))}?mode=ro"
    try:
        return _connect(target, writing=False)
    except DBAPIError:
        # Reading takes a -shm file, which a full or read-only disk cannot make. Then nobody can be
        # writing either, so it is safe to read without locks.
        log = Path(f"{path}-wal")
        if log.exists() and log.stat().st_size:
            return _connect(f"{target}&vfs=unix-none", writing=False, alone=True)
        return _connect(f"{target}&immutable=1", writing=False)


def identity(path: Path) -> int | None:
    try:
        return path.stat().st_ino
    except OSError:
        return None


def write_back(sql: Connection, path: Path) -> None:
    """Save, and close, an open journal whose file was deleted or replaced under it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    saved = path.with_name("saved.db")
    with closing(sqlite3.connect(saved)) as copy:
        driver_of(sql).backup(copy)
    sql.close()
    set_aside(path)
    saved.rename(path)


@contextmanager
def reading(state_dir: Path | None) -> Iterator[Reader]:
    """Open a steady view of the journal, whether or not an engine runs. Empty if there is none."""
    path = state_dir and state_dir / FILE_NAME
    try:
        sql = _open_for_reading(path) if path and path.exists() else open_in_memory()
        with sql, sql.begin():
            if path and path.exists():
                _present_as_current(sql)
            yield Reader(sql)
    except (DBAPIError, OSError) as error:
        cure = _IF_DAMAGED if is_damage(error) else f"check that this user may use {state_dir}"
        raise InputError(f"cannot read {path} ({reason(error)}); {cure}") from error


def _format_of(sql: Connection) -> int:
    return int(sql.exec_driver_sql("SELECT version_num FROM alembic_version").scalar_one())


def _is_of_earlier_format(sql: Connection) -> bool:
    return inspect(sql).has_table("alembic_version") and _format_of(sql) < int(schema.VERSION)


def _present_as_current(sql: Connection) -> None:
    """Make a file of an earlier format look like today's, by views: a reader cannot migrate it."""
    if (version := _format_of(sql)) >= int(schema.VERSION):
        return
    entries = "NULL AS resends, NULL AS digest"
    copies = "NULL AS acks, NULL AS shared, NULL AS assumed, NULL AS other_series"
    if version == 1:
        entries += (
            ", CASE WHEN NOT notice THEN 'e' || COALESCE("
            "(SELECT head.id FROM main.bulletins AS head WHERE head.event = old.event "
            "ORDER BY head.serial LIMIT 1), id) END AS event_id, "
            "NULL AS product, NULL AS retracts, NULL AS facts, NULL AS additions"
        )
        copies += ", NULL AS recipient, NULL AS status, NULL AS carried"
    for name, query in (
        ("bulletins", f"SELECT *, {entries} FROM main.bulletins AS old"),
        ("deliveries", f"SELECT *, {copies} FROM main.deliveries"),
    ):
        sql.exec_driver_sql(f"CREATE TEMP VIEW {name} AS {query}")
    sql.exec_driver_sql(_NO_STATUSES)


def migrate(sql: Connection) -> None:
    if create_or_check(sql) != schema.VERSION:
        run_migrations(sql)


def create_or_check(sql: Connection) -> str:
    """Make the tables if there are none, and return their format. A newer one is refused."""
    if not inspect(sql).has_table("alembic_version"):
        # As the migrations would leave it, without Alembic's 7 MB in the daemon.
        schema.metadata.create_all(sql)
        sql.execute(text("CREATE TABLE alembic_version (version_num VARCHAR(32) PRIMARY KEY)"))
        sql.execute(text("INSERT INTO alembic_version VALUES (:v)"), {"v": schema.VERSION})
    found = sql.execute(text("SELECT version_num FROM alembic_version")).scalar_one()
    if int(found) > int(schema.VERSION):
        raise InputError(f"the journal has format {found}, from a newer relayd; upgrade relayd")
    return str(found)


def run_migrations(sql: Connection, version: str = "head") -> None:
    from alembic import command, config

    settings = config.Config(attributes={"connection": sql})
    folder = Path(__file__).with_name("migrations")
    settings.set_main_option("script_location", str(folder).replace("%", "%%"))
    with _migrating:
        command.upgrade(settings, version)


def reason(error: BaseException) -> str:
    return " ".join(str(getattr(error, "orig", None) or error).split()) or type(error).__name__


def is_damage(error: BaseException) -> bool:
    return _code(error) in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def is_locked(error: BaseException) -> bool:
    return _code(error) == sqlite3.SQLITE_BUSY


def _code(error: BaseException) -> int:
    cause = getattr(error, "orig", None) or getattr(error.__cause__, "orig", None)
    return getattr(cause, "sqlite_errorcode", 0) & 0xFF


def set_aside(path: Path) -> Path:
    """Keep a damaged journal for inspection."""
    aside = path.with_name(f"damaged-{clock.now():%Y%m%d-%H%M%S-%f}.db")
    for ending in ("", "-wal", "-shm"):
        with suppress(FileNotFoundError):
            Path(f"{path}{ending}").rename(f"{aside}{ending}")
    return aside


def copy_recent(source: Reader, target: Writer) -> None:
    """Copy what sending depends on, as far as it can be read."""
    since = clock.now() - RECENT
    bulletins, deliveries, arrivals = schema.bulletins, schema.deliveries, schema.arrivals
    unfinished = select(deliveries.c.bulletin).where(schema.IS_OPEN)
    wanted = or_(bulletins.c.accepted_at >= since, bulletins.c.id.in_(unfinished))
    conditions: dict[Any, Any] = {
        schema.own: True,
        schema.marks: ~rosters.IS_FILE,
        bulletins: wanted,
        deliveries: deliveries.c.bulletin.in_(select(bulletins.c.id).where(wanted)),
        arrivals: or_(arrivals.c.at >= since, arrivals.c.state == Disposition.HELD),
        schema.audit: schema.audit.c.at >= since,
    }
    for table, condition in conditions.items():
        with suppress(DBAPIError, ValueError, TypeError):
            upsert(target.sql, table, source.rows(select(table).where(condition)))
    with suppress(DBAPIError):
        if _format_of(source.sql) == 1:
            # These rows will be written over the migrated ones, so they need the same events.
            from relayd.journal.migrations.versions.v2_events import join_revised_origins

            join_revised_origins(target.sql)


def lay_over(sql: Connection, table: Table, rows: Sequence[Row]) -> None:
    """Let a reader see these rows in place of the table's own, without copying the table."""
    name, over = table.name, table.to_metadata(MetaData(), name=f"unsaved_{table.name}")
    columns = ", ".join(f'"{column.name}"' for column in table.columns)
    query = "SELECT sql FROM sqlite_temp_master WHERE name = ?"
    view = sql.exec_driver_sql(query, (name,)).scalar()  # of an earlier format
    saved = f"({view.partition(' AS ')[2]})" if view else f"main.{name}"
    sql.exec_driver_sql(f"DROP VIEW IF EXISTS temp.{name}")
    create = str(CreateTable(over).compile(sql))  # with the types, by which SQLite compares values
    sql.exec_driver_sql(create.replace("CREATE TABLE", "CREATE TEMP TABLE", 1))
    upsert(sql, over, rows)
    sql.exec_driver_sql(
        f"CREATE TEMP VIEW {name} AS SELECT {columns} FROM {over.name} UNION ALL "
        f"SELECT {columns} FROM {saved} WHERE id NOT IN (SELECT id FROM {over.name})"
    )
    sql.exec_driver_sql(_NO_STATUSES)  # the stored ones know nothing of these rows


def copy_all(source: Reader, target: Writer) -> None:
    for table in (schema.own, *schema.SHARED):
        upsert(target.sql, table, source.rows(select(table)))
    statuses.forget(target.sql)
