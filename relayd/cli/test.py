"""`relayd test`: send a communication test, its announcement or a reminder."""

import base64
import sys
from pathlib import Path
from typing import Any

import click

from relayd import clock
from relayd.cli.common import for_terminal, needs_asking, sending_options
from relayd.cli.connect import connect
from relayd.cli.send import conclude, parse_time
from relayd.errors import InputError
from relayd.files import read_file

MAX_ATTACHED_BYTES = 10 * 1024 * 1024  # checked again by the daemon


@click.command("test")
@sending_options
@click.option("--announce", metavar="TIME", help="Instead, email that a test comes at TIME, UTC.")
@click.option("--attach", multiple=True, metavar="FILE", help="For --announce. Repeatable.")
@click.option(
    "--remind",
    is_flag=False,
    flag_value="last",
    metavar="[ID]",
    help="Instead, email those who have not answered this test, or the last one.",
)
def command(
    config_path: Path | None,
    dry_run: bool,
    out: Path | None,
    as_json: bool,
    no_wait: bool,
    groups: tuple[str, ...],
    yes: bool,
    **choices: Any,
) -> None:
    """Send a communication test, and wait for the result."""
    path, body = _request(**choices)
    body["groups"] = groups
    with connect(config_path, dry_run, out) as client:
        if needs_asking(yes, dry_run):
            from relayd.cli.confirm import confirm

            preview = client.post(*path, "preview", body=body)
            click.echo(for_terminal(preview["text"]), err=True)
            confirm(preview)
        status = conclude(client, client.post(*path, body=body), as_json, no_wait)
    sys.exit(status)


def _request(
    channels: tuple[str, ...], announce: str | None, attach: tuple[str, ...], remind: str | None
) -> tuple[list[str], dict[str, Any]]:
    # An empty value, as from a script's unset variable, must not send the test itself.
    if attach and announce is None:
        raise InputError("--attach goes with an announcement; add --announce TIME")
    if announce is None and remind is None:
        return ["tests"], {"channels": channels}
    if announce is not None and remind is not None:
        raise InputError("--announce and --remind are two messages; send them one at a time")
    if any(channel.strip().lower() != "email" for channel in channels):
        raise InputError("announcements and reminders go by email alone; leave out --channel")
    if announce is None:
        return ["tests", "reminder"], {"test": remind}
    files = [(Path(name).name, read_file(name, MAX_ATTACHED_BYTES)) for name in attach]
    if sum(len(content) for _, content in files) > MAX_ATTACHED_BYTES:
        raise InputError("--attach: the files are over 10 MB together; leave some out")
    return ["tests", "announcement"], {
        "time": clock.iso(parse_time(announce, "--announce")),
        "attachments": [
            {"name": for_terminal(name), "base64": base64.b64encode(content).decode()}
            for name, content in files
        ],
    }
