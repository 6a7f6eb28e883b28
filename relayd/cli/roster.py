"""`relayd roster`: look at a recipient list before it goes into use."""

import os
from dataclasses import asdict
from pathlib import Path

import click

from relayd.cli.common import config_option, for_terminal, json_option, print_json, warn
from relayd.config.load import load_config
from relayd.errors import InputError
from relayd.roster.read import read_roster
from relayd.roster.review import diff


@click.group("roster")
def command() -> None:
    """Work with recipient lists."""


@command.command("diff")
@click.argument("files", nargs=-1, type=click.Path(path_type=Path), metavar="[OLD] NEW")
@config_option
@json_option
def show_diff(files: tuple[Path, ...], config_path: Path | None, as_json: bool) -> None:
    """Show who NEW adds, changes and drops. OLD is the configured roster unless given."""
    if len(files) not in (1, 2):
        raise click.UsageError("give the new roster, or the old one and then the new one")
    old_path: Path | None
    try:
        config = load_config(config_path)
    except InputError:
        # Two files can be compared where relayd is not set up.
        if len(files) == 1 or config_path or os.environ.get("RELAYD_CONFIG"):
            raise
        old_path, region = files[0], None
    else:
        old_path = files[0] if len(files) == 2 else config.recipients
        region = config.centre.region
    if old_path is None:
        raise InputError("the config names no recipients; give the old roster, then the new one")
    old, new = read_roster(old_path, region), read_roster(files[-1], region)
    changes = diff(old, new)
    if as_json:
        print_json({**asdict(changes), "errors": new.errors, "warnings": new.warnings})
        return
    sections = (
        ("dropped", "red", changes.dropped),
        ("changed", "yellow", changes.changed),
        ("added", "green", changes.added),
    )
    for word, colour, entries in sections:
        for entry in entries:
            click.echo(f"{click.style(f'{word:8}', fg=colour)}{for_terminal(str(entry))}")
    click.echo(", ".join(f"{len(entries)} {word}" for word, _, entries in sections))
    for line in (*new.errors, *new.warnings):
        warn(line)
    for name in changes.unreachable:
        warn(f"{name} would no longer get any message")
