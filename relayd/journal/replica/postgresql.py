"""The connection to PostgreSQL: made in the background, and never able to hold us for long."""

import json
import os
import secrets
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import cached_property
from typing import Any

from sqlalchemy import Connection, NullPool, create_engine
from sqlalchemy.exc import SQLAlchemyError

from relayd import clock
from relayd.errors import InputError, how_to_install
from relayd.journal import schema, store

try:
    import psycopg
    from psycopg.conninfo import conninfo_to_dict
except ImportError:
    raise InputError(f"database: this needs psycopg; {how_to_install('postgresql')}") from None

from relayd.journal.replica import statements
from relayd.journal.replica.statements import CHANNEL, HEAD, LOCK

ERRORS = (SQLAlchemyError, psycopg.Error, OSError)
MIGRATION_LOCK = 0x72656C61
MIGRATION_SECONDS = 600  # it runs in the background, and the host may be busy
POOLER = (
    "a pooler in transaction mode stands before it; connect directly, or set pool_mode = session"
)

# A host that freezes or is cut off in its turn is thrown out before those that wait for it give up.
# Without `lock_timeout`, each connection that we give up would go on waiting on the server.
# The rest overrides what a site may have set for its other programs. A stricter isolation would
# fail each host that has waited for the lock, and row security would hide rows in silence.
SESSION = """
    SET statement_timeout = 0; SET datestyle = 'ISO'; SET standard_conforming_strings = on;
    SET default_transaction_isolation = 'read committed'; SET row_security = off;
    SELECT set_config(name, '0', false) FROM pg_settings
        WHERE name IN ('idle_session_timeout', 'transaction_timeout');
    SET idle_in_transaction_session_timeout = '3s';
    SET tcp_keepalives_idle = 2; SET tcp_keepalives_interval = 1; SET tcp_user_timeout = 4000;
    SET synchronous_commit = on; SET lock_timeout = '4s'; SET TIME ZONE 'UTC'
"""
# The first reason why a host could log in and read, and still not keep its journal here.
OBSTACLE = """
    SELECT format('its encoding is %%s, which cannot hold every text; make the database anew with '
                  'ENCODING UTF8', current_setting('server_encoding'))
        WHERE current_setting('server_encoding') NOT IN ('UTF8', 'SQL_ASCII')
    UNION ALL
    SELECT format('user %%s lacks the right to %%s on table %%s; grant it', current_user, act, name)
        FROM unnest(%s::text[]) AS name, unnest('{SELECT,INSERT,UPDATE,DELETE}'::text[]) AS act
        WHERE NOT has_table_privilege(to_regclass(name), act)
            AND NOT (act = 'DELETE' AND name IN ('own', 'hosts'))
    UNION ALL
    SELECT 'commits wait for a standby, and none is connected; start it, or empty '
           'synchronous_standby_names'
        WHERE current_setting('synchronous_standby_names') <> ''
            AND NOT EXISTS (SELECT FROM pg_stat_replication)
"""
PROBED_REVISIONS = 200  # the newest, whose rows a probe reads
PROBE_SECONDS = 15
DEADLINE_SECONDS = 4.5
DEFAULTS = {
    "connect_timeout": 2,
    "keepalives_idle": 5,
    "keepalives_interval": 2,
    "keepalives_count": 3,
    "tcp_user_timeout": 10_000,
    "target_session_attrs": "read-write",
    "application_name": "relayd",
}


class Session:
    """One connection. `raw` is in autocommit, so that BEGIN costs no round trip of its own."""

    def __init__(self, parameters: dict[str, Any]) -> None:
        self.raw = psycopg.connect(**parameters, autocommit=True, prepare_threshold=None)
        self._engine = create_engine(
            "postgresql+psycopg://",
            creator=lambda: self.raw,
            poolclass=NullPool,
            hide_parameters=True,
        )

    @cached_property
    def sql(self) -> Connection:
        """The same connection, for SQLAlchemy's statements."""
        return self._engine.connect()

    @contextmanager
    def turn(self, seconds: float = DEADLINE_SECONDS) -> Iterator[None]:
        """Sets a deadline, and rolls back what is left open.

        A frozen server still acknowledges packets, so only cutting the socket ends the wait.
        """
        with socket.socket(fileno=os.dup(self.raw.fileno())) as sock:

            def cut() -> None:
                with suppress(OSError):
                    sock.shutdown(socket.SHUT_RDWR)

            timer = threading.Timer(seconds, cut)
            timer.daemon = True
            timer.start()
            try:
                yield
            finally:
                with suppress(*ERRORS):
                    self.raw.rollback()
                timer.cancel()

    def close(self) -> None:
        self.raw.close()  # without a rollback, which would wait for the server
        if "sql" in vars(self):
            with suppress(*ERRORS):
                self.sql.invalidate()
                self.sql.close()


class Connector:
    """`session` is the connection, or None while there is none; then `fault` says why."""

    def __init__(self, url: str, run: str) -> None:
        try:
            self._parameters: dict[str, Any] = {**DEFAULTS, **conninfo_to_dict(url)}
            self._parameters["client_encoding"] = "UTF8"  # whatever the database's own is
            # An unescaped @ or / leaves a piece of the password where the host or port should be.
            port, host = (str(self._parameters.get(key, "")) for key in ("port", "host"))
            if port.strip("0123456789,") or "@" in host[1:] + self._parameters.get("dbname", ""):
                raise ValueError
        except (psycopg.Error, ValueError):
            # psycopg's own words would repeat the password.
            raise InputError(
                "database: not a valid URL; write postgresql://USER:PASSWORD@HOST/NAME, "
                "with % as %25, / as %2F and @ as %40 in the password"
            ) from None
        self.session: Session | None = None
        self.fault = "no answer yet"
        self.wake: Callable[[], object] = lambda: None  # called from another thread
        self._run = run
        self._rest_until = 0.0
        self._answered = threading.Event()  # or has failed to, in the first try
        self._tried = threading.Event()
        self._closed = threading.Event()

    def start(self) -> None:
        for job in (self._keep_connected, self._keep_listening):
            threading.Thread(target=job, name="database", daemon=True).start()

    def wait(self, seconds: float) -> bool:
        """Whether there is a session. Waits for the first try, if the server answers at all."""
        if self._answered.wait(DEADLINE_SECONDS):
            self._tried.wait(min(seconds, MIGRATION_SECONDS))
        return self.session is not None

    def probe(self) -> str | None:
        """Why a host could not keep its journal here, if there is a reason. Changes nothing."""
        try:
            with closing(Session(self._parameters)) as session:
                self._set_up(session)
                with session.turn(PROBE_SECONDS):
                    tables = [each.name for each in (*schema.SHARED, schema.own, schema.hosts)]
                    if obstacle := session.raw.execute(OBSTACLE, [tables]).fetchone():
                        return str(obstacle[0])
                    _rehearse(session)
        except Exception as error:  # noqa: BLE001 - as in a turn, any fault is the database's
            return store.reason(error)[:300]
        return None

    def _connect(self) -> Session:
        session = Session(self._parameters)
        try:
            self._set_up(session)
            self._answered.set()
            with session.turn(MIGRATION_SECONDS):
                sql = session.sql
                session.raw.execute(
                    f"BEGIN; SET LOCAL idle_in_transaction_session_timeout = '{MIGRATION_SECONDS}s'"
                    f"; SELECT pg_advisory_xact_lock({MIGRATION_LOCK})"
                )
                with sql.begin():
                    _declare_partial_indexes()
                    store.migrate(sql)
            with session.turn():
                # If the lock is stuck, or commits wait for a dead standby, this thread finds out,
                # and not the one that sends.
                session.raw.execute(f"{_add_head()}; {LOCK}")
        except BaseException:
            session.close()
            raise
        return session

    def _set_up(self, session: Session) -> None:
        self._refuse_transaction_pool(session)  # first, or the settings would reach its other users
        with session.turn():
            session.raw.execute(SESSION)

    def _refuse_transaction_pool(self, session: Session) -> None:
        """Such a pool gives two open connections the same server process."""

        def process(of: Session) -> object:
            with of.turn():
                return of.raw.execute("SELECT pg_backend_pid()").fetchall()[0][0]

        if (first := process(session)) != session.raw.info.backend_pid:
            with closing(Session(self._parameters)) as other:
                if process(other) == first or process(session) != first:
                    raise ConnectionError(POOLER)

    def drop(self, error: BaseException, rest: float = 0) -> None:
        """Give up the connection, and make no other for `rest` seconds."""
        self.fault = store.reason(error)[:300]
        self._rest_until = clock.uptime() + rest
        session, self.session = self.session, None
        if session is not None:
            session.close()

    def close(self) -> None:
        self._closed.set()
        self.wake = lambda: None
        self.drop(OSError("closed"))

    def _keep_connected(self) -> None:
        while not self._closed.is_set():
            if self.session is None and clock.uptime() >= self._rest_until:
                try:
                    self.session = self._connect()
                except Exception as error:  # noqa: BLE001 - this thread must go on trying
                    self.fault = store.reason(error)[:300]
                else:
                    self.close() if self._closed.is_set() else self.wake()
            self._tried.set()
            self._answered.set()
            self._closed.wait(0.5)

    def _keep_listening(self) -> None:
        """Only a wake-up call: every host also takes a turn every few seconds."""
        while not self._closed.is_set():
            with suppress(Exception), psycopg.connect(**self._parameters, autocommit=True) as ear:
                ear.execute(f"LISTEN {CHANNEL}")
                while not self._closed.is_set():
                    for notice in ear.notifies(timeout=1):
                        if notice.payload != self._run:
                            self.wake()
            self._closed.wait(1)


def _add_head() -> str:
    """Return the statement that gives a new journal its name."""
    head = json.dumps({"journal": secrets.token_hex(8), "revision": 0})
    return f"INSERT INTO own VALUES ('{HEAD}', '{head}') ON CONFLICT DO NOTHING"


def _rehearse(session: Session) -> None:
    """Take a host's first steps, and roll them back. Raises what the host would meet."""
    sql = session.sql
    session.raw.execute(f"BEGIN; SELECT pg_advisory_xact_lock({MIGRATION_LOCK})")
    _declare_partial_indexes()
    if store.create_or_check(sql) != schema.VERSION:
        return  # even a migration that is rolled back would hold up the hosts that still run
    session.raw.execute(_add_head())
    revision = statements.begin(session.raw, None).head["revision"]
    session.raw.rollback()  # the others wait for the lock
    if revision:
        statements.fetch(session.raw, revision - PROBED_REVISIONS, revision)


def _declare_partial_indexes() -> None:
    """In `schema`, this would load SQLAlchemy's PostgreSQL dialect into every daemon."""
    for table in schema.metadata.tables.values():
        for index in table.indexes:
            index.dialect_kwargs["postgresql_where"] = index.dialect_options["sqlite"]["where"]
