"""`relayd preview`. It sends nothing and writes nothing to the journal."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any, cast

import click

from relayd import clock
from relayd.bulletin.model import MAX_BYTES, Mode
from relayd.bulletin.view import as_json as understood
from relayd.channels.base import Message
from relayd.channels.fax import SPEC as FAX
from relayd.channels.fax.settings import FaxSettings
from relayd.cli import views
from relayd.cli.client import Client
from relayd.cli.common import (
    check_ids,
    config_option,
    dry_daemon_option,
    event_options,
    json_option,
    print_json,
    warn,
)
from relayd.cli.confirm import event_lines
from relayd.config.locate import NoConfigError, dry_state_dir, encoding_warnings, find_config
from relayd.config.settings import Config
from relayd.config.usable import load_usable
from relayd.errors import InputError
from relayd.files import read_file, same_file
from relayd.replies import Preview, Understood


@click.command("preview")
@click.argument("file")
@config_option
@json_option
@click.option("--group", "groups", multiple=True, metavar="NAME", help="As for send.")
@click.option("--channel", "channels", multiple=True, metavar="NAME", help="As for send.")
@event_options
@dry_daemon_option
@click.option("--pdf", type=Path, metavar="FILE", help="Write the fax pages as a PDF.")
@click.option("--png", type=Path, metavar="FILE", help="Write them as FILE, FILE-2 ... in PNG.")
def command(
    file: str,
    config_path: Path | None,
    as_json: bool,
    groups: tuple[str, ...],
    channels: tuple[str, ...],
    pdf: Path | None,
    png: Path | None,
    by_rules: bool,
    dry_run: bool,
    **choices: Any,
) -> None:
    """Show what was understood of a bulletin, and what each channel would carry."""
    from relayd.daemon.degraded import build, last_good_addresses
    from relayd.daemon.losses import with_loss
    from relayd.daemon.setup import Offline
    from relayd.dispatch.accept import settle
    from relayd.dispatch.prepare import message_of, prepare, read
    from relayd.dispatch.preview import preview
    from relayd.dispatch.submission import Submission
    from relayd.intake.relay import audience
    from relayd.journal.store import reading

    check_ids(choices)
    raw, now = read_file(file, MAX_BYTES), clock.now()
    for option, path in (("--pdf", pdf), ("--png", png)):
        if path and same_file(file, path):
            raise InputError(f"{option}: {path} is the bulletin itself; name another file")
    try:
        usable = load_usable(config_path)
    except NoConfigError:
        warn("no config was found, so there are no recipients, channels or heading to show")
        config, bulletin = Config(), read(raw, now)
        message = Message("preview", bulletin, None, now)
        shown: Preview = {
            **cast(Understood, understood(bulletin)),
            "repeat_of": None,
            "event": None,
            "changes": [],
            "places": [],
            "channels": {},
            "recipients": [],
        }
    else:
        setup = build(usable, config := usable.config, Offline())
        setup = with_loss(setup, last_good_addresses(config.state_dir))
        guessed = [] if "file" in usable.faults else encoding_warnings(find_config(config_path))
        for warning in (*guessed, *setup.roster.warnings):
            warn(warning)
        if config.database and not dry_run:
            warn("the channels and gateways that only other hosts have are not shown")
        choices["mode"] = choices["mode"] and Mode(choices["mode"])
        submission = Submission(raw, groups=groups, channels=channels, **choices)
        with ExitStack() as stack:
            try:
                folder = dry_state_dir(config.state_dir) if dry_run else config.state_dir
                tx = stack.enter_context(Client(folder).read_journal())
            except InputError as error:
                warn(f"{error}. The earlier messages are not taken into account")
                tx = stack.enter_context(reading(None))
            if by_rules:
                submission = audience.by_rules(tx, setup, submission, now)
            accepted = settle(tx, prepared := prepare(submission, setup, now))
        message, shown = message_of(accepted.entry, prepared.bulletin), preview(prepared, accepted)
    if pdf or png:
        _write_pages(config, message, pdf, png)
    print_json(shown) if as_json else _show(shown)


def _write_pages(config: Config, message: Message, pdf: Path | None, png: Path | None) -> None:
    from relayd.channels.fax.channel import FaxChannel
    from relayd.channels.fax.document import A4_ROWS
    from relayd.channels.fax.export import to_pdf, to_png

    channel = FaxChannel(config.of(FAX) or FaxSettings.model_construct(), config.centre.name)
    pages = channel.render(message).pages(A4_ROWS)
    files = {pdf: to_pdf(pages)} if pdf else {}
    for number, page in enumerate(pages if png else (), 1):
        assert png is not None
        files[png.with_stem(f"{png.stem}-{number}") if number > 1 else png] = to_png(page)
    for path, content in files.items():
        try:
            path.write_bytes(content)
        except OSError as error:
            raise InputError(f"cannot write {path} ({error.strerror}); check the path") from None
        click.echo(f"Wrote {path}", err=True)


def _show(shown: Preview) -> None:
    for channel, carried in shown["channels"].items() or [("text", shown["text"])]:
        views.say(f"--- {channel} ".ljust(69, "-"), "bold")
        views.say(carried.rstrip() + "\n")
    views.say("--- understood ".ljust(69, "-"), "bold")
    quake = shown["earthquake"] or {}
    facts = {
        "title": shown["title"],
        "provider": shown["provider"],
        "mode": shown["mode"].upper(),
        "phase": shown["phase"],
        "number": shown["number"],
        "issued_at": shown["issued_at"],
        "heading": shown["heading"],
        "earthquake": ", ".join(
            f"{key} {value}" for key, value in quake.items() if value is not None
        ),
        **{level: ", ".join(names) or "none" for level, names in shown["areas"].items()},
        "forecast points": len(shown["forecast_points"]),
    }
    for name, value in facts.items():
        views.say(f"{name:16} {'unknown' if value in (None, '') else value}")
    for line in event_lines(shown):
        views.say(line, "bold")
    views.table(
        ["replaced", "by", "times", "first on line"],
        (each.values() for each in shown["replacements"]),
    )
    views.table(
        ["channel", "code", "country", "institution", "address", "level", "first wave"],
        (
            [
                *(r["channel"], r["sequence"], r["country"], r["institution"], r["address"]),
                views.alert_words(r["level"], r["alert_state"]),
                views.clock_time(r["arrival"]),
            ]
            for r in shown["recipients"]
        ),
    )
    for warning in shown["warnings"]:
        warn(warning)
