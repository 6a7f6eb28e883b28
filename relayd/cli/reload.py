"""`relayd reload`."""

from pathlib import Path

import click

from relayd.cli.client import Client
from relayd.cli.common import config_option, dry_daemon_option, warn


@click.command("reload")
@config_option
@dry_daemon_option
def command(config_path: Path | None, dry_run: bool) -> None:
    """Make the daemon read the config and the roster again."""
    reply = Client.of(config_path, dry_run).post("reload")
    for problem in reply["problems"]:
        warn(problem)
    counts = (f"{len(reply[kind])} {kind}" for kind in ("added", "changed", "removed"))
    click.echo(f"Reloaded. Addresses: {', '.join(counts)}.")
