"""The connection to PostgreSQL: made in the background, and never able to hold us for long."""

import os
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from sqlalchemy import Connection, NullPool, create_engine
from sqlalchemy.exc import SQLAlchemyError

from relayd import clock
from relayd.errors import InputError
from relayd.journal import store

try:
    import psycopg
    from psycopg.conninfo import conninfo_to_dict
except ImportError:
    raise InputError("database: PostgreSQL takes an extra; install relayd[postgresql]") from None

ERRORS = (SQLAlchemyError, psycopg.Error, OSError)
CHANNEL = "relayd"
MIGRATION_LOCK = 0x72656C61

# A host that freezes or is cut off in its turn is thrown out before those that wait for it give up.
SESSION = """
    SET idle_in_transaction_session_timeout = '3s';
    SET tcp_keepalives_idle = 2; SET tcp_keepalives_interval = 1; SET tcp_user_timeout = 4000;
    SET synchronous_commit = on
"""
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


class Connector:
    """`sql` is the connection, or None while there is none; then `fault` says why."""

    def __init__(self, url: str, run: str) -> None:
        try:
            self._parameters: dict[str, Any] = {**DEFAULTS, **conninfo_to_dict(url)}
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
        self.sql: Connection | None = None
        self.fault = "no answer yet"
        self.wake: Callable[[], object] = lambda: None  # called from another thread
        self._run = run
        self._rest_until = 0.0
        self._tried = threading.Event()
        self._closed = threading.Event()

    def start(self) -> None:
        """Returns when the first try is over, or has taken too long."""
        for job in (self._keep_connected, self._keep_listening):
            threading.Thread(target=job, name="database", daemon=True).start()
        self._tried.wait(DEADLINE_SECONDS)

    def probe(self) -> str | None:
        """Why logging in fails, if it does."""
        try:
            psycopg.connect(**self._parameters).close()
        except ERRORS as error:
            return store.reason(error)
        return None

    def _connect(self) -> Connection:
        engine = create_engine(
            "postgresql+psycopg://",
            creator=lambda: psycopg.connect(**self._parameters),
            poolclass=NullPool,
            hide_parameters=True,
        )
        sql = engine.connect()
        try:
            with deadline(sql), sql.begin():
                sql.exec_driver_sql(SESSION)
            with deadline(sql, 60), sql.begin():
                sql.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = '30s'")
                sql.exec_driver_sql(f"SELECT pg_advisory_xact_lock({MIGRATION_LOCK})")
                store.migrate(sql)
        except BaseException:
            _discard(sql)
            raise
        return sql

    def drop(self, error: BaseException, rest: float = 0) -> None:
        """Give up the connection, and make no other for `rest` seconds."""
        self.fault = store.reason(error)[:300]
        self._rest_until = clock.uptime() + rest
        sql, self.sql = self.sql, None
        if sql is not None:
            _discard(sql)

    def close(self) -> None:
        self._closed.set()
        self.wake = lambda: None
        self.drop(OSError("closed"))

    def _keep_connected(self) -> None:
        while not self._closed.is_set():
            if self.sql is None and clock.uptime() >= self._rest_until:
                try:
                    self.sql = self._connect()
                except Exception as error:  # noqa: BLE001 - this thread must go on trying
                    self.fault = store.reason(error)[:300]
                else:
                    self.close() if self._closed.is_set() else self.wake()
            self._tried.set()
            self._closed.wait(0.5)

    def _keep_listening(self) -> None:
        """Only a wake-up call: every host also takes a turn every few seconds."""
        while not self._closed.is_set():
            with suppress(*ERRORS), psycopg.connect(**self._parameters, autocommit=True) as ear:
                ear.execute(f"LISTEN {CHANNEL}")
                while not self._closed.is_set():
                    for notice in ear.notifies(timeout=1):
                        if notice.payload != self._run:
                            self.wake()
            self._closed.wait(1)


@contextmanager
def deadline(sql: Connection, seconds: float = DEADLINE_SECONDS) -> Iterator[None]:
    """A frozen server still acknowledges packets, so only cutting the socket ends the wait."""
    raw: Any = sql.connection.driver_connection
    with socket.socket(fileno=os.dup(raw.fileno())) as sock:

        def cut() -> None:
            with suppress(OSError):
                sock.shutdown(socket.SHUT_RDWR)

        timer = threading.Timer(seconds, cut)
        timer.daemon = True
        timer.start()
        try:
            yield
        finally:
            timer.cancel()


def _discard(sql: Connection) -> None:
    with suppress(*ERRORS):
        sql.invalidate()  # closes without a rollback, which would wait for the server
        sql.close()
