"""The services that run beside the dispatcher. One that fails is reported and started again.

Each source is a service of its own, so its fault or its reload leaves the others' links open.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from importlib import import_module

import structlog

from relayd.channels import cap
from relayd.config.relay import RelaySettings
from relayd.config.settings import Config
from relayd.dispatch.queue import Queue
from relayd.errors import InputError
from relayd.problems import Problems
from relayd.sources import Source
from relayd.sources.registry import configured
from relayd.status.health import Health

log = structlog.get_logger()

RESTART_SECONDS = 2  # also how long a service must run to count as recovered
STOP_SECONDS = 10
SOURCE_STOP_SECONDS = 120  # for a socket's whole receive buffer to be journalled


@dataclass
class Service:
    """A module whose coroutine `run(*arguments())` works until it is cancelled."""

    module: str
    arguments: Callable[[], tuple[object, ...]]
    settings: object  # a reload restarts the service if these have changed
    reloaded: Callable[[], None] = lambda: None  # called at a reload that leaves it running
    source: Source | None = None
    imported: bool = False

    def load(self) -> None:
        """Import the module. Blocks."""
        import_module(self.module)
        self.imported = True


def wanted(config: Config, queue: Queue, health: Health) -> dict[str, Service]:
    """Return the services that the config asks for. Blocks, because it imports their code."""
    problems, services = health.reported, {}

    def add(name: str, module: str, *needs: object, of: object) -> None:
        services[name] = Service(module, lambda: (*needs, of), of)

    add("monitoring", "relayd.daemon.monitoring", health, of=config.monitoring)
    services |= source_services(config, queue, problems)
    if config.receipts:
        add("receipts", "relayd.receipts.service", queue, problems, of=config.receipts)
    if config.tests.schedules:
        add("tests", "relayd.drills.schedule", queue, problems, of=config.tests)
    if config.web:
        add("web", "relayd.web.server", queue, health, of=config.web)
    if (files := config.of(cap.SPEC)) and files.port:
        add("cap", "relayd.web.cap_folder", of=files)
    add("alarms", "relayd.alarms.service", queue, health, of=config.alarms)
    services["exercise"] = Service("relayd.drills.player", lambda: (queue, problems), None)
    for service in services.values():
        with suppress(Exception):  # the supervisor tries again, and reports it
            service.load()
    return services


def source_services(config: Config, queue: Queue, problems: Problems) -> dict[str, Service]:
    """Return a service for each source, and one that reviews the relay's rules."""
    services = {}

    def arguments(source: Source) -> tuple[object, ...]:
        if source.spec.table:
            return _intake(queue, problems), source.settings
        return queue, problems, source.settings

    for each in configured(config):
        name = f"relay:{each.name}" if each.spec.table else each.name
        needs = partial(arguments, each)
        services[name] = Service(each.spec.module, needs, each.settings, source=each)
    if config.relay:
        review = Service("relayd.relay.faults", lambda: (queue, problems), None, queue.announce)
        services["relay"] = review
    return services


@lru_cache(maxsize=1)
def _intake(queue: Queue, problems: Problems) -> object:
    """Return the one intake of all sources. The segments of a bulletin may come by several."""
    from relayd.relay.intake import RelayIntake

    return RelayIntake(queue, problems, queue.setup.config.relay or RelaySettings.model_construct())


class Supervisor:
    """Starts, restarts and stops services, and reports those that fail."""

    def __init__(self, problems: Problems) -> None:
        self._problems = problems
        self._running: dict[str, tuple[Service, asyncio.Task[None]]] = {}
        # Kept here, because a stop that overtakes a reload must wait for these too.
        self._stopping: dict[str, tuple[Service, asyncio.Task[None]]] = {}

    async def apply(self, services: dict[str, Service]) -> None:
        """Run these services and no others. Those with unchanged settings are left running."""
        for name, (service, task) in list(self._running.items()):
            if name in services and services[name].settings == service.settings:
                service.reloaded()
            else:
                # Only once: after that a source journals what it has acknowledged.
                task.cancel()
                self._stopping[name] = self._running.pop(name)
        for name, (service, task) in list(self._stopping.items()):
            seconds = SOURCE_STOP_SECONDS if service.source else STOP_SECONDS
            await asyncio.wait([task], timeout=seconds)
            if self._stopping.pop(name, None):
                self._clear_problems(name, service)
        for name, service in services.items():
            if name not in self._running:
                task = asyncio.create_task(self._keep_running(name, service), name=name)
                self._running[name] = service, task

    async def _keep_running(self, name: str, service: Service) -> None:
        """Run a service until it returns or is stopped. One that fails as it stops stays down."""
        loop, key = asyncio.get_running_loop(), _problem_key(name, service)
        while name in self._running and self._running[name][1] is asyncio.current_task():
            recovery = loop.call_later(RESTART_SECONDS, self._problems.clear, key)
            try:
                if not service.imported:
                    await asyncio.to_thread(service.load)
                await import_module(service.module).run(*service.arguments())
                return
            except Exception as error:  # noqa: BLE001 - no service may stop the daemon
                self._report(name, service, _first_cause(error))
            finally:
                recovery.cancel()
            if name in self._running:
                await asyncio.sleep(RESTART_SECONDS)

    def _report(self, name: str, service: Service, error: Exception) -> None:
        key, is_bug = _problem_key(name, service), not isinstance(error, InputError | OSError)
        if source := _relay_source(service):
            words = f"nothing can come in: {error}"
            if self._problems.report(key, f"relay {source}: {words}"):
                if is_bug:
                    log.error("relay_source_failed", source=source, exc_info=True)
                log.warning("relay_trouble", source=source, detail=words)
        else:
            text = f"the {name} service has stopped, and is being restarted: {error}"
            if self._problems.report(key, text):
                log.error("service_failed", service=name, detail=str(error), exc_info=is_bug)

    def _clear_problems(self, name: str, service: Service) -> None:
        """Clear the problems of a service that has stopped."""
        self._problems.clear(_problem_key(name, service))
        if service.source and service.source.folder:
            self._problems.clear(f"folder:{service.source.folder}")
        if _relay_source(service):
            for problem in self._problems:
                if problem.key.rpartition(":")[0] == name:
                    self._problems.clear(problem.key)


def _relay_source(service: Service) -> str:
    """Return the name of the relay's source that a service runs; empty for any other service."""
    return service.source.name if service.source and service.source.spec.table else ""


def _problem_key(name: str, service: Service) -> str:
    return f"{name}:down" if _relay_source(service) else f"service:{name}"


def _first_cause(error: Exception) -> Exception:
    """Return the first error inside a task group's, whose own words say nothing."""
    return _first_cause(error.exceptions[0]) if isinstance(error, ExceptionGroup) else error
