"""The daemon: an engine with its services, which starts, reloads and stops on signals."""

import asyncio
import gc
import signal
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import structlog

from relayd.daemon import watchdog
from relayd.daemon.supervisor import Supervisor, wanted
from relayd.dispatch.setup import Setup
from relayd.engine.loader import Loader, ToDryRun
from relayd.engine.running import RunningEngine, engine_for
from relayd.errors import InputError
from relayd.web import control

log = structlog.get_logger()


class Daemon:
    def __init__(self, config_path: Path, to_dry_run: ToDryRun | None = None) -> None:
        self._loader = Loader(config_path, to_dry_run)
        self._stop = asyncio.Event()
        self._hangup = asyncio.Event()
        self._reloading = asyncio.Lock()  # also held while starting and stopping
        self._engine: RunningEngine

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGHUP, self._hangup.set)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])  # held back by `relayd run`
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self._stop.set)
        await self._reloading.acquire()
        async with (
            engine_for(await self._loader.read(), self._loader, is_daemon=True) as self._engine,
            control.serving(self._engine, self._reload) as serve,
        ):
            # A command that took over has read the files anew, and its work may need their routes.
            self._engine.taken_back = self._hangup.set
            await self._engine.start(serve)
            await self._run_until_stopped(self._engine)
        log.info("stopped")

    async def _run_until_stopped(self, engine: RunningEngine) -> None:
        sending = asyncio.create_task(self._send())
        self._supervisor = Supervisor(engine.health.reported)
        await self._loader.review()
        await self._start_services()
        self._reloading.release()
        reloader = asyncio.create_task(self._reload_on_hangup())
        gc.freeze()  # what is loaded by now lives for good; collections need not visit it
        gc.set_threshold(50_000)  # a bulletin makes thousands of objects, and hardly any cycles
        _log_setup("started", engine.setup)
        watchdog.notify("READY=1")

        await self._stop.wait()
        log.info("stopping", detail="calls in progress will finish; signal again to cut them off")
        watchdog.notify("STOPPING=1")
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, engine.cut_off)
        engine.dispatcher.stop()
        reloader.cancel()
        async with self._reloading:
            await self._supervisor.apply({})
        await sending

    async def _send(self) -> None:
        with watchdog.watching(self._engine.dispatcher):
            await self._engine.ended()
        self._stop.set()

    async def _start_services(self) -> None:
        config, engine = self._loader.config_for_services(), self._engine
        services = await asyncio.to_thread(wanted, config, engine.queue, engine.health)
        await self._supervisor.apply(services)

    async def _reload_on_hangup(self) -> None:
        while await self._hangup.wait():
            self._hangup.clear()
            with suppress(InputError):  # it is in the log, and a problem
                await self._reload()

    async def _reload(self, confirm_loss: bool = False, actor: str = "") -> Mapping[str, object]:
        """Read the config and the roster again. Raises InputError if that is refused."""
        async with self._reloading:
            if self._stop.is_set():
                raise InputError("the daemon is stopping; its next start reads the config")
            await self._engine.fence.wait_until_open()
            reply = await self._loader.reload(confirm_loss, actor)
            await self._start_services()
            counted = {kind: reply[kind] for kind in ("added", "changed", "removed")}
            _log_setup("reloaded", self._engine.setup, **counted)
            return reply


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
