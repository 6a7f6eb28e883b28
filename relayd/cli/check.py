"""The commands that examine files before they go into use: `check` and `roster diff`."""

import asyncio
import logging
import os
import sys
from dataclasses import asdict
from pathlib import Path

import click

from relayd.cli import views
from relayd.cli.common import config_option, for_terminal, json_option, print_json, warn
from relayd.cli.connect import probed_by_daemon
from relayd.errors import InputError


@click.command("check")
@config_option
@click.option("--probe", is_flag=True, help="Also log in to each route and ask each modem.")
def command(config_path: Path | None, probe: bool) -> None:
    """Check the config, the roster and the templates. Sends nothing."""
    from relayd.daemon import logs
    from relayd.engine.check import check, probe_all

    logs.configure(logging.ERROR)
    found = check(config_path)
    for line in (f"Config: {found.path}", *found.summary):
        views.say(line)
    for warning in (*found.warnings, *found.unready):
        warn(warning)
    if found.errors:
        raise InputError("\n".join(found.errors))
    if probe:
        routes = asyncio.run(probe_all(found.setup, probed_by_daemon(found.setup.config.state_dir)))
        views.show_routes(routes)
        if not all(route["up"] for route in routes):
            sys.exit(1)
    if found.unready:
        views.say("The checks passed, but see the warnings before you rely on it.", "yellow")
    else:
        views.say("All checks passed.", "green")


@click.command("diff")
@click.argument("files", nargs=-1, type=click.Path(path_type=Path), metavar="[OLD] NEW")
@click.option(
    "--encoding",
    metavar="NAME",
    help="The encoding of the CSV files that you name, such as cp1253.",
)
@config_option
@json_option
def show_diff(
    files: tuple[Path, ...], encoding: str | None, config_path: Path | None, as_json: bool
) -> None:
    """Show who NEW adds, changes and drops. OLD is the configured roster unless given."""
    from relayd.bulletin.decode import known_encoding
    from relayd.config.load import load_config
    from relayd.roster.read import read_roster
    from relayd.roster.review import diff

    if len(files) not in (1, 2):
        raise click.UsageError("give the new roster, or the old one and then the new one")
    encoding = None if encoding is None else known_encoding(encoding)
    old_path: Path | None
    try:
        config = load_config(config_path)
    except InputError:
        # Two files can be compared where relayd is not set up.
        if len(files) == 1 or config_path or os.environ.get("RELAYD_CONFIG"):
            raise
        old_path, region, configured = files[0], None, None
    else:
        old_path = files[0] if len(files) == 2 else config.recipients
        region, configured = config.centre.region, config.recipients_encoding
    if old_path is None:
        raise InputError("the config names no recipients; give the old roster, then the new one")
    encoding = encoding or configured
    old = read_roster(old_path, region, encoding if len(files) == 2 else configured)
    new = read_roster(files[-1], region, encoding)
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
