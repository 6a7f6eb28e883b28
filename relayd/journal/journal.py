"""The journal. Once `write` returns, its changes are on disk, unless `fault` says why not.

Every transaction runs on one thread, off the event loop, and first checks that this is still the
host's engine. When the file cannot be written or locked, or while a long upgrade runs, the journal
carries on in memory, so that warnings still go out, and returns to the file when it can. Until
then, each transaction is also left as an unsaved record, if any folder has room for that.
"""

import asyncio
import hashlib
import math
import secrets
import socket
import sqlite3
from collections.abc import Callable, Iterator, Sequence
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
from relayd.journal import store, unsaved, upkeep
from relayd.journal.fence import Fence, FencedError
from relayd.journal.right_of_way import become_reader
from relayd.journal.tables import Reader, Writer
from relayd.journal.upgrade import Opener, UpgradeError, UpgradingError
from relayd.journal.upkeep import row_counts

if TYPE_CHECKING:
    from relayd.journal.replica.sync import Replica

T = TypeVar("T")
Spare = Callable[[], Path | None]  # gives the folder that stands in for a failed state folder
log = structlog.get_logger()

RETRY_SECONDS = 2
UPGRADE_RETRY_SECONDS = 30  # each try may fill the disk again
LOCK_SECONDS = 1.5  # for the engine before this one to end its last transaction, or for an upgrade
START_SECONDS = 10  # for catching up with the database; the rest is done while running


class Journal:
    def __init__(
        self,
        state_dir: Path,
        database: str | None = None,
        host_name: str = "",
        fence: Fence | None = None,
    ) -> None:
        """Without a fence it is opened now, which blocks. With one, its engine calls `open`."""
        self.state_dir, self.fence = state_dir, fence or Fence()
        self.replica: Replica | None = None
        self.fault: str | None = None  # why it is in memory
        self.is_upgrading = False  # whether that is the reason
        self.damage: str | None = None  # what befell the file; it is told until a restart
        self.unsaved: list[unsaved.Rows] = []  # of earlier engines, until the queue takes it in
        self.unreadable: str | None = None  # why some of that cannot be taken in
        # Writes what its owner holds in memory, in case the file cannot even be read.
        self.rescue: Callable[[Writer], None] = lambda tx: None
        self._database, self._host_name = database, host_name
        self._path = state_dir / store.FILE_NAME
        self._opener = Opener(self._path)
        self._thread = ThreadPoolExecutor(1, "journal")
        self._readers = ThreadPoolExecutor(2, "journal-reader", become_reader)
        self._retry_at = 0.0
        self._is_open = self._is_closed = self._was_locked = False
        self._taken_in: list[Path] = []  # files to delete once their rows are on disk
        self._spare: Spare = lambda: None
        self._sql: Connection
        self._record: unsaved.Record  # while it is in memory
        if fence is None:
            self._start((), is_urgent=False)

    async def open(
        self, folders: Sequence[Path], spare: Spare = lambda: None, is_urgent: bool = True
    ) -> None:
        """Open the journal anew, after taking the lock. `folders` may hold unsaved records.

        If it `is_urgent`, it does not wait for a long upgrade, but begins in memory.
        """
        self._spare = spare
        await self.in_turn(lambda: self._start(folders, is_urgent))

    @property
    def is_saved(self) -> bool:
        """Whether the next engine finds all that was written, in the file or beside it."""
        return not self.fault or self._record.is_saved

    async def in_turn(self, work: Callable[[], T]) -> T:
        """Run `work` on the journal's thread, after the transactions that wait for it."""
        return await self._submit(self._thread, work)

    async def write(self, work: Callable[[Writer], T]) -> T:
        """Run `work` as one transaction, in turn with every other host's.

        It may be run a second time if the first is rolled back, so it must have no other effects.
        If another engine has taken over, a daemon's write waits until it has the lock again, and a
        command's raises FencedError.
        """
        while True:
            await self.fence.wait_until_open()
            epoch = self.fence.epoch
            try:
                return await self.in_turn(lambda: self.write_now(work))
            except FencedError:
                if epoch == self.fence.epoch:
                    self.fence.close()

    async def read(self, work: Callable[[Reader], T]) -> T:
        """Run `work` on a steady view, without holding up any write."""
        if self.fault:
            return await self.in_turn(lambda: Writer(self._sql).run(work))
        return await self._submit(self._readers, lambda: self._read(work))

    async def prune(self, days: int, actor: str, seconds: float = math.inf) -> bool:
        """Delete what is older than `days`. Returns whether some is left after `seconds`."""
        before, stop = clock.now() - timedelta(days=days), clock.uptime() + seconds

        def announce(tx: Writer) -> None:
            tx.set_mark(upkeep.MARK, before.isoformat())
            tx.record("prune", actor, data={"before": clock.iso(before)})

        await self.write(announce)
        if replica := self.replica:
            replica.pruning = before
        while await self.write(lambda tx: upkeep.prune_some(tx.sql, before)) or (
            replica and replica.attached and replica.pruning
        ):
            if clock.uptime() > stop:
                return True
        return False

    def compare_with_database(self) -> dict[str, int]:
        """Count the rows in each table, once it is the same here and in the database."""
        replica = self.replica
        assert replica is not None
        replica.wait_until_attached(math.inf)

        def count(tx: Writer) -> dict[str, int]:
            if not replica.attached or replica.link.session is None:
                raise InputError(f"database: {replica.link.fault}; check the URL and the server")
            here, there = row_counts(tx.sql), row_counts(replica.link.session.sql)
            if here != there:
                raise InputError(
                    f"the journal contains {here}, but the database contains {there}; try again"
                )
            return here

        return self.write_now(count)

    async def close(self, ends_upgrade: bool = False) -> Path | None:
        """Close it. Returns the file with what was only in memory, here or in the spare folder.

        With `ends_upgrade`, it first waits for an upgrade that is under way.
        """
        if ends_upgrade and self.is_upgrading:
            self._submit(self._thread, lambda: self._opener.wait(math.inf))
        closing = self._submit(self._thread, self._close)
        self._thread.shutdown(wait=False)
        self._readers.shutdown(wait=False)
        self._is_closed = True
        return await closing

    def write_now(self, work: Callable[[Writer], T]) -> T:
        """`write`, for a caller that may block and has the journal to itself."""
        self._check_lock()
        if self.fault and clock.uptime() >= self._retry_at:
            self._return_to_file()
        if not self.fault and store.identity(self._path) != self._inode:
            self._write_back()
        result = self.replica.take_turn(work) if self.replica else self._commit(work)
        self._remove_taken_in()
        return result

    def _submit(self, pool: ThreadPoolExecutor, work: Callable[[], T]) -> asyncio.Future[T]:
        if self._is_closed:  # its engine has given way, while a request was still under way
            raise FencedError
        return asyncio.wrap_future(pool.submit(work))

    def _start(self, folders: Sequence[Path], is_urgent: bool) -> None:
        """Open the file, and catch up with the database if that answers. Blocks."""
        self.unsaved = self._leave_file()
        self._taken_in, self.unreadable = [], None
        for path in unsaved.find(folders):
            try:
                self.unsaved.append(unsaved.read(path))
                self._taken_in.append(path)
            except InputError as error:
                self.unreadable = str(error)
                log.warning("standby_not_taken_in", detail=self.unreadable)
        self.fault, self.is_upgrading, patience = None, False, clock.uptime() + LOCK_SECONDS
        while not self._is_open:
            try:
                self._sql = self._open(LOCK_SECONDS if is_urgent else math.inf)
            except (DBAPIError, UpgradeError) as error:
                if store.is_locked(error) and clock.uptime() < patience:
                    continue
                self._go_to_memory(error)
            self._is_open = True
        # A copy of the folder, here or on another machine, is another node.
        identity = self._commit(_identify), socket.gethostname(), str(self.state_dir.resolve())
        self.node = hashlib.sha256(repr(identity).encode()).hexdigest()[:8]
        self.run = self.node + secrets.token_hex(3)
        if self._database:
            from relayd.journal.replica.sync import Replica

            replica = Replica(self._database, self._host_name, self.node, self.run, self._commit)
            replica.link.start()
            try:
                replica.wait_until_attached(START_SECONDS)
            finally:
                self.replica = replica

    def _leave_file(self) -> list[unsaved.Rows]:
        """Close the connections, if they are open. Returns what is not on disk."""
        if not self._is_open:
            return []
        if self.replica:
            self.replica.link.close()
        if not self.fault and store.identity(self._path) is None and self.fence.holds_lock():
            self._write_back()
        rows = list(self.unsaved)
        if not self.is_saved:
            rows.append(self._record.rows())
        self._sql.close()
        self._is_open = False
        return rows

    def _remove_taken_in(self) -> None:
        while self._taken_in and not self.unsaved and self.is_saved:
            unsaved.remove(self._taken_in.pop())

    def _check_lock(self) -> None:
        if not self.fence.holds_lock():
            raise FencedError

    def _open(self, upgrade_seconds: float = 0) -> Connection:
        sql = self._opener.open(upgrade_seconds)
        self._inode = store.identity(self._path)
        return sql

    def _write_back(self) -> None:
        """Save a journal whose file is gone: SQLite would go on committing where nobody looks."""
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
        try:
            with store.reading(self.state_dir) as reader:
                return work(reader)
        except InputError as error:
            # No write may ever touch those pages, and then nobody else would raise the alarm.
            if store.is_damage(error) and not self.damage:
                self.damage = f"sending goes on, but relayd {error}"
                log.critical("journal_damaged", detail=self.damage)
            raise

    def _commit(self, work: Callable[[Writer], T]) -> T:
        def checked(tx: Writer) -> T:
            # Under SQLite's own lock, so a new engine's first transaction sees all of this one.
            self._check_lock()
            result = work(tx)
            self._check_lock()  # after a freeze in `work`, an officer may have acted without it
            return result

        if not self.fault:
            try:
                return Writer(self._sql).run(checked)
            except DBAPIError as error:
                self._check_lock()
                with suppress(DBAPIError):
                    self._sql.close()
                self._go_to_memory(error)
        if not self.fault:  # a damaged file was set aside, and there is a new one
            return Writer(self._sql).run(checked)
        result = (tx := unsaved.NotingWriter(self._sql)).run(checked)
        self._record.add(tx.noted)
        self._save_record()
        return result

    def _save_record(self) -> bool:
        """Bring the file of unsaved records up to date. Returns whether it is."""
        if self._record.is_saved:
            return True
        written = self._record.save(self._folders())
        # An engine that has taken over meanwhile may have looked before the file was written.
        self._record.is_saved = written and self.fence.holds_lock()
        return written

    def _folders(self) -> Iterator[Path]:
        yield self.state_dir
        if spare := self._spare():
            yield spare

    def _go_to_memory(self, error: Exception) -> None:
        self._note_fault(error)
        self._sql, self._record = store.open_in_memory(), unsaved.Record()
        with self._sql.begin():
            with suppress(InputError), store.reading(self.state_dir) as old:
                store.copy_recent(old, Writer(self._sql))
            self.rescue(rescued := unsaved.NotingWriter(self._sql))
        self._record.add(rescued.noted)
        self._retry_at = clock.uptime() + RETRY_SECONDS
        self._replace_if_damaged(error)

    def _note_fault(self, error: Exception) -> None:
        self.fault = f"{self._path} cannot be written: {store.reason(error)}"
        self.is_upgrading = isinstance(error, UpgradingError)
        self._was_locked = store.is_locked(error)
        if self.is_upgrading:
            log.warning("journal_upgrading", detail=self.fault)
        else:
            log.critical("journal_failed", detail=self.fault)

    def _replace_if_damaged(self, error: Exception) -> None:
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
        except UpgradingError:
            return
        except (DBAPIError, UpgradeError) as error:
            if self.is_upgrading:  # it has failed
                self._note_fault(error)
            if isinstance(error, UpgradeError):
                self._retry_at = clock.uptime() + UPGRADE_RETRY_SECONDS
                self._replace_if_damaged(error)
            return
        self.is_upgrading = False
        try:
            with self._sql.begin(), file.begin():
                self._check_lock()
                store.copy_all(Reader(self._sql), Writer(file))
                Writer(file).record("journal_restored", data={"detail": self.fault})
        except (DBAPIError, FencedError):
            file.close()
            return
        self._sql.close()
        self._sql, self.fault = file, None
        if self._record.path:
            unsaved.remove(self._record.path)
        log.warning("journal_restored")

    def _close(self) -> Path | None:
        if not self._is_open:
            return None
        # Whoever had it locked may have committed since. Writing back would overwrite that, so the
        # saved record is left for the next engine, which merges it.
        if self.fault and not (self._was_locked and self._save_record()):
            self._return_to_file()
        if self.replica:
            with suppress(FencedError):
                self.replica.hand_back_lease()
        self._leave_file()
        if self.fault and not self._save_record():
            log.critical("journal_lost", detail=self.fault)
            return None
        self._remove_taken_in()
        if left := self._record.path if self.fault else None:
            log.warning("journal_left_unsaved", file=str(left), detail=self.fault)
        return left


def _identify(tx: Writer) -> str:
    node: str | None = tx.own("node")
    if node is None:
        tx.set_own("node", node := secrets.token_hex(6))
    return node
