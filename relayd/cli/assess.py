"""`relayd assess`: records what a message really says, and offers to send what that adds."""

import sys
from collections.abc import Sequence
from typing import Any

import click

from relayd.cli import views
from relayd.cli.common import (
    ask_first,
    for_terminal,
    json_option,
    level_option,
    needs_asking,
    print_json,
    yes_option,
)
from relayd.cli.connect import Link, pass_link
from relayd.cli.send import conclude
from relayd.errors import InputError
from relayd.printable import some_of, who
from relayd.replies import AssessReply, Recipient

MOST_NAMED = 20


@click.command("assess")
@click.argument("id")
@level_option()
@click.option("--event", metavar="ID", help="It belongs to this event, or this bulletin's.")
@click.option("--new-event", is_flag=True, help="It is about another earthquake than its event.")
@click.option("--undo", is_flag=True, help="Take back its last assessment.")
@click.option("--note", default="", metavar="TEXT", help="Why, for the record.")
@click.option("--based-on", metavar="REVISION", help="Refuse it if the event has moved on.")
@click.option("--send", is_flag=True, help="Send it to those whom the assessment adds.")
@click.option("--publish", is_flag=True, help="Publish the corrected CAP.")
@click.option("--no-wait", is_flag=True, help="Return once the daemon has what is to be sent.")
@yes_option
@json_option
@pass_link
def command(
    link: Link,
    id: str,
    send: bool,
    publish: bool,
    no_wait: bool,
    yes: bool,
    as_json: bool,
    **said: Any,
) -> None:
    """Record what a message really says, where relayd has misread it.

    It sends nothing unless you say so. With only an ID, it shows relayd's reading.
    """
    if "" in (said["event"], said["based_on"]):
        raise InputError("--event or --based-on is empty; `relayd event` shows both")
    if said["undo"] + said["new_event"] + bool(said["event"]) > 1 or (
        said["undo"] and said["levels"]
    ):
        raise InputError("give only one of --event, --new-event and --undo; --undo takes no level")
    asks, said["note"] = needs_asking(yes, link.dry_run), for_terminal(said["note"])
    seen: AssessReply = link.post("bulletins", id, "assess", "preview", body=said)
    id, lines = seen["id"], _lines(seen)
    if seen["assessment"]:
        if asks:
            ask_first("Record this?", lines, (), "recorded")
        body = said | {"based_on": seen["based_on"]}
        done = link.post("bulletins", id, "assess", body=body, repeatable=False)
        # Asked anew, since a command that only records has no roster to go by.
        id = done["id"]  # an undo may be of another version
        left = link.post("bulletins", id, "assess", "preview")
        seen = done | {key: left[key] for key in ("adds", "publish", "warnings") if key in left}
        lines = [*([] if asks else lines), "It is on the record."]
        lines += [] if said["undo"] else [f"To take it back: {_command(link, id, '--undo')}"]
        if stays := seen["left"]:
            mend = _command(link, stays, "--send --publish")
            lines.append(f"The event that it has left was told otherwise. To mend that: {mend}")
    click.echo(for_terminal("\n".join(lines)), err=as_json)
    chosen = {
        "adds": _offered(link, seen, seen["adds"], "--send", send, asks),
        "publish": _offered(link, seen, seen["publish"], "--publish", publish, asks),
    }
    if not any(chosen.values()):
        if as_json:
            print_json(seen)
        return
    link.keep_an_engine()
    body = chosen | {"based_on": seen["based_on"]}
    sent = link.post("bulletins", id, "assess", "send", body=body, repeatable=False)
    sys.exit(conclude(link, sent, as_json, no_wait))


def _lines(seen: AssessReply) -> list[str]:
    """Describe the message, and what is in effect with the assessment."""
    record = seen["assessment"]
    lines = [views.headline("assess", seen["mode"], seen["earthquake"])]
    lines.append(f"{seen['title']} ({seen['id']})")
    lines += [f"  assessment: {record['reading']}"] if record else []
    lines += [f"  goes to {seen['event']}: {', '.join(seen['moved'])}"] if seen["moved"] else []
    lines += [f"  {each}" for each in views.place_lines(seen["places"])]
    lines += [f"  change: {each}" for each in seen["changes"]]
    return lines + [f"  in the event that it leaves: {each}" for each in seen["changes_there"]]


def _offered(
    link: Link, seen: AssessReply, to: Sequence[Recipient], option: str, given: bool, asks: bool
) -> bool:
    """Say who lacks the officer's reading, and return whether they are to get it now."""
    if not to:
        if given:
            click.echo(f"{option}: there is nothing to send.", err=True)
        return False
    names = (f"{who(each['country'], each['institution']) or each['address']}" for each in to)
    listed = some_of([f"{n} by {e['channel']}" for n, e in zip(names, to, strict=True)], MOST_NAMED)
    if option == "--send":
        fact, question = f"This reading adds: {listed}.", "Send them the message now?"
        fact = "\n".join([fact, *seen.get("warnings", ())])  # an older daemon gives none
    else:
        fact, question = f"What is published differs: {listed}.", "Publish the corrected alert now?"
    click.secho(for_terminal(fact), err=True, bold=True)
    if click.confirm(f"[{seen['mode'].upper()}] {question}", err=True) if asks else given:
        return True
    click.echo(f"That was not sent. To send it: {_command(link, seen['id'], option)}", err=True)
    return False


def _command(link: Link, id: str, option: str) -> str:
    return f"relayd assess {id} {option}{' --dry-run' if link.dry_run else ''}"
