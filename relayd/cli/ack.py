"""`relayd ack`: records by hand that a recipient has confirmed, or did not answer."""

import os
import shlex
from contextlib import suppress

import click

from relayd import clock
from relayd.cli.common import (
    ask_first,
    for_terminal,
    json_option,
    needs_asking,
    print_json,
    yes_option,
)
from relayd.cli.connect import Link, pass_link
from relayd.cli.send import parse_time
from relayd.cli.views import headline
from relayd.errors import InputError, NotFoundError
from relayd.printable import some_of
from relayd.replies import AckReply

MOST_NAMED = 20


@click.command("ack")
@click.argument("id")
@click.argument("who", nargs=-1, required=True, metavar="WHO")
@click.option("--at", metavar="TIME", help="When you rang, in UTC. Default: now.")
@click.option("--note", default="", metavar="TEXT", help="Who confirmed it, or how it went.")
@click.option("--no-answer", is_flag=True, help="Record a call that nobody took. It sets no TS2.")
@click.option("--undo", is_flag=True, help="Take back what was recorded by hand for WHO.")
@yes_option
@json_option
@pass_link
def command(
    link: Link,
    id: str,
    who: tuple[str, ...],
    at: str | None,
    note: str,
    no_answer: bool,
    undo: bool,
    yes: bool,
    as_json: bool,
) -> None:
    """Record that a recipient has confirmed a bulletin, which sets TS2.

    WHO is a country in any spelling, an institution, an address or a telephone number. ID may
    be `last`.
    """
    if undo and at:
        raise InputError("--undo takes a record back now; leave out --at")
    name, when = for_terminal(" ".join(who)), parse_time(at, "--at") if at else None
    body = {"who": name, "at": clock.iso(when), "note": for_terminal(note), "undo": undo}
    body["no_answer"] = no_answer
    if not (undo or no_answer) and needs_asking(yes, link.dry_run):
        with suppress(NotFoundError):  # the next request says so, unless its daemon is older
            seen: AckReply = link.post("bulletins", id, "ack", "preview", body=body)
            id = seen.get("named", seen["id"])
            if (covered := seen["institutions"])[1:]:
                lines = [headline("acknowledge", seen["mode"], seen["earthquake"])]
                lines += [f"  {each}" for each in covered]
                ask_first("Has each of these confirmed?", lines, (), "recorded")
    key, repeatable = os.urandom(12).hex(), not (undo or no_answer)
    done = link.post("bulletins", id, "ack", body=body, key=key, repeatable=repeatable)
    print_json(done) if as_json else _show(done, name, link.dry_run)


def _show(done: AckReply, name: str, dry_run: bool) -> None:
    party = ", ".join(filter(None, (done["country"], done["institution"]))) or name
    at, is_call = done.get("at", done["ts2"]), bool(done.get("call"))
    said = f"no answer from {party} at {at}" if is_call else f"acknowledged by {party} at {at}"
    if done.get("undone"):
        what = "unanswered call to" if is_call else "acknowledgement by"
        said = f"the {what} {party} at {at} is taken back"
    addresses = f" ({some_of(done['addresses'], MOST_NAMED)})" if done["addresses"] else ""
    click.echo(for_terminal(f"{done['id']}: {said}{addresses}."))
    if "by" not in done:  # a daemon of an earlier release
        return
    lines = [f"It covers: {', '.join(done['institutions'])}."] if done["institutions"][1:] else []
    if (named := done.get("named", done["id"])) != done["id"] and not done["undone"]:
        lines.append(f"{named} did not go to them, so this is for the last message that did.")
        lines.append("If their level has risen or ended since, they stay in `relayd calls`.")
    action = "undo" if done["undone"] else "no answer" if is_call else "acknowledgement"
    about = headline(action, done["mode"], done["earthquake"])
    noted = "it had been noted by" if done["undone"] else "noted by"
    lines.append(f"{about} | {noted} {done['by'] or 'an earlier release'}")
    if not done["undone"]:
        flags = "--no-answer --undo" if is_call else "--undo"
        undo = f"relayd ack {done['id']} {shlex.quote(name)} {flags}"
        lines.append(f"To take it back: {undo}{' --dry-run' if dry_run else ''}")
    elif done["ts2"]:
        lines.append(f"Another acknowledgement, of {done['ts2']}, still stands.")
    click.echo(for_terminal("\n".join(lines)))
