"""The one reader of tables: CSV, TSV, xlsx, xls or ods, told apart by content. Cells are text.

Rows keep the numbers that they have in the file, so that a message can point at a cell.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from anyascii import anyascii

from relayd.bulletin.decode import composed, decode, known_encoding
from relayd.errors import InputError
from relayd.files import read_file
from relayd.roster.sheet import MAX_HEADER_ROWS, MAX_ROWS, Sheet, check_position

MAX_BYTES = 16 * 1024 * 1024
HEADER_WITHIN = MAX_HEADER_ROWS  # rows that are not empty

_SEPARATORS = ",;\t|"
_DECLARED_SEPARATOR = re.compile(r'"?sep=([^\w"])"?[,;\s]*', re.IGNORECASE)
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
# Soft hyphens, zero-width and direction marks come from a web page, colour codes from a terminal.
_INVISIBLE = re.compile(
    "\x1b\\[[0-9;]{0,20}m|[\x1a\xad\u200b-\u200f\u202a-\u202e\u2060-\u2069\ufeff]"
)
_BLANKS = re.compile(r"(?:[^\S\n]|[\x00-\x09\x0b-\x1f\x7f-\x9f])+")


@dataclass(frozen=True)
class Row:
    number: int  # from 1, empty rows counted
    cells: tuple[str, ...]  # trimmed; the last one is not empty

    def cell(self, column: int | None) -> str:
        """Return a cell; empty where the row is short, or the table has no such column."""
        return self.cells[column] if column is not None and column < len(self.cells) else ""


@dataclass(frozen=True)
class Header:
    row: Row
    columns: Mapping[str, int]  # those of the wanted names that were found
    body: tuple[Row, ...]  # the rows below it

    def cell(self, row: Row, name: str) -> str:
        return row.cell(self.columns.get(name))


@dataclass(frozen=True)
class Table:
    name: str  # the file's; with the sheet's, if there are several
    rows: tuple[Row, ...]  # without the empty ones
    warnings: tuple[str, ...] = ()
    hidden: bool = False
    hidden_rows: frozenset[int] = frozenset()  # by their numbers
    struck_rows: frozenset[int] = frozenset()

    def place(self, row: Row, column: int | None = None, label: str = "") -> str:
        """Name a place, such as "recipients.csv row 7, column E (fax)"."""
        place = f"{self.name} row {row.number}"
        if column is not None:
            place += f", column {column_letters(column)}"
        return f"{place} ({label})" if label else place

    def find_header(
        self, spellings: Mapping[str, Iterable[str]], required: Sequence[str] = ()
    ) -> Header:
        """Return the row, under any titles, that names the most columns and all the required ones.

        `spellings` gives each name's other spellings. Case, accents and punctuation do not count.
        """
        names = {
            spelt(spelling): name
            for name, others in spellings.items()
            for spelling in (name, *others)
        }
        best: Header | None = None
        for index, row in enumerate(self.rows[:HEADER_WITHIN]):
            columns: dict[str, int] = {}
            for column, cell in enumerate(row.cells):
                if name := names.get(spelt(cell)):
                    columns.setdefault(name, column)
            if set(required) <= set(columns) and len(columns) > (len(best.columns) if best else 0):
                best = Header(row, columns, self.rows[index + 1 :])
        if best is None:
            raise InputError(
                f"{self.name}: no header row in the first {HEADER_WITHIN} rows;"
                f" add one that names the columns {', '.join(required or spellings)}"
            )
        return best


def words(label: str) -> list[str]:
    """Return a label's words and numbers, in lower-case ASCII."""
    return re.findall(r"[a-z]+|[0-9]+", anyascii(label[:200]).lower())


def spelt(label: str) -> str:
    """Return a label in a form to compare. Case, accents, script and punctuation do not count."""
    return "".join(words(label))


def column_letters(column: int) -> str:
    """Return a column's letters: A for 0, AA for 26."""
    before, last = divmod(column, 26)
    return (column_letters(before - 1) if before else "") + chr(ord("A") + last)


def read_table(path: Path, encoding: str | None = None) -> Table:
    """Read a text table, or the first visible sheet of a workbook that holds anything."""
    return read_tables(read_file(path, MAX_BYTES), path.name, encoding)[0]


def read_tables(
    raw: bytes, name: str, encoding: str | None, setting: str = "--encoding"
) -> list[Table]:
    """Read every visible sheet of a file that holds anything (at least one), then the hidden ones.

    `encoding` is that of a text table. `setting` is where a user gives it, for the messages.
    """
    encoding = known_encoding(encoding) if encoding else None
    if raw.startswith((_OLD_OFFICE, b"PK\x03\x04")):
        from relayd.roster.workbook import read_xls, read_zipped

        if raw.startswith(_OLD_OFFICE):
            warning = (
                f"{name} is an xls file, in which relayd cannot see hidden rows,"
                " struck-through rows or errors such as #REF!; save it as xlsx to have them checked"
            )
            tables = _sheet_tables(read_xls(raw, name), name, warning)
        else:
            tables = _sheet_tables(read_zipped(raw, name), name)
    else:
        tables = [_text_table(raw, name, encoding, setting)]
    if not (visible := [table for table in tables if table.rows and not table.hidden]):
        raise InputError(f"{name} is empty; it needs a header row and rows below it")
    return visible + [table for table in tables if table.hidden]


def _sheet_tables(sheets: Sequence[Sheet], file: str, *warnings: str) -> list[Table]:
    several = sum(not sheet.hidden and any(map(any, sheet.grid)) for sheet in sheets) > 1
    tables = []
    for sheet in sheets:
        name = f'{file} sheet "{sheet.title}"' if several or sheet.hidden else file
        marked = frozenset(sheet.hidden_rows), frozenset(sheet.struck_rows)
        tables.append(Table(name, _rows(name, sheet.grid), warnings, sheet.hidden, *marked))
    return tables


def _rows(name: str, records: Iterable[Sequence[str]]) -> tuple[Row, ...]:
    rows = []
    for number, record in enumerate(records, 1):
        end = len(record)
        while end and not _tidy(record[end - 1]):
            end -= 1
        if end == 0:
            continue
        check_position(name, number, end)
        rows.append(Row(number, tuple(map(_tidy, record[:end]))))
    return tuple(rows)


def _tidy(cell: str) -> str:
    if not cell:
        return cell
    cell = composed(_INVISIBLE.sub("", cell))
    return _BLANKS.sub(" ", cell.replace("\r", "\n")).strip()


def _text_table(raw: bytes, name: str, encoding: str | None, setting: str) -> Table:
    try:
        text, guess = decode(raw, encoding) if raw.strip() else ("", "")
    except InputError:
        fault = f" in {encoding}; correct {setting}, or" if encoding else ";"
        raise InputError(f"{name} is not a table{fault} save it as CSV (UTF-8) or xlsx") from None
    text = re.sub(r"(?<!\r)\r++\n", "\n", text).replace("\r", "\n").rstrip()
    if text.count("\n") > 2**20:  # a spreadsheet may write out all its empty rows, but no more
        raise InputError(f"{name} has over {MAX_ROWS:,} rows; delete what lies beyond")
    lines = text.split("\n")
    if declared := _DECLARED_SEPARATOR.fullmatch(lines[0]):
        separator, lines[0] = declared[1], ""
    else:
        separator = max(_SEPARATORS, key=lambda candidate: _fit(lines, candidate))
    unclosed: list[int] = []
    try:
        rows = _rows(name, _records(lines, separator, unclosed))
    except csv.Error:
        raise InputError(f"{name} has a cell of over 128 kB; shorten it") from None
    warnings = [f"{name} row {n}: a quotation mark is not closed; remove it" for n in unclosed]
    cure = f"save it as UTF-8, or name its encoding with {setting}"
    if encoding:
        cure = f"it is not all {encoding}, so correct {setting}, or leave that out"
    if guess:
        warnings.append(f"{name} is read as {guess}; if names look wrong, {cure}")
    elif "\ufffd" in text:
        warnings.append(f"{name} has letters that cannot be read; {cure}")
    return Table(name, rows, tuple(warnings))


def _fit(lines: Sequence[str], separator: str) -> tuple[int, int]:
    """Score a separator. The true one splits the most rows, and splits them alike."""
    sample = list(islice(filter(str.strip, lines), 4 * HEADER_WITHIN))
    try:
        widths = Counter(len(cells) for cells in _records(sample, separator, []) if len(cells) > 1)
    except csv.Error:
        return 0, 0
    return widths.total() + max(widths.values(), default=0), sum(widths.elements())


def _records(lines: Sequence[str], separator: str, unclosed: list[int]) -> Iterator[list[str]]:
    """Yield the rows. A stray quotation mark spoils only its own, which joins `unclosed`."""
    start = number = 0
    while start < len(lines):
        rest = (lines[index] + "\n" for index in range(start, len(lines)))
        reader = csv.reader(rest, delimiter=separator, skipinitialspace=True, strict=True)
        used = 0
        try:
            for record in reader:
                used, number = reader.line_num, number + 1
                yield record
            return
        except csv.Error:
            line = lines[start + used]
        start, number = start + used + 1, number + 1
        if line.count('"') % 2:
            unclosed.append(number)
            line = line.replace('"', "")
        yield next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
