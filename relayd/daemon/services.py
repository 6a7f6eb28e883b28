"""The services that run beside the dispatcher. One that fails is reported and started again."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial

import structlog

from relayd.alarms.health import Health
from relayd.alarms.problems import Problems
from relayd.channels import cap
from relayd.config.settings import Config
from relayd.dispatch.queue import Queue
from relayd.errors import InputError
from relayd.restart import keep_running

log = structlog.get_logger()


@dataclass(frozen=True)
class Service:
    run: Callable[[], Awaitable[None]]
    settings: object  # a reload restarts the service if these have changed
    reloaded: Callable[[], None] = lambda: None  # called at a reload that leaves it running
    stop_seconds: float = 10


def wanted(config: Config, queue: Queue, health: Health) -> dict[str, Service]:
    """Blocks, because it imports only the services that the config asks for."""
    from relayd.alarms import service as alarms
    from relayd.daemon import monitoring, standby
    from relayd.drills import player

    problems, services = health.reported, {}

    def add(name: str, run: Callable[..., Awaitable[None]], *needs: object, of: object) -> None:
        services[name] = Service(partial(run, *needs, of), of)

    add("monitoring", monitoring.run, health, of=config.monitoring)
    if config.spool_dir:
        from relayd.intake import spool

        add("spool", spool.run, queue, problems, of=config.spool_dir)
    if config.receipts:
        from relayd.intake import receipts

        add("receipts", receipts.run, queue, problems, of=config.receipts)
    if config.relay:
        from relayd.intake import relay

        # It follows a reload by itself, so that the sources that did not change keep their links.
        run_relay = partial(relay.run, queue, problems, config.relay)
        services["relay"] = Service(run_relay, None, queue.announce, relay.STOP_SECONDS)
    if config.tests.schedules:
        from relayd.drills import schedule

        add("tests", schedule.run, queue, problems, of=config.tests)
    if config.web:
        from relayd.web import server

        add("web", server.run, queue, health, of=config.web)
    if (files := config.of(cap.SPEC)) and files.port:
        from relayd.web import cap_folder

        add("cap", cap_folder.run, of=files)
    add("alarms", alarms.run, queue, health, of=config.alarms)
    services["standby"] = Service(partial(standby.run, queue), None)
    services["exercise"] = Service(partial(player.run, queue, problems), None)
    return services


class Supervisor:
    def __init__(self, problems: Problems) -> None:
        self._problems = problems
        self._running: dict[str, tuple[Service, asyncio.Task[None]]] = {}
        # Kept here, because a stop that overtakes a reload must wait for these too.
        self._stopping: dict[str, tuple[Service, asyncio.Task[None]]] = {}

    async def apply(self, services: dict[str, Service]) -> None:
        for name, (service, task) in list(self._running.items()):
            if name in services and services[name].settings == service.settings:
                service.reloaded()
            else:
                self._stopping[name] = self._running.pop(name)
                task.cancel()
        for name, (service, task) in list(self._stopping.items()):
            await asyncio.wait([task], timeout=service.stop_seconds)
            self._stopping.pop(name, None)
            self._recovered(name)
        for name, service in services.items():
            if name not in self._running:
                failed, recovered = partial(self._failed, name), partial(self._recovered, name)
                task = asyncio.create_task(keep_running(service.run, failed, recovered), name=name)
                self._running[name] = service, task

    def _failed(self, name: str, error: Exception) -> None:
        detail = f"the {name} service has stopped, and is being restarted: {error}"
        if self._problems.report(f"service:{name}", detail):
            is_bug = not isinstance(error, InputError | OSError)
            log.error("service_failed", service=name, detail=str(error), exc_info=is_bug)

    def _recovered(self, name: str) -> None:
        self._problems.clear(f"service:{name}")
