"""Options and output that the commands share."""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from relayd.errors import InputError
from relayd.printable import printable

if TYPE_CHECKING:
    from relayd.config.usable import Usable

config_option = click.option(
    "--config",
    "config_path",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Default: $RELAYD_CONFIG, ./relayd.toml, then /etc/relayd/relayd.toml.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
dry_daemon_option = click.option(
    "--dry-run", is_flag=True, help="Use the journal and daemon of `relayd run --dry-run`."
)


def sending_options(command: Callable[..., None]) -> Callable[..., None]:
    """What every command that sends a message takes."""
    only: dict[str, Any] = {"multiple": True, "metavar": "NAME"}
    for option in reversed(
        (
            config_option,
            click.option(
                "--dry-run", is_flag=True, help="Send to loopback stubs, and nobody else."
            ),
            click.option("--out", type=Path, metavar="DIR", help="Keep what the stubs received."),
            json_option,
            click.option("--no-wait", is_flag=True, help="Return once the daemon has it on disk."),
            click.option(
                "--group",
                "groups",
                help="Only this group, country or institution. Repeatable.",
                **only,
            ),
            click.option(
                "--channel", "channels", help="Only this channel, such as fax. Repeatable.", **only
            ),
            click.option("--yes", "-y", is_flag=True, help="Do not ask first."),
        )
    ):
        command = option(command)
    return command


def event_options(command: Callable[..., None]) -> Callable[..., None]:
    """How a text stands to the rules and the earlier messages, for `send` and `preview`."""
    for option in reversed(
        (
            click.option(
                "--by-rules", is_flag=True, help="Only to those whom the relay's rules name."
            ),
            click.option("--correct", metavar="ID", help="A correction (CCx) of this bulletin."),
            click.option("--amend", metavar="ID", help="An amendment (AAx) of this bulletin."),
            click.option("--retracts", metavar="ID", help="It withdraws this bulletin."),
            click.option(
                "--event", metavar="ID", help="It belongs to this event, or this bulletin's."
            ),
            click.option("--new-event", is_flag=True, help="It is about a new earthquake."),
            click.option(
                "--mode",
                type=click.Choice(["real", "exercise", "test"], case_sensitive=False),
                help="What it is, whatever relayd reads in its text.",
            ),
        )
    ):
        command = option(command)
    return command


def check_ids(choices: dict[str, Any]) -> None:
    for option in ("correct", "amend", "retracts", "event"):
        if choices[option] == "":
            raise InputError(f"--{option}: the id is empty; `relayd status` lists the ids")


def needs_asking(yes: bool, dry_run: bool) -> bool:
    """Only before a live send, and only on a terminal."""
    return not (yes or dry_run) and sys.stdin is not None and sys.stdin.isatty()


def print_json(value: Any) -> None:
    click.echo(json.dumps(value, indent=2))


def warn(text: str) -> None:
    click.secho(f"warning: {for_terminal(text)}", err=True, fg="yellow", bold=True)


def announce_dry_run(out: Path | None) -> Path:
    """Returns the folder for what the stubs receive."""
    import tempfile  # a live `send` starts faster without it

    click.secho(
        "DRY RUN: nothing leaves this machine. Call times are simulated.", err=True, bold=True
    )
    return (out or Path(tempfile.mkdtemp(prefix="relayd-dry-run-"))).absolute()


def for_terminal(text: str) -> str:
    """Text from a file or a peer must not send escape codes to the terminal."""
    return printable(text, keep="\n")


def usable_config(config_path: Path | None) -> "Usable":
    """For what an officer needs at night: a fault in another part of the config only warns."""
    from relayd.config.usable import load_usable

    usable = load_usable(config_path)
    for fault in usable.faults.values():
        warn(str(fault))
    return usable
