"""`relayd send`."""

import base64
import os
import re
import sys
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import click

from relayd import clock
from relayd.cli.client import Client, LostDaemonError, NoDaemonError, NotTakenInError
from relayd.cli.common import (
    check_ids,
    event_options,
    for_terminal,
    needs_asking,
    print_json,
    sending_options,
    warn,
)
from relayd.cli.connect import connect
from relayd.config.locate import find_config, read_toml, resolve
from relayd.errors import InputError, NotFoundError
from relayd.files import read_file, same_file
from relayd.replies import AcceptedReply

MAX_BYTES = 256 * 1024  # checked again by the parser, which is too heavy to import here


@click.command("send")
@click.argument("file")
@sending_options
@click.option("--ts0", metavar="TIME", help="When the need to send was known, in UTC.")
@event_options
@click.option("--again", is_flag=True, help="Send even if the same text went out lately.")
def command(
    file: str,
    config_path: Path | None,
    dry_run: bool,
    out: Path | None,
    as_json: bool,
    no_wait: bool,
    ts0: str | None,
    yes: bool,
    **choices: Any,
) -> None:
    """Send a bulletin, and wait for the result. FILE may be - for standard input."""
    raw = read_file(file, MAX_BYTES)
    _refuse_own_files(file, find_config(config_path))
    check_ids(choices)
    began = parse_time(ts0, "--ts0") if ts0 else clock.now()
    body = {"base64": base64.b64encode(raw).decode(), "ts0": began.isoformat(), **choices}
    key = os.urandom(12).hex()  # makes it safe to ask again when the answer is lost
    in_standby = False
    for last_try in (False, True):
        with connect(config_path, dry_run, out, in_standby) as client:
            try:
                for name in ("correct", "amend", "retracts", "event"):
                    body[name] = body[name] and client.resolve(body[name])
                if needs_asking(yes, dry_run):
                    from relayd.cli.confirm import confirm

                    confirm(client.post("preview", body=body))
                    yes = True
                if not ts0:  # the clock may have been set back during the question
                    body["ts0"] = min(began, clock.now()).isoformat()
                accepted = client.post("bulletins", body=body, key=key)
            except (NoDaemonError, LostDaemonError) as error:
                if last_try:
                    raise
                in_standby = isinstance(error, NotTakenInError)
                time.sleep(0.2)  # for a dying daemon to let go of its socket
                continue
            except NotFoundError:
                if dry_run and not client.lasting:
                    raise InputError(
                        "a dry run starts with an empty journal, so it has nothing to correct, "
                        "amend or withdraw; leave that option out to try the text"
                    ) from None
                raise
            sys.exit(conclude(client, accepted, as_json, no_wait))


def _refuse_own_files(file: str, config: Path) -> None:
    """They lie beside the bulletin, and hold passwords and everyone's addresses."""
    roster = config
    with suppress(InputError):  # the daemon, or the last good config, can still send
        roster = resolve(str(read_toml(config).get("recipients", "")).strip(), config.parent)
    for what, path in (("config", config), ("roster", roster)):
        if same_file(file, path):
            raise InputError(f"{file} is relayd's own {what}; name the bulletin's file")


def conclude(client: Client, accepted: AcceptedReply, as_json: bool, no_wait: bool) -> int:
    """Tell what was accepted, and follow it unless told not to. Returns the exit status."""
    for warning in accepted["warnings"]:
        warn(warning)
    id = accepted["id"]
    if accepted["repeat"]:
        warn(
            f"this text was already accepted as {id}, so nothing new is sent; --again sends it anew"
        )
    else:
        mark = "DRY RUN " * accepted["dry_run"] + accepted["mode"].upper()
        click.echo(for_terminal(f"Accepted {id} [{mark}] {accepted['title']}"), err=True)
    if no_wait and client.lasting:
        print_json(client.get("bulletins", id)) if as_json else click.echo(id)
        return 0
    if no_wait:
        warn("no daemon is running to take it over, so this command sends it and waits")
    from relayd.cli.follow import follow

    return follow(client, id, as_json)


def parse_time(text: str, option: str) -> datetime:
    """A date and time, or a time of day: the nearest one. Without a zone it is UTC."""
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
