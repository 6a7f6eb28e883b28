"""`relayd compose`: drafts a message. Sending it is a separate step."""

from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click

from relayd import clock
from relayd.bulletin.model import Earthquake, Phase
from relayd.bulletin.times import typed_time
from relayd.cli.client import Client
from relayd.cli.common import config_option, warn
from relayd.compose.content import Request
from relayd.compose.drafting import Draft, draft, origin_of, read_previous
from relayd.compose.tables import read_forecast_points, read_gauges
from relayd.config.drafting import DraftingSettings, basin_or_file
from relayd.config.load import load_config
from relayd.config.locate import NoConfigError
from relayd.errors import InputError

if TYPE_CHECKING:
    from relayd.compose.history import History

_FILE = click.Path(path_type=Path, dir_okay=False)
out_option = click.option("--out", type=_FILE, help="Write a new file instead of printing.")


def decimal(typed: str) -> float:
    """Half of Europe writes 6,8."""
    try:
        return float(typed.replace(",", ".").replace("−", "-"))
    except ValueError:
        raise ValueError(f"'{typed}' is not a number; write it like 6.8 or -9.45") from None


@click.command("compose")
@config_option
@click.option("--origin", metavar="TIME", help="The earthquake's time in UTC: '2031-03-09 22:54'.")
@click.option("--latitude", "--lat", type=decimal, help="Degrees; south is negative.")
@click.option("--longitude", "--lon", type=decimal, help="Degrees; west is negative.")
@click.option("--depth", type=decimal, metavar="KM", help="The hypocentre's depth.")
@click.option("--magnitude", type=decimal, metavar="MW", help="The moment magnitude.")
@click.option("--inland", type=decimal, metavar="KM", help="From the coast. Default: at sea.")
@click.option("--location", help="The region's name.")
@click.option(
    "--phase",
    type=click.Choice([phase.value for phase in Phase], case_sensitive=False),
    help="Default: initial, or ongoing with --previous.",
)
@click.option("--previous", type=_FILE, help="The event's last message, to continue from.")
@click.option("--number", type=int, help="Default: 1, or the next after --previous.")
@click.option("--points", type=_FILE, help="Forecast points. Default: drafting.forecast_points.")
@click.option("--gauges", type=_FILE, help="Sea level readings.")
@click.option("--country", help="For tables that name no country. Default: drafting.country.")
@click.option("--matrix", metavar="NAME|FILE", help="mediterranean, atlantic or a TOML file.")
@click.option("--provider", help="Default: that of --previous, then centre.name.")
@click.option("--issued", metavar="TIME", help="The time of issue in UTC. Default: now.")
@click.option("--exercise", is_flag=True, help="Mark the message as an exercise.")
@out_option
def command(
    config_path: Path | None,
    origin: str | None,
    latitude: float | None,
    longitude: float | None,
    depth: float | None,
    magnitude: float | None,
    inland: float | None,
    location: str | None,
    phase: str | None,
    previous: Path | None,
    number: int | None,
    points: Path | None,
    gauges: Path | None,
    country: str | None,
    matrix: str | None,
    provider: str | None,
    issued: str | None,
    exercise: bool,
    out: Path | None,
) -> None:
    """Draft a message from an earthquake's parameters. Nothing is sent."""
    settings, centre = _settings(config_path)
    country = country or settings.country
    chosen = basin_or_file(matrix) if matrix else settings.matrix
    settings = settings.model_copy(update={"country": country, "matrix": chosen})

    now = _time("--issued", issued, clock.now()) or clock.now()
    earlier = read_previous(previous, now) if previous else None
    origin_time = _time("--origin", origin, now)
    request = Request(
        earthquake=Earthquake(origin_time, latitude, longitude, depth, magnitude, location),
        inland_km=inland,
        phase=Phase(phase) if phase else None,
        number=number,
        exercise=exercise,
        provider=provider or (earlier and earlier.provider) or centre,
        previous=earlier,
    )
    if start := origin_of(request):  # without it, draft names all that is missing
        request = replace(
            request,
            points=read_forecast_points(points, start, country, warn) if points else None,
            gauges=read_gauges(gauges, start, country, warn) if gauges else (),
        )
    drafted = draft(settings, request, now)
    show(drafted, out)


def history_of(id: str, config_path: Path | None, dry_run: bool) -> "History":
    from relayd.compose.history import read_history  # a first message needs no journal
    from relayd.journal.store import reading

    with reading(Client.of(config_path, dry_run).state_dir) as tx:
        return read_history(tx, id, clock.now())


def show(drafted: Draft, out: Path | None, dry_run: bool = False) -> None:
    """The text alone goes to standard output."""
    if out:
        _write_new(out, drafted.text)
    else:
        click.echo(drafted.text.encode(), nl=False)
    for note in drafted.notes:
        warn(note)
    for option, id in drafted.send.items():
        command = f"relayd send {out or 'FILE'} --{option} {id}" + " --dry-run" * dry_run
        click.echo(f"Nothing was sent. Read the draft, then: {command}", err=True)


def _settings(config_path: Path | None) -> tuple[DraftingSettings, str | None]:
    try:
        config = load_config(config_path)
    except NoConfigError:
        return DraftingSettings(), None
    return config.drafting, config.centre.name


def _time(option: str, typed: str | None, near: datetime) -> datetime | None:
    if typed is None:
        return None
    if time := typed_time(typed, near):
        return time
    raise InputError(f"{option}: cannot read '{typed}'; write it in UTC, like '2031-03-09 22:54'")


def _write_new(path: Path, text: str) -> None:
    """Never over an earlier message, which the next draft may continue from."""
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"cannot write {path} ({error.strerror}); choose another name") from None
