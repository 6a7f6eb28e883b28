"""`relayd exercise`: start, show, pause, resume and stop an exercise."""

import sys
from collections import Counter
from datetime import timedelta
from functools import partial
from getpass import getuser
from importlib.resources import files
from pathlib import Path

import click

from relayd import clock
from relayd.cli import views
from relayd.cli.client import Client, LostDaemonError, NoDaemonError
from relayd.cli.common import (
    config_option,
    dry_daemon_option,
    for_terminal,
    json_option,
    needs_asking,
    print_json,
    warn,
)
from relayd.cli.send import parse_time
from relayd.config.locate import encoding_warnings
from relayd.errors import InputError
from relayd.replies import ExerciseOverview, ExercisePreview, StepReply, all_channels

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
@click.option("--out", type=Path, metavar="DIR", help="Keep what the stubs received here.")
@json_option
@click.option("--yes", "-y", is_flag=True, help="Do not ask first.")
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
    from relayd.config.load import load_config, load_toml
    from relayd.drills.scenario import Scenario

    if (speed is not None or out) and not dry_run:
        raise InputError("--speed and --out are for a dry run; add --dry-run")
    if speed is not None and not 1 <= speed <= MAX_SPEED:
        raise InputError(f"--speed: give a number from 1 to {MAX_SPEED}")
    scenario, t0 = load_toml(file, Scenario), None if at is None else parse_time(at, "--at")
    for warning in filter(None, encoding_warnings(file) + [m.warning for m in scenario.messages]):
        warn(warning)
    client = Client.of(config_path, dry_run)
    if dry_run and (speed or out or not client.is_running()):
        from relayd.cli.exercise_dry_run import play

        played = play(load_config(config_path), scenario, t0, speed or 1, out)
        _show(played, as_json)
        assert played["exercise"], "it has just been played"
        ended = set(sum(map(_states, played["exercise"]["steps"]), Counter[str]()))
        complete = played["exercise"]["state"] == "finished"
        sys.exit(0 if complete and ended <= {"delivered", "superseded"} else 1)

    body = {"scenario": scenario.model_dump(mode="json"), "t0": clock.iso(t0)}
    if asks := needs_asking(yes, dry_run):
        _confirm(client.post("exercise", "preview", body=body))
    started = client.post("exercise", "start", body=body)
    for warning in () if asks else started["warnings"]:
        warn(warning)
    _show(started, as_json)


@command.command()
@config_option
@json_option
@dry_daemon_option
def status(config_path: Path | None, as_json: bool, dry_run: bool) -> None:
    """Show the exercise under way, or the last one."""
    _show(_read(Client.of(config_path, dry_run)), as_json)


def _control(action: str, config_path: Path | None, as_json: bool, dry_run: bool) -> None:
    client = Client.of(config_path, dry_run)
    try:
        found = client.post("exercise", action)
    except NoDaemonError:
        # So that it can be stopped before a daemon starts and carries it on.
        from relayd.daemon.offline import transact_offline
        from relayd.drills.exercise import ACTIONS

        transact_offline(config_path, dry_run, partial(ACTIONS[action], getuser()))
        found = _read(client)
    _show(found, as_json)


for _action, _help in (
    ("pause", "Hold back the messages to come."),
    ("resume", "Carry on. The messages to come move by the time lost."),
    ("stop", "End it, and cancel its queued deliveries."),
):
    _bare = click.Command(_action, callback=partial(_control, _action), help=_help)
    command.add_command(dry_daemon_option(json_option(config_option(_bare))))


def _read(client: Client) -> ExerciseOverview:
    try:
        found: ExerciseOverview = client.get("exercise")
    except (NoDaemonError, LostDaemonError):
        from relayd.drills.exercise import overview
        from relayd.journal.store import reading

        with reading(client.state_dir) as tx:
            found = overview(tx)
        if found["exercise"] and found["exercise"]["state"] == "running":
            warn("no daemon answers here to send its messages; start or restart it")
    return found


def _confirm(preview: ExercisePreview) -> None:
    lines = [f"EXERCISE: {preview['name']}, T0 {_time(preview['t0'])} UTC"]
    lines += [
        f"  {_time(step['due'])}  {step['title']}, recipients: {step['recipients']}"
        for step in preview["steps"]
    ]
    click.secho(for_terminal("\n".join(lines)), err=True, bold=True)
    for warning in preview["warnings"]:
        warn(warning)
    if not click.confirm("Start this exercise?", err=True):
        raise InputError("not confirmed; nothing was sent")


def _show(found: ExerciseOverview, as_json: bool) -> None:
    if as_json:
        print_json(found)
        return
    if (exercise := found["exercise"]) is None:
        views.say("No exercise has been played; `relayd exercise sample` prints one to try.")
        return
    views.say(f"[EXERCISE] {exercise['name']}: {exercise['state']}", "bold")
    views.say(f"{exercise['id']}  T0 {_time(exercise['t0'])} UTC")
    if exercise["detail"]:
        views.say(exercise["detail"], "bold red")
    held = exercise["state"] in ("paused", "suspended")
    views.table(
        ["T0 +", "UTC", "title", "id", "result"],
        (
            [
                timedelta(seconds=step["offset_s"]),
                views.clock_time(step["sent_at"] or (None if held else step["due"])),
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
