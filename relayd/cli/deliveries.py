"""`relayd retry`, `cancel` and `ack`: the commands that act on a bulletin's deliveries."""

import shlex
import sys
from contextlib import suppress

import click

from relayd import clock
from relayd.cli.common import (
    ask_first,
    for_terminal,
    json_option,
    needs_asking,
    print_json,
    warn,
    yes_option,
)
from relayd.cli.connect import Link, pass_link
from relayd.cli.send import parse_time
from relayd.cli.views import follow, headline
from relayd.errors import InputError, NotFoundError
from relayd.printable import some_of
from relayd.replies import AckReply, all_channels

MOST_NAMED = 20


@click.command("retry")
@click.argument("id")
@json_option
@click.option("--no-wait", is_flag=True, help="Return once the daemon has queued them.")
@yes_option
@pass_link
def retry(link: Link, id: str, as_json: bool, no_wait: bool, yes: bool) -> None:
    """Queue a bulletin's failed and expired deliveries again, and wait for the result."""
    seen, body = link.get("bulletins", id), {}
    id, warnings = seen["id"], seen.get("retry_warnings", ())
    if warnings and needs_asking(yes, link.dry_run) and not seen["withdrawn_by"]:
        lines = headline("retry", seen["mode"], seen["earthquake"]), seen["title"], seen["outdated"]
        ask_first("Send this old message again?", lines, warnings)
        body, warnings = {"based_on": seen["revision"]}, ()
    link.keep_an_engine()
    queued = link.post("bulletins", id, "retry", body=body)["queued"]
    for warning in warnings if queued else ():
        warn(warning)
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
    about = headline("cancel", bulletin["mode"], bulletin.get("earthquake"))
    click.echo(for_terminal(about), err=True)
    first = bulletin.get("resends") or id
    for each in link.get("bulletins")["bulletins"]:
        waiting = all_channels(each["counts"]).get("queued")
        if waiting and first in (each["id"], each.get("resends")):
            warn(
                f"another sending of this message still has {waiting} waiting; "
                f"to stop it too: relayd cancel {each['id']}"
            )


@click.command("ack")
@click.argument("id")
@click.argument("who", nargs=-1, required=True, metavar="WHO")
@click.option("--at", metavar="TIME", help="When they confirmed it, in UTC. Default: now.")
@click.option("--note", default="", metavar="TEXT", help="Who confirmed it, and how.")
@click.option("--undo", is_flag=True, help="Take back what was recorded by hand for WHO.")
@yes_option
@json_option
@pass_link
def ack(
    link: Link,
    id: str,
    who: tuple[str, ...],
    at: str | None,
    note: str,
    undo: bool,
    yes: bool,
    as_json: bool,
) -> None:
    """Record that a recipient has confirmed a bulletin, which sets TS2.

    WHO is a country in any spelling, an institution or an address. ID may be `last`.
    """
    if undo and at:
        raise InputError("--undo takes an acknowledgement back now; leave out --at")
    name, when = for_terminal(" ".join(who)), parse_time(at, "--at") if at else None
    body = {"who": name, "at": clock.iso(when), "note": for_terminal(note), "undo": undo}
    if not undo and needs_asking(yes, link.dry_run):
        with suppress(NotFoundError):  # the next request says so, unless its daemon is older
            seen: AckReply = link.post("bulletins", id, "ack", "preview", body=body)
            id = seen["id"]
            if (covered := seen["institutions"])[1:]:
                lines = [headline("acknowledge", seen["mode"], seen["earthquake"])]
                lines += [f"  {each}" for each in covered]
                ask_first("Has each of these confirmed?", lines, (), "recorded")
    done = link.post("bulletins", id, "ack", body=body, repeatable=not undo)
    print_json(done) if as_json else _show_ack(done, name, link.dry_run)


def _show_ack(done: AckReply, name: str, dry_run: bool) -> None:
    party = ", ".join(filter(None, (done["country"], done["institution"]))) or name
    at, addresses = done.get("at", done["ts2"]), some_of(done["addresses"], MOST_NAMED)
    said = f"acknowledged by {party} at {at} ({addresses})"
    if done.get("undone"):
        said = f"the acknowledgement by {party} at {at} is taken back ({addresses})"
    click.echo(for_terminal(f"{done['id']}: {said}."))
    if "by" not in done:  # a daemon of an earlier release
        return
    lines = [f"It covers: {', '.join(done['institutions'])}."] if done["institutions"][1:] else []
    about = headline(
        "undo" if done["undone"] else "acknowledgement", done["mode"], done["earthquake"]
    )
    lines.append(f"{about} | noted by {done['by'] or 'an earlier release'}")
    if not done["undone"]:
        undo = f"relayd ack {done['id']} {shlex.quote(name)} --undo"
        lines.append(f"To take it back: {undo}{' --dry-run' if dry_run else ''}")
    elif done["ts2"]:
        lines.append(f"Another acknowledgement, of {done['ts2']}, still stands.")
    click.echo(for_terminal("\n".join(lines)))
