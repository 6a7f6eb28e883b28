"""`relayd roster`: comparing lists, the history, suspensions, and the corrections that wait."""

import base64
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

from relayd.cli import views
from relayd.cli.check import show_diff
from relayd.cli.common import (
    ask_first,
    json_option,
    needs_asking,
    options,
    print_json,
    warn,
    yes_option,
)
from relayd.cli.connect import Link, pass_link
from relayd.errors import InputError
from relayd.files import write_file
from relayd.printable import who

MOST_SUSPENDED = 20  # in `status`
PAGE = 200

_COLOURS = {"dropped": "red", "changed": "yellow", "added": "green"}
_why_option = click.option("--why", default="", metavar="TEXT", help="The reason, for the record.")
_address_options = options(
    click.argument("address", nargs=-1, required=True, metavar="ADDRESS"),
    click.option("--channel", metavar="NAME", help="Which one, if a number is in several columns."),
    _why_option,
)


@click.group("roster")
def roster() -> None:
    """Compare recipient lists, show the roster's history, and suspend an address."""


roster.add_command(show_diff)


@roster.command("history")
@json_option
@pass_link
def history(link: Link, as_json: bool) -> None:
    """Show each version that was in use: when, who loaded it, and what changed."""
    from relayd.roster.review import Entry
    from relayd.status.roster import HOW

    versions: list[Any] = []
    page = {"more": True}
    while page["more"]:
        before = str(versions[-1]["version"]) if versions else ""
        page = found = link.get_anyhow("roster", "history", limit=str(PAGE), before=before)
        versions += found["versions"]
    if as_json:
        print_json({"versions": versions})
        return
    for each in versions:
        hosts = f" on {', '.join(each['in_use_on'])}" if each["in_use_on"] else ""
        in_use = f", in use{hosts}" if each["in_use"] else ""
        views.say(f"Version {each['version']}{in_use}: {each['summary']}", "bold")
        by = f" by {each['by']}" if each["by"] else ""
        host = f" on {each['host']}" if each["host"] else ""
        views.say(f"  Loaded{by}{host} on {_when(each['at'])}, {HOW[each['how']]}")
        views.say(f"  {each['file']}, addresses: {each['addresses']}")
        for kind, colour in _COLOURS.items():
            for entry in each[kind]:
                views.say(f"  {kind:8}{Entry(**entry)}", colour)
        if each["left_out"]:
            views.say(f"  and {each['left_out']} more; export both, and use `relayd roster diff`")
        views.say()
    views.say(
        "To write one out: relayd roster export VERSION FILE"
        if versions
        else "No version is on record. One is kept when the daemon starts, or a command sends."
    )


@roster.command("export")
@click.argument("version")
@click.argument("file", type=click.Path(path_type=Path))
@pass_link
def export(link: Link, version: str, file: Path) -> None:
    """Write out a version exactly as it was loaded. FILE must be new."""
    found = link.post("roster", "history", _named(version, "VERSION"), "export")
    write_file(file, base64.b64decode(found["base64"]), overwrite=False)
    views.say(f"Wrote version {found['version']} of {found['file']} to {file}.")


@roster.command("suspend")
@_address_options
@yes_option
@json_option
@pass_link
def suspend(
    link: Link, address: tuple[str, ...], channel: str | None, why: str, yes: bool, as_json: bool
) -> None:
    """Send nothing to an address until it is restored. The roster's file stays as it is."""
    if not why.strip():
        raise InputError('--why: give the reason for the record, as in --why "the mailbox is gone"')
    body = {"address": " ".join(address), "channel": channel, "why": why}
    seen = link.post("roster", "suspend", "preview", body=body)
    if seen["warnings"] and needs_asking(yes, False):
        ask_first("Suspend it all the same?", [_address(seen)], seen["warnings"], "suspended")
    elif seen["warnings"] and not yes:
        raise InputError(f"{seen['warnings'][0]}. Nothing was suspended; add --yes if you mean it")
    elif seen["warnings"]:
        warn(seen["warnings"][0])
    body |= {"address": seen["address"], "channel": seen["channel"]}
    meant = {"last_address": bool(seen["last_address_of"])}
    done = link.post("roster", "suspend", body=body | meant, repeatable=False)
    if as_json:
        print_json(done)
        return
    stopped = f" Waiting deliveries stopped: {done['stopped']}." if done["stopped"] else ""
    views.say(f"Suspended: {_address(done)}.{stopped}")
    flags = f" --channel {done['channel']}" if channel else ""
    flags += " --dry-run" if link.dry_run else ""
    views.say(f"To take it back: relayd roster restore {shlex.quote(done['address'])}{flags}")


@roster.command("restore")
@_address_options
@json_option
@pass_link
def restore(
    link: Link, address: tuple[str, ...], channel: str | None, why: str, as_json: bool
) -> None:
    """Send to a suspended address again."""
    body = {"address": " ".join(address), "channel": channel, "why": why}
    done = link.post("roster", "restore", body=body, repeatable=False)
    if as_json:
        print_json(done)
        return
    views.say(f"Restored: {_address(done)}.")
    views.say("It gets the next message. To send it one that it missed: relayd retry ID")


@roster.command("corrections")
@click.option("--done", metavar="ID", help="You have put this one into the roster's file.")
@click.option("--reject", metavar="ID", help="You will not make this one.")
@click.option("--undo", metavar="ID", help="Let this one wait again.")
@_why_option
@json_option
@pass_link
def corrections(
    link: Link, done: str | None, reject: str | None, undo: str | None, why: str, as_json: bool
) -> None:
    """List the corrections that institutions have sent for their entry, or decide on one."""
    given = {"done": done, "rejected": reject, "waiting": undo}
    if (asked := [(state, id) for state, id in given.items() if id is not None])[1:]:
        raise InputError("give only one of --done, --reject and --undo")
    for state, id in asked:
        body = {"state": state, "why": why}
        one = link.post("roster", "corrections", _named(id, "ID"), body=body, repeatable=False)
        print_json(one) if as_json else _show_correction(one)
        return
    found = link.get_anyhow("roster", "corrections", limit=str(PAGE))
    if as_json:
        print_json(found)
        return
    for each in (*found["decided"][:5][::-1], *found["corrections"][::-1]):
        _show_correction(each)
        views.say()
    if not found["waiting"]:
        views.say("No correction waits.")
        return
    views.say(f"Waiting: {found['waiting']}. Whoever had the link may have typed these.", "bold")
    views.say("Check one, edit the roster and reload. Then: relayd roster corrections --done ID")


def for_status(link: Link) -> dict[str, Any]:
    """Return what `status` tells of the roster."""
    waiting = link.get_anyhow("roster", "corrections", limit="1")["waiting"]
    return {**link.get_anyhow("roster", "suspensions"), "corrections_waiting": waiting}


def show_in_status(found: Mapping[str, Any]) -> None:
    for each in (suspended := found.get("suspended", ()))[:MOST_SUSPENDED]:
        about = f"by {each['by']} on {_when(each['at'])}: {each['why']}"
        views.say(f"suspended: {_address(each)}, {about}", "yellow")
    if more := len(suspended[MOST_SUSPENDED:]):
        views.say(f"suspended: {more} more, which --json lists", "yellow")
    if count := found.get("corrections_waiting"):
        wait = "1 correction waits" if count == 1 else f"{count} corrections wait"
        views.say(
            f"roster: {wait} for the administrator; see `relayd roster corrections`", "yellow"
        )


def _show_correction(each: Mapping[str, Any]) -> None:
    from relayd.status.roster import SHORT_ID

    name, by = who(each["country"], each["institution"]), f", by {each['by']}" if each["by"] else ""
    views.say(f"{each['id'][:SHORT_ID]}  {each['state']}  {name}, {_when(each['at'])}{by}", "bold")
    for change in each["changes"]:
        views.say(f'  {change["field"]}: was "{change["was"]}", now "{change["now"]}"')
    if each["note"]:
        views.say(f'  Their note: "{each["note"]}"')
    if each["decided_at"]:
        why = f": {each['why']}" if each["why"] else ""
        views.say(f"  Marked by {each['decided_by']} on {_when(each['decided_at'])}{why}")


def _named(id: str, what: str) -> str:
    if not (id.isascii() and id.isalnum()):
        raise InputError(f"{what}: give it as the list shows it")
    return id


def _address(found: Mapping[str, Any]) -> str:
    owner = f" of {found['owner']}" if found["owner"] else ""
    return f"{found['channel']} {found['address']}{owner}"


def _when(iso: str) -> str:
    return f"{iso[:10]} {iso[11:16]} UTC"
