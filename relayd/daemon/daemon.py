"""The daemon: start, reload and stop."""

import asyncio
import gc
import signal
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

import structlog

from relayd.alarms.health import Health
from relayd.config.load import load_config
from relayd.config.settings import Config
from relayd.daemon import control, lock, services, systemd
from relayd.daemon.setup import build
from relayd.dispatch.dispatcher import Dispatcher
from relayd.dispatch.queue import Queue
from relayd.dispatch.submission import Setup
from relayd.errors import InputError
from relayd.formats import lookup
from relayd.journal.journal import Journal
from relayd.reports.metrics import counters_of
from relayd.roster.review import diff

log = structlog.get_logger()

ToDryRun = Callable[[Config], Awaitable[Config]]  # turns the real config into that of a dry run


class Engine:
    """A running dispatcher with its journal and control socket."""

    def __init__(self, dispatcher: Dispatcher, health: Health) -> None:
        self.dispatcher, self.queue, self.health = dispatcher, dispatcher.queue, health
        self.task = asyncio.create_task(dispatcher.run(), name="dispatcher")


@asynccontextmanager
async def engine(
    config: Config, dry_run: bool = False, lasting: bool = True
) -> AsyncIterator[Engine]:
    """On leaving, the attempts under way are finished and recorded.

    An engine that is not `lasting` belongs to a command, and ends with it.
    """
    # With a dead DNS, those who wait for a look-up would fill a pool of the usual size, which
    # parsing and rendering share. Threads are made only as needed.
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(1024))
    async with AsyncExitStack() as stack:
        stack.enter_context(lock.hold(config.state_dir))
        stack.enter_context(lookup.keep_in(config.state_dir))
        journal = await asyncio.to_thread(open_journal, config)
        stack.push_async_callback(journal.close)
        dispatcher = Dispatcher(queue := Queue(journal))
        health = Health(dispatcher)
        counters_of(queue)
        dispatcher.install(await asyncio.to_thread(build, config, dispatcher, dry_run))
        await stack.enter_async_context(control.serving(queue, health, config.state_dir, lasting))
        # A modem's thread has to get the interpreter within T.30's tolerance of 20 ms.
        sys.setswitchinterval(0.001)
        running = Engine(dispatcher, health)
        try:
            yield running
        finally:
            dispatcher.stop()
            await asyncio.wait([running.task])
            if not running.task.cancelled():
                running.task.result()


def open_journal(config: Config) -> Journal:
    database = config.database.get_secret_value() if config.database else None
    return Journal(config.state_dir, database, config.host_name)


class Daemon:
    def __init__(self, config_path: Path, to_dry_run: ToDryRun | None = None) -> None:
        self._config_path = config_path
        self._to_dry_run = to_dry_run
        self._stop = asyncio.Event()
        self._reload = asyncio.Event()

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGHUP, self._reload.set)
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self._stop.set)
        async with engine(await self._load(), self._to_dry_run is not None) as running:
            dispatcher, queue, health = running.dispatcher, running.queue, running.health
            running.task.add_done_callback(lambda _: self._stop.set())
            supervisor = services.Supervisor(health.reported)
            await supervisor.apply(
                await asyncio.to_thread(services.wanted, queue.setup.config, queue, health)
            )
            watchdog = asyncio.create_task(systemd.feed_watchdog(dispatcher))
            reloader = asyncio.create_task(self._reload_on_request(running, supervisor))
            gc.freeze()  # what is loaded by now lives for good; collections need not visit it
            gc.set_threshold(20_000)  # a bulletin makes thousands of objects, and hardly any cycles
            _log_setup("started", queue.setup)
            systemd.notify("READY=1")

            await self._stop.wait()
            log.info(
                "stopping", detail="calls in progress will finish; signal again to cut them off"
            )
            systemd.notify("STOPPING=1")
            for number in (signal.SIGTERM, signal.SIGINT):
                loop.add_signal_handler(number, running.task.cancel)
            dispatcher.stop()
            reloader.cancel()
            await supervisor.apply({})
            await asyncio.wait([running.task])
            watchdog.cancel()
        log.info("stopped")

    async def _load(self) -> Config:
        config = await asyncio.to_thread(load_config, self._config_path)
        return await self._to_dry_run(config) if self._to_dry_run else config

    async def _reload_on_request(self, running: Engine, supervisor: services.Supervisor) -> None:
        dispatcher, queue, health = running.dispatcher, running.queue, running.health
        while await self._reload.wait():
            self._reload.clear()
            old = queue.setup
            try:
                # All that can fail comes first, and touches nothing that runs.
                config = await self._load()
                for key in ("state_dir", "database"):
                    if getattr(config, key) != getattr(old.config, key):
                        raise InputError(f"{key}: changing it takes a restart, not a reload")
                new = await asyncio.to_thread(build, config, dispatcher, old.dry_run)
                wanted = await asyncio.to_thread(services.wanted, config, queue, health)
                changes = await asyncio.to_thread(diff, old.roster, new.roster)
            except Exception as error:
                log.error(
                    "reload_refused", detail=str(error), exc_info=not isinstance(error, InputError)
                )
                health.reported.report("reload", f"the last reload was refused: {error}")
                continue
            dispatcher.install(new)
            health.reported.clear("reload")
            await supervisor.apply(wanted)
            _log_setup(
                "reloaded",
                new,
                added=[str(each) for each in changes.added],
                changed=[str(each) for each in changes.changed],
                removed=[str(each) for each in changes.dropped],
            )


def _log_setup(event: str, setup: Setup, **more: object) -> None:
    for detail in (*setup.roster.errors, *setup.roster.warnings):
        log.warning("roster_warning", detail=detail)
    log.info(
        event,
        dry_run=setup.dry_run,
        state_dir=str(setup.config.state_dir),
        channels=list(setup.channels),
        addresses=len(setup.roster.contacts),
        **more,
    )
