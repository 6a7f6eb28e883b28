"""`relayd compose` and `retract`: the commands that draft a message."""

import base64
import sys
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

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
    options,
    ring_key,
    ring_option,
    usable_config,
    warn,
    yes_option,
)
from relayd.cli.connect import Link, connect, connect_to_send, pass_link
from relayd.cli.drafts import at_home, send_draft, show
from relayd.cli.products import attach_option, attachment_keys
from relayd.cli.send import refuse_own_files
from relayd.compose.content import Request, origin_of
from relayd.compose.drafting import Draft, draft, read_previous
from relayd.compose.levels import Change
from relayd.compose.quakeml import MAX_XML_BYTES, read_quakeml
from relayd.compose.tables import read_forecast_points, read_gauges
from relayd.config.drafting import basin_or_file
from relayd.config.load import LoadedConfig
from relayd.config.locate import NoConfigError, find_config
from relayd.config.products import chosen
from relayd.config.settings import Config
from relayd.errors import InputError
from relayd.files import read_file

if TYPE_CHECKING:
    from relayd.compose.following import Action, History

_ACTIONS: "dict[Phase | None, Action]" = {Phase.END: "end", Phase.CANCELLATION: "cancel"}
_FILE = click.Path(path_type=Path, dir_okay=False)
out_option = click.option("--out", type=_FILE, help="Write a new file instead of printing.")
product_option = click.option("--product", metavar="NAME", help="Draft only this product.")
send_options = options(
    click.option("--send", is_flag=True, help="Show the draft, ask once, and send each product."),
    yes_option,
    click.option("--no-wait", is_flag=True, help="With --send: return once the daemon has it."),
    json_option,
)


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
@product_option
@send_options
@attach_option
@ring_option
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
    product: str | None,
    send: bool,
    yes: bool,
    no_wait: bool,
    as_json: bool,
    attach: tuple[str, ...],
    ring: bool,
    dry_run: bool,
) -> None:
    """Draft a first message from an earthquake, or an event's next one. Only --send sends it."""
    began = clock.now()
    if to_console:
        with connect(config_path, dry_run) as link:
            _leave_in_console(quakeml, quakeml_id, link)
        return
    if sum(each is not None for each in (event, correct, previous)) > 1:
        raise InputError("give only one of --event, --correct and --previous")
    _check_sending(send, out or national, yes or no_wait or as_json)
    if (attach or ring) and not send:
        raise InputError("--attach and --ring go with --send; add it, or leave them out")
    loaded = _config(config_path)
    config = loaded.config if loaded else Config()
    settings, centre = config.drafting, config.centre.name if loaded else None
    products = chosen(config.products, product)
    national_name = next((each.name for each in products if each.language), None)
    if national and not (settings.national or national_name):
        raise InputError(
            "--national needs drafting.country and the section [drafting.national]; "
            "add what the config lacks"
        )
    for path in filter(None, (out, national)):
        if path.exists() or out == national:  # before either file is written
            raise InputError(f"cannot write {path} (File exists); choose another name")
    country = country or settings.country
    typed = {"country": country, "matrix": basin_or_file(matrix) if matrix else settings.matrix}
    settings = settings.model_copy(update=typed | ({} if national else {"national": None}))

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
        drafted = next_message(settings, centre or "", history, action, request, now, products)
    else:
        drafted = draft(settings, request, now, products=products)
    if send:
        for each in attach:
            refuse_own_files(each, find_config(config_path))
        more = attachment_keys(attach) | ring_key(ring)
        if config.drafting.national and not national_name:
            warn("only [[products]] are sent with it, so the text of [drafting.national] is not")
        with connect_to_send(config_path, dry_run, None) as link:
            sys.exit(send_draft(link, lambda: drafted, began, yes, no_wait, as_json, more))
    others = [
        each for each in drafted.products[1:] if not national or each["product"] != national_name
    ]
    show(drafted, out, dry_run, others=others)
    if national and drafted.national:
        its = [each for each in drafted.products if each["product"] == national_name]
        twin = Draft(drafted.national, (), drafted.send_national, None, {}, drafted.revision, its)
        audience = at_home(loaded, country, drafted.national) if loaded and not its else ""
        show(twin, national, dry_run, audience)


def _check_sending(send: bool, out: Path | None, is_told_how: bool) -> None:
    if send and out:
        raise InputError("give either --out, to keep the draft, or --send")
    if is_told_how and not send:
        raise InputError("--yes, --no-wait and --json go with --send; add it, or leave them out")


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


def _config(config_path: Path | None) -> LoadedConfig | None:
    try:
        return usable_config(config_path)
    except NoConfigError:
        return None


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
@product_option
@send_options
@pass_link
def retract(
    link: Link,
    id: str,
    reason: str | None,
    out: Path | None,
    product: str | None,
    send: bool,
    yes: bool,
    no_wait: bool,
    as_json: bool,
) -> None:
    """Draft the withdrawal of a message that was sent by mistake. Only --send sends it.

    It withdraws every version and product of the message, and says what is then in effect.
    """
    _check_sending(send, out, yes or no_wait or as_json)
    began = clock.now()

    def write() -> Draft:
        nonlocal id
        body = {"action": "retract", "reason": reason} | ({"product": product} if product else {})
        new = Draft(**link.post("bulletins", id, "draft", body=body))
        id = new.send["retracts"]  # `last` must not come to mean another meanwhile
        return new

    if send:
        sys.exit(send_draft(link, write, began, yes, no_wait, as_json, is_redrafted=True))
    drafted = write()
    show(drafted, out, link.dry_run, others=drafted.products[1:])
