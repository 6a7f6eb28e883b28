"""Gives an exercise's text the times of today's run. No other word changes. Pure."""

import re
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from relayd.bulletin.heading import unwrap
from relayd.bulletin.model import Bulletin
from relayd.bulletin.parse import parse
from relayd.bulletin.text import mark_as_exercise
from relayd.bulletin.times import MONTHS, zulu
from relayd.config.tests import MONTH_NAMES, WEEKDAYS

LONGEST_OFFSET = timedelta(days=7)

_OFFSET = re.compile(
    r"(?:T0)?\+?(?:(?:(\d{1,3})H(?:OURS?|RS?)?)?(?:(\d{1,5})M(?:INS?|INUTES?)?)?"
    r"(?:(\d{1,6})S(?:ECS?|ECONDS?)?)?|(\d\d?):([0-5]\d)(?::([0-5]\d))?|0)"
)
_PLACEHOLDER = re.compile(r"\{{1,2}([^{}\n]{0,40})\}{1,2}")
# Stands in for placeholders while a text is searched for the times that were written out.
_UNWRITTEN = datetime(2900, 7, 1, tzinfo=UTC)

_CLOCK = r"(?P<hour>[01]\d|2[0-3]):?(?P<minute>[0-5]\d)(?::\d\d)?"
_ZONED = rf"{_CLOCK} ?\(?(?:Z|UTC|GMT|UT|TU)\b\)?"
_GAP = r"\s{1,3}"  # a time may be wrapped
_WEEKDAY = rf"(?:(?P<weekday>{'|'.join(f'{d[:3]}(?:{d[3:]})?' for d in WEEKDAYS)}),?{_GAP})?"
_MONTH = rf"(?P<name>{'|'.join(f'{m[:3]}(?:{m[3:]})?' for m in MONTH_NAMES)})\b"
_DAY = r"(?P<day>\d\d?)(?!\d)"
_YEAR = r"(?P<year>(?:19|20)\d\d)(?! ?(?:Z|UTC)\b)\b"
_ON = rf"{_ZONED}[.,]?{_GAP}(?:ON{_GAP})?{_WEEKDAY}"
# The longer forms come first, and claim their place in the text.
_FORMS = [
    re.compile(rf"(?<!\d)(?<!\d[:./-]){form}", re.IGNORECASE)
    for form in (
        rf"{_ON}{_DAY}[\s-]{{0,3}}{_MONTH}(?:,?{_GAP}{_YEAR})?",
        rf"{_ON}{_MONTH}{_GAP}{_DAY}(?:,?{_GAP}{_YEAR})?",
        rf"{_YEAR}[-/](?P<month>\d\d)[-/]{_DAY}[T ]{_CLOCK}",
        rf"{_WEEKDAY}{_DAY} {_MONTH} {_YEAR},? (?:AT )?{_ZONED}",
        rf"{_DAY}/(?P<month>\d\d?)(?:/{_YEAR})?[ \t]{{1,4}}(?=\d\d:){_CLOCK}",
        rf"{_CLOCK} {{1,2}}(?P<month>\d\d)/{_DAY}",
        _ZONED,
    )
]


def offset(text: str) -> timedelta:
    """The time after T0 that "15m", "1h30m", "T0+90s" or "01:30" stands for."""
    found = _OFFSET.fullmatch("".join(text.upper().split()))
    if not (found and found[0].strip("+")):
        raise ValueError('write the time after T0 with its unit, as "15m", "1h30m" or "90s"')
    hours, minutes, seconds = (int(found[n] or found[n + 3] or 0) for n in (1, 2, 3))
    if (after := timedelta(hours=hours, minutes=minutes, seconds=seconds)) > LONGEST_OFFSET:
        raise ValueError("that is over a week after T0; split the exercise")
    return after


def fill(text: str, t0: datetime, now: datetime) -> str:
    """Replaces {now}, {t0} and {t0+25m}."""

    def value(found: re.Match[str]) -> str:
        name = found[1].strip().lower()
        try:
            time = now if name == "now" else t0 + offset(name if name[:2] == "t0" else "")
        except ValueError:
            raise ValueError(
                f"{found[0]} is not known; write {{now}}, {{t0}} or such as {{t0+25m}}, "
                "and round brackets for anything else"
            ) from None
        return zulu(time)

    return _PLACEHOLDER.sub(value, text)


def as_written(text: str, near: datetime) -> tuple[datetime | None, datetime | None]:
    """The origin time and the time of issue, where the text spells them out."""
    read = parse(fill(text, _UNWRITTEN, _UNWRITTEN).encode(), near)
    origin, issued = (
        time if time and time.year < _UNWRITTEN.year else None
        for time in (origin_of(read), read.issued_at)
    )
    return origin, issued


def origin_of(bulletin: Bulletin) -> datetime | None:
    return bulletin.earthquake.origin_time if bulletin.earthquake else None


def retime(text: str, old_t0: datetime | None, t0: datetime, now: datetime) -> str:
    """The text as issued `now`, marked as an exercise. `old_t0` is the T0 it was written for."""
    heading, body = unwrap(text)
    if old_t0:
        issued = as_written(body, old_t0)[1]
        body = _move(body, old_t0, _minute(t0) - _minute(old_t0), issued and _minute(issued), now)
    if heading:
        body = f"{replace(heading.bare, yygggg=f'{now:%d%H%M}')}\n{body}"
    return mark_as_exercise(fill(body, t0, now))


def _move(
    text: str, near: datetime, shift: timedelta, issued: datetime | None, now: datetime
) -> str:
    matches = [(found, n) for n, form in enumerate(_FORMS) for found in form.finditer(text)]
    pieces, done = [], 0
    for found, _ in sorted(matches, key=lambda pair: (pair[0].start(), pair[1])):
        if found.start() < done or (time := _read(found, near)) is None:
            continue
        if time == issued:  # only the first such: the earthquake may have the same minute
            time, issued = now, None
        else:
            time += shift
        for part in sorted(filter(found.group, found.groupdict()), key=found.start):
            pieces += [text[done : found.start(part)], _spell(part, found[part], time)]
            done = found.end(part)
    return "".join(pieces) + text[done:]


def _read(found: re.Match[str], near: datetime) -> datetime | None:
    part = found.groupdict()
    time = _minute(near).replace(hour=int(part["hour"]), minute=int(part["minute"]))
    if "day" not in part:
        return time
    month = MONTHS.index(part["name"][:3].upper()) + 1 if "name" in part else int(part["month"])
    year = int(part.get("year") or near.year + round((near.month - month) / 12))
    try:
        return time.replace(year, month, int(part["day"]))
    except ValueError:
        return None


def _spell(part: str, old: str, time: datetime) -> str:
    """One part of a time, in the old one's style."""
    if old.isdigit():
        return f"{getattr(time, part):0{len(old)}}"
    name = WEEKDAYS[time.weekday()] if part == "weekday" else MONTH_NAMES[time.month - 1]
    name = name if len(old) > 3 else name[:3]
    return name.upper() if old.isupper() else name.title()


def _minute(time: datetime) -> datetime:
    return time.replace(second=0, microsecond=0)
