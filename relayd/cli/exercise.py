"""`relayd exercise`: start, show, pause, resume and stop an exercise."""

import asyncio
import sys
from collections import Counter
from datetime import datetime, timedelta
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING

import click

from relayd import clock
from relayd.cli import views
from relayd.cli.common import (
    ask_first,
    config_option,
    for_terminal,
    json_option,
    needs_asking,
    out_option,
    print_json,
    warn,
    yes_option,
)
from relayd.cli.connect import Link, connect, pass_link
from relayd.cli.send import parse_time
from relayd.config.locate import encoding_warnings
from relayd.errors import InputError
from relayd.replies import (
    ExerciseOverview,
    ExercisePreview,
    StepReply,
    all_channels,
    exercise_state_in_words,
)

if TYPE_CHECKING:
    from relayd.drills.scenario import Scenario

MAX_SPEED = 100_000


@click.group("exercise")
def command() -> None:
    """Play an exercise's master schedule."""


@command.command()
def sample() -> None:
    """Print an invented master schedule, to play or to start from."""
    click.echo(files("relayd").joinpath("samples/exercise.toml").read_text(), nl=False)


@command.command()
@click.argument("file", type=Path)
@config_option
@click.option("--at", metavar="TIME", help="T0, in UTC. Default: now.")
@click.option("--dry-run", is_flag=True, help="Send to loopback stubs, and to nobody else.")
@click.option("--speed", type=float, metavar="N", help="Play a dry run N times as fast.")
@out_option
@json_option
@yes_option
def start(
    file: Path,
    config_path: Path | None,
    at: str | None,
    dry_run: bool,
    speed: float | None,
    out: Path | None,
    as_json: bool,
    yes: bool,
) -> None:
    """Give the master schedule FILE to the daemon, or play it through in a dry run."""
    from relayd.config.load import load_toml
    from relayd.drills.scenario import Scenario

    if (speed is not None or out) and not dry_run:
        raise InputError("--speed and --out are for a dry run; add --dry-run")
    if speed is not None and not 1 <= speed <= MAX_SPEED:
        raise InputError(f"--speed: give a number from 1 to {MAX_SPEED}")
    scenario, t0 = load_toml(file, Scenario), None if at is None else parse_time(at, "--at")
    for warning in filter(None, encoding_warnings(file) + [m.warning for m in scenario.messages]):
        warn(warning)
    with connect(config_path, dry_run) as link:
        if dry_run and (speed or out or not link.has_engine()):
            sys.exit(_play(config_path, scenario, t0, speed or 1, out, as_json))
        body = {"scenario": scenario.model_dump(mode="json"), "t0": clock.iso(t0)}
        if asks := needs_asking(yes, dry_run):
            _confirm(link.post("exercise", "preview", body=body))
        started = link.post("exercise", "start", body=body, repeatable=False)
        for warning in () if asks else started["warnings"]:
            warn(warning)
        _show(started, as_json)


def _play(
    config_path: Path | None,
    scenario: "Scenario",
    t0: datetime | None,
    speed: float,
    out: Path | None,
    as_json: bool,
) -> int:
    """Play an exercise to its end on the stubs. It begins at once: `t0` only dates the texts."""
    from relayd.cli import local
    from relayd.drills import exercise, player
    from relayd.engine.operations.base import Engine, user_name

    async def play(engine: Engine) -> ExerciseOverview:
        queue, now = engine.queue, engine.now()
        plan = await asyncio.to_thread(
            exercise.plan, scenario, t0 or now, user_name(), queue.setup, now, speed
        )
        for warning in plan.warnings:
            warn(warning)
        await queue.transact(partial(exercise.start, plan))
        steps, told = plan.exercise.steps, 0
        seconds = (steps[-1].due - now).total_seconds()
        hint = "; --speed 600 would shorten that" if speed == 1 and seconds > 60 else ""
        click.echo(f"Playing {len(steps)} messages in {seconds:.0f} s{hint}.", err=True)
        async for played in player.play(queue, engine.health.reported):
            if played is None or played.stage is not exercise.ExerciseState.RUNNING:
                break
            for step in played.steps[told : played.next]:
                click.echo(for_terminal(f"T0 + {step.offset}  {step.title}"), err=True)
                told += 1
        return {**await engine.read(exercise.overview), "warnings": plan.warnings}

    with local.on_stubs(config_path, out) as own:
        played = own.call(play)
    assert played and played["exercise"], "it has just been played"
    _show(played, as_json)
    ended = set(sum(map(_states, played["exercise"]["steps"]), Counter[str]()))
    is_complete = played["exercise"]["state"] == "finished"
    return 0 if is_complete and ended <= {"delivered", "superseded"} else 1


def _show_after(action: str, link: Link, as_json: bool) -> None:
    found = link.get("exercise") if action == "status" else link.post("exercise", action)
    is_running = found["exercise"] and found["exercise"]["state"] == "running"
    if is_running and not (link.has_engine() and link.lasting):
        warn("no daemon answers here to send its messages; start or restart it")
    _show(found, as_json)


for _action, _help in (
    ("status", "Show the exercise under way, or the last one."),
    ("pause", "Delay the messages to come."),
    ("resume", "Carry on. The messages to come move by the time lost."),
    ("stop", "End it, and cancel its queued deliveries."),
):
    command.command(_action, help=_help)(json_option(pass_link(partial(_show_after, _action))))


def _confirm(preview: ExercisePreview) -> None:
    lines = [f"EXERCISE: {preview['name']}, T0 {_time(preview['t0'])} UTC"]
    lines += [
        f"  {_time(step['due'])}  {step['title']}, recipients: {step['recipients']}"
        for step in preview["steps"]
    ]
    ask_first("Start this exercise?", lines, preview["warnings"])


def _show(found: ExerciseOverview, as_json: bool) -> None:
    if as_json:
        print_json(found)
        return
    if (exercise := found["exercise"]) is None:
        views.say("No exercise has been played; `relayd exercise sample` prints one to try.")
        return
    state = exercise_state_in_words(exercise["state"])
    views.say(f"[EXERCISE] {exercise['name']}: {state}", "bold")
    views.say(f"{exercise['id']}  T0 {_time(exercise['t0'])} UTC")
    if exercise["detail"]:
        views.say(exercise["detail"], "bold red")
    is_halted = exercise["state"] in ("paused", "suspended")
    views.table(
        ["T0 +", "UTC", "title", "id", "result"],
        (
            [
                timedelta(seconds=step["offset_s"]),
                views.clock_time(step["sent_at"] or (None if is_halted else step["due"])),
                step["title"],
                step["bulletin"],
                views.tally(_states(step)) if step["bulletin"] else step["state"],
            ]
            for step in exercise["steps"]
        ),
    )


def _states(step: StepReply) -> Counter[str]:
    return all_channels(step["counts"])


def _time(iso: str) -> str:
    return iso[:19].replace("T", " ")
