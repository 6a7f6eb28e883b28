"""`relayd retry` and `cancel`: the commands that act on a bulletin's deliveries."""

import sys

import click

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
from relayd.cli.views import follow, headline
from relayd.replies import all_channels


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
