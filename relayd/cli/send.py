"""`relayd send` and `relayd test`: the commands that send a new message."""

import base64
import os
import re
import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext, redirect_stdout, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import click

from relayd import clock
from relayd.cli.common import (
    check_ids,
    event_options,
    for_terminal,
    needs_asking,
    print_json,
    ring_key,
    ring_option,
    sending_options,
    warn,
)
from relayd.cli.connect import Link, connect_to_send
from relayd.cli.products import product_keys, product_options
from relayd.config.locate import find_config, read_toml, resolve
from relayd.errors import InputError, MovedOnError, NotFoundError
from relayd.files import read_file, same_file
from relayd.replies import AcceptedReply

MAX_BYTES = 256 * 1024  # checked again by the parser, which is too heavy to import here
MAX_ATTACHED_BYTES = 10 * 1024 * 1024  # checked again by the engine


@click.command("send")
@click.argument("file")
@sending_options
@ring_option
@click.option("--ts0", metavar="TIME", help="When the need to send was known, in UTC.")
@event_options
@product_options
@click.option("--again", is_flag=True, help="Send even if the same text went out lately.")
def send(
    file: str,
    config_path: Path | None,
    dry_run: bool,
    out: Path | None,
    as_json: bool,
    no_wait: bool,
    ts0: str | None,
    yes: bool,
    ring: bool,
    product: str | None,
    attach: tuple[str, ...],
    **choices: Any,
) -> None:
    """Send a bulletin, and wait for the result. FILE may be - for standard input."""
    raw = read_file(file, MAX_BYTES)
    for each in (file, *attach):
        refuse_own_files(each, find_config(config_path))
    check_ids(choices)
    began = parse_time(ts0, "--ts0") if ts0 else clock.now()
    body = {"base64": base64.b64encode(raw).decode(), **choices, **ring_key(ring)}
    body |= product_keys(file, product, attach)
    with connect_to_send(config_path, dry_run, out) as link:
        try:
            accepted = submit(link, lambda: (body, ()), yes, began, is_stated=bool(ts0))
        except NotFoundError:
            if dry_run and not link.lasting:
                raise InputError(
                    "a dry run starts with an empty journal, so it has nothing to correct, "
                    "amend or withdraw; leave that option out to try the text"
                ) from None
            raise
        sys.exit(conclude(link, accepted, as_json, no_wait))


def submit(
    link: Link,
    write: Callable[[], tuple[dict[str, Any], Sequence[str]]],
    yes: bool,
    ts0: datetime,
    is_stated: bool = False,
    takes_revision: bool = True,
) -> AcceptedReply:
    """Have the request that `write` gives accepted. On a terminal, show it and its notes first.

    What a person confirms lands on what they saw. If the event moves on meanwhile, they are told
    how, and asked again. `takes_revision` is False for a command that has no `--based-on`.
    """
    asks, target = needs_asking(yes, link.dry_run), dict[str, Any]()
    key = os.urandom(12).hex()  # makes it safe to ask again when the answer is lost
    while True:
        body, notes = write()
        body, seen = body | target | {"ts0": ts0.isoformat()}, dict[str, Any]()
        try:
            # What is being withdrawn may still wait, and must not go out first.
            with link.ahead_of_the_queue() if body.get("retracts") else nullcontext():
                if asks:
                    target, seen = _confirmed(link, body, notes)
                if not is_stated:  # the clock may have been set back during the question
                    ts0 = min(ts0, clock.now())
                body |= target | seen | {"ts0": ts0.isoformat()}
                accepted: AcceptedReply = link.post("bulletins", body=body, key=key)
        except MovedOnError as error:
            what, _, cure = str(error).rpartition("\n")
            if not (seen or takes_revision):
                raise InputError(f"{what or cure}\nLook at the event, and draft again") from None
            if not seen:
                hint = f"{what}\n{cure}: --based-on {error.facts['revision']}" if what else cure
                raise InputError(hint) from None
            warn(what or cure)
            continue
        if not is_stated and accepted["ts0"] == clock.iso(ts0):
            for each in with_others(accepted):
                each["repeat"] &= each["ts0"] != accepted["ts0"]  # it is this command's own request
        return accepted


def with_others(accepted: AcceptedReply) -> list[AcceptedReply]:
    """List a message and the other products that were accepted with it."""
    return [accepted, *accepted.get("also", ())]  # a daemon of an earlier release gives no `also`


def _confirmed(
    link: Link, body: dict[str, Any], notes: Sequence[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Ask the person. Returns the ids in place of `last`, and the keys that say what was seen."""
    from relayd.cli.views import confirm

    preview = link.post("preview", body=body)
    confirm(preview, notes)
    event = preview["event"] or {}
    ids = dict.fromkeys(("correct", "amend", "retracts"), preview.get("original"))
    ids["event"] = event.get("id")
    target = {name: id for name, id in ids.items() if id and body.get(name)}
    other = event.get("fits_better") or {}
    return target, {"based_on": event.get("revision"), "not_event": other.get("id")}


def refuse_own_files(file: str, config: Path) -> None:
    """Refuse the config and the roster: they lie beside the bulletin, and hold secrets."""
    roster = config
    with suppress(InputError):  # the daemon, or the last good config, can still send
        roster = resolve(str(read_toml(config).get("recipients", "")).strip(), config.parent)
    for what, path in (("config", config), ("roster", roster)):
        if same_file(file, path):
            raise InputError(f"{file} is relayd's own {what}; name the bulletin's file")


def conclude(link: Link, accepted: AcceptedReply, as_json: bool, no_wait: bool) -> int:
    """Tell what was accepted, and follow it unless told not to. Returns the exit status."""
    together = with_others(accepted)
    for each in together:
        _tell_accepted(each)
    ids, status = [each["id"] for each in together], 0
    if not (no_wait and link.lasting):
        from relayd.cli.views import follow

        if no_wait:
            warn("no daemon is running to take it over, so this command sends it and waits")
        if not (as_json and ids[1:]):
            return max([follow(link, id, as_json) for id in ids])
        with redirect_stdout(sys.stderr):  # standard output gets one JSON value for all of them
            status = max([follow(link, id, False) for id in ids])
    if as_json:
        first, *others = (link.get("bulletins", id) for id in ids)
        print_json({**first, "also": others} if others else first)
    else:
        click.echo("\n".join(ids))
    return status


def _tell_accepted(accepted: AcceptedReply) -> None:
    for warning in accepted["warnings"]:
        warn(warning)
    id = accepted["id"]
    if accepted["repeat"]:
        warn(
            f"this text was already accepted as {id}, so nothing new is sent; --again sends it anew"
        )
    else:
        mark = ("DRY RUN " if accepted["dry_run"] else "") + accepted["mode"].upper()
        product = f" (product {name})" if (name := accepted.get("sent_as")) else ""
        click.echo(for_terminal(f"Accepted {id} [{mark}] {accepted['title']}{product}"), err=True)


def parse_time(text: str, option: str) -> datetime:
    """Read a date and time, or a time of day: the nearest one. Without a zone it is UTC."""
    now = clock.now()
    cleaned = text.strip().upper().removesuffix("UTC").strip()
    cleaned = re.sub(r"(?<![^ T])(?=\d:)", "0", cleaned)  # 9:05
    of_day = ":" in cleaned[:3] or len(cleaned.rstrip("Z")) in (4, 6)
    try:
        if re.fullmatch(r"\d{4}-?\d\d-?\d\d", cleaned):
            raise ValueError("a date alone would be read as midnight")
        moment = datetime.fromisoformat(f"{now:%Y-%m-%d}T{cleaned}" if of_day else cleaned)
        moment = moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        raise InputError(
            f"{option}: {text!r} is not a time; write it as 2026-03-10T14:30:05Z or 14:30:05"
        ) from None
    if of_day and moment > now + timedelta(hours=12):
        moment -= timedelta(days=1)
    return moment


@click.command("test")
@sending_options
@ring_option
@click.option("--announce", metavar="TIME", help="Instead, email that a test comes at TIME, UTC.")
@click.option("--attach", multiple=True, metavar="FILE", help="For --announce. Repeatable.")
@click.option(
    "--remind",
    is_flag=False,
    flag_value="last",
    metavar="[ID]",
    help="Instead, email those who have not answered this test, or the last one.",
)
def test(
    config_path: Path | None,
    dry_run: bool,
    out: Path | None,
    as_json: bool,
    no_wait: bool,
    groups: tuple[str, ...],
    yes: bool,
    **choices: Any,
) -> None:
    """Send a communication test, and wait for the result."""
    path, body = _test_request(**choices)
    body["groups"] = groups
    with connect_to_send(config_path, dry_run, out) as link:
        if needs_asking(yes, dry_run):
            from relayd.cli.views import confirm

            preview = link.post(*path, "preview", body=body)
            click.echo(for_terminal(preview["text"]), err=True)
            confirm(preview)
        status = conclude(link, link.post(*path, body=body, repeatable=False), as_json, no_wait)
    sys.exit(status)


def _test_request(
    channels: tuple[str, ...],
    announce: str | None,
    attach: tuple[str, ...],
    remind: str | None,
    ring: bool,
) -> tuple[list[str], dict[str, Any]]:
    # An empty value, as from a script's unset variable, must not send the test itself.
    if attach and announce is None:
        raise InputError("--attach goes with an announcement; add --announce TIME")
    if announce is None and remind is None:
        return ["tests"], {"channels": channels, **ring_key(ring)}
    if announce is not None and remind is not None:
        raise InputError("--announce and --remind are two messages; send them one at a time")
    if any(channel.strip().lower() != "email" for channel in channels):
        raise InputError("announcements and reminders go by email alone; leave out --channel")
    if ring:
        raise InputError("announcements and reminders go by email alone; leave out --ring")
    if announce is None:
        return ["tests", "reminder"], {"test": remind}
    files = [(Path(name).name, read_file(name, MAX_ATTACHED_BYTES)) for name in attach]
    if sum(len(content) for _, content in files) > MAX_ATTACHED_BYTES:
        raise InputError("--attach: the files are over 10 MB together; leave some out")
    return ["tests", "announcement"], {
        "time": clock.iso(parse_time(announce, "--announce")),
        "attachments": [
            {"name": for_terminal(name), "base64": base64.b64encode(content).decode()}
            for name, content in files
        ],
    }
