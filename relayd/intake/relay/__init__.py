"""The relay service: it passes on what announced sources send, and holds the rest for a person."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

import structlog

from relayd.alarms.problems import Problems
from relayd.config.relay import RelaySettings
from relayd.dispatch.queue import Queue
from relayd.errors import InputError
from relayd.intake.relay import files, listener
from relayd.intake.relay.faults import review
from relayd.intake.relay.intake import RelayIntake
from relayd.restart import keep_running

__all__ = ["STOP_SECONDS", "review", "run"]

log = structlog.get_logger()

REVIEW_SECONDS = 5
STOP_SECONDS = 120  # for a socket's whole receive buffer to be journalled

Source = Callable[[RelayIntake, Any], Awaitable[None]]


async def run(queue: Queue, problems: Problems, settings: RelaySettings) -> None:
    """It follows each reload, and restarts only the sources whose own settings have changed."""
    intake = RelayIntake(queue, problems, settings)
    running: dict[str, tuple[Any, asyncio.Task[None]]] = {}
    stopping: set[asyncio.Task[None]] = set()
    applied = None

    async def stop(names: list[str]) -> None:
        """A source is cancelled only once: after that it journals what it has acknowledged."""
        for name in names:
            stopping.add(task := running.pop(name)[1])
            task.cancel()
        if stopping:
            await asyncio.wait(stopping, timeout=STOP_SECONDS)
            stopping.clear()

    try:
        while True:
            if (setup := queue.setup) is applied:
                await queue.changed(REVIEW_SECONDS)
                continue
            applied, wanted = setup, _sources(intake.settings)
            same = [own for _, own in wanted.values()]
            changed = [name for name, (own, _) in running.items() if own not in same]
            await stop(changed)
            for name in changed:
                intake.clear_problems(name)
            for name, (source, own) in wanted.items():
                if name not in running:
                    running[name] = own, asyncio.create_task(_keep_open(intake, source, own))
            # A new roster may lack a group that a rule names.
            intake.report("settings", "review", "; ".join(await asyncio.to_thread(review, setup)))
    finally:
        await stop(list(running))
        intake.clear_problems()


def _sources(settings: RelaySettings) -> dict[str, tuple[Source, Any]]:
    sources: list[tuple[Source, Any]] = [(listener.run, each) for each in settings.listeners]
    sources += [(files.run, each) for each in settings.folders]
    if settings.mailboxes:
        from relayd.intake.relay import mail

        sources += [(mail.run, each) for each in settings.mailboxes]
    if settings.feeds:
        from relayd.intake.relay import feeds

        sources += [(feeds.run, each) for each in settings.feeds]
    if settings.brokers:
        from relayd.intake.relay import brokers

        sources += [(brokers.run, each) for each in settings.brokers]
    if settings.fax_servers:
        from relayd.intake.relay import faxes

        sources += [(faxes.run, each) for each in settings.fax_servers]
    return {own.name: (source, own) for source, own in sources}


async def _keep_open(intake: RelayIntake, source: Source, settings: Any) -> None:
    """A source that fails is opened again by itself, so that the others keep their links."""
    name, said = settings.name, None

    def failed(error: Exception) -> None:
        nonlocal said
        if str(error) != said and not isinstance(error, InputError | OSError):
            log.exception("relay_source_failed", source=name)
        intake.report(name, "down", f"nothing can come in: {error}")
        said = str(error)

    await keep_running(
        lambda: source(intake, settings), failed, lambda: intake.report(name, "down", None)
    )
