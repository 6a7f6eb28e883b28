"""Reads and writes the times in bulletins. An impossible or ambiguous one is read as None."""

import re
from datetime import UTC, datetime, timedelta
from functools import lru_cache

from relayd.bulletin.providers import PROVIDERS

MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
# Hours ahead of UTC. In a bulletin, `with_offsets` first settles the names with several meanings.
ZONES: dict[str, float] = (
    dict.fromkeys(("Z", "UTC", "GMT", "UT", "TU"), 0)
    | {"CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9, "CHST": 10, "NZST": 12, "NZDT": 13}
    | {"AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6}
    | {"PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10, "SST": -11}
    | {"WIB": 7, "WITA": 8, "WIT": 9, "AWST": 8, "AEST": 10, "AEDT": 11}
    | {"ACST": 9.5, "ACDT": 10.5, "KST": 9, "HKT": 8, "SGT": 8, "MYT": 8, "PHT": 8, "PHST": 8}
    | {"ICT": 7, "MMT": 6.5, "SLST": 5.5, "PKT": 5, "MVT": 5, "IRST": 3.5, "MUT": 4, "SCT": 4}
    | {"EAT": 3, "SAST": 2, "TRT": 3, "MSK": 3, "IDT": 3, "WET": 0, "PGT": 10, "SBT": 11, "VUT": 11}
    | {"NCT": 11, "FJT": 12, "TOT": 13, "CLT": -4, "CLST": -3, "PET": -5, "COT": -5}
)
# Each is the name of several zones. Its meaning at a centre whose own name has this word:
_AMBIGUOUS = {
    "IST": {r"INDIA\b|INDIAN (?:NATIONAL|TSUNAMI)": "+05:30", "ISRAEL": "+02:00"},
    "PST": {"PHILIPPINE": "+08:00", "NWS|NOAA|CANADA|CALIFORNIA|OREGON|WASHINGTON": "-08:00"},
    "CST": {"CHINA|TAIWAN": "+08:00", "NWS|NOAA": "-06:00"},
    "AST": {"NWS|NOAA|CANADA|PUERTO RICO|CARIBBEAN": "-04:00"},
    "SST": {"SINGAPORE": "+08:00", "NWS|NOAA|AMERICAN SAMOA": "-11:00"},
}
_AMBIGUOUS_ZONE = re.compile(r"ST\b(?<=[IPCAS]ST)(?<![A-Z]...)")
_AFTER_CLOCK = re.compile(r"(?:\d ?(?:[AP]M\.?|HRS\.?|HOURS)?) {0,3}\(?\Z")
_UNSETTLED = "?"  # follows the name of a zone whose meaning is not known
_NAMED_IN = 300  # characters at the top of a text, where a centre gives its name

_OFFSET = r"(?:UTC|GMT) ?[-+][01]?\d(?::?[0-5]\d)?(?![\d:])"
_ZONE = rf"(?P<zone>{_OFFSET}|(?:{'|'.join(_AMBIGUOUS)})\?|(?:{'|'.join(ZONES)})\b)"
_CLOCK = r"(?P<hour>\d\d?):?(?P<minute>\d\d)(?::(?P<second>\d\d)(?:\.\d{1,6})?)?"
_HALF = r"(?: ?(?P<half>[AP]M)\.?)?"
_WEEKDAY = r"(?:(?:MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]{0,6},? )?"
_MONTH = rf"(?P<month>{'|'.join(MONTHS)})[A-Z]{{0,6}}"
_YEAR = r"(?:,? ?(?P<year>(?:19|2\d)\d\d)\b(?! ?(?:Z|UTC)\b))?"
_AT = rf"{_CLOCK}{_HALF}(?: ?(?:HRS\.?|HOURS))? ?\(?{_ZONE}\)?[.,]? (?:ON )?{_WEEKDAY}"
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
# A time of day with anything that may be a zone, known or not.
_ZONED_CLOCK = re.compile(
    r"(?<![\d/-])(?<!\d[:.])(?P<clock>\d\d?[:.]?\d\d(?::\d\d)?(?: ?[AP]M)?)\.?"
    rf"(?: ?(?:HRS\.?|HOURS))? ?\(?(?:{_ZONE}"
    r"|(?!(?:AT|LAT|OCT|SEPT|SAT|TEST|NOT)\b)[A-Z]{1,3}T\b|LOCAL(?: TIME)?\b"
    r"|(?:[A-Z]+ ){1,2}(?:STANDARD|DAYLIGHT|SUMMER) TIME)"
)
_DATES = [
    re.compile(rf"(?<![\d:]){form}\b")
    for form in (
        rf"(?P<day>\d\d?)(?:ST|ND|RD|TH)?[ -]?{_MONTH}[, -]{{0,2}}(?P<year>\d{{4}})",
        rf"{_MONTH} (?P<day>\d\d?)(?:ST|ND|RD|TH)?,? (?P<year>\d{{4}})",
        r"(?P<year>\d{4})[-/.](?P<month>\d\d)[-/.](?P<day>\d\d)",
        r"(?P<day>\d\d?)[-/.](?P<month>\d\d?)[-/.](?P<year>\d{4})(?P<either_way>)",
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


def with_offsets(capitals: str, text: str) -> str:
    """Replace each ambiguous zone by its offset, or mark it as unsettled.

    The whole `text` shows which centre wrote it, and so what the name means.
    """
    meanings: dict[str, str] = {}
    parts, done = [], 0
    for found in _AMBIGUOUS_ZONE.finditer(capitals):
        start = found.start() - 1
        if _AFTER_CLOCK.search(capitals, max(start - 12, 0), start):
            name = capitals[start : found.end()]
            if name not in meanings:
                meanings[name] = _meaning(name, text.upper())
            parts += [capitals[done:start], meanings[name]]
            done = found.end()
    return "".join([*parts, capitals[done:]])


def _meaning(zone: str, text: str) -> str:
    top = text[:_NAMED_IN]
    offsets = {offset for sign, offset in _AMBIGUOUS[zone].items() if re.search(sign, top)}
    for each in PROVIDERS:
        names = "|".join(filter(None, (each.name, each.office, *each.short_names)))
        # Many centres cite the US ones, so their names count only at the top.
        if zone in each.zones and re.search(rf"(?<!-)\b(?:{names})", top if each.office else text):
            offsets.add(each.zones[zone])
    return f"UTC{offsets.pop()}" if len(offsets) == 1 else zone + _UNSETTLED


def find_clock(flat: str) -> re.Match[str] | None:
    """Find the first time of day that names a zone, whether or not relayd knows the zone."""
    return _ZONED_CLOCK.search(flat)


def has_date(flat: str) -> bool:
    return any(form.search(flat) for form in _DATES)


def with_date(clock: re.Match[str], around: str, near: datetime) -> datetime | None:
    """Complete a time of day with the one date in the words around it."""
    dates = set()
    for found in (each for form in _DATES for each in form.finditer(around)):
        day, year = int(found["day"]), int(found["year"])
        month = (
            MONTHS.index(found["month"]) + 1 if found["month"] in MONTHS else int(found["month"])
        )
        dates.add(_day(year, month, day))
        if "either_way" in found.groupdict():  # 03/09/2031 may be March or September
            dates.add(_day(year, day, month))
    known = [each for each in dates if each]
    if len(known) != 1 or not clock["zone"]:
        return None
    date = f"{known[0].day} {MONTHS[known[0].month - 1]} {known[0].year}"
    return find_time(f"{clock['clock'].replace('.', ':')} {clock['zone']} {date}", near)[0]


def last_before(clock: re.Match[str], limit: datetime) -> datetime | None:
    """Complete a time of day with the date that puts it in the twelve hours before `limit`."""
    day = f"{limit.day} {MONTHS[limit.month - 1]} {limit.year}"
    if not (time := with_date(clock, day, limit)):
        return None
    time += timedelta(days=(limit - time).days)
    return time if limit - time < timedelta(hours=12) else None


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
    offset = _hours_ahead(part.get("zone") or zone)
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


def _hours_ahead(zone: str) -> float | None:
    if not (found := re.fullmatch(r"(?:UTC|GMT) ?([-+])(\d\d??):?(\d\d)?", zone)):
        return ZONES.get(zone)
    hours = int(found[2]) + int(found[3] or 0) / 60
    return None if hours > 14 else hours if found[1] == "+" else -hours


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
