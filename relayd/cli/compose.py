"""`relayd compose` and `retract`: the commands that draft a message."""

import base64
import sys
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from relayd import clock
from relayd.bulletin.model import Earthquake, Phase
from relayd.bulletin.times import typed_time
from relayd.cli.common import (
    config_option,
    dry_daemon_option,
    encoding_option,
    for_terminal,
    json_option,
    level_option,
    needs_asking,
    usable_config,
    warn,
    yes_option,
)
from relayd.cli.connect import Link, connect, pass_link
from relayd.cli.send import conclude, submit
from relayd.compose.content import Request, origin_of
from relayd.compose.drafting import Draft, draft, read_previous
from relayd.compose.levels import Change
from relayd.compose.quakeml import MAX_XML_BYTES, read_quakeml
from relayd.compose.tables import read_forecast_points, read_gauges
from relayd.config.drafting import DraftingSettings, basin_or_file
from relayd.config.locate import NoConfigError
from relayd.errors import InputError
from relayd.files import read_file, write_file

if TYPE_CHECKING:
    from relayd.compose.following import Action, History

_ACTIONS: "dict[Phase | None, Action]" = {Phase.END: "end", Phase.CANCELLATION: "cancel"}
_FILE = click.Path(path_type=Path, dir_okay=False)
out_option = click.option("--out", type=_FILE, help="Write a new file instead of printing.")


def decimal(typed: str) -> float:
    """Read a number with a decimal point or a decimal comma."""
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
@click.option("--magnitude-type", metavar="TYPE", help="Such as Mwp. Default: Mw.")
@click.option("--quakeml", metavar="FILE", help="The earthquake, as QuakeML or SeisComP XML, or -.")
@click.option("--quakeml-id", metavar="ID", help="Which of its events. Default: the newest.")
@click.option("--to-console", is_flag=True, help="Leave the --quakeml draft for the officer.")
@click.option("--inland", type=decimal, metavar="KM", help="From the coast. Default: at sea.")
@click.option("--location", help="The region's name.")
@click.option(
    "--phase",
    type=click.Choice([phase.value for phase in Phase], case_sensitive=False),
    help="Default: initial, or ongoing in an event.",
)
@click.option("--event", metavar="ID", help="Continue this event, or this bulletin's, or `last`.")
@click.option("--correct", metavar="ID", help="Draft this bulletin again, with what you change.")
@click.option("--previous", type=_FILE, help="Continue from a message's file, not the journal.")
@level_option("The level of a place, by hand.")
@click.option("--number", type=int, help="Default: 1, or the event's next.")
@click.option("--points", type=_FILE, help="Forecast points. Default: drafting.forecast_points.")
@click.option("--gauges", type=_FILE, help="Sea level readings.")
@encoding_option
@click.option("--country", help="For tables that name no country. Default: drafting.country.")
@click.option("--matrix", metavar="NAME|FILE", help="mediterranean, atlantic or a TOML file.")
@click.option("--provider", help="Default: the event's, then centre.name.")
@click.option("--issued", metavar="TIME", help="The time of issue in UTC. Default: now.")
@click.option("--exercise", is_flag=True, help="Mark the message as an exercise.")
@out_option
@click.option("--national", type=_FILE, help="Write the national product to this new file.")
@dry_daemon_option
def compose(
    config_path: Path | None,
    origin: str | None,
    latitude: float | None,
    longitude: float | None,
    depth: float | None,
    magnitude: float | None,
    magnitude_type: str | None,
    quakeml: str | None,
    quakeml_id: str | None,
    to_console: bool,
    inland: float | None,
    location: str | None,
    phase: str | None,
    event: str | None,
    correct: str | None,
    previous: Path | None,
    levels: dict[str, Change],
    number: int | None,
    points: Path | None,
    gauges: Path | None,
    encoding: str | None,
    country: str | None,
    matrix: str | None,
    provider: str | None,
    issued: str | None,
    exercise: bool,
    out: Path | None,
    national: Path | None,
    dry_run: bool,
) -> None:
    """Draft a message from an earthquake's parameters, or an event's next one. Nothing is sent."""
    if to_console:
        with connect(config_path, dry_run) as link:
            _leave_in_console(quakeml, quakeml_id, link)
        return
    if sum(each is not None for each in (event, correct, previous)) > 1:
        raise InputError("give only one of --event, --correct and --previous")
    settings, centre = _settings(config_path)
    if national and not settings.national:
        raise InputError(
            "--national needs drafting.country and the section [drafting.national]; "
            "add what the config lacks"
        )
    for path in filter(None, (out, national)):
        if path.exists() or out == national:  # before either file is written
            raise InputError(f"cannot write {path} (File exists); choose another name")
    country = country or settings.country
    chosen = {"country": country, "matrix": basin_or_file(matrix) if matrix else settings.matrix}
    settings = settings.model_copy(update=chosen | ({} if national else {"national": None}))

    now = _time("--issued", issued, clock.now()) or clock.now()
    origin_time = _time("--origin", origin, now)
    quake = Earthquake(origin_time, latitude, longitude, depth, magnitude, location, magnitude_type)
    earlier = read_previous(previous, now, encoding) if previous else None
    id = correct if event is None else event
    history = None if id is None else _history(id, config_path, dry_run)
    request = Request(
        earthquake=_with_quakeml(quake, quakeml, quakeml_id) if quakeml else quake,
        inland_km=inland,
        phase=Phase(phase) if phase else None,
        number=number,
        exercise=exercise,
        provider=provider if history else provider or (earlier and earlier.provider) or centre,
        previous=earlier,
        levels=levels,
    )
    known = history.event.earthquake if history else None
    # Without a start, drafting names all that is missing.
    if start := origin_of(request) or (known and known.origin_time):
        request = replace(
            request,
            points=read_forecast_points(points, start, country, warn, encoding) if points else None,
            gauges=read_gauges(gauges, start, country, warn, encoding) if gauges else (),
        )
    if history:
        from relayd.compose.following import next_message

        action = "correct" if correct else _ACTIONS.get(request.phase, "update")
        drafted = next_message(settings, centre or "", history, action, request, now)
    else:
        drafted = draft(settings, request, now)
    show(drafted, out, dry_run)
    if national and drafted.national:
        twin = Draft(drafted.national, (), drafted.send_national, revision=drafted.revision)
        show(twin, national, dry_run)


def _with_quakeml(typed: Earthquake, file: str, id: str | None) -> Earthquake:
    """Fill in the earthquake from a file. What the officer has typed counts first."""
    raw = read_file(file, MAX_XML_BYTES)
    try:
        seismic = read_quakeml(raw, id)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    for note in seismic.notes:
        warn(note)
    given = {key: value for key, value in vars(typed).items() if value is not None}
    if typed.magnitude is not None:
        given["magnitude_type"] = typed.magnitude_type
    return replace(seismic.earthquake, **given)


def _leave_in_console(file: str | None, id: str | None, link: Link) -> None:
    given = click.get_current_context().params
    allowed = ("config_path", "dry_run", "quakeml", "quakeml_id", "to_console")
    others = (value for key, value in given.items() if key not in allowed)
    if not file or any(
        value is not None and value is not False and value not in ((), {}) for value in others
    ):
        raise InputError("--to-console drafts from --quakeml FILE alone; leave out other options")
    encoded = base64.b64encode(read_file(file, MAX_XML_BYTES)).decode()
    reply = link.post("drafts", body={"base64": encoded, "id": id})
    left = reply["draft"]
    said = f"Draft {left['id']} waits in the console." if left else f"No draft: {reply['why']}."
    click.echo(for_terminal(f"{said} Nothing was sent."))


def _history(id: str, config_path: Path | None, dry_run: bool) -> "History":
    from relayd.compose.following import read_history  # a first message needs no journal

    with connect(config_path, dry_run) as link:
        return link.read(lambda tx: read_history(tx, id, clock.now()))


def show(drafted: Draft, out: Path | None, dry_run: bool = False) -> None:
    """Print or save a draft. Its text alone goes to standard output."""
    if out:
        # Never over an earlier message, which the next draft may continue from.
        write_file(out, drafted.text.encode(), overwrite=False)
    else:
        click.echo(drafted.text.encode(), nl=False)
    for note in drafted.notes:
        warn(note)
    for option, id in drafted.send.items():
        command = f"relayd send {out or 'FILE'} --{option} {id}"
        command += " --dry-run" if dry_run else ""
        command += f" --based-on {drafted.revision}" if drafted.revision else ""
        click.echo(f"Nothing was sent. Read the draft, then: {command}", err=True)


def _settings(config_path: Path | None) -> tuple[DraftingSettings, str | None]:
    try:
        config = usable_config(config_path).config
    except NoConfigError:
        return DraftingSettings(), None
    return config.drafting, config.centre.name


def _time(option: str, typed: str | None, near: datetime) -> datetime | None:
    if typed is None:
        return None
    if time := typed_time(typed, near):
        return time
    raise InputError(f"{option}: cannot read '{typed}'; write it in UTC, like '2031-03-09 22:54'")


@click.command("retract")
@click.argument("id")
@click.option("--reason", help="One sentence for the recipients.")
@out_option
@click.option("--send", is_flag=True, help="Show the draft, ask, and send it.")
@yes_option
@click.option("--no-wait", is_flag=True, help="With --send: return once the daemon has it.")
@json_option
@pass_link
def retract(
    link: Link,
    id: str,
    reason: str | None,
    out: Path | None,
    send: bool,
    yes: bool,
    no_wait: bool,
    as_json: bool,
) -> None:
    """Draft the withdrawal of a message that was sent by mistake. Only --send sends it.

    It withdraws all versions of the message, and says what is in effect without it.
    """
    if send and out:
        raise InputError("give either --out, to keep the draft, or --send")
    if not send and (yes or no_wait or as_json):
        raise InputError("--yes, --no-wait and --json go with --send; add it, or leave them out")
    began = clock.now()

    def drafted() -> Draft:
        body = {"action": "retract", "reason": reason}
        return Draft(**link.post("bulletins", id, "draft", body=body))

    def write() -> tuple[dict[str, Any], tuple[str, ...]]:
        nonlocal id
        new = drafted()
        id = new.send["retracts"]  # `last` must not come to mean another meanwhile
        click.echo(for_terminal(new.text), err=True)
        for note in () if needs_asking(yes, link.dry_run) else new.notes:
            warn(note)
        link.keep_an_engine()
        return {"text": new.text, "based_on": new.revision, **new.send}, new.notes

    if not send:
        show(drafted(), out, link.dry_run)
        return
    sys.exit(conclude(link, submit(link, write, yes, began), as_json, no_wait))
