"""`relayd preview`. It sends nothing and writes nothing to the journal."""

from pathlib import Path
from typing import Any

import click

from relayd import clock
from relayd.bulletin.model import MAX_BYTES
from relayd.bulletin.view import as_json as understood
from relayd.channels.fax import SPEC as FAX
from relayd.channels.fax.settings import FaxSettings
from relayd.cli import views
from relayd.cli.common import config_option, json_option, print_json, warn
from relayd.config.load import load_config
from relayd.config.locate import NoConfigError, encoding_warnings, find_config
from relayd.config.settings import Config
from relayd.errors import InputError
from relayd.files import read_file, same_file


@click.command("preview")
@click.argument("file")
@config_option
@json_option
@click.option("--group", "groups", multiple=True, metavar="NAME", help="As for send.")
@click.option("--channel", "channels", multiple=True, metavar="NAME", help="As for send.")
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
) -> None:
    """Show what was understood of a bulletin, and what each channel would carry."""
    from relayd.channels.base import Message
    from relayd.daemon.setup import Offline, build
    from relayd.dispatch.prepare import prepare, read
    from relayd.dispatch.preview import preview
    from relayd.dispatch.submission import Accepted, Submission

    raw, now = read_file(file, MAX_BYTES), clock.now()
    for option, path in (("--pdf", pdf), ("--png", png)):
        if path and same_file(file, path):
            raise InputError(f"{option}: {path} is the bulletin itself; name another file")
    try:
        config = load_config(config_path)
    except NoConfigError:
        warn("no config was found, so there are no recipients, channels or heading to show")
        config, bulletin = Config(), read(raw, now)
        shown = {**understood(bulletin), "channels": {}, "recipients": []}
    else:
        setup = build(config, Offline())
        for warning in (*encoding_warnings(find_config(config_path)), *setup.roster.warnings):
            warn(warning)
        prepared = prepare(Submission(raw, groups=groups, channels=channels), setup, now)
        bulletin, shown = (
            prepared.bulletin,
            preview(prepared, Accepted(prepared.entry), setup.channels),
        )
    if pdf or png:
        _write_pages(config, Message("preview", bulletin, None, now), pdf, png)
    print_json(shown) if as_json else _show(shown)


def _write_pages(config: Config, message: Any, pdf: Path | None, png: Path | None) -> None:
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


def _show(shown: dict[str, Any]) -> None:
    for channel, carried in shown["channels"].items() or [("text", shown["text"])]:
        views.say(f"--- {channel} ".ljust(69, "-"), "bold")
        views.say(carried.rstrip() + "\n")
    views.say("--- understood ".ljust(69, "-"), "bold")
    quake = shown["earthquake"] or {}
    facts = {
        **{key: shown[key] for key in ("title", "provider")},
        "mode": shown["mode"].upper(),
        **{key: shown[key] for key in ("phase", "number", "issued_at", "heading")},
        "earthquake": ", ".join(
            f"{key} {value}" for key, value in quake.items() if value is not None
        ),
        **{level: ", ".join(names) or "none" for level, names in shown["areas"].items()},
        "forecast points": len(shown["forecast_points"]),
    }
    for name, value in facts.items():
        views.say(f"{name:16} {'unknown' if value in (None, '') else value}")
    views.table(
        ["replaced", "by", "times", "first on line"],
        (each.values() for each in shown["replacements"]),
    )
    views.table(
        ["channel", "code", "country", "institution", "address", "level", "first wave"],
        (
            [
                *(
                    r[key]
                    for key in ("channel", "sequence", "country", "institution", "address", "level")
                ),
                views.clock_time(r["arrival"]),
            ]
            for r in shown["recipients"]
        ),
    )
    for warning in shown["warnings"]:
        warn(warning)
