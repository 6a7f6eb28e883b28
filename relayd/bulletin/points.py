"""Reads the tables of forecast points and of gauges from a text in ASCII capitals."""

import re
from collections import deque
from collections.abc import Collection, Iterator
from datetime import datetime, timedelta

from relayd.bulletin.countries import is_country, is_place, uncut
from relayd.bulletin.earthquake import position
from relayd.bulletin.evidence import LEVELS
from relayd.bulletin.model import ForecastPoint, Gauge
from relayd.bulletin.times import table_time

# Nearly every layout has a position between the place and the time, so rows are found by that.
_POSITION = re.compile(
    r"(\d(?<=\s\d)\d?[.,]\d{1,6}) ?(?:DEG ?)?([NS])(?:ORTH|OUTH)?[,/-]?\s{0,12}"
    r"(\d{1,3}[.,]\d{1,6}) ?(?:DEG ?)?([EW])(?:AST|EST)?\b,?(?=(.{0,100}))",
    re.DOTALL,
)
_LEVEL = re.compile(
    rf"(?>[ ,(-]|N/A|UNKNOWN)*+(?:<?[\d.,]+(?: ?M\b)?(?:/ ?[\d.]+FT?)? )?({'|'.join(LEVELS)})\b"
)
_LEVEL_WORD = re.compile("|".join(LEVELS))
_PROSE = re.compile(r"\b(?:TSUNAMI|THE|IS|ARE|UNDER|LEVEL)\b")
_ALERTED_ROW = re.compile(r"(?:\d.*\d|\S ?- ?\S|\S  +\S).*\b(?:WATCH|ADVISORY)\)? *+$")
_LAST_WORDS = re.compile(r"\bEND OF\b|\bNNNN\b|\$\$|[A-Z]\.(?:\s|$)")
_SECTION = re.compile(
    r"(?P<gauges>GAUGE\s+LOCATION|MEASUREMENTS\s+OR\s+REPORTS|TSUNAMI\s+OBSERVATIONS)"
    r"|FORECAST\s+POINT|ESTIMATED"
)
_ZONE = re.compile(r"ETA ?\(([A-Z]{1,5})\)")
# The US centres put the place before the country.
_NAME_FIRST = re.compile(r"LOCATION +REGION")
# JMA gives each stretch of coast a small table under its name.
_COAST = re.compile(r"\n *+(?:[A-Z ]{0,30}COASTS? OF )?([A-Z ]{2,60})\n *+LOCATION +COORDINATES")
# The NTWC's rows have no position: place, state and local time.
_SITE = re.compile(r"([A-Z][A-Z.' ]{1,40}?) {2,}([A-Z][A-Z. ]{1,25}?) +(\d{3,4} +[AP]M\b.+)")
_DASH = re.compile(r" - ?|- ")
_SEPARATORS = (_DASH, re.compile(" {2,}"), re.compile("-"), re.compile(" "))
_LONGEST_LABEL = 120

# What follows a gauge's position: time, amplitude in metres and perhaps in feet, period.
_READING = re.compile(
    r"\s++(?:MAXIMUM\sTSUNAMI\sWAVE\s++)?(?P<clock>\d\d:?\d\d) ?(?:Z|UTC)?"
    r"(?:\s++(?P<date>\d\d?\s?[A-Z]{3}(?:\s?\d{4})?))?\s++(?P<metres>\d\d?(?:[.,]\d{1,3})?) ?M\b"
    r"(?: ?/ *+[\d.]++ ?FT?)?"
    r"(?:\s++(?P<period>\d{1,3}(?:[.,]\d{1,3})?)(?: ?MI?N|(?= *+(?:\n|$))))?"
)


def read_tables(
    text: str, areas: Collection[str], near: datetime
) -> tuple[tuple[ForecastPoint, ...], tuple[Gauge, ...]]:
    """Read the forecast points and gauges. The message's `areas` tell a country from a place."""
    zone = found[1] if (found := _ZONE.search(text)) else "UTC"
    name_first = _NAME_FIRST.search(text)
    points: list[ForecastPoint] = []
    gauges: list[Gauge] = []
    in_gauges, coast, last_end = False, None, 0
    for row in _POSITION.finditer(text):
        gap, last_end = text[last_end : row.start()], row.end()
        for section in _SECTION.finditer(gap) if _may_head_section(gap) else ():
            in_gauges = bool(section["gauges"])
        if "COORDINATES" in gap and (heads := _COAST.findall(gap)):
            coast = heads[-1].strip()
        end_of_gap = gap.rstrip()[-_LONGEST_LABEL:]
        label = end_of_gap.rpartition("\n")[2].strip()
        if in_gauges and not _LEVEL_WORD.search(row[5].partition("\n")[0]):
            if gauge := _gauge(label, row.groups()[:4], row[5], near):
                gauges.append(gauge)
            continue
        tail = " ".join(row[5].split())
        arrival, end = table_time(tail, near, zone)
        level = LEVELS[found[1]] if (found := _LEVEL.match(tail, end)) else None
        if level and found and not end:  # the level's column comes before the time's
            arrival, _ = table_time(tail[found.end() :].lstrip(", "), near, zone)
        if level is None and (in_gauges or not end):
            continue
        if name_first:
            country, name = _name_first(label, areas)
        elif coast and level is None:
            country, name = coast, label
        else:
            country, name = _country_first(label, _single_spaced(end_of_gap), areas)
        if not country and points and level is None:  # named once, beside its first point
            country = points[-1].country
        if name := _single_spaced(name):
            place = position(*row.groups()[:4])
            points.append(ForecastPoint(_single_spaced(country), name, arrival, level, *place))
    return tuple(points or _sites(text, near)), tuple(gauges)


def unread_rows(text: str, points: Collection[ForecastPoint]) -> int:
    """Count the lines that look like a point under watch or advisory, yet gave none."""
    read = sum(point.level is not None for point in points)
    ends = (line.rstrip(" )") for line in text.split("\n"))
    alerted = [line for line in ends if line.endswith(("WATCH", "ADVISORY"))]
    rows = (line[-_LONGEST_LABEL:] for line in alerted if not _PROSE.search(line))
    return max(sum(bool(_ALERTED_ROW.search(row)) for row in rows) - read, 0)


def stops_in_table(text: str) -> bool:
    """Return whether no closing line or sentence follows the last row, as in a cut message."""
    last = deque(_POSITION.finditer(text), maxlen=1)
    return bool(last) and not _LAST_WORDS.search(text, last[0].end())


def _may_head_section(gap: str) -> bool:
    return (
        "GAUGE" in gap or "MENTS" in gap or "OBSERV" in gap or "FORECAST" in gap or "ESTIM" in gap
    )


def _single_spaced(words: str) -> str:
    return " ".join(words.split())


def _splits(label: str) -> Iterator[tuple[str, str]]:
    """Yield each way to cut the label in two, the most likely first."""
    for separator in _SEPARATORS:
        for found in reversed(list(separator.finditer(label))[:5]):
            yield label[: found.start()].strip(), label[found.end() :].removeprefix("- ")


def _country_first(label: str, flat: str, areas: Collection[str]) -> tuple[str, str]:
    """Split a row into country and name. Unlike `label`, `flat` reaches into the line before."""
    if label in areas:  # a national centre's points may be its areas
        return "", label
    country, _, name = label.rpartition(" - ")
    if country in areas:  # the usual row, which needs no search
        return country, name
    for country, name in _splits(label):
        if (whole := uncut(country, areas)) in areas:
            return whole, name
    dashed = _DASH.split(label, 1)
    if len(dashed) == 2 and is_place(dashed[0]):
        return dashed[0], dashed[1]
    # Reflowed text has several rows on a line, or one row on two.
    for dash in reversed(list(re.finditer(" ?- ?", flat))[-4:]):
        words = flat[: dash.start()].split()[-6:]
        for first in range(len(words)):
            if (country := " ".join(words[first:])) in areas:
                return country, flat[dash.end() :]
    for country, name in _splits(label):
        if is_place(whole := uncut(country, areas)):
            return whole, name
    if len(columns := re.split(" {2,}", label)) == 2 and len(dashed) < 2:
        return columns[0], columns[1]  # an unknown country, which is not that of the row above
    return (dashed[0], dashed[1]) if len(dashed) == 2 else ("", label)


def _name_first(label: str, areas: Collection[str]) -> tuple[str, str]:
    if len(columns := re.split(" {2,}", label)) == 2:
        return uncut(columns[1], areas), columns[0]
    words = label.split()[-8:]
    for cut in range(1, len(words)):
        if (whole := uncut(" ".join(words[cut:]), areas)) in areas or is_place(whole):
            return whole, " ".join(words[:cut])
    return " ".join(words[-1:]), " ".join(words[:-1])


def _sites(text: str, near: datetime) -> list[ForecastPoint]:
    points = []
    for line in text.partition("START TIMES")[2].split("\n"):
        if found := _SITE.fullmatch(line.strip()[:_LONGEST_LABEL]):
            arrival, _ = table_time(_single_spaced(found[3]), near, "")
            points.append(ForecastPoint(found[2], found[1], arrival, None))
    return points


def _gauge(label: str, place: tuple[str, ...], tail: str, near: datetime) -> Gauge | None:
    """Read a gauge from the words before its position, the position, and what follows."""
    found = _READING.match(tail)
    latitude, longitude = position(*place)
    if not found or not label or latitude is None or longitude is None:
        return None
    if not (time := _gauge_time(found["clock"], found["date"], near)):
        return None
    country, dash, name = " ".join(label.split()).partition(" - ")
    if not dash:
        first, dash, rest = country.partition("-")
        country, name = (first, rest) if dash and is_country(first) else ("", country)
    period = float(found["period"].replace(",", ".")) if found["period"] else None
    metres = float(found["metres"].replace(",", "."))
    return Gauge(country, name, latitude, longitude, time, metres, period or None)


def _gauge_time(clock: str, date: str | None, near: datetime) -> datetime | None:
    if date:
        return table_time(f"{clock}Z {' '.join(date.split())}", near, "UTC")[0]
    hour, minute = int(clock[:2]), int(clock[-2:])
    if hour > 23 or minute > 59:
        return None
    # A reading lies in the past, but a message's own time may be some minutes too early.
    time = near.replace(hour=hour, minute=minute, second=0, microsecond=0)
    latest = near + timedelta(minutes=30)
    return time + timedelta(days=(latest - time).days)
