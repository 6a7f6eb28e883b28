"""The engine's life: it takes the lock, recovers, sends, and hands over or stops.

A host has one engine at a time. A daemon always takes the lock, and takes it back. A command takes
it only from an engine that is gone or hangs, and gives way when it is asked.
"""

import asyncio
import socket
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, closing, suppress
from functools import partial
from pathlib import Path

import structlog

from relayd.bulletin.decode import decode
from relayd.config.settings import Config
from relayd.dispatch.hosts import hosts_for
from relayd.dispatch.queue import Queue
from relayd.dispatch.send.dispatcher import Dispatcher
from relayd.dispatch.setup import Setup
from relayd.engine import lock
from relayd.engine.loader import Loader
from relayd.engine.operations.base import Engine
from relayd.engine.roster_history import RosterHistory
from relayd.journal.fence import Fence, FencedError
from relayd.journal.journal import Journal
from relayd.net import lookup
from relayd.roster.model import Roster
from relayd.status.health import Health
from relayd.status.metrics import counters_of
from relayd.status.views import progress

log = structlog.get_logger()

WATCH_SECONDS = 0.2  # between two looks at the lock
FINISH_SECONDS = 1  # that a command's attempts get to end, before they are cut off
HAND_OVER_SECONDS = 1.5  # that a daemon waits for a command to give way
HAND_OVER = "/api/v1/hand-over"

Serve = Callable[[socket.socket], Awaitable[None]]  # answers on a new control socket


class RunningEngine(Engine):
    """An engine in this process. Without a loader it has no routes, and only records changes."""

    def __init__(self, config: Config, own_lock: lock.EngineLock, loader: Loader | None) -> None:
        self.lock, self.fence, self._loader = own_lock, Fence(own_lock.is_held), loader
        self.fence.close()  # until it has the lock
        database = config.database.get_secret_value() if config.database else None
        self.journal = Journal(config.state_dir, database, config.host_name, self.fence)
        self.dispatcher = Dispatcher(queue := Queue(self.journal))
        super().__init__(queue, Health(self.dispatcher, own_lock.is_daemon), loader is not None)
        queue.setup = Setup(config, Roster(), {})
        counters_of(queue)
        if loader:
            loader.history = RosterHistory(queue, own_lock.is_daemon)
        self.unsaved_in: Path | None = None  # after closing: the file with what the journal lacks
        self.taken_back: Callable[[], None] = lambda: None  # called when a daemon is engine again
        self._serve: Serve | None = None
        self._tasks: list[asyncio.Task[None]] = []
        self._closing: asyncio.Task[None] | None = None

    async def start(self, serve: Serve | None = None, replaces: lock.Sockets | None = None) -> None:
        """Become the engine. A command gives the sockets that it found dead or hung.

        Raises FencedError if another engine has come since.
        """
        self._serve = serve
        if replaces is not None and lock.sockets(self.lock.state_dir) != replaces:
            raise FencedError
        await self._take_over()
        if self.sends:
            self._tasks.append(asyncio.create_task(self.dispatcher.run(), name="dispatcher"))
        self._tasks.append(asyncio.create_task(self._keep_lock(), name="lock"))

    async def recovered(self) -> None:
        """Wait until a read shows all that earlier engines left. Raises FencedError."""
        await self.fence.wait_until_open()
        if self.journal.unsaved:
            await self.queue.transact(lambda txn: None)

    async def ended(self) -> None:
        """Wait until the dispatcher has stopped, or a command's engine has been replaced."""
        await asyncio.wait(self._tasks, return_when=asyncio.FIRST_COMPLETED)

    def cut_off(self) -> None:
        """Stop without waiting for the attempts. The next engine finds out how they ended."""
        for task in self._tasks:
            task.cancel()

    async def hand_over(self) -> None:
        """Give way to a daemon. On return, all that this engine knows is on disk."""
        self.dispatcher.paused = True
        with suppress(TimeoutError):
            async with asyncio.timeout(FINISH_SECONDS):
                while self.dispatcher.is_busy:
                    await asyncio.sleep(0.01)
        log.info("handed_over", detail="the daemon sends the rest")
        await self.close()

    async def close(self) -> None:
        """Stop writing and sending, and close the journal. Safe to repeat."""
        self._closing = self._closing or asyncio.create_task(self._close())
        await asyncio.shield(self._closing)

    async def sendable(self) -> list[str]:
        """List the open bulletins that have a route for some of their work."""
        await self.recovered()
        outlines = await self.read(lambda tx: {id: tx.outline(id) for id in tx.open_ids()})
        return [id for id, rows in outlines.items() if not progress(rows, self.obstacle)["blocked"]]

    async def give_up(self, id: str) -> None:
        """Fail what waits for a route that is down, unless a daemon or another host may send it."""
        if lock.daemon_exists(self.lock.state_dir):
            return  # it hangs, and may have the modems open; systemd will restart it
        outline, others = await self.read(lambda tx: tx.outline(id)), self.dispatcher.other_hosts()
        # The daemon's user may be able to use a channel that this one cannot.
        unusable = {name for name, channel in self.setup.channels.items() if not channel.routes}
        reasons = {
            target: self.health.routes.obstacle(*target) or ""
            for target in ((row["channel"], row["address"]) for row in outline)
            if target[0] not in unusable and not hosts_for(*target, others)
        }
        await self.queue.transact(lambda txn: txn.give_up(id, reasons))

    async def _take_over(self) -> None:
        """Take the lock, and start from what is on disk, as after a crash."""
        await self.queue.forget()  # first, so that an engine whose journal hangs takes nothing
        spare = partial(lock.spare_dir, self.lock.state_dir, make=True)
        while True:
            if self.lock.is_daemon:
                await _ask_to_hand_over(self.lock.state_dir)
            listening = self.lock.take()
            self.health.reported.report("state_dir", self.lock.fault)
            self.health.engine_since = self.queue.uptime()
            if self._serve:
                await self._serve(listening)
            try:
                await self.journal.open(lock.folders(self.lock.state_dir), spare, self.sends)
                break
            except FencedError:
                if not self.lock.is_daemon:
                    raise
        if self._loader:
            await self._loader.install(self.dispatcher, self.health.reported)
        self.fence.open()

    async def _keep_lock(self) -> None:
        while True:
            while self.fence.is_engine():
                with suppress(TimeoutError):
                    async with asyncio.timeout(WATCH_SECONDS):
                        await self.fence.fenced.wait()
            if not self.lock.is_daemon:
                return self.fence.give_up()
            log.warning("engine_replaced", detail="a command took over; taking the work back")
            await self._take_over()
            log.info("engine_taken_back")
            self.taken_back()

    async def _close(self) -> None:
        self.cut_off()
        self.fence.give_up()
        # Where no daemon runs, an upgrade that each command cut off would never end.
        self.unsaved_in = await self.journal.close(ends_upgrade=not self.lock.is_daemon)
        if self.unsaved_in and not self.journal.is_saved:
            self.lock.take().close()  # so the engine that replaced this one looks for the file


@asynccontextmanager
async def engine_for(
    config: Config, loader: Loader | None, is_daemon: bool = False
) -> AsyncIterator[RunningEngine]:
    """Make an engine that is not yet started. On leaving, its attempts are cut off."""
    # With a dead DNS, those who wait for a look-up would fill a pool of the usual size, which
    # parsing and rendering share. Threads are made only as needed.
    loop = asyncio.get_running_loop()
    loop.set_default_executor(ThreadPoolExecutor(1024))
    # A modem's thread has to get the interpreter within T.30's tolerance of 20 ms.
    sys.setswitchinterval(0.001)
    with (
        closing(lock.EngineLock(config.state_dir, is_daemon)) as own_lock,
        lookup.keep_in(config.state_dir),
    ):
        if loader:
            await asyncio.to_thread(decode, b"relayd")  # loads chardet now, not in the first alert
        engine = RunningEngine(config, own_lock, loader)
        try:
            yield engine
            if loader and loader.history:
                await loader.history.close()
        finally:
            await engine.close()
            for ended in await asyncio.gather(*engine._tasks, return_exceptions=True):
                if isinstance(ended, Exception) and not isinstance(ended, FencedError):
                    raise ended


async def _ask_to_hand_over(state_dir: Path) -> None:
    """Ask a command that is the engine to give way, so that few of its attempts are cut off."""
    with suppress(TimeoutError):
        async with asyncio.timeout(HAND_OVER_SECONDS):
            for folder in lock.sockets(state_dir):
                with suppress(OSError), lock.socket_address(folder) as address:
                    reader, writer = await asyncio.open_unix_connection(address)
                    with closing(writer):
                        writer.write(f"POST {HAND_OVER} HTTP/1.0\r\n\r\n".encode())
                        await reader.read()
