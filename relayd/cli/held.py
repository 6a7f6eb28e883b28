"""`relayd held`: what came in to be relayed and waits for a person."""

import sys
from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext
from getpass import getuser
from pathlib import Path
from typing import TYPE_CHECKING, Final, TypeVar, cast

import click

from relayd.cli import views
from relayd.cli.change import change
from relayd.cli.client import Client, LostDaemonError, NoDaemonError
from relayd.cli.common import (
    config_option,
    dry_daemon_option,
    for_terminal,
    json_option,
    needs_asking,
    print_json,
    usable_config,
    warn,
)
from relayd.cli.connect import connect
from relayd.cli.follow import follow
from relayd.cli.status import read_bulletin
from relayd.errors import InputError
from relayd.replies import ArrivalReply, ArrivalSummary

if TYPE_CHECKING:
    from relayd.dispatch.transaction import QueueTransaction

F = TypeVar("F", bound=Callable[..., None])


class _ListByDefault(click.Group):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if not args or (args[0].startswith("-") and args[0] not in ctx.help_option_names):
            named = next((arg for arg in args if arg in self.commands), None)
            args = [named or "list", *(arg for arg in args if arg is not named)]
        return super().parse_args(ctx, args)


def _options(function: F) -> F:
    return config_option(json_option(dry_daemon_option(function)))


@click.group("held", cls=_ListByDefault)
def command() -> None:
    """List, read, release or discard what the relay holds for a person."""


@command.command("list")
@click.option("--all", "every", is_flag=True, help="Every recent arrival, whatever became of it.")
@_options
def list_held(every: bool, config_path: Path | None, as_json: bool, dry_run: bool) -> None:
    """List what is held. This is the default."""
    key = "arrivals" if every else "held"
    found = _list(Client.of(config_path, dry_run), key)
    if as_json:
        print_json({key: found})
        return
    if not found:
        views.say("Nothing has arrived." if every else "Nothing is held.")
    columns = ("id", "at", "source", "sender", *(["state"] if every else []), "title", "reason")
    rows = [{**each, "at": each["at"][:19].replace("T", " ")} for each in found]
    headings = ["Arrived (UTC)" if name == "at" else name.capitalize() for name in columns]
    views.table(headings, ([row[name] for name in columns] for row in rows))


@command.command()
@click.argument("id")
@click.option("--mail", is_flag=True, help="The whole mail that it came in; save it as NAME.eml.")
@click.option("--pdf", type=Path, metavar="FILE", help="Write a held fax's pages as a PDF.")
@_options
def show(
    id: str, mail: bool, pdf: Path | None, config_path: Path | None, as_json: bool, dry_run: bool
) -> None:
    """Show an arrival's text, why it is held, and who would get it."""
    if mail and as_json:
        raise InputError("--mail gives the mail as it came; leave out --json")
    if mail:
        _print_mail(Client.of(config_path, dry_run), id)
        return
    if pdf:
        _write_pages(Client.of(config_path, dry_run), id, pdf)
    arrival = _describe(config_path, dry_run, id)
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
    if arrival["state"] == "held":
        views.say(f"On release: {arrival['obstacle'] or _reach(arrival)}", "bold")
        keys: Final = ("channel", "country", "institution", "address")
        rows = ([each[key] for key in keys] for each in arrival["recipients"])
        views.table(map(str.capitalize, keys), rows)


@command.command()
@click.argument("id")
@click.option("--group", "groups", multiple=True, metavar="NAME", help="In place of the rules.")
@click.option("--channel", "channels", multiple=True, metavar="NAME", help="In place of the rules.")
@click.option("--yes", is_flag=True, help="Do not ask.")
@click.option("--no-wait", is_flag=True, help="Return once the daemon has accepted it.")
@_options
def release(
    id: str,
    groups: tuple[str, ...],
    channels: tuple[str, ...],
    yes: bool,
    no_wait: bool,
    config_path: Path | None,
    as_json: bool,
    dry_run: bool,
) -> None:
    """Send it by the rules, to those who do not have it yet, and wait for the result."""
    arrival = _describe(config_path, dry_run, id)
    if arrival["obstacle"] and not (groups or channels):
        raise InputError(arrival["obstacle"])
    if needs_asking(yes, dry_run):
        _confirm(arrival, ", ".join((*groups, *channels)))
    daemon = Client.of(config_path, dry_run)
    with nullcontext(daemon) if dry_run else connect(config_path) as client:
        reply = client.post("held", id, "release", body={"groups": groups, "channels": channels})
        did = "had gone out as {}; nothing new is sent" if reply["repeat"] else "is released as {}"
        click.echo(f"{id} {did.format(reply['bulletin'])}.", err=True)
        if no_wait and client.lasting:
            if as_json:
                print_json(read_bulletin(client, reply["bulletin"]))
            return
        status = follow(client, reply["bulletin"], as_json)
    sys.exit(status)


@command.command()
@click.argument("ids", nargs=-1, metavar="[ID]...")
@click.option("--all", "every", is_flag=True, help="Everything that `relayd held` lists.")
@_options
def discard(
    ids: tuple[str, ...], every: bool, config_path: Path | None, as_json: bool, dry_run: bool
) -> None:
    """Never send these. They stay on the record."""
    if every == bool(ids):
        raise InputError("give the ids to discard, or --all; `relayd held` lists them")
    client = Client.of(config_path, dry_run)
    ids = ids or tuple(each["id"] for each in _list(client, "held"))

    def ask(engine: Client) -> list[ArrivalSummary]:
        for id in ids if len(ids) > 1 and not every else ():
            engine.get("held", id)  # a mistyped id stops all, as it does without a daemon
        return [engine.post("held", id, "discard") for id in ids]

    def work(txn: "QueueTransaction") -> list[ArrivalSummary]:
        from relayd.intake.relay import held

        return [held.discard(txn.journal, id, getuser()).summary() for id in ids]

    done = change(config_path, dry_run, ask, work)
    if as_json:
        print_json({"arrivals": done})
    else:
        click.echo(f"Discarded: {sum(each['state'] == 'discarded' for each in done)}.")


def _list(client: Client, key: str) -> list[ArrivalSummary]:
    try:
        return list(client.get(key)[key])
    except (NoDaemonError, LostDaemonError):
        from relayd.journal import arrivals

        with client.read_journal() as tx:
            found = arrivals.held(tx) if key == "held" else arrivals.recent(tx)
        return [each.summary() for each in found]


def _describe(config_path: Path | None, dry_run: bool, id: str) -> ArrivalReply:
    client = Client.of(config_path, dry_run)
    try:
        return cast(ArrivalReply, client.get("held", id))
    except (NoDaemonError, LostDaemonError):
        from relayd import clock
        from relayd.daemon.degraded import build
        from relayd.daemon.setup import Offline
        from relayd.intake.relay import held
        from relayd.journal import store

        usable = usable_config(config_path)
        setup = build(usable, usable.config, Offline(), dry_run)
        with store.reading(client.state_dir) as tx:
            return held.describe(tx, setup, id, clock.now())


def _print_mail(client: Client, id: str) -> None:
    from relayd.journal import arrivals, store

    with store.reading(client.state_dir) as tx:
        raw = arrivals.mail_of(tx, id)
    if sys.stdout.isatty():
        click.echo(for_terminal(raw.decode(errors="replace").replace("\r\n", "\n")))
    else:
        click.echo(raw, nl=False)


def _write_pages(client: Client, id: str, path: Path) -> None:
    from relayd.intake.relay import held
    from relayd.journal import store

    with store.reading(client.state_dir) as tx:
        pages = held.pages_of(tx, id)
    try:
        path.write_bytes(pages)
    except OSError as error:
        raise InputError(f"cannot write {path} ({error.strerror}); name another file") from None


def _reach(arrival: ArrivalReply) -> str:
    counts = Counter(each["channel"] for each in arrival["recipients"])
    reach = ", ".join(f"{count} by {channel}" for channel, count in counts.items())
    return f"to {reach}" if reach else "to nobody, since all whom it concerns have been sent it"


def _confirm(arrival: ArrivalReply, chosen: str) -> None:
    reach = f"to {chosen}" if chosen else _reach(arrival)
    kind = (arrival["mode"] or arrival["kind"]).upper()
    lines = f"{kind}: {arrival['title']}\n  from {arrival['sender']}"
    click.secho(for_terminal(f"{lines}\n  {reach}"), err=True, bold=True)
    warn(f"held because {arrival['reason']}")
    if not click.confirm("Release it now?", err=True):
        raise InputError("not confirmed; nothing was sent")
