"""`relayd held`: what came in to be relayed and waits for a person."""

import sys
from collections import Counter
from datetime import datetime, timedelta
from pathlib import Path
from typing import Final

import click

from relayd import clock
from relayd.cli import views
from relayd.cli.common import (
    ask_first,
    for_terminal,
    json_option,
    level_option,
    needs_asking,
    print_json,
    warn,
)
from relayd.cli.connect import Link, pass_link
from relayd.cli.views import follow
from relayd.errors import InputError
from relayd.files import write_file
from relayd.replies import ArrivalReply, Dropped, Recipient

UNMARKED_LISTED = timedelta(days=1)


class _ListByDefault(click.Group):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if not args or (args[0].startswith("-") and args[0] not in ctx.help_option_names):
            named = next((arg for arg in args if arg in self.commands), None)
            args = [named or "list", *(arg for arg in args if arg is not named)]
        return super().parse_args(ctx, args)


@click.group("held", cls=_ListByDefault)
def command() -> None:
    """List, read, release or discard what the relay holds for a person."""


@command.command("list")
@click.option(
    "--all", "every", is_flag=True, help="Every recent arrival, and counts of what was dropped."
)
@json_option
@pass_link
def list_held(link: Link, every: bool, as_json: bool) -> None:
    """List what is held. This is the default."""
    key = "arrivals" if every else "held"
    reply = link.get(key)
    found, dropped = reply[key], reply.get("dropped", [])  # an older daemon counts none
    if as_json:
        print_json({key: found} | ({"dropped": dropped} if every else {}))
        return
    if not found:
        views.say("Nothing has arrived." if every else "Nothing is held.")
    columns = ("id", "at", "source", "sender", *(["state"] if every else []), "title", "reason")
    rows = [{**each, "at": each["at"][:19].replace("T", " ")} for each in found]
    headings = ["Arrived (UTC)" if name == "at" else name.capitalize() for name in columns]
    views.table(headings, ([row[name] for name in columns] for row in rows))
    if not every:
        _list_unmarked_faxes(link)
    elif dropped:
        _list_dropped(dropped)


def _list_dropped(dropped: list[Dropped]) -> None:
    views.say("\nDropped, and only counted:", "bold")
    views.table(
        ["Source", "Count", "Reason", "Last (UTC)", "Last one"],
        (
            [d["source"], str(d["count"]), d["why"], d["at"][:19].replace("T", " "), d["last"]]
            for d in dropped
        ),
    )


def _list_unmarked_faxes(link: Link) -> None:
    since = clock.now() - UNMARKED_LISTED
    for each in link.get("arrivals")["arrivals"]:
        is_unmarked = each["kind"] == "fax" and each["state"] == "relayed"
        if is_unmarked and (at := datetime.fromisoformat(each["at"])) > since:
            views.say(
                f"{each['title']} at {at:%H:%M} UTC was passed on without levels. "
                f"See `relayd held show {each['id']}`."
            )


@command.command()
@click.argument("id")
@click.option("--mail", is_flag=True, help="The whole mail that it came in; save it as NAME.eml.")
@click.option("--pdf", type=Path, metavar="FILE", help="Write a fax's pages as a PDF.")
@json_option
@pass_link
def show(link: Link, id: str, mail: bool, pdf: Path | None, as_json: bool) -> None:
    """Show an arrival's text, why it is held, and who would get it."""
    if mail and as_json:
        raise InputError("--mail gives the mail as it came; leave out --json")
    if mail:
        _print_mail(link, id)
        return
    if pdf:
        from relayd.relay import held

        write_file(pdf, link.read(lambda tx: held.pages_of(tx, id)))
    arrival: ArrivalReply = link.get("held", id)
    if as_json:
        print_json(arrival)
        return
    for key in ("id", "state", "reason", "at", "source", "sender", "heading", "mode", "bulletin"):
        if arrival[key]:
            views.say(f"{'Arrived' if key == 'at' else key.capitalize()}: {arrival[key]}")
    views.table(
        ("Hop from", "By", "At"), ((hop["from"], hop["by"], hop["at"]) for hop in arrival["hops"])
    )
    views.say(f"\n{arrival['text']}")
    if had := _in_brief(arrival.get("sent_to", [])):
        views.say(f"Sent already to: {had}")
    if arrival["kind"] == "fax" and arrival["state"] in ("held", "relayed"):
        views.say(f"To read it: relayd held show {id} --pdf FILE")
        views.say(f"To send it by the rules: relayd held release {id} --level PLACE=LEVEL")
    if arrival["state"] == "held":
        views.say(f"On release: {arrival['obstacle'] or _reach(arrival)}", "bold")
        keys: Final = ("channel", "country", "institution", "address")
        rows = ([each[key] for key in keys] for each in arrival["recipients"])
        views.table(map(str.capitalize, keys), rows)


@command.command()
@click.argument("id")
@click.option("--group", "groups", multiple=True, metavar="NAME", help="In place of the rules.")
@click.option("--channel", "channels", multiple=True, metavar="NAME", help="In place of the rules.")
@level_option("What the text or the fax says of a place, or of `all`.")
@click.option(
    "--wave",
    "waves",
    multiple=True,
    metavar="PLACE=TIME",
    help="Of a fax: when the first wave arrives there, in UTC. Repeatable.",
)
@click.option(
    "--mode",
    type=click.Choice(["real", "exercise", "test"], case_sensitive=False),
    help="Of a fax: what it is. By default real.",
)
@click.option("--event", metavar="ID", help="Of a fax: its event. By default a new one.")
@click.option("--based-on", metavar="REVISION", help="Refuse it if the event has moved on.")
@click.option("--yes", is_flag=True, help="Do not ask.")
@click.option("--no-wait", is_flag=True, help="Return once the daemon has accepted it.")
@json_option
@pass_link
def release(
    link: Link,
    id: str,
    groups: tuple[str, ...],
    channels: tuple[str, ...],
    levels: dict[str, str],
    waves: tuple[str, ...],
    mode: str | None,
    event: str | None,
    based_on: str | None,
    yes: bool,
    no_wait: bool,
    as_json: bool,
) -> None:
    """Send it by the rules, to those who do not have it yet, and wait for the result.

    A fax goes by the rules once you give its levels, even if it was passed on without them.
    """
    body: dict[str, object] = {"groups": groups, "channels": channels, "levels": levels}
    more = {"waves": _waves(waves), "mode": mode, "event": event, "based_on": based_on}
    body |= {key: value for key, value in more.items() if value}
    is_previewed = levels or any(more.values())
    arrival: ArrivalReply = (
        link.post("held", id, "preview", body=body) if is_previewed else link.get("held", id)
    )
    if arrival["obstacle"] and (is_previewed or not (groups or channels)):
        raise InputError(arrival["obstacle"])
    if its := arrival.get("event"):
        body |= {"event": its["id"]} if event else {}  # `last` may soon mean another
    if needs_asking(yes, link.dry_run):
        _confirm(arrival, "" if is_previewed else ", ".join((*groups, *channels)))
        body.setdefault("based_on", its["revision"] if its else None)
    else:
        for warning in arrival.get("warnings", ()):
            warn(warning)
    link.keep_an_engine()
    reply = link.post("held", id, "release", body=body)
    did = "had gone out as {}; nothing new is sent" if reply["repeat"] else "is released as {}"
    click.echo(f"{id} {did.format(reply['bulletin'])}.", err=True)
    if no_wait and link.lasting:
        if as_json:
            print_json(link.get("bulletins", reply["bulletin"]))
        return
    sys.exit(follow(link, reply["bulletin"], as_json))


@command.command()
@click.argument("ids", nargs=-1, metavar="[ID]...")
@click.option("--all", "every", is_flag=True, help="Everything that `relayd held` lists.")
@json_option
@pass_link
def discard(link: Link, ids: tuple[str, ...], every: bool, as_json: bool) -> None:
    """Send these to nobody else. They stay on the record."""
    if every == bool(ids):
        raise InputError("give the ids to discard, or --all; `relayd held` lists them")
    for id in ids if len(ids) > 1 else ():
        link.get("held", id)  # a mistyped id stops them all
    ids = ids or tuple(each["id"] for each in link.get("held")["held"])
    done = [link.post("held", id, "discard") for id in ids]
    if as_json:
        print_json({"arrivals": done})
    else:
        click.echo(f"Discarded: {sum(each['state'] == 'discarded' for each in done)}.")
        for each in done:
            if had := _in_brief(each.get("sent_to", [])):
                views.say(f"{each['id']} had been sent already to {had}. It is not taken back.")


def _waves(given: tuple[str, ...]) -> dict[str, str]:
    found: dict[str, str] = {}
    for typed in given:
        place, _, time = (part.strip() for part in typed.rpartition("="))
        if not (place and time) or found.setdefault(place, time) != time:
            raise InputError("--wave: give each place one time in UTC, like Rhodes=14:50")
    return found


def _in_brief(addresses: list[Recipient]) -> str:
    from relayd.relay.held import in_brief

    return in_brief(addresses)


def _print_mail(link: Link, id: str) -> None:
    from relayd.journal import arrivals

    raw = link.read(lambda tx: arrivals.mail_of(tx, id))
    if sys.stdout.isatty():
        click.echo(for_terminal(raw.decode(errors="replace").replace("\r\n", "\n")))
    else:
        click.echo(raw, nl=False)


def _reach(arrival: ArrivalReply) -> str:
    counts = Counter(each["channel"] for each in arrival["recipients"])
    reach = ", ".join(f"{count} by {channel}" for channel, count in counts.items())
    return f"to {reach}" if reach else "to nobody, since all whom it concerns have been sent it"


def _confirm(arrival: ArrivalReply, chosen: str) -> None:
    reach = f"to {chosen}" if chosen else _reach(arrival)
    kind = (arrival["mode"] or arrival["kind"]).upper()
    event, action = arrival.get("event"), f"release {arrival.get('action') or ''}".strip()
    lines = [views.headline(action, kind, event["earthquake"] if event else None)]
    lines += [f"{kind}: {arrival['title']}", f"  from {arrival['sender']}", f"  {reach}"]
    if reading := arrival.get("reading"):
        lines += [f"  {_in_brief(arrival['recipients'])}", f"  your levels: {reading}"]
    if had := _in_brief(arrival.get("sent_to", [])):
        lines.append(f"  sent already to {had}")
    why = [f"held because {arrival['reason']}"] if arrival["state"] == "held" else []
    ask_first("Release it now?", lines, [*why, *arrival.get("warnings", ())])
