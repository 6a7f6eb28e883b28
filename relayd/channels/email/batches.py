"""Batches: how many recipients go in one message, and putting them together."""

import asyncio
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from typing import Any

import structlog

from relayd.channels.base import Job, Outcome, Services, Verdict
from relayd.channels.email.message import Mail
from relayd.channels.email.settings import MAX_BATCH, ServerSettings
from relayd.clock import now

BATCH = 100  # recipients; every server must take this many (RFC 5321, 4.5.3.1.8)
SPLIT_INTO = 4  # parts, for a batch that was refused as a whole
# Days for which a limit is remembered. Batches seldom meet it again, so it is seldom confirmed.
KEPT, GUESS_KEPT = 400, 7  # where the server's words named a limit, and where they did not
DAY = 86400
RECALL_PATIENCE = 0.5  # seconds

Deliver = Callable[[Mail, Sequence[Job]], Coroutine[Any, Any, list[Outcome]]]

log = structlog.get_logger()


class BatchSize:
    """The rule of `recipients_per_message`, with what one server has shown of its limits."""

    def __init__(self, settings: ServerSettings, services: Services | None) -> None:
        self._settings, self._services = settings, services
        self._key = f"email:limits:{settings.name}"
        self._most = MAX_BATCH  # recipients that the server takes in a message
        self._limited_until = 0.0
        self._has_recalled = False
        self.is_recalling = False

    def of(self, *, many: bool, limited: bool) -> int:
        """The size for a bulletin with `many` equal copies, or while the server is `limited`."""
        size = self._settings.recipients_per_message
        if size == "auto":
            size = BATCH if many or limited or now().timestamp() < self._limited_until else 1
        return min(size, self._most)

    def for_job(self, job: Job) -> int:
        """Return a job's size. It shrinks after a failure, until a bad address is alone."""
        size = min(job.batch, self._most)
        for outcome in job.earlier:
            failed = outcome.verdict in (Verdict.TRY_LATER, Verdict.ROUTE_DOWN)
            if failed and not outcome.detail.startswith("4") and "batch" in outcome.facts:
                size = min(size, max(1, int(outcome.facts["batch"]) // SPLIT_INTO))
        return size

    def at_most(self, recipients: int) -> None:
        self._most = max(1, min(recipients, self._most))

    def forget_most(self) -> None:
        """Try whole batches again. Finding the server's own size costs one refusal."""
        self._most = MAX_BATCH

    def remember_limit(self, days: int) -> None:
        """Use batches for so long, across restarts, since the server takes few messages."""
        if (until := now().timestamp() + days * DAY) > self._limited_until + DAY:
            self._limited_until = until
            log.info("limit_learnt", route=self._settings.name, days=days)
            if self._services is not None:
                self._services.remember(self._key, {"limited_until": until})

    async def recall(self) -> None:
        """Load what was remembered. A slow or damaged journal does not hold up a send."""
        if self._has_recalled or self._services is None:
            return
        self.is_recalling = True
        try:
            with suppress(Exception):  # the next probe asks again, and it can be learnt again
                async with asyncio.timeout(RECALL_PATIENCE):
                    stored = await self._services.recall(self._key)
                self._has_recalled = True
                if stored:
                    self._limited_until = max(self._limited_until, _limited_until(stored))
        finally:
            self.is_recalling = False
            self._services.wake()


def _limited_until(stored: dict[str, Any]) -> float:
    if "limited_until" in stored:
        return float(stored["limited_until"])
    # Released versions stored a rate, as messages and seconds, and a slow server apart.
    by_the_minute = stored["rate"] and stored["rate"][1] == 60
    return float(max(stored["slow_until"], stored["rate_until"] if by_the_minute else 0))


class Batches:
    """Puts the jobs that start together, and have the same text, into one message."""

    def __init__(self, deliver: Deliver) -> None:
        self._deliver = deliver
        self._filling: dict[tuple[int, int], tuple[list[Job], asyncio.Task[list[Outcome]]]] = {}
        self._tasks: set[asyncio.Task[list[Outcome]]] = set()

    async def send(self, mail: Mail, job: Job, size: int) -> Outcome:
        key = id(mail), size
        if key not in self._filling or len(self._filling[key][0]) == size:
            jobs: list[Job] = []
            # It starts after the sends that are ready to run now, and waits for no others.
            task = asyncio.create_task(self._run(key, mail, jobs))
            self._filling[key] = jobs, task
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
        jobs, task = self._filling[key]
        place = len(jobs)
        jobs.append(job)
        return (await asyncio.shield(task))[place]

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _run(self, key: tuple[int, int], mail: Mail, jobs: list[Job]) -> list[Outcome]:
        self._filling.pop(key, None)
        return await self._deliver(mail, jobs)
