"""The service that sends each step of an exercise when it is due, and reports an interruption."""

import asyncio
from collections.abc import AsyncIterator
from functools import partial

import structlog

from relayd.dispatch.queue import Queue
from relayd.dispatch.submission import Prepared
from relayd.drills import exercise as exercises
from relayd.drills.exercise import Exercise, ExerciseState
from relayd.errors import InputError
from relayd.journal.tables import Reader
from relayd.problems import Problems

log = structlog.get_logger()

POLL_SECONDS = 5.0  # bounds how long another host's work, or a step of the clock, goes unseen
MIN_PAUSE_SECONDS = 0.2  # between looks while deliveries keep changing


async def run(queue: Queue, problems: Problems) -> None:
    async for _ in play(queue, problems):
        pass


async def play(queue: Queue, problems: Problems) -> AsyncIterator[Exercise | None]:
    """The exercise after each look at it, for ever."""
    while True:
        known = queue.open
        # Listens from before the look, so that a change during it is not slept through.
        change = asyncio.create_task(queue.changed(POLL_SECONDS))
        try:
            yield (exercise := await step(queue, problems))
            await _wait(queue, exercise, known, change)
        finally:
            change.cancel()


async def _wait(
    queue: Queue, exercise: Exercise | None, known: set[str], change: asyncio.Task[None]
) -> None:
    """An entry that is not `known` cuts the wait short, since it may be a real alert."""
    pause = POLL_SECONDS
    if (
        exercise
        and exercise.stage is ExerciseState.RUNNING
        and (place := exercise.next) is not None
    ):
        pause = min(pause, (exercise.steps[place].due - queue.now()).total_seconds())
    loop = asyncio.get_running_loop()
    earliest = loop.time() + min(pause, MIN_PAUSE_SECONDS)
    await asyncio.wait([change], timeout=max(pause, 0))
    while queue.open <= known and (left := earliest - loop.time()) > 0:
        await queue.changed(left)


async def step(queue: Queue, problems: Problems) -> Exercise | None:
    """Do what is due, if anything, and return the exercise as it then stands."""
    setup, now, busy = queue.setup, queue.now(), queue.open

    def look(tx: Reader) -> tuple[Exercise | None, bool, Prepared | str | None]:
        """Whether there is something to write, and the step for it."""
        seen = exercises.current(tx)
        if seen is None or exercises.interruption(tx, seen, now):
            return seen, seen is not None, None
        if seen.stage is not ExerciseState.RUNNING:
            return seen, False, None
        if (place := seen.next) is None:
            return seen, busy.isdisjoint(each.bulletin for each in seen.steps), None
        if seen.steps[place].due > now:
            return seen, False, None
        script = exercises.script_of(tx, seen, place)
        try:
            issued = seen.issue_time(place, now)
            return seen, True, exercises.draft(seen, script, issued, setup, now)
        except InputError as error:
            return seen, True, str(error)

    exercise, is_due, ready = await queue.journal.read(look)
    if exercise and is_due:
        try:
            await queue.transact(partial(exercises.advance, exercise, ready))
        except InputError as error:
            await queue.transact(partial(exercises.advance, exercise, str(error)))
        exercise = await queue.journal.read(exercises.current)
    _report_interruption(problems, exercise)
    return exercise


def _report_interruption(problems: Problems, exercise: Exercise | None) -> None:
    if exercise is None or exercise.stage is not ExerciseState.INTERRUPTED:
        problems.clear("exercise")
        return
    text = (
        f"the exercise {exercise.name!r} is interrupted: {exercise.detail}. "
        "Use `relayd exercise resume` or `relayd exercise stop`"
    )
    if problems.report("exercise", text, common=True):
        log.warning("exercise_suspended", exercise=exercise.id, detail=exercise.detail)
