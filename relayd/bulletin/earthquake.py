"""Reads the earthquake's parameters from a text in ASCII capitals."""

import re
from datetime import datetime

from relayd.bulletin.model import Earthquake
from relayd.bulletin.times import find_clock, find_time, has_date, last_before, with_date

_NUMBER = r"(\d{1,3}(?:[.,]\d{1,6})?)"
_IS = r"[ :='-]{0,5}"
_ORIGIN = re.compile(r"(?:ORIGIN TIME|TEMPO ORIGINE|HEURE D'ORIGINE|HORA DE ORIGEN)")
_POSITION = re.compile(
    rf"(?:COORDINATES?|COORDONNEES|COORDENADAS|EPICENTER|EPICENTRE){_IS}(?:LAT ?)?"
    rf"{_NUMBER} ?(?:DEG ?)?([NS])[A-Z]{{0,4}},? (?:LON ?)?{_NUMBER} ?(?:DEG ?)?([EWO])"
)
_DEGREES = r"([-+]?)(\d{1,3}(?:[.,]\d{1,6})?) ?(?:DEG[A-Z]{0,4} ?)?"
_LATITUDE = re.compile(
    rf"LAT(?:ITUDE?|ITUDINE)?\.?(?: ?[:=] ?| - | )?{_DEGREES}([NS](?![A-Z])|NOR|S[OU])?"
)
_LONGITUDE = re.compile(
    rf"LON(?:G|GITUDE?|GITUDINE)?\.?(?: ?[:=] ?| - | )?{_DEGREES}"
    r"([EW](?![A-Z])|EAST|WEST|EST|O[UEV])?"
)
_DATE = re.compile(r"\bDATE\b.{0,32}")
# Where there is no table of parameters, a sentence may give the time.
_OCCURRED = re.compile(r"EARTHQUAKE\b(?:[^.*]|\.\d){0,60}? OCCURRED\b[^.*]{0,120}?\bAT (?=\d)")
_SPELT_OUT = re.compile(
    r"AT (\d{3,4} [AP]M) (ALASKA|[A-Z]{1,9}) (STANDARD|DAYLIGHT) TIME"
    r" ON ([A-Z]{3,9} \d\d?),? AN? EARTHQ"
)
_US_ZONES = {"ALASKA": "AK", "PACIFIC": "P", "EASTERN": "E", "CENTRAL": "C", "ATLANTIC": "A"}
_TYPE = re.compile(r"(?<![A-Z])(?:M(WP|WW|WC|W|S|B|L|D|JMA|J)(?![A-Z])|MOMENT\b)")
_DEPTH = re.compile(rf"(?:DEPTH|PROFONDITA|PROFONDEUR|PROFUNDIDADE?){_IS}{_NUMBER} ?(KM|MI)")
_VALUE = r"(?:M[A-Z]{0,3}[ =]{0,3})?(\d\d?(?:[.,]\d\d?)?)(?![\d,]\d)"
# The table of parameters comes before prose, which may recall an earlier estimate.
_MAGNITUDES = (
    re.compile(rf"MAG(?:NITUD[EO]?)?(?: \([A-Z]{{1,4}}\))?(?: ?[:=-] ?){_VALUE}"),
    re.compile(rf"\* MAGNITUDE {_VALUE}"),
    re.compile(rf"MAGNITUD[EO]? (?:OF )?{_VALUE}"),
)
_LOCATION = re.compile(r"(?:LOCATION *+[:-] |\* LOCATION |\n *+AREA  ) *+([^\n]{1,200})")
_NEXT_LABEL = re.compile(r" (?:MAGNITUDE|DEPTH)\b")
_KM_PER_MILE = 1.609344


def read_earthquake(text: str, flat: str, origin_time: datetime | None) -> Earthquake | None:
    depth = None
    latitude, longitude = _epicentre(flat)
    if found := _DEPTH.search(flat):
        depth = _float(found[1]) if found[2] == "KM" else round(_float(found[1]) * _KM_PER_MILE, 1)
    found = next(filter(None, (form.search(flat) for form in _MAGNITUDES)), None)
    magnitude = _float(found[1]) if found and _float(found[1]) <= 10 else None
    kind = _magnitude_type(flat, found) if found and magnitude is not None else None
    if origin_time is None and latitude is None and magnitude is None:
        return None
    found = _LOCATION.search(text)
    location = _NEXT_LABEL.split(" ".join(found[1].split()))[0] if found else None
    return Earthquake(origin_time, latitude, longitude, depth, magnitude, location, kind)


def read_origin_time(
    flat: str, issued_at: datetime | None, now: datetime
) -> tuple[datetime | None, str]:
    """Return the origin time. If the text gives one that cannot be read, return its words too."""
    near, unread = issued_at or now, ""
    if label := _ORIGIN.search(flat) or _OCCURRED.search(flat):
        after = flat[label.end() : label.end() + 70]
        time, start = find_time(after, near)
        # Local time may come first, but a time further on belongs to something else.
        if time and start < 30:
            return time, ""
        if (clock := find_clock(after)) and clock.start() < 30:
            dates = list(_DATE.finditer(flat, max(label.start() - 100, 0), label.end() + 100))
            date = min(dates, key=lambda each: abs(each.start() - label.start()), default=None)
            beside = after[: clock.end() + 30]
            if has_date(beside) or date:
                time = with_date(clock, date[0] if date and not has_date(beside) else beside, near)
            # That date may be the date of issue, which is a day later just after midnight.
            if issued_at and not has_date(beside) and (not date or (time and time > issued_at)):
                time = last_before(clock, issued_at) or time
            if time:
                return time, ""
            unread = clock[0]
    if (found := _SPELT_OUT.search(flat)) and found[2] in _US_ZONES:
        return find_time(f"{found[1]} {_US_ZONES[found[2]]}{found[3][0]}T {found[4]}", near)[0], ""
    return None, unread


def _epicentre(flat: str) -> tuple[float, float] | tuple[None, None]:
    if found := _POSITION.search(flat):
        return position(*found.groups())
    north = _LATITUDE.search(flat)
    east = north and _LONGITUDE.search(flat, north.end(), north.end() + 60)
    if not north or not east:
        return None, None
    is_south = north[1] == "-" or (north[3] or "").startswith("S")
    is_west = east[1] == "-" or (east[3] or "").startswith(("W", "O"))
    return position(north[2], "S" if is_south else "N", east[2], "W" if is_west else "E")


def _magnitude_type(flat: str, magnitude: re.Match[str]) -> str | None:
    """Find the magnitude's type: in the label, or right before or after the value."""
    start, end = magnitude.span()
    found = _TYPE.search(flat, max(start - 7, 0), end + 10)
    if not found or found.start() > end + 2:
        return None
    return "mb" if found[1] == "B" else "ML" if found[1] == "L" else f"M{(found[1] or 'W').lower()}"


def position(*parts: str) -> tuple[float, float] | tuple[None, None]:
    """Return signed degrees from the likes of "37.5", "N", "20.5", "W"."""
    latitude, longitude = _float(parts[0]), _float(parts[2])
    if latitude > 90 or longitude > 180:
        return None, None
    return latitude if parts[1] == "N" else -latitude, longitude if parts[3] == "E" else -longitude


def _float(number: str) -> float:
    return float(number.replace(",", "."))
