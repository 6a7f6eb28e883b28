"""Reads a table of receivers' answers, with a row per copy or per institution, and its times.

Cells are kept as they were typed. They are judged later, against the journal.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from typing import NamedTuple

from relayd.bulletin.times import MONTHS
from relayd.channels.registry import bulletin_channels
from relayd.errors import InputError
from relayd.roster.table import HEADER_WITHIN, Row, Table, spelt, words

MAX_ANSWERS = 20_000
MAX_CELL = 300

DAY = timedelta(days=1)
SHEET_EPOCH = datetime(1899, 12, 30, tzinfo=UTC)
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


def _meanings(**spellings: str) -> dict[str, str]:
    return {word: meaning for meaning, known in spellings.items() for word in known.split()}


# Other spellings of the channels that the CTE manual asks about.
_CHANNELS = _meanings(
    email="email emails mail courriel correo", fax="fax faxes telefax", gts="gts smt"
)
# Where a header has words of several kinds, the first kind here wins.
_KINDS = _meanings(
    note="note notes comment comments remark remarks",
    channel="channel technology medium means via canal",
    ts2="ts2 t2 read understood acknowledged lu lecture",
    ts1="ts1 t1 received reception receipt receiving delivery delivered arrival arrived recu",
    address="address number adresse numero",
    institution="institution institute agency organisation organization centre center twfp",
    country="country state pays pais",
    who="recipient receiver name",
)
_ALTERNATE = {"alternate", "alternative", "alt", "backup", "secondary", "second", "2"}
_NOT_THEIRS = {"sent", "sending", "ts0", "t0", "provider", "complete", "expected", "connected"}
_NAMING = {"country", "institution", "who", "address", "either"}
_ADDRESS = re.compile(r".*@.*|(?!0\.|\d{5}\.)'?\+?(?:[ ().-]*\d){8,}")  # 0.6 is a time of day
_BLANK = {"", "na", "nan", "null", "unknown", "noanswer"}


@dataclass(frozen=True)
class Answer:
    """What one receiver says of one copy."""

    place: str
    country: str
    institution: str
    channel: str  # as typed, if it is none of ours; empty if the receiver did not say
    alternate: bool
    address: str
    ts1: str
    ts2: str
    note: str


class _Column(NamedTuple):
    kind: str  # "either" for a bare "Fax", which may hold the number or the time
    channel: str = ""
    alternate: bool = False


def read_answers(tables: Sequence[Table], name: str) -> tuple[list[Answer], list[str]]:
    """Return the answers on every sheet, and warnings about what was not used."""
    answers: list[Answer] = []
    warnings: list[str] = []
    headers = [(table, _find_header(table)) for table in tables if not table.hidden]
    if not any(header for _, header in headers):
        raise InputError(
            f"{name}: no header row in the first {HEADER_WITHIN} rows; add one such as "
            "country,institution,channel,ts1,ts2 or country,email ts1,email ts2,fax ts1,fax ts2"
        )
    for table, header in headers:
        if header is None:
            warnings.append(f"{table.name} has no header of answers, and is not used")
            continue
        index, columns = header
        head = table.rows[index]
        warnings += table.warnings
        warnings += [
            f"{table.place(head, n, cell[:60])} is not used"
            for n, cell in enumerate(head.cells)
            if cell and n not in columns.values()
        ]
        for row in table.rows[index + 1 :]:
            if row.cells != head.cells:  # tables that were pasted together repeat it
                answers += _answers_in(table.place(row), row, columns)
            if len(answers) > MAX_ANSWERS:
                raise InputError(
                    f"{name} has over {MAX_ANSWERS:,} answers; import the answers of only one test"
                )
    if not answers:
        raise InputError(f"{name} has no rows below its header; add the answers")
    return answers, warnings


def _words(label: str) -> set[str]:
    text = re.sub(r"\b(ts?) ([012])\b", r"\1\2", " ".join(words(label)))
    for letter, channel in (("e", "email"), ("f", "fax"), ("g", "gts")):
        text = re.sub(rf"\b(ts[12]) {letter}\b(?! mail)", rf"\1 {channel}", text)
    return set(text.split())


def _channel(found: set[str]) -> str:
    known = {name: name for name in bulletin_channels()} | _CHANNELS
    named = {known[word] for word in found if word in known}
    return named.pop() if len(named) == 1 else ""


def _column(label: str) -> _Column | None:
    found = _words(label)
    channel = _channel(found)
    kinds = (kind for word, kind in _KINDS.items() if word in found)
    kind = next((kind for kind in kinds if not (channel and kind == "channel")), "")
    if found & _NOT_THEIRS or not (kind or channel):
        return None
    if kind in ("note", "channel", "institution", "country", "who"):
        return _Column(kind)
    return _Column(kind or "either", channel, bool(found & _ALTERNATE))


def _find_header(table: Table) -> tuple[int, dict[_Column, int]] | None:
    """The row that names the most columns, alone or with the row above it."""
    best: tuple[int, list[_Column | None]] | None = None
    most = 0
    for index, row in enumerate(table.rows[:HEADER_WITHIN]):
        if any(re.match(r"\S+@|\d\d?:\d\d", cell) for cell in row.cells):
            continue  # a row of answers can name a channel too
        readings = [[_column(cell) for cell in row.cells]]
        if index and len(table.rows[index - 1].cells) > 1 and sum(map(bool, readings[0])) > 1:
            readings.append([_column(label) for label in _stacked(table.rows[index - 1], row)])
        for columns in readings:
            kinds = {column.kind for column in columns if column}
            usable = kinds & {"ts1", "ts2", "either"} and len(kinds) > 1
            named = len(set(columns) - {None})
            if usable and kinds & _NAMING and named > most:
                best, most = (index, columns), named
    return best and (best[0], _by_meaning(table, table.rows[best[0]], best[1]))


def _stacked(above: Row, row: Row) -> Iterator[str]:
    """Join two header rows. A heading such as "Fax" covers the columns up to the next one."""
    heading = ""
    for n in range(max(len(above.cells), len(row.cells))):
        heading = above.cell(n) or heading
        yield f"{heading} {row.cell(n)}" if above.cell(n) or row.cell(n) else ""


def _by_meaning(table: Table, head: Row, columns: Sequence[_Column | None]) -> dict[_Column, int]:
    found: dict[_Column, int] = {}
    for n, column in enumerate(columns):
        if column and found.setdefault(column, n) != n and column.kind in ("ts1", "ts2"):
            raise InputError(
                f"{table.place(head, n, head.cell(n)[:60])} means the same as an earlier column;"
                ' name each after its channel, such as "fax ts1" and "alternate fax ts1"'
            )
    return found


def _answers_in(place: str, row: Row, columns: dict[_Column, int]) -> list[Answer]:
    """Return the answers in a row: at least one, so that no row goes unseen."""
    copies: dict[tuple[str, bool], dict[str, str]] = {("", False): {}}
    for column, n in columns.items():
        cell, kind = row.cell(n)[:MAX_CELL], column.kind
        if kind == "who":
            kind = "address" if _ADDRESS.fullmatch(cell) else "institution"
            if _Column(kind) in columns:
                continue
        elif kind == "either":
            has_own_time = column._replace(kind="ts1") in columns
            kind = "address" if _ADDRESS.fullmatch(cell) or has_own_time else "ts1"
        if cell and (kind not in ("ts1", "ts2") or spelt(cell) not in _BLANK):
            copies.setdefault((column.channel, column.alternate), {})[kind] = cell
    common = copies["", False]
    said = _words(common.get("channel", ""))
    timed = {copy: cells for copy, cells in copies.items() if cells.keys() & {"ts1", "ts2"}}
    addresses = [cells["address"] for cells in copies.values() if "address" in cells]
    only_address = addresses[0] if len(addresses) == 1 else ""
    return [
        Answer(
            place=place,
            country=common.get("country", ""),
            institution=common.get("institution", ""),
            channel=channel or _channel(said) or common.get("channel", ""),
            alternate=alternate or bool(said & _ALTERNATE),
            address=cells.get("address", "" if channel else only_address),
            ts1=cells.get("ts1", ""),
            ts2=cells.get("ts2", ""),
            note=common.get("note", ""),
        )
        for (channel, alternate), cells in (timed or {("", False): common}).items()
    ]


def read_time(cell: str, near: datetime) -> tuple[datetime, int]:
    """Read a time. Return it, and by how many seconds it may have been rounded down.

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
        hour = hour % 12 + (12 if found["half"].startswith("p") else 0)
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
    """Read a date. The message's own date settles whether 05/06 is in May or in June."""
    parts = [word.upper() for word in words(text)]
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
                days.append(date(year + 2000 if year < 100 else year, month, day))
    if not days:
        raise ValueError(UNREADABLE)
    if any(day.year <= 1904 for day in days):  # a spreadsheet's way to say "no date"
        return None
    return min(days, key=lambda day: abs(day - near.date()))
