"""An xlsx workbook's cells as text. Its true size is measured before the library sees it.

calamine lays a sheet out as a full grid, copies a shared string into each cell that uses it,
and ends the whole process when memory runs out. So a small file must not be able to ask for much.
"""

import io
import re
import zipfile
import zlib
from datetime import date, time, timedelta
from xml.parsers import expat

import python_calamine as calamine

from relayd.errors import InputError

MAX_UNPACKED_BYTES = 64 * 1024 * 1024
MAX_PARTS = 2000
MAX_CELLS = 4_000_000  # in the rectangles from A1 to each sheet's last cell

_REFERENCE = re.compile(r"([A-Za-z]{1,3})([0-9]{1,7})")
_ERROR_TYPE = re.compile(rb'(<(?:\w+:)?c\s[^<>]{0,200}?\bt=)"e"')
_UNCALCULATED = re.compile(rb'<c (r="\w+")[^<>]*><f>([^<]*)</f>(?:<v ?/>|<v></v>)?</c>')


def read_sheets(raw: bytes, name: str, rows: int, columns: int) -> dict[str, list[list[str]]]:
    """The visible sheets from A1 on, by the name to use in messages."""
    try:
        book = calamine.CalamineWorkbook.from_filelike(
            _repack(raw, _SizeCheck(name, rows, columns))
        )
        titles = [
            sheet.name
            for sheet in book.sheets_metadata
            if sheet.visible == calamine.SheetVisibleEnum.Visible
            and sheet.typ == calamine.SheetTypeEnum.WorkSheet
        ]
        grids = {title: _grid(book.get_sheet_by_name(title)) for title in titles}
    except (
        calamine.CalamineError,
        zipfile.BadZipFile,
        zlib.error,
        expat.ExpatError,
        EOFError,
        LookupError,
        OSError,
        OverflowError,
        RuntimeError,  # zipfile's word for a password
        ValueError,
    ):
        raise InputError(
            f"{name} is damaged, or not an xlsx workbook; save it again as xlsx or CSV"
        ) from None
    filled = {title: grid for title, grid in grids.items() if grid}
    return {
        f'{name} sheet "{title}"' if len(filled) > 1 else name: grid
        for title, grid in filled.items()
    }


def _repack(raw: bytes, gauge: "_SizeCheck") -> io.BytesIO:
    """A copy that holds only what was measured."""
    copy = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(raw)) as source, zipfile.ZipFile(copy, "w") as target:
        names = {name for name in source.namelist() if name.endswith((".xml", ".rels"))}
        if not any(name.lower().endswith("workbook.xml") for name in names):
            raise zipfile.BadZipFile
        parts = [source.getinfo(name) for name in names]
        if any(p.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for p in parts):
            raise zipfile.BadZipFile
        if len(parts) > MAX_PARTS or sum(part.file_size for part in parts) > MAX_UNPACKED_BYTES:
            raise gauge.too_big()
        for part in sorted(parts, key=lambda part: "sharedstrings" not in part.filename.lower()):
            with source.open(part) as file:
                xml = file.read(part.file_size)
            # calamine gives "" for #REF! and for a formula without a result. They must show.
            xml = _ERROR_TYPE.sub(rb'\1"str"', xml)
            xml = _UNCALCULATED.sub(_formula_as_text, xml)
            gauge.measure(xml)
            target.writestr(part.filename, xml)
    copy.seek(0)
    return copy


def _formula_as_text(cell: re.Match[bytes]) -> bytes:
    if b't="str"' in cell[0]:  # its result is the empty text
        return cell[0]
    return b'<c %s t="str"><v>=%s</v></c>' % (cell[1], cell[2])


class _SizeCheck:
    """Adds up the cells and the text that the parts of a workbook would unfold into."""

    def __init__(self, name: str, max_rows: int, max_columns: int) -> None:
        self._name, self._max_rows, self._max_columns = name, max_rows, max_columns
        self._strings: list[int] = []  # the length of each shared string
        self._cells = self._text = 0

    def too_big(self) -> InputError:
        return InputError(
            f"{self._name} unpacks to over {MAX_UNPACKED_BYTES >> 20} MB or {MAX_CELLS:,} cells;"
            " copy the table alone into a new file"
        )

    def measure(self, xml: bytes) -> None:
        self._row = self._column = self._height = self._width = 0
        self._in_string = self._shared = self._in_index = False
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler = self._element
        parser.CharacterDataHandler = self._characters
        parser.StartDoctypeDeclHandler = self._doctype
        parser.Parse(xml, True)
        self._cells += self._height * self._width
        if self._cells > MAX_CELLS or self._text > MAX_UNPACKED_BYTES:
            raise self.too_big()

    def _doctype(self, *_: object) -> None:
        raise ValueError("no workbook declares entities")

    def _element(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        self._in_index = tag == "v" and self._shared
        if tag == "si":
            self._in_string = True
            self._strings.append(0)
        elif tag == "row":
            self._row, self._column = int(attributes.get("r", self._row + 1)), 0
        elif tag == "c":
            self._shared = attributes.get("t") == "s"
            self._column += 1
            if "r" in attributes:
                self._row, self._column = _position(attributes["r"])
        elif tag in ("v", "is") and self._row:  # cells that are only formatted take no room
            if self._row > self._max_rows or self._column > self._max_columns:
                raise InputError(
                    f"{self._name} row {self._row}: a table may have {self._max_rows:,} rows and"
                    f" {self._max_columns} columns; delete what lies beyond"
                )
            self._height, self._width = max(self._height, self._row), max(self._width, self._column)

    def _characters(self, text: str) -> None:
        if self._in_index and text.strip():
            self._text += self._strings[int(text)]
        elif self._in_string:
            self._strings[-1] += len(text)


def _position(reference: str) -> tuple[int, int]:
    if not (match := _REFERENCE.fullmatch(reference)):
        raise ValueError("not a cell reference")
    column = 0
    for letter in match[1].upper():
        column = column * 26 + ord(letter) - ord("A") + 1
    return int(match[2]), column


def _grid(sheet: calamine.CalamineSheet) -> list[list[str]]:
    grid = [[_text(value) for value in row] for row in sheet.to_python(skip_empty_area=False)]
    # A cell merged downwards speaks for each of its rows. One merged across is a title.
    filled = 0
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        if top < len(grid) and left < len(grid[top]):
            for row in grid[top + 1 : bottom + 1]:
                row[left] = grid[top][left]
                filled += 1
        if filled > MAX_CELLS:
            raise ValueError("merged cells overlap")
    return grid


def _text(value: str | float | date | time | timedelta) -> str:
    """Whole numbers without ".0", dates and times as in ISO 8601, durations as HH:MM:SS."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    if isinstance(value, timedelta):
        minutes, seconds = divmod(abs(round(value.total_seconds())), 60)
        return f"{'-' if value.days < 0 else ''}{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(value)
