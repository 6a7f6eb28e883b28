"""Arrival times from a folder of the centre's precomputed tables, one for each source.

A table's name gives its source's position, so a draft opens only the nearest. No fault here stops
a draft: it then has no times from the folder, and a note says why.
"""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import islice
from pathlib import Path

from relayd.bulletin.model import Earthquake, ForecastPoint
from relayd.compose.levels import place_of
from relayd.compose.tables import read_travel_times
from relayd.errors import InputError
from relayd.events.join import distance_km
from relayd.events.model import Place

MAX_FILES = 10_000
MOST_FAULTS = 20

_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xls", ".ods")
_DEGREES = r"\d{1,3}(?:[.,]\d+)?"
# A hyphen in front may be a minus sign or a separator, so only letters give the side.
_POSITION = re.compile(
    rf"(?<![\d.,])(?<!^-)({_DEGREES})[° ]?([NS])[ _,-]*({_DEGREES})[° ]?([EW])(?![A-Z])"
)


@dataclass(frozen=True)
class Source:
    path: Path
    position: tuple[float, float]


def arrival_times(
    folder: Path, most_km: float, quake: Earthquake, points: Iterable[ForecastPoint]
) -> tuple[dict[Place, ForecastPoint], list[str]]:
    """Return the points that the nearest table has a time for, with that time, and notes."""
    if quake.origin_time is None or quake.latitude is None or quake.longitude is None:
        return {}, ["no table of arrival times is used: the earthquake has no time or position"]
    epicentre = quake.latitude, quake.longitude
    notes: list[str] = []
    try:
        sources, _ = _sources(folder)
        nearest = min(sources, key=lambda each: distance_km(epicentre, each.position))
        name, km = nearest.path.name, distance_km(epicentre, nearest.position)
        if km > most_km:
            return {}, [
                f"no table of arrival times is used: the nearest source, that of {name}, "
                f"is {km:.0f} km from the epicentre, and the limit is {most_km:g} km"
            ]
        minutes = read_travel_times(nearest.path, notes.append)
    except InputError as error:
        return {}, [f"no table of arrival times is used: {str(error).splitlines()[0]}"]
    timed = {}
    for point, travel in _matched(points, minutes).items():
        # Seconds are dropped, so a wave is never announced later than modelled.
        arrival = quake.origin_time + timedelta(minutes=int(travel))
        timed[place_of(point)] = replace(point, arrival=arrival)
    used = (
        f"arrival times are from the table {name}, whose source is {km:.0f} km from the epicentre"
    )
    return timed, [used, *notes]


def folder_faults(folder: Path, points: tuple[ForecastPoint, ...]) -> list[str]:
    """Read every table, and return what is wrong. `points` are the centre's forecast points."""
    try:
        sources, faults = _sources(folder)
    except InputError as error:
        return [str(error)]
    first: dict[tuple[float, float], Source] = {}
    for source in sources:
        if len(faults) > MOST_FAULTS:
            break
        if (same := first.setdefault(source.position, source)) is not source:
            faults.append(f"{source.path} has the same source as {same.path.name}; keep only one")
        faults += _table_faults(source.path, points)
    more = [f"{folder} has more faults; mend these first"] if faults[MOST_FAULTS:] else []
    return faults[:MOST_FAULTS] + more


def _table_faults(path: Path, points: tuple[ForecastPoint, ...]) -> list[str]:
    try:
        minutes = read_travel_times(path, lambda _warning: None)
    except InputError as error:
        return str(error).splitlines()
    if points and not _matched(points, minutes):
        return [
            f"{path} has a time for none of the forecast points; write their names and countries "
            "as in drafting.forecast_points"
        ]
    return []


def _sources(folder: Path) -> tuple[list[Source], list[str]]:
    """Return the folder's tables, at least one, and a fault for each whose name has no position."""
    try:
        paths = sorted(islice(folder.iterdir(), MAX_FILES + 1))
    except OSError as error:
        raise InputError(
            f"drafting.arrival_tables: cannot read {folder} ({error.strerror}); check the path"
        ) from None
    if len(paths) > MAX_FILES:
        raise InputError(f"{folder} has over {MAX_FILES:,} files; keep fewer sources")
    sources, faults = [], []
    for path in paths:
        if path.name.startswith((".", "~$")):  # what editors and file managers leave behind
            continue
        is_table = path.suffix.lower() in _SUFFIXES
        position = _position(path.stem)
        if position and (is_table or path.suffix.lower() == ".txt"):
            sources.append(Source(path, position))
        elif is_table:
            faults.append(
                f"{path} is not used; put its source's position in its name, "
                f"like 37.5N_20.5E{path.suffix}"
            )
    if not sources:
        raise InputError(
            f"{folder} has no table with its source's position in its name; "
            "name each like 37.5N_20.5E.csv"
        )
    return sources, faults


def _position(stem: str) -> tuple[float, float] | None:
    if not (found := _POSITION.search(stem.upper())):
        return None
    north, east = (float(each.replace(",", ".")) for each in (found[1], found[3]))
    if north > 90 or east > 180:
        return None
    return -north if found[2] == "S" else north, -east if found[4] == "W" else east


def _matched(
    points: Iterable[ForecastPoint], minutes: Mapping[Place, float]
) -> dict[ForecastPoint, float]:
    """Return each point's minutes. Without a country on both sides, its name must be unique."""
    places = {point: place_of(point) for point in points}
    ours = Counter(name for _, name in set(places.values()))
    theirs = Counter(name for _, name in minutes)
    by_name = {name: (key, travel) for (key, name), travel in minutes.items() if theirs[name] == 1}
    found = {}
    for point, place in places.items():
        if place in minutes:
            found[point] = minutes[place]
        elif ours[place[1]] == 1 and place[1] in by_name:
            key, travel = by_name[place[1]]
            if not (key and point.country):
                found[point] = travel
    return found
