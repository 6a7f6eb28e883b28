"""The journal. Once `write` returns, its changes are on disk, unless `fault` says why not.

Every transaction runs on one thread, off the event loop. When the file cannot be written the
journal carries on in memory, so that warnings still go out, and returns to the file when it can.
"""

import asyncio
import hashlib
import math
import secrets
import socket
import sqlite3
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import structlog
from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError

from relayd import clock
from relayd.errors import InputError
from relayd.journal import prune, store
from relayd.journal.tables import Reader, Writer
from relayd.journal.upkeep import row_counts

if TYPE_CHECKING:
    from relayd.journal.replica.sync import Replica

T = TypeVar("T")
log = structlog.get_logger()

RETRY_SECONDS = 2
START_SECONDS = 20  # for catching up with the database; the rest is done while running


class Journal:
    def __init__(self, state_dir: Path, database: str | None = None, host_name: str = "") -> None:
        """Blocks while it opens the file, and catches up with the database if that answers."""
        self.state_dir = state_dir
        self.replica: Replica | None = None
        self.fault: str | None = None  # why it is in memory
        self.damage: str | None = None  # what befell the file; it is told until a restart
        # Writes what its owner holds in memory, in case the file cannot even be read.
        self.rescue: Callable[[Writer], None] = lambda tx: None
        self._path = state_dir / store.FILE_NAME
        self._thread = ThreadPoolExecutor(1, "journal")
        self._readers = ThreadPoolExecutor(2, "journal-reader")
        self._retry_at = 0.0
        try:
            self._sql: Connection = self._open()
        except DBAPIError as error:
            self._go_to_memory(error)
        # A copy of the folder, here or on another machine, is another node.
        identity = self._commit(_identify), socket.gethostname(), str(state_dir.resolve())
        self.node = hashlib.sha256(repr(identity).encode()).hexdigest()[:8]
        self.run = self.node + secrets.token_hex(3)
        if database:
            from relayd.journal.replica import sync

            self.replica = sync.Replica(database, host_name, self.node, self.run, self._commit)
            self.replica.link.start()
            self.replica.wait_until_attached(START_SECONDS)

    async def write(self, work: Callable[[Writer], T]) -> T:
        """Run `work` as one transaction, in turn with every other host's.

        It may be run a second time if the first is rolled back, so it must have no other effects.
        """
        return await asyncio.wrap_future(self._thread.submit(self.write_now, work))

    async def read(self, work: Callable[[Reader], T]) -> T:
        """Run `work` on a steady view, without holding up any write."""
        if self.fault:
            return await asyncio.wrap_future(self._thread.submit(self._commit, work))
        return await asyncio.wrap_future(self._readers.submit(self._read, work))

    async def prune(self, days: int, actor: str, seconds: float = math.inf) -> bool:
        """Delete what is older than `days`. Returns whether some is left after `seconds`."""
        before, stop = clock.now() - timedelta(days=days), clock.uptime() + seconds

        def announce(tx: Writer) -> None:
            tx.set_mark(prune.MARK, before.isoformat())
            tx.record("prune", actor, data={"before": clock.iso(before)})

        await self.write(announce)
        if replica := self.replica:
            replica.pruning = before
        while await self.write(lambda tx: prune.prune_some(tx.sql, before)) or (
            replica and replica.attached and replica.pruning
        ):
            if clock.uptime() > stop:
                return True
        return False

    def compare_with_database(self) -> dict[str, int]:
        """The number of rows in each table, once it is the same here and in the database."""
        replica = self.replica
        assert replica is not None
        replica.wait_until_attached(math.inf)

        def count(tx: Writer) -> dict[str, int]:
            if not replica.attached or replica.link.session is None:
                raise InputError(f"database: {replica.link.fault}; check the URL and the server")
            here, there = row_counts(tx.sql), row_counts(replica.link.session.sql)
            if here != there:
                raise InputError(f"the journal holds {here}, but the database {there}; try again")
            return here

        return self.write_now(count)

    async def close(self) -> None:
        await asyncio.wrap_future(self._thread.submit(self._close))
        self._thread.shutdown(wait=False)
        self._readers.shutdown(wait=False)

    def write_now(self, work: Callable[[Writer], T]) -> T:
        """`write`, for a caller that may block and has the journal to itself."""
        if self.fault and clock.uptime() >= self._retry_at:
            self._return_to_file()
        if not self.fault and store.identity(self._path) != self._inode:
            self._write_back()
        if self.replica:
            return self.replica.take_turn(work)
        return self._commit(work)

    def _open(self) -> Connection:
        sql = store.open_for_writing(self._path)
        self._inode = store.identity(self._path)
        return sql

    def _write_back(self) -> None:
        """SQLite would go on committing to a file that no restart can find."""
        self.damage = (
            f"the journal {self._path} was deleted or replaced while relayd ran, and relayd has "
            "written it back. To restore a backup, stop relayd first"
        )
        log.critical("journal_replaced", detail=self.damage)
        try:
            store.write_back(self._sql, self._path)
            self._sql = self._open()
        except (DBAPIError, sqlite3.Error, OSError) as error:
            self._go_to_memory(error)

    def _read(self, work: Callable[[Reader], T]) -> T:
        with store.reading(self.state_dir) as reader:
            return work(reader)

    def _commit(self, work: Callable[[Writer], T]) -> T:
        try:
            return Writer(self._sql).run(work)
        except DBAPIError as error:
            if self.fault:
                raise
            with suppress(DBAPIError):
                self._sql.close()
            self._go_to_memory(error)
            return Writer(self._sql).run(work)

    def _go_to_memory(self, error: Exception) -> None:
        self.fault = f"{self._path} cannot be written: {store.reason(error)}"
        log.critical("journal_failed", detail=self.fault)
        self._sql = store.open_in_memory()
        with self._sql.begin():
            with suppress(InputError), store.reading(self.state_dir) as old:
                store.copy_recent(old, Writer(self._sql))
            self.rescue(Writer(self._sql))
        self._retry_at = clock.uptime() + RETRY_SECONDS
        if store.is_damage(error):
            with suppress(OSError):
                self.damage = (
                    f"the journal was damaged and is kept as {store.set_aside(self._path)}. Older "
                    "records are only there; check whether any bulletin has to be sent again"
                )
                log.critical("journal_set_aside", detail=self.damage)
                self._return_to_file()

    def _return_to_file(self) -> None:
        self._retry_at = clock.uptime() + RETRY_SECONDS
        try:
            file = self._open()
        except DBAPIError:
            return
        try:
            with self._sql.begin(), file.begin():
                store.copy_all(Reader(self._sql), Writer(file))
                Writer(file).record("journal_restored", data={"detail": self.fault})
        except DBAPIError:
            file.close()
            return
        self._sql.close()
        self._sql, self.fault = file, None
        log.warning("journal_restored")

    def _close(self) -> None:
        if self.fault:
            self._return_to_file()
        if self.replica:
            self.replica.close()
        self._sql.close()


def _identify(tx: Writer) -> str:
    node: str | None = tx.own("node")
    if node is None:
        tx.set_own("node", node := secrets.token_hex(6))
    return node
