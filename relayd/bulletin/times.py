"""Reads and writes the times in bulletins. An impossible or ambiguous one is read as None."""

import re
from datetime import UTC, datetime, timedelta
from functools import lru_cache

MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
# Hours ahead of UTC. The American names are read as the US centres use them.
ZONES: dict[str, float] = (
    dict.fromkeys(("Z", "UTC", "GMT", "UT", "TU"), 0)
    | {"CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9, "CHST": 10, "NZST": 12, "NZDT": 13}
    | {"AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6}
    | {"PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10, "SST": -11}
    | {"WIB": 7, "WITA": 8, "WIT": 9, "AWST": 8, "AEST": 10, "AEDT": 11, "INDIATIME": 5.5}
)

_ZONE = rf"(?P<zone>{'|'.join(ZONES)})\b"
_CLOCK = r"(?P<hour>\d\d?):?(?P<minute>\d\d)(?::(?P<second>\d\d)(?:\.\d{1,6})?)?"
_HALF = r"(?: ?(?P<half>[AP]M)\.?)?"
_WEEKDAY = r"(?:(?:MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]{0,6},? )?"
_MONTH = rf"(?P<month>{'|'.join(MONTHS)})[A-Z]{{0,6}}"
_YEAR = r"(?:,? ?(?P<year>(?:19|2\d)\d\d)\b(?! ?(?:Z|UTC)\b))?"
_AT = rf"{_CLOCK}{_HALF} ?{_ZONE}[.,]? (?:ON )?{_WEEKDAY}"
_NUMBER = re.compile(r"\d+")  # every form starts with one
_FORMS = [
    re.compile(rf"(?<!\d)(?<!\d[:./-]){form}")
    for form in (
        rf"{_AT}(?P<day>\d\d?)[ -]?{_MONTH}{_YEAR}",
        rf"{_AT}{_MONTH} (?P<day>\d\d?)\b{_YEAR}",
        rf"(?P<year>\d{{4}})[-/](?P<month>\d\d)[-/](?P<day>\d\d)[T ]{_CLOCK} ?\(?{_ZONE}",
        rf"(?P<day>\d\d?) {_MONTH} (?P<year>\d{{4}}),? (?:AT )?{_CLOCK} ?\(?{_ZONE}",
    )
]
# In tables only, where the column's head or the format gives the zone.
_TABLE_FORMS = [
    *_FORMS,
    re.compile(rf"(?P<day>\d\d?)/(?P<month>\d\d?)(?:/(?P<year>\d{{4}}))? {_CLOCK}"),
    re.compile(rf"{_CLOCK}{_HALF} (?P<month>\d\d)/(?P<day>\d\d)"),
    re.compile(rf"(?P<year>\d{{4}})-(?P<month>\d\d)-(?P<day>\d\d)[T ]{_CLOCK}"),
    re.compile(rf"{_CLOCK} (?P<day>\d\d?) {_MONTH}{_YEAR}"),
    re.compile(rf"(?P<day>\d\d?) {_MONTH} {_CLOCK} ?{_ZONE}"),
    re.compile(rf"{_CLOCK} ?{_ZONE}"),
    re.compile(rf"(?=\d\d?:){_CLOCK}(?= (?:WATCH|ADVISORY|INFORMATION))"),
]
_TYPED_FORMS = _FORMS + [
    re.compile(rf"{date}{_CLOCK}{_HALF}(?: ?{_ZONE})?")
    for date in (
        r"(?=\d\d?:|\d{4})",
        r"(?P<year>\d{4})[./](?P<month>\d\d?)[./](?P<day>\d\d?) ",
        r"(?P<day>\d\d?)[./-](?P<month>\d\d?)[./-](?P<year>\d{4}) ",
        r"(?P<month>\d\d?)/(?P<day>\d\d?)/(?P<year>\d{4}) ",
        rf"(?P<day>\d\d?)[ -]{_MONTH}[ -](?P<year>\d{{4}}) ",
    )
]


def with_indian_time(text: str) -> str:
    """Make IST readable in the Indian centre's texts. Elsewhere it is Israeli or Irish time."""
    if "INCOIS" in text or "ITEWC" in text:
        return re.sub(r"(?<=\d) ?IST\b", " INDIATIME", text)
    return text


def find_time(flat: str, near: datetime) -> tuple[datetime | None, int]:
    """Find the first time in single-spaced capitals, and where it starts (-1 if nowhere)."""
    for number in _NUMBER.finditer(flat):
        for form in _FORMS:
            if found := form.match(flat, number.start()):
                return _resolve(found, near, "UTC"), found.start()
    return None, -1


def table_time(flat: str, near: datetime, zone: str) -> tuple[datetime | None, int]:
    """Return the time that `flat` starts with, and where it ends (0 if there is none)."""
    for form in _TABLE_FORMS:
        if found := form.match(flat):
            return _resolve(found, near, zone), found.end()
    return None, 0


def typed_time(typed: str, near: datetime) -> datetime | None:
    """Read a typed time: ISO 8601, a bulletin's form or a bare 23:07. It is UTC unless it says."""
    flat = " ".join(typed.upper().split())
    if re.match(r"(?:19|2\d)\d\d-\d\d-\d\d[T ]\d\d:?\d\d", flat):
        try:
            time = datetime.fromisoformat(re.sub(" ?(?:UTC|GMT|Z)$", "Z", flat))
        except ValueError:
            return None
        return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    # 03/09/2031 may be March or September, and what is meant is within days of `near`.
    matches = filter(None, (form.fullmatch(flat) for form in _TYPED_FORMS))
    times = filter(None, (_resolve(found, near, "UTC") for found in matches))
    return min(times, key=lambda time: abs(time - near), default=None)


def _resolve(found: re.Match[str], near: datetime, zone: str) -> datetime | None:
    """Complete a time with the year or day that puts it closest to `near`."""
    part = found.groupdict()
    offset = ZONES.get(part.get("zone") or zone)
    hour, minute, second = int(part["hour"]), int(part["minute"]), int(part["second"] or 0)
    if (half := part.get("half")) and hour <= 12:
        hour = hour % 12 + (12 if half == "PM" else 0)
    if offset is None or minute > 59 or second > 59 or (hour, minute) > (24, 0):
        return None
    if "day" in part:
        month = MONTHS.index(part["month"]) + 1 if part["month"] in MONTHS else int(part["month"])
        years = [int(part["year"])] if part.get("year") else [near.year]
        if not part.get("year") and abs(month - near.month) >= 6:
            years.append(near.year + (1 if month < near.month else -1))
        days = [day for year in years if (day := _day(year, month, int(part["day"])))]
    else:
        today = near.astimezone(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
        days = [today + timedelta(days=ahead) for ahead in (-1, 0, 1)]
    clock = timedelta(hours=hour - offset, minutes=minute, seconds=second)
    if len(days) == 1:
        return days[0] + clock
    return min((day + clock for day in days), key=lambda time: abs(time - near), default=None)


@lru_cache(64)
def _day(year: int, month: int, day: int) -> datetime | None:
    try:
        return datetime(year, month, day, tzinfo=UTC) if 1900 <= year < 3000 else None
    except ValueError:
        return None


def zulu(time: datetime, year: bool = True) -> str:
    """Write a time as bulletins do, whatever the locale: 1145Z 24 OCT 2012."""
    time = time.astimezone(UTC)
    return f"{time:%H%MZ %d} {MONTHS[time.month - 1]}" + (f" {time.year}" if year else "")
