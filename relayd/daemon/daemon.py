"""The daemon: start, reload and stop."""

import asyncio
import gc
import signal
import sys
import zlib
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from pathlib import Path

import structlog

from relayd.alarms.health import Health
from relayd.alarms.problems import LOSS
from relayd.config.settings import Config
from relayd.config.usable import Fault, Usable, load_usable
from relayd.daemon import control, degraded, lock, losses, services, standby, systemd
from relayd.daemon.degraded import DegradedSetup
from relayd.dispatch.dispatcher import Dispatcher
from relayd.dispatch.queue import Queue
from relayd.dispatch.submission import Setup
from relayd.errors import InputError
from relayd.formats import lookup
from relayd.journal import standby as standby_journal
from relayd.journal.journal import Journal
from relayd.reports.metrics import counters_of
from relayd.roster.model import Roster
from relayd.roster.review import diff

log = structlog.get_logger()

ToDryRun = Callable[[Config], Awaitable[Config]]  # turns the real config into that of a dry run


class Engine:
    """A running dispatcher with its journal and control socket."""

    def __init__(
        self, dispatcher: Dispatcher, health: Health, setup: DegradedSetup, last_good: Roster
    ) -> None:
        self.setup = setup
        self.last_good = last_good  # the addresses that a loss is measured against
        self.dispatcher, self.queue, self.health = dispatcher, dispatcher.queue, health
        self.task = asyncio.create_task(dispatcher.run(), name="dispatcher")


@asynccontextmanager
async def engine(
    config: Config,
    dry_run: bool = False,
    usable: Usable | None = None,
    reload: control.Reload | None = None,
) -> AsyncIterator[Engine]:
    """On leaving, the attempts under way are finished and recorded.

    `config` is that of `usable`, or one made from it for a dry run or a standby journal.
    """
    # With a dead DNS, those who wait for a look-up would fill a pool of the usual size, which
    # parsing and rendering share. Threads are made only as needed.
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(1024))
    async with AsyncExitStack() as stack:
        stack.enter_context(lock.hold(config.state_dir))
        real = usable.config.state_dir if usable and not dry_run else config.state_dir
        stack.enter_context(lookup.keep_in(real))
        if real != config.state_dir:
            await asyncio.to_thread(standby_journal.begin, config.state_dir, real)
        journal = await asyncio.to_thread(open_journal, config)
        stack.push_async_callback(journal.close)
        dispatcher = Dispatcher(queue := Queue(journal))
        health = Health(dispatcher)
        counters_of(queue)
        usable = usable or Usable(Path(), config, {})
        setup = await asyncio.to_thread(degraded.build, usable, config, dispatcher, dry_run)
        last_good = Roster()
        if not dry_run:
            last_good = await asyncio.to_thread(degraded.last_good_addresses, real)
            setup = await asyncio.to_thread(losses.with_loss, setup, last_good)
        dispatcher.install(setup)
        _report_faults(health, {}, setup.faults)
        await standby.take_in_if_possible(queue)
        dispatcher.after_hang = partial(standby.take_in_if_possible, queue)
        await stack.enter_async_context(control.serving(queue, health, config.state_dir, reload))
        # A modem's thread has to get the interpreter within T.30's tolerance of 20 ms.
        sys.setswitchinterval(0.001)
        running = Engine(dispatcher, health, setup, last_good)
        try:
            yield running
        finally:
            dispatcher.stop()
            await asyncio.wait([running.task])
            if not running.task.cancelled():
                running.task.result()


def _report_faults(health: Health, old: Mapping[str, Fault], new: Mapping[str, Fault]) -> None:
    for place in {**old, **new}:
        text = str(new.get(place, ""))
        if health.reported.report(f"config:{place}", text) and text:
            log.error("degraded", part=place, detail=text)


def open_journal(config: Config) -> Journal:
    database = config.database.get_secret_value() if config.database else None
    return Journal(config.state_dir, database, config.host_name)


class Daemon:
    def __init__(self, config_path: Path, to_dry_run: ToDryRun | None = None) -> None:
        self._config_path = config_path
        self._to_dry_run = to_dry_run
        self._stop = asyncio.Event()
        self._hangup = asyncio.Event()
        self._reloading = asyncio.Lock()  # also held while starting and stopping

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGHUP, self._hangup.set)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])  # held back by `relayd run`
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self._stop.set)
        await self._reloading.acquire()
        usable, config = await self._load()
        dry_run = self._to_dry_run is not None
        async with engine(config, dry_run, usable, self._reload) as running:
            dispatcher, queue, health = running.dispatcher, running.queue, running.health
            running.task.add_done_callback(lambda _: self._stop.set())
            self._running = running
            self._supervisor = supervisor = services.Supervisor(health.reported)
            config = losses.with_old_alarm_emails(running.setup, running.last_good)
            await self._review(usable, running.setup)
            await supervisor.apply(await asyncio.to_thread(services.wanted, config, queue, health))
            self._reloading.release()
            watchdog = asyncio.create_task(systemd.feed_watchdog(dispatcher))
            reloader = asyncio.create_task(self._reload_on_hangup())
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
            async with self._reloading:
                await supervisor.apply({})
            await asyncio.wait([running.task])
            watchdog.cancel()
        log.info("stopped")

    async def _load(self) -> tuple[Usable, Config]:
        usable = await asyncio.to_thread(load_usable, self._config_path)
        return usable, await self._to_dry_run(usable.config) if self._to_dry_run else usable.config

    async def _reload_on_hangup(self) -> None:
        while await self._hangup.wait():
            self._hangup.clear()
            with suppress(InputError):  # it is in the log, and a problem
                await self._reload()

    async def _reload(self) -> dict[str, list[str]]:
        """Raises InputError if it is refused: that is, if it brings a fault that is new."""
        async with self._reloading:
            if self._stop.is_set():
                raise InputError("the daemon is stopping; its next start reads the config")
            running = self._running
            dispatcher, queue, health = running.dispatcher, running.queue, running.health
            old = running.setup
            try:
                # All that can fail comes first, and touches nothing that runs.
                usable, config = await self._load()
                new = await asyncio.to_thread(
                    degraded.build, usable, config, dispatcher, old.dry_run
                )
                places = new.faults.keys() - old.faults.keys()
                # If the file cannot be read, the other faults are only those of its last good copy.
                if faults := [new.faults[each] for each in places & {"file"} or places]:
                    raise InputError("\n".join(sorted(each.cause for each in faults)))
                for key in ("state_dir", "database"):
                    if getattr(config, key) != getattr(old.config, key):
                        raise InputError(f"{key}: changing it takes a restart, not a reload")
                changes = await asyncio.to_thread(diff, old.roster, new.roster)
                # A reload for another purpose must not confirm a loss in passing.
                confirms = (
                    old.loss is not None
                    and (usable.config, new.faults.keys()) == (self._config, old.faults.keys())
                    and not changes
                )
                if not confirms:
                    new = await asyncio.to_thread(losses.with_loss, new, running.last_good)
                config = losses.with_old_alarm_emails(new, running.last_good)
                wanted = await asyncio.to_thread(services.wanted, config, queue, health)
            except Exception as error:
                log.error(
                    "reload_refused", detail=str(error), exc_info=not isinstance(error, InputError)
                )
                health.reported.report("reload", f"the last reload was refused: {error}")
                raise InputError(f"{error}\nthe reload was refused; nothing has changed") from None
            dispatcher.install(new)
            running.setup = new
            health.reported.clear("reload")
            _report_faults(health, old.faults, new.faults)
            await self._review(usable, new)
            await self._supervisor.apply(wanted)
            summary = {
                "added": [str(each) for each in changes.added],
                "changed": [str(each) for each in changes.changed],
                "removed": [str(each) for each in changes.dropped],
            }
            _log_setup("reloaded", new, **summary)
            problems = [*map(str, new.faults.values()), *new.roster.errors, new.loss]
            confirmed = [each for each in old.warnings if confirms and each not in new.warnings]
            return {**summary, "problems": list(filter(None, problems)), "confirmed": confirmed}

    async def _review(self, usable: Usable, setup: DegradedSetup) -> None:
        """Raise the alarm for a large loss of addresses, or else keep this as the last good."""
        self._config = usable.config
        problems = self._running.health.reported
        for key in [each.key for each in problems if each.key.startswith(LOSS)]:
            problems.clear(key)
        if setup.loss:
            problems.report(f"{LOSS}{zlib.crc32(setup.loss.encode()):08x}", setup.loss)
            log.error("addresses_lost", detail=setup.loss)
        else:
            self._running.last_good = degraded.addresses(setup)
            if not setup.dry_run:
                await asyncio.to_thread(degraded.save, usable, setup)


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
