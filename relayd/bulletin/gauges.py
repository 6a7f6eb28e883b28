"""Reads the sea-level readings from a text in ASCII capitals."""

import re
from datetime import datetime, timedelta

from relayd.bulletin.countries import is_country
from relayd.bulletin.earthquake import position
from relayd.bulletin.model import Gauge
from relayd.bulletin.times import table_time

# What follows a gauge's position: time, amplitude in metres and perhaps in feet, period.
_READING = re.compile(
    r"\s++(?:MAXIMUM\sTSUNAMI\sWAVE\s++)?(?P<clock>\d\d:?\d\d) ?(?:Z|UTC)?"
    r"(?:\s++(?P<date>\d\d?\s?[A-Z]{3}(?:\s?\d{4})?))?\s++(?P<metres>\d\d?(?:[.,]\d{1,3})?) ?M\b"
    r"(?: ?/ *+[\d.]++ ?FT?)?"
    r"(?:\s++(?P<period>\d{1,3}(?:[.,]\d{1,3})?)(?: ?MI?N|(?= *+(?:\n|$))))?"
)


def read_gauge(label: str, place: tuple[str, ...], tail: str, near: datetime) -> Gauge | None:
    """One row: the words before its position, the position's parts, and what follows."""
    found = _READING.match(tail)
    latitude, longitude = position(*place)
    if not found or not label or latitude is None or longitude is None:
        return None
    if not (time := _time(found["clock"], found["date"], near)):
        return None
    country, dash, name = " ".join(label.split()).partition(" - ")
    if not dash:
        first, dash, rest = country.partition("-")
        country, name = (first, rest) if dash and is_country(first) else ("", country)
    period = float(found["period"].replace(",", ".")) if found["period"] else None
    metres = float(found["metres"].replace(",", "."))
    return Gauge(country, name, latitude, longitude, time, metres, period or None)


def _time(clock: str, date: str | None, near: datetime) -> datetime | None:
    if date:
        return table_time(f"{clock}Z {' '.join(date.split())}", near, "UTC")[0]
    hour, minute = int(clock[:2]), int(clock[-2:])
    if hour > 23 or minute > 59:
        return None
    # A reading lies in the past, but a message's own time may be some minutes too early.
    time = near.replace(hour=hour, minute=minute, second=0, microsecond=0)
    latest = near + timedelta(minutes=30)
    return time + timedelta(days=(latest - time).days)
