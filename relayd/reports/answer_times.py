"""Parses the times in receivers' answers, as typed or as a spreadsheet stores them."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta

from relayd.roster.table import words

DAY = timedelta(days=1)
SHEET_EPOCH = datetime(1899, 12, 30, tzinfo=UTC)
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
UNREADABLE = "is not a time; write it as HH:MM:SS in UTC"

_ZONE = r"\s*(?P<half>[ap]\.?m\.?)?\s*\(?(?:z|utc?|gmt|tu)?(?P<offset>\s*[+-]\d\d?(?::?\d\d)?)?\)?"
_FRACTION = r"(?:[.,](?P<fraction>\d{1,9}))?"
_CLOCKS = [
    re.compile(pattern + _ZONE)
    for pattern in (
        r"(?P<date>.*?)(?<![\d:])(?P<h>\d\d?)\s?[:h]\s?(?P<m>\d\d)"
        rf"(?:\s?[:m.]\s?(?P<s>\d\d){_FRACTION}s?)?",
        r"(?P<date>.*\s|)(?P<h>\d\d?)\.(?P<m>\d\d)(?:\.(?P<s>\d\d))?",
        r"(?P<date>.*\s|)(?P<h>\d\d?)(?P<m>\d\d)(?P<s>\d\d)?",
    )
]
_DAY_NUMBER = re.compile(r"0[.,]\d{3,}|\d{5}[.,]\d+")


def read_time(cell: str, near: datetime) -> tuple[datetime, int]:
    """The moment, and by how many seconds it may have been rounded down.

    A time without a date is the one within twelve hours of `near`, so midnight needs no care.
    Raises ValueError with the cure.
    """
    text = " ".join(cell.lower().lstrip("'=").strip('"').split())
    if _DAY_NUMBER.fullmatch(text):  # a cell that has lost its time format
        days = float(text.replace(",", "."))
        moment = SHEET_EPOCH + timedelta(seconds=round(days * 86400))
        return (moment if days >= 1 else _nearest(moment, near)), 60 if moment.second == 0 else 1
    found = next(filter(None, (clock.fullmatch(text[:80]) for clock in _CLOCKS)), None)
    if found is None:
        raise ValueError(UNREADABLE)
    hour, minute, second = int(found["h"]), int(found["m"]), int(found["s"] or 0)
    if hour > 24 or minute > 59 or second > 59:
        raise ValueError(UNREADABLE)
    if found["half"] and hour <= 12:
        hour = hour % 12 + 12 * found["half"].startswith("p")
    day = _date(found["date"], near)
    moment = datetime.combine(day or near.date(), time(), UTC)
    moment += timedelta(hours=hour, minutes=minute, seconds=second) - _offset(found["offset"])
    # A spreadsheet writes 08:32 as 08:32:00, so zero seconds may mean none were given.
    return (moment if day else _nearest(moment, near)), 1 if second else 60


def _nearest(moment: datetime, near: datetime) -> datetime:
    return moment + DAY * round((near - moment) / DAY)


def _offset(text: str | None) -> timedelta:
    if not text:
        return timedelta()
    digits = re.sub(r"\D", "", text)
    hours, minutes = (digits, "0") if len(digits) <= 2 else (digits[:-2], digits[-2:])
    if int(hours) > 14:
        raise ValueError(UNREADABLE)
    return timedelta(hours=int(hours), minutes=int(minutes)) * (-1 if "-" in text else 1)


def _date(text: str, near: datetime) -> date | None:
    """The message's own date settles whether 05/06 is in May or in June."""
    parts = words(text)
    if not parts:
        return None
    numbers = [int(part) for part in parts if part.isdigit()]
    months = [MONTHS.index(part[:3]) + 1 for part in parts if part[:3] in MONTHS]
    if len(numbers) + len(months) != 3 or len(months) > 1:
        raise ValueError(UNREADABLE)
    if months:
        readings = [(numbers[1], months[0], numbers[0]), (numbers[0], months[0], numbers[1])]
    else:
        a, b, c = numbers
        readings = [(a, b, c), (c, b, a), (c, a, b)]
    days = []
    for year, month, day in readings:
        with suppress(ValueError, OverflowError):
            if year < 100 or 1899 <= year < 3000:
                days.append(date(year + 2000 * (year < 100), month, day))
    if not days:
        raise ValueError(UNREADABLE)
    if any(day.year <= 1904 for day in days):  # a spreadsheet's way to say "no date"
        return None
    return min(days, key=lambda day: abs(day - near.date()))
