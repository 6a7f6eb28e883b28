"""`relayd retry`, `cancel` and `ack`: the commands that act on a bulletin's deliveries."""

import sys

import click

from relayd import clock
from relayd.cli.common import for_terminal, json_option, print_json, warn
from relayd.cli.connect import Link, pass_link
from relayd.cli.send import parse_time
from relayd.cli.views import follow


@click.command("retry")
@click.argument("id")
@json_option
@click.option("--no-wait", is_flag=True, help="Return once the daemon has queued them.")
@pass_link
def retry(link: Link, id: str, as_json: bool, no_wait: bool) -> None:
    """Queue a bulletin's failed and expired deliveries again, and wait for the result."""
    id = link.get("bulletins", id)["id"]
    link.keep_an_engine()
    queued = link.post("bulletins", id, "retry")["queued"]
    click.echo(f"Deliveries of {id} queued again: {queued}.", err=True)
    if no_wait and link.lasting:
        if as_json:
            print_json(link.get("bulletins", id))
        return
    status = follow(link, id, as_json)
    deliveries = link.get("bulletins", id)["deliveries"]
    if not queued and any(each["state"] == "failed" for each in deliveries):
        warn(
            "what failed had no usable address, so a retry cannot help. Mend the roster or the "
            "config, and send the text with --again; --channel and --group limit who gets it"
        )
    sys.exit(status)


@click.command("cancel")
@click.argument("id")
@json_option
@pass_link
def cancel(link: Link, id: str, as_json: bool) -> None:
    """Stop what has not gone out. Calls in progress finish, and nobody is told."""
    id = link.get("bulletins", id)["id"]  # `last` must not come to mean another meanwhile
    cancelled = link.post("bulletins", id, "cancel")["cancelled"]
    bulletin = link.get("bulletins", id)
    if as_json:
        print_json(bulletin)
        return
    states = [delivery["state"] for delivery in bulletin["deliveries"]]
    click.echo(
        f"{bulletin['id']}: {cancelled} cancelled, {states.count('sending')} still in progress, "
        f"{states.count('delivered')} already delivered."
    )
    click.echo(for_terminal(f"That is {bulletin['title']}, with TS0 {bulletin['ts0']}."), err=True)


@click.command("ack")
@click.argument("id")
@click.argument("who", nargs=-1, required=True, metavar="WHO")
@click.option("--at", metavar="TIME", help="When they confirmed it, in UTC. Default: now.")
@click.option("--note", default="", metavar="TEXT", help="Who confirmed it, and how.")
@json_option
@pass_link
def ack(
    link: Link, id: str, who: tuple[str, ...], at: str | None, note: str, as_json: bool
) -> None:
    """Record that a recipient has confirmed a bulletin, which sets TS2.

    WHO is a country in any spelling, an institution or an address. ID may be `last`.
    """
    name, when = for_terminal(" ".join(who)), parse_time(at, "--at") if at else None
    body = {"who": name, "at": clock.iso(when), "note": for_terminal(note)}
    done = link.post("bulletins", id, "ack", body=body)
    if as_json:
        print_json(done)
        return
    party = ", ".join(filter(None, (done["country"], done["institution"]))) or name
    addresses = ", ".join(done["addresses"])
    click.echo(
        for_terminal(f"{done['id']}: acknowledged by {party} at {done['ts2']} ({addresses}).")
    )
