"""Plays an exercise to its end against the stubs, in this process and on a journal of its own."""

import asyncio
import logging
import tempfile
from contextlib import AsyncExitStack
from datetime import datetime
from functools import partial
from getpass import getuser
from pathlib import Path

import click

from relayd.alarms.problems import Problems
from relayd.cli.common import announce_dry_run, for_terminal, warn
from relayd.config.settings import Config
from relayd.daemon import logs
from relayd.daemon.daemon import engine
from relayd.dispatch.queue import Queue
from relayd.drills import exercise, player
from relayd.drills.scenario import Scenario
from relayd.dryrun.config import DryRunStubs
from relayd.replies import ExerciseOverview


def play(
    config: Config, scenario: Scenario, t0: datetime | None, speed: float, out: Path | None
) -> ExerciseOverview:
    """Begins at once: `t0` only dates the texts. Returns the exercise's overview."""
    logs.configure(logging.ERROR)
    kept = announce_dry_run(out)

    async def on_stubs(state_dir: Path) -> ExerciseOverview:
        async with AsyncExitStack() as stack:
            stubbed = await DryRunStubs(stack, state_dir, kept).replace(config)
            running = await stack.enter_async_context(engine(stubbed, dry_run=True))
            return await _play(running.queue, scenario, t0, speed)

    with tempfile.TemporaryDirectory(prefix="relayd-") as state_dir:
        played = asyncio.run(on_stubs(Path(state_dir)))
    click.echo(f"What the stubs received is in {kept}", err=True)
    return played


async def _play(
    queue: Queue, scenario: Scenario, t0: datetime | None, speed: float
) -> ExerciseOverview:
    now = queue.now()
    plan = await asyncio.to_thread(
        exercise.plan, scenario, t0 or now, getuser(), queue.setup, now, speed
    )
    for warning in plan.warnings:
        warn(warning)
    await queue.transact(partial(exercise.start, plan))
    steps = plan.exercise.steps
    seconds = (steps[-1].due - now).total_seconds()
    hint = "; --speed 600 would shorten that" * (speed == 1 and seconds > 60)
    click.echo(f"Playing {len(steps)} messages in {seconds:.0f} s{hint}.", err=True)
    told = 0
    async for played in player.play(queue, Problems()):
        if played is None or played.stage is not exercise.ExerciseState.RUNNING:
            break
        for step in played.steps[told : played.next]:
            click.echo(for_terminal(f"T0 + {step.offset}  {step.title}"), err=True)
            told += 1
    return {**await queue.journal.read(exercise.overview), "warnings": plan.warnings}
