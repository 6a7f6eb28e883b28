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

__all__ = ["review", "run"]

log = structlog.get_logger()

REVIEW_SECONDS = 5

Source = Callable[[RelayIntake, Any], Awaitable[None]]


async def run(queue: Queue, problems: Problems, settings: RelaySettings) -> None:
    intake = RelayIntake(queue, problems, settings)
    sources: list[tuple[Source, Any]] = [(listener.run, each) for each in settings.listeners]
    sources += [(files.run, each) for each in settings.folders]
    if settings.mailboxes:
        from relayd.intake.relay import mail

        sources += [(mail.run, each) for each in settings.mailboxes]
    if settings.fax_servers:
        from relayd.intake.relay import faxes

        sources += [(faxes.run, each) for each in settings.fax_servers]
    try:
        async with asyncio.TaskGroup() as tasks:
            for source, its_settings in sources:
                tasks.create_task(_keep_open(intake, source, its_settings))
            await _keep_reviewed(intake)
    finally:
        intake.clear_problems()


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


async def _keep_reviewed(intake: RelayIntake) -> None:
    """A new roster may lack a group that a rule names."""
    reviewed = None
    while True:
        if (setup := intake.queue.setup) is not reviewed:
            errors, reviewed = await asyncio.to_thread(review, setup), setup
            intake.report("settings", "review", "; ".join(errors))
        await asyncio.sleep(REVIEW_SECONDS)
