"""`relayd retry` and `relayd cancel`."""

import sys
from contextlib import nullcontext
from getpass import getuser
from pathlib import Path

import click

from relayd.cli.change import change
from relayd.cli.client import Client
from relayd.cli.common import (
    config_option,
    dry_daemon_option,
    for_terminal,
    json_option,
    print_json,
    warn,
)
from relayd.cli.connect import connect
from relayd.cli.follow import follow
from relayd.cli.status import read_bulletin


@click.command("retry")
@click.argument("id")
@config_option
@json_option
@dry_daemon_option
@click.option("--no-wait", is_flag=True, help="Return once the daemon has queued them.")
def retry(id: str, config_path: Path | None, as_json: bool, dry_run: bool, no_wait: bool) -> None:
    """Queue a bulletin's failed and expired deliveries again, and wait for the result."""
    id = read_bulletin(daemon := Client.of(config_path, dry_run), id)["id"]
    with nullcontext(daemon) if dry_run else connect(config_path) as client:
        queued = client.post("bulletins", id, "retry")["queued"]
        click.echo(f"Deliveries of {id} queued again: {queued}.", err=True)
        if no_wait and client.lasting:
            if as_json:
                print_json(read_bulletin(client, id))
            return
        status = follow(client, id, as_json)
        deliveries = read_bulletin(client, id)["deliveries"]
        if not queued and any(each["state"] == "failed" for each in deliveries):
            warn(
                "what failed had no usable address, so a retry cannot help. Mend the roster or the "
                "config, and send the text with --again; --channel and --group limit who gets it"
            )
    sys.exit(status)


@click.command("cancel")
@click.argument("id")
@config_option
@json_option
@dry_daemon_option
def cancel(id: str, config_path: Path | None, as_json: bool, dry_run: bool) -> None:
    """Stop what has not gone out. Calls in progress finish, and nobody is told."""
    client = Client.of(config_path, dry_run)
    id = client.resolve(id)
    cancelled = change(
        config_path,
        dry_run,
        lambda engine: engine.post("bulletins", id, "cancel")["cancelled"],
        lambda txn: txn.cancel(id, getuser()),
    )
    bulletin = read_bulletin(client, id)
    if as_json:
        print_json(bulletin)
        return
    states = [delivery["state"] for delivery in bulletin["deliveries"]]
    click.echo(
        f"{bulletin['id']}: {cancelled} cancelled, {states.count('sending')} still in progress, "
        f"{states.count('delivered')} already delivered."
    )
    click.echo(for_terminal(f"That is {bulletin['title']}, with TS0 {bulletin['ts0']}."), err=True)
