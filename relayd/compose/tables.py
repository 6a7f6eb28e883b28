"""Reads tables of forecast points, travel times and gauge readings. It names every bad cell."""

import re
from collections.abc import Callable, Iterable, Mapping
from datetime import datetime, timedelta
from difflib import get_close_matches
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import TypeVar

from relayd.bulletin.countries import country_key
from relayd.bulletin.model import ForecastPoint, Gauge, Level
from relayd.bulletin.times import typed_time
from relayd.compose.levels import plain
from relayd.errors import InputError
from relayd.events.coasts import KnownPoint, PointTable
from relayd.events.model import Place, point_key
from relayd.roster.table import Row, read_table

MAX_ROWS = 3000
LONGEST_TRAVEL = timedelta(hours=48)

_PLACE = {
    "country": ("nation", "member state", "country name"),
    "name": ("location", "forecast point", "point", "place", "site", "station", "gauge"),
    "latitude": ("lat", "lat n", "latitude n", "lat deg", "latitude deg", "lat deg n"),
    "longitude": ("lon", "long", "lng", "lon e", "longitude e", "lon deg", "longitude deg"),
}
_POSITION = ["latitude", "longitude"]
_POINT = {
    "arrival": ("arrival time", "arrival utc", "arrival time utc", "eta", "eta utc"),
    "travel_minutes": ("travel min", "travel time min", "travel time minutes", "minutes"),
    "level": ("alert level", "alert"),
}
_SPELLINGS = {"spellings": ("other spellings", "other names", "also", "aliases", "alias")}
_GAUGE = {
    "time": ("time utc", "measured at"),
    "amplitude": ("amplitude m", "ampl", "ampl m"),
    "period": ("period min", "period minutes", "per", "per min"),
}
# A column like these that went unread would silently leave the matrix in charge.
_LOOKS_WANTED = re.compile(r"\b(?:ARRIV|ETA\b|TRAVEL|LEVEL|COUNTRY|PERIOD)")
_DECIMAL = r"([+-]?\d{1,5}(?:[.,]\d{1,20})?(?:E[+-]\d\d)?)"

T = TypeVar("T")


class _Sheet:
    """A table of places, which notes each bad cell and goes on."""

    def __init__(
        self,
        path: Path,
        more: dict[str, tuple[str, ...]],
        required: list[str],
        encoding: str | None,
    ) -> None:
        self.table = read_table(path, encoding)
        required = ["name", *required]
        self.header = self.table.find_header(_PLACE | more, required)
        self.rows = [row for row in self.header.body if row.cells != self.header.row.cells]
        self.problems: list[str] = []
        if not 0 < len(self.rows) <= MAX_ROWS:
            raise InputError(f"{path.name} must have from 1 to {MAX_ROWS} rows under its header")
        unmet = [name for name in _PLACE | more if name not in self.header.columns]
        for column, label in enumerate(self.header.row.cells):
            if column not in self.header.columns.values() and _looks_wanted(label, unmet):
                self.problems.append(
                    f"{self.table.place(self.header.row, column)}: '{label[:40]}' is not "
                    f"understood; remove it or name it one of {', '.join(_PLACE | more)}"
                )
        for row in self.rows:
            if len(row.cells) > len(self.header.row.cells) and _has_split_number(row):
                self.problems.append(
                    f"{self.table.place(row)} has more cells than the header; if commas separate "
                    "the cells, write numbers with a decimal point, as in 0.35"
                )

    def optional(self, row: Row, name: str, read: Callable[[str], T]) -> T | None:
        cell = plain(self.header.cell(row, name)[:200])
        return None if cell in ("", "-", "N/A") else self.required(row, name, read)

    def required(self, row: Row, name: str, read: Callable[[str], T]) -> T | None:
        cell = plain(self.header.cell(row, name)[:200])
        try:
            return read(cell)
        except ValueError as cure:
            place = self.table.place(row, self.header.columns.get(name), name)
            self.problems.append(f"{place}: cannot use '{cell[:40]}'; {cure}")
            return None

    def names(self, country: str | None) -> list[tuple[str, str]]:
        """Return each row's country and name, as written. An empty country repeats the last."""
        names = []
        for row in self.rows:
            if self.optional(row, "country", _name):
                country = self.header.cell(row, "country")
            name = self.required(row, "name", _name) and self.header.cell(row, "name")
            names.append(((country or "")[:200], (name or "")[:200]))
        return names

    def places(self, country: str | None) -> list[tuple[str, str, float, float]]:
        places = []
        for row, names in zip(self.rows, self.names(country), strict=True):
            latitude = self.required(row, "latitude", partial(_degrees, 90, "NS"))
            longitude = self.required(row, "longitude", partial(_degrees, 180, "EW"))
            places.append((*names, latitude or 0, longitude or 0))
        return places

    def finish(self, warn: Callable[[str], None]) -> None:
        for warning in self.table.warnings:
            warn(warning)
        if self.problems:
            more = [f"and {len(self.problems) - 20} more"] if len(self.problems) > 20 else []
            raise InputError("\n".join(self.problems[:20] + more))


def read_forecast_points(
    path: Path,
    origin: datetime,
    country: str | None,
    warn: Callable[[str], None],
    encoding: str | None = None,
) -> tuple[ForecastPoint, ...]:
    """`origin` is the earthquake's time; `country` is for a table that names none."""
    sheet = _Sheet(path, _POINT, _POSITION, encoding)
    points = []
    for row, (its_country, name, *position) in zip(sheet.rows, sheet.places(country), strict=True):
        arrival = sheet.optional(row, "arrival", partial(_time, origin))
        minutes = sheet.optional(row, "travel_minutes", partial(_amount, 2880, "MIN"))
        if arrival is None and minutes is not None:
            arrival = origin + timedelta(minutes=minutes)
        # Seconds are dropped, so a wave is never announced later than modelled.
        arrival = arrival and arrival.replace(second=0, microsecond=0)
        level = sheet.optional(row, "level", _level)
        points.append(ForecastPoint(its_country, name, arrival, level, *position))
    sheet.finish(warn)
    return tuple(dict.fromkeys(points))


def read_travel_times(path: Path, warn: Callable[[str], None]) -> dict[Place, float]:
    """Return the minutes to each place. Its country's key is empty if the table names none."""
    sheet = _Sheet(path, {"travel_minutes": _POINT["travel_minutes"]}, ["travel_minutes"], None)
    times: dict[Place, float] = {}
    for row, (country, name) in zip(sheet.rows, sheet.names(None), strict=True):
        minutes = sheet.optional(row, "travel_minutes", _modelled_minutes)
        if minutes is not None:
            place = country_key(plain(country)) if country else "", point_key(name)
            times[place] = min(minutes, times.get(place, minutes))
    sheet.finish(warn)
    return times


def read_point_table(path: Path, country: str, encoding: str | None = None) -> PointTable:
    """A table for drafting will do too. `country` is for a table that names none."""
    sheet, points = _Sheet(path, _POINT | _SPELLINGS, _POSITION, encoding), []
    for row, (its_country, name, lat, lon) in zip(sheet.rows, sheet.places(country), strict=True):
        others = map(str.strip, re.split(r"[;,|\n]", sheet.header.cell(row, "spellings")))
        names = plain(its_country), plain(name)
        points.append(KnownPoint(*names, (lat, lon), tuple(filter(None, others))))
    warnings: list[str] = []
    sheet.finish(warnings.append)
    return PointTable(tuple(points), warnings=tuple(warnings))


def read_gauges(
    path: Path,
    origin: datetime,
    country: str | None,
    warn: Callable[[str], None],
    encoding: str | None = None,
) -> tuple[Gauge, ...]:
    sheet = _Sheet(path, _GAUGE, [*_POSITION, "time", "amplitude"], encoding)
    gauges = []
    for row, place in zip(sheet.rows, sheet.places(country), strict=True):
        time = sheet.required(row, "time", partial(_time, origin))
        amplitude = sheet.required(row, "amplitude", partial(_amount, 99, "M"))
        period = sheet.optional(row, "period", partial(_amount, 600, "MIN"))
        gauges.append(Gauge(*place, time or origin, amplitude or 0, period))
    sheet.finish(warn)
    return tuple(gauges)


def typed_gauge(fields: Mapping[str, object], origin: datetime, earlier: Iterable[Gauge]) -> Gauge:
    """One reading from a form, whose fields are the table's columns. `earlier` give positions."""
    cells = {key: plain("" if value is None else str(value)) for key, value in fields.items()}
    if known := next((each for each in earlier if each.name == cells["name"]), None):
        for key in ("country", "latitude", "longitude"):
            cells[key] = cells[key] or str(getattr(known, key))

    def read(key: str, reader: Callable[[str], T]) -> T:
        try:
            return reader(cells[key])
        except ValueError as cure:
            raise InputError(f"gauge {cells['name'][:50]}, {key}: {cure}") from None

    return Gauge(
        read("country", _name) if cells["country"] else "",
        read("name", _name) and str(fields["name"]),
        read("latitude", partial(_degrees, 90, "NS")),
        read("longitude", partial(_degrees, 180, "EW")),
        read("time", partial(_time, origin)),
        read("amplitude", partial(_amount, 99, "M")),
        read("period", partial(_amount, 600, "MIN")) if cells["period"] else None,
    )


def _looks_wanted(label: str, unmet: list[str]) -> bool:
    """`unmet` are the columns that the table lacks, which the label may misspell."""
    is_misspelt = get_close_matches(plain(label[:200]).lower(), unmet, cutoff=0.8)
    return bool(is_misspelt or _LOOKS_WANTED.search(plain(label)))


def _has_split_number(row: Row) -> bool:
    """Whether two cells may be the halves of one number with a decimal comma."""
    return any(re.fullmatch(r"[+-]?\d+,\d+ ?[A-Za-z]*", f"{a},{b}") for a, b in pairwise(row.cells))


def _name(cell: str) -> str:
    if not 0 < len(cell) <= 50 or ".." in cell:
        raise ValueError("write a name of up to 50 characters, without a row of dots")
    return cell


def _degrees(most: int, sides: str, cell: str) -> float:
    found = re.fullmatch(rf"{_DECIMAL} ?(?:DEG ?)?([{sides}])?", cell)
    degrees = float(found[1].replace(",", ".")) if found else 0
    if not found or abs(degrees) > most or (degrees < 0 and found[2]):
        raise ValueError(f"write decimal degrees up to {most}, such as -9.45 or 9.45{sides[1]}")
    return -degrees if found[2] == sides[1] else degrees


def _amount(most: int, unit: str, cell: str) -> float:
    found = re.fullmatch(rf"{_DECIMAL} ?(?:{unit})?", cell)
    if not found or not 0 <= (amount := float(found[1].replace(",", "."))) <= most:
        raise ValueError(f"write a number from 0 to {most} ({unit.lower()})")
    return amount


def _modelled_minutes(cell: str) -> float | None:
    """Models write NaN or Inf for a point that the wave does not reach."""
    return None if cell in ("NAN", "INF") else _amount(2880, "MIN", cell)


def _time(origin: datetime, cell: str) -> datetime:
    # A time without a date is the first such time from the earthquake on.
    time = typed_time(cell, origin + timedelta(hours=11, minutes=58))
    if time is None:
        raise ValueError("write a time in UTC, such as 23:07 or 2031-03-09 23:07")
    if not origin.replace(second=0, microsecond=0) <= time <= origin + LONGEST_TRAVEL:
        raise ValueError("it is not within 48 hours after the earthquake; use this event's table")
    return time


def _level(cell: str) -> Level:
    if cell.lower() not in list(Level):
        raise ValueError("write watch, advisory or information, or leave it to the matrix")
    return Level(cell.lower())
