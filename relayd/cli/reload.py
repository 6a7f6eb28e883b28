"""`relayd reload`."""

from pathlib import Path

import click

from relayd.cli.client import Client
from relayd.cli.common import config_option, dry_daemon_option, for_terminal, warn


@click.command("reload")
@config_option
@dry_daemon_option
def command(config_path: Path | None, dry_run: bool) -> None:
    """Make the daemon read the config and the roster again."""
    reply = Client.of(config_path, dry_run).post("reload")
    for problem in reply["problems"]:
        warn(problem)
    for loss in reply.get("confirmed", ()):  # a daemon of an older release gives none
        click.echo(for_terminal(f"Confirmed: {loss}."))
    counts = (f"{len(reply[kind])} {kind}" for kind in ("added", "changed", "removed"))
    click.echo(f"Reloaded. Addresses in the roster: {', '.join(counts)}.")
