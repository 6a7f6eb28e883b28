"""Works out a message from the centre's own files: its forecast points and its arrival times."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import cache

from relayd.bulletin.model import ForecastPoint
from relayd.bulletin.text import tidy
from relayd.compose.arrivals import arrival_times, folder_faults
from relayd.compose.content import Message, Request, compose, origin_of
from relayd.compose.levels import CLOSING, Levels, place_of, plain
from relayd.compose.matrix import Matrix
from relayd.compose.review import review
from relayd.compose.tables import read_forecast_points
from relayd.config.drafting import DraftingSettings
from relayd.errors import InputError
from relayd.events.model import NEVER
from relayd.printable import some_of


def work_out(
    settings: DraftingSettings, request: Request, matrix: Matrix, now: datetime
) -> tuple[Message, list[str]]:
    """Return what the message says, and the notes for the officer."""
    warnings: list[str] = []
    points = cache(lambda: _centre_points(settings, origin_of(request) or now, warnings.append))
    message, notes = compose(request, matrix, points, now)
    notes = [*warnings, *notes]
    table = request.points or ()
    with suppress(InputError):  # a fault in the table stops only a draft that needs its levels
        table = table or points()
    message = replace(message, table=table, spellings=_spellings(request, table))
    message = _with_arrivals(settings, request, message, notes)
    return message, review(request, message, matrix) + notes


def table_faults(settings: DraftingSettings, now: datetime) -> list[str]:
    """Read each of the centre's tables, and return their faults."""
    faults: list[str] = []
    points: tuple[ForecastPoint, ...] = ()
    try:
        points = _centre_points(settings, now, lambda _warning: None)
    except InputError as error:
        faults.append(str(error))
    if settings.arrival_tables:
        faults += folder_faults(settings.arrival_tables, points)
    return faults


def _centre_points(
    settings: DraftingSettings, origin: datetime, warn: Callable[[str], None]
) -> tuple[ForecastPoint, ...]:
    if settings.forecast_points is None:
        return ()
    points = read_forecast_points(settings.forecast_points, origin, settings.country, warn)
    # Times in this one table cannot be right for each of the folder's sources.
    return tuple(replace(p, arrival=None) for p in points) if settings.arrival_tables else points


def _with_arrivals(
    settings: DraftingSettings, request: Request, message: Message, notes: list[str]
) -> Message:
    """Fill in the times that are missing, or that a new origin has outdated."""
    if settings.arrival_tables is None or message.phase in CLOSING:
        return message
    old, new = request.previous and request.previous.earthquake, message.earthquake
    has_moved = not old or old.origin_time != new.origin_time
    if old and new.latitude is not None and new.longitude is not None:
        # The earlier position was read from a text, which has two decimals.
        position = round(new.latitude, 2), round(new.longitude, 2)
        has_moved = has_moved or (old.latitude, old.longitude) != position
    given = {place_of(point) for point in request.points or () if point.arrival}
    known = message.levels.points
    wanted = {
        place
        for place, point in known.items()
        if place not in given and (has_moved or not point.arrival)
    }
    if not wanted:
        return message
    timed, said = arrival_times(
        settings.arrival_tables, settings.arrival_tables_km, new, message.all_points
    )
    rows = [point for point in message.points if place_of(point) in wanted]
    if rows or not request.previous:
        notes += said
    lacking = [point for point in rows if place_of(point) not in timed]
    if stale := [point.name for point in lacking if point.arrival]:
        notes.append(f"the earlier message's arrival times stay for {some_of(stale, 10)}")
    if timed and (untimed := [point.name for point in lacking if not point.arrival]):
        notes.append(f"that table has no arrival time for {some_of(untimed, 10)}")
    points = known | {place: timed[place] for place in wanted & timed.keys()}
    # Points that a wave reaches in the same minute keep the order of the centre's table.
    row = {place_of(p): n for n, p in enumerate(message.table) if place_of(p) in timed}
    in_order = dict(sorted(points.items(), key=lambda p: (p[1].arrival or NEVER, row.get(p[0], 0))))
    levels = Levels(message.levels.areas, in_order)
    return replace(message, levels=levels, points=levels.table(message.before))


def _spellings(request: Request, table: tuple[ForecastPoint, ...]) -> dict[str, str]:
    """Return each name as the centre writes it, by its form in ASCII capitals."""
    names = [request.provider or "", request.earthquake.location or ""]
    names += [name for each in request.gauges for name in (each.country, each.name)]
    names += [name for each in table for name in (each.country, each.name)]
    return {plain(name): " ".join(tidy(name).split()) for name in names}
