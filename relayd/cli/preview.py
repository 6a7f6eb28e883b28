"""`relayd preview`. It sends nothing and writes nothing to the journal."""

import asyncio
import base64
import json
from pathlib import Path
from typing import Any, cast

import click

from relayd import clock
from relayd.bulletin.model import MAX_BYTES
from relayd.bulletin.model import as_json as understood
from relayd.channels.base import Channel, Message
from relayd.channels.fax import SPEC as FAX
from relayd.channels.fax.settings import FaxSettings
from relayd.channels.voice import SPEC as VOICE
from relayd.cli import views
from relayd.cli.common import (
    audience_options,
    check_ids,
    config_option,
    dry_daemon_option,
    event_options,
    json_option,
    print_json,
    ring_key,
    ring_option,
    warn,
)
from relayd.cli.products import product_keys, product_options
from relayd.config.load import load
from relayd.config.locate import NoConfigError, dry_state_dir
from relayd.config.settings import Config
from relayd.engine.lock import daemon_exists
from relayd.errors import InputError
from relayd.files import read_file, same_file, write_file
from relayd.replies import Preview, Understood
from relayd.roster.on_disk import DIFFERS, IN_USE


@click.command("preview")
@click.argument("file")
@config_option
@json_option
@audience_options
@ring_option
@event_options
@product_options
@dry_daemon_option
@click.option("--pdf", type=Path, metavar="FILE", help="Write the fax pages as a PDF.")
@click.option("--png", type=Path, metavar="FILE", help="Write them as FILE, FILE-2 ... in PNG.")
@click.option("--wav", type=Path, metavar="FILE", help="Write what the calls would say as WAV.")
def command(
    file: str,
    config_path: Path | None,
    as_json: bool,
    pdf: Path | None,
    png: Path | None,
    wav: Path | None,
    dry_run: bool,
    ring: bool,
    **choices: Any,
) -> None:
    """Show what was understood of a bulletin, and what each channel would carry."""
    from relayd.dispatch.accept.prepare import read
    from relayd.dispatch.accept.preview import as_sent
    from relayd.engine.operations.base import Request, WithoutEngine
    from relayd.engine.operations.bulletins import prepared_from, rehearse

    check_ids(choices)
    choices |= ring_key(ring)
    choices |= product_keys(file, choices.pop("product"), choices.pop("attach"))
    voice: Channel[Any] | None = None
    raw, now = read_file(file, MAX_BYTES), clock.now()
    for option, path in (("--pdf", pdf), ("--png", png), ("--wav", wav)):
        if path and same_file(file, path):
            raise InputError(f"{option}: {path} is the bulletin itself; name another file")
    of_setup: list[str] = []  # warnings that are not about the text; JSON has no key for them
    try:
        usable = load(config_path)
    except NoConfigError:
        of_setup += ["no config was found, so there are no recipients, channels or heading to show"]
        config, bulletin = Config(), read(raw, now, choices["encoding"])
        message = Message("preview", bulletin, None, now)
        shown: Preview = {
            **cast(Understood, understood(bulletin)),
            "action": "new message",
            "original": None,
            "notes": [],
            "repeat_of": None,
            "event": None,
            "changes": [],
            "places": [],
            "channels": {},
            "recipients": [],
            "sent_as": None,
            "attachments": [],
            "also": [],
        }
    else:
        config = usable.config
        state_dir = dry_state_dir(config.state_dir) if dry_run else config.state_dir
        view = WithoutEngine(state_dir, False, config_path, lambda: usable)
        of_setup += view.setup.roster.warnings
        if config.database and not dry_run:
            of_setup.append("the channels and gateways that only other hosts have are not shown")
        body = json.dumps({"base64": base64.b64encode(raw).decode(), **choices}).encode()

        async def rehearsed(view: WithoutEngine) -> tuple[Message, Preview]:
            try:
                await view.read(lambda tx: None)
            except InputError as error:
                of_setup.append(f"{error}. The earlier messages are not taken into account")
                view.state_dir = None
            (prepared,) = await prepared_from(view, Request("", "cli", raw=body))
            accepted, preview = await rehearse(view, prepared)
            in_use = await view.read(lambda tx: tx.own(IN_USE))
            if daemon_exists(state_dir) and in_use not in (None, view.setup.roster_file.digest):
                preview["warnings"] = (DIFFERS, *preview["warnings"])
            return as_sent(prepared, accepted), preview

        try:
            message, shown = asyncio.run(rehearsed(view))
        except InputError:
            _warn_of(of_setup)  # one of them may be the cause
            raise
        voice = view.setup.channels.get(VOICE.name)
    files = _pages(config, message, pdf, png) if pdf or png else {}
    if wav:
        if voice is None or VOICE.name not in shown["channels"]:
            cure = "a drill rings only with --ring" if voice else "the config has no [voice]"
            raise InputError(f"--wav: this message would ring nobody; {cure}")
        files[wav] = asyncio.run(voice.listen(shown["channels"][VOICE.name], message.language))
    for path, content in files.items():
        write_file(path, content)
    # A terminal keeps only the last lines in view, so what matters most comes last.
    print_json(shown) if as_json else _show_details(shown)
    for path in files:
        click.echo(f"Wrote {path}", err=True)
    warnings = of_setup if as_json else [*of_setup, *shown["notes"], *shown["warnings"]]
    _warn_of(warnings)
    if not as_json:
        _show_summary(shown, len(warnings))


def _warn_of(warnings: list[str]) -> None:
    for warning in warnings:
        warn(warning)


def _pages(
    config: Config, message: Message, pdf: Path | None, png: Path | None
) -> dict[Path, bytes]:
    """Return the files that show the fax pages."""
    from relayd.channels.fax.channel import FaxChannel
    from relayd.channels.fax.document import A4_ROWS, to_pdf, to_png

    channel = FaxChannel(config.of(FAX) or FaxSettings.model_construct(), config.centre.name)
    pages = channel.render(message).pages(A4_ROWS)
    files = {pdf: to_pdf(pages)} if pdf else {}
    for number, page in enumerate(pages if png else (), 1):
        assert png is not None
        files[png.with_stem(f"{png.stem}-{number}") if number > 1 else png] = to_png(page)
    return files


def _rule(name: str) -> None:
    views.say(f"--- {name} ".ljust(69, "-"), "bold")


def _show_details(shown: Preview) -> None:
    """Show what each channel carries, who gets it, what was understood, and what it changes."""
    for channel, carried in shown["channels"].items() or [("text", shown["text"])]:
        _rule(channel)
        views.say(carried.rstrip() + "\n")
    if shown["recipients"]:
        _rule("recipients")
        views.table(
            ["channel", "code", "country", "institution", "address", "level", "first wave"],
            (
                [
                    *(r["channel"], r["sequence"], r["country"], r["institution"], r["address"]),
                    views.alert_words(r["level"], r["alert_state"], r["assumed"]),
                    views.clock_time(r["arrival"]),
                ]
                for r in shown["recipients"]
            ),
        )
        views.say()
    _rule("understood")
    quake = shown["earthquake"] or {}
    facts = {
        "action": shown["action"],
        "title": shown["title"],
        **({"product": shown["sent_as"]} if shown["sent_as"] else {}),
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
    if event := shown["event"]:
        views.say(f"{'revision':16} {event['revision']}")
    views.table(
        ["replaced", "by", "times", "first on line"],
        (each.values() for each in shown["replacements"]),
    )
    for line in views.change_lines(shown):
        views.say(line, "bold")
    views.say()


def _show_summary(shown: Preview, warnings: int) -> None:
    """Show the few lines to check. They count the warnings, of which some may be out of view."""
    _rule("summary")
    event = shown["event"]
    quake = event["earthquake"] if event else None
    views.say(views.headline(shown["action"], shown["mode"], quake), "bold")
    views.say(shown["title"])
    for line in views.state_lines(shown):
        views.say(line)
    views.say(f"to {views.audience(shown)}")
    if warnings:
        count = "is 1 warning" if warnings == 1 else f"are {warnings} warnings"
        views.say(f"Nothing was sent. There {count} above this summary.", "bold yellow")
    else:
        views.say("Nothing was sent. There are no warnings.")
