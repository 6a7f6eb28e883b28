"""Gathers the sends that start together into batches, in the order in which they came."""

import asyncio
from collections.abc import Callable, Coroutine, Sequence
from typing import Any

from relayd.channels.base import Job, Outcome
from relayd.channels.email.message import Mail

Deliver = Callable[[Mail, Sequence[Job]], Coroutine[Any, Any, list[Outcome]]]


class Batches:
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
