"""Reads a table of receivers' answers: a row per copy, or a row per institution.

Cells are kept as they were typed. They are judged later, against the journal.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from relayd.channels.registry import bulletin_channels
from relayd.errors import InputError
from relayd.roster.table import HEADER_WITHIN, Row, Table, read_tables, words

MAX_ANSWERS = 20_000
MAX_CELL = 300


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


def read_answers(path: Path) -> tuple[list[Answer], list[str]]:
    """The answers on every sheet, and warnings about what was not used."""
    answers: list[Answer] = []
    warnings: list[str] = []
    headers = [(table, _find_header(table)) for table in read_tables(path)]
    if not any(header for _, header in headers):
        raise InputError(
            f"{path.name}: no header row in the first {HEADER_WITHIN} rows; add one such as "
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
                raise InputError(f"{path.name} has over {MAX_ANSWERS:,} answers; is it one test's?")
    if not answers:
        raise InputError(f"{path.name} has no rows below its header; add the answers")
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
    """A heading such as "Fax" speaks for the columns up to the next one."""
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
    """At least one, so that no row goes unseen."""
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
        if cell and (kind not in ("ts1", "ts2") or "".join(words(cell)) not in _BLANK):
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
