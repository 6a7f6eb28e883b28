"""`relayd ack`: record a recipient's acknowledgement."""

from getpass import getuser
from pathlib import Path
from typing import TYPE_CHECKING

import click

from relayd import clock
from relayd.cli.change import change
from relayd.cli.client import Client
from relayd.cli.common import (
    config_option,
    dry_daemon_option,
    for_terminal,
    json_option,
    print_json,
)
from relayd.cli.send import parse_time

if TYPE_CHECKING:
    from relayd.dispatch.transaction import QueueTransaction


@click.command("ack")
@click.argument("id")
@click.argument("who", nargs=-1, required=True, metavar="WHO")
@click.option("--at", metavar="TIME", help="When they confirmed it, in UTC. Default: now.")
@click.option("--note", default="", metavar="TEXT", help="Who confirmed it, and how.")
@config_option
@json_option
@dry_daemon_option
def command(
    id: str,
    who: tuple[str, ...],
    at: str | None,
    note: str,
    config_path: Path | None,
    as_json: bool,
    dry_run: bool,
) -> None:
    """Record that a recipient has confirmed a bulletin, which sets TS2.

    WHO is a country in any spelling, an institution or an address. ID may be `last`.
    """
    name, when = for_terminal(" ".join(who)), parse_time(at, "--at") if at else None
    body = {"who": name, "at": clock.iso(when), "note": for_terminal(note)}
    id = Client.of(config_path, dry_run).resolve(id)

    def record(txn: "QueueTransaction") -> object:
        from relayd.intake.acks import acknowledge

        return acknowledge(txn, id, name, getuser(), when, note)

    done = change(
        config_path, dry_run, lambda engine: engine.post("bulletins", id, "ack", body=body), record
    )
    if as_json:
        print_json(done)
        return
    party = ", ".join(filter(None, (done["country"], done["institution"]))) or name
    addresses = ", ".join(done["addresses"])
    click.echo(
        for_terminal(f"{done['id']}: acknowledged by {party} at {done['ts2']} ({addresses}).")
    )
