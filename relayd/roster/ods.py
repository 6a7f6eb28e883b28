"""The sheets of an OpenDocument spreadsheet.

calamine does not tell which rows are hidden, struck through or merged, and would unfold a cell
that says it is repeated a billion times. Finding those out is all that reading the file takes.
"""

import re
import zipfile
from datetime import timedelta
from xml.parsers import expat

from relayd.roster.sheet import Sheet, cell_text, check_position, check_size

_CELLS = ("table-cell", "covered-table-cell")
_DURATION = re.compile(r"PT(\d+)H(\d+)M([\d.]+)S")


def read_sheets(archive: zipfile.ZipFile, name: str) -> list[Sheet]:
    reader = _Reader(name)
    for part in archive.infolist():
        if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise zipfile.BadZipFile
    for path in ["styles.xml"] * ("styles.xml" in archive.namelist()) + ["content.xml"]:
        check_size(name, 0, archive.getinfo(path).file_size)
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = reader.start, reader.end
        parser.CharacterDataHandler = reader.characters
        parser.StartDoctypeDeclHandler = _refuse
        with archive.open(path) as file:
            parser.ParseFile(file)
    return reader.sheets


def _refuse(*_: object) -> None:
    raise ValueError("no spreadsheet declares entities")


class _Reader:
    def __init__(self, name: str) -> None:
        self.sheets: list[Sheet] = []
        self._name = name
        self._cells = self._size = 0  # of all sheets, unfolded
        self._style = ""  # the one being defined
        self._struck_styles: set[str] = set()
        self._hidden_styles: set[str] = set()
        self._skipped = 0  # depth inside a comment or a drawing
        self._in_paragraph = self._struck = self._cell_struck = False
        self._row_index = self._column = 0
        self._column_styles: list[str] = []
        self._merged: list[tuple[int, int, int]] = []
        self._row: list[str] = []
        self._pieces: list[str] = []
        self._row_keys: dict[str, str] = {}
        self._cell_keys: dict[str, str] = {}

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if self._skipped or tag.startswith("draw:") or tag == "office:annotation":
            self._skipped += 1
            return
        tag = tag.rpartition(":")[2]
        keys = {key.rpartition(":")[2]: value for key, value in attributes.items()}
        if tag == "style":
            self._style = keys.get("name", "")
            if keys.get("parent-style-name") in self._struck_styles:
                self._struck_styles.add(self._style)
        elif tag == "text-properties" and _is_struck(keys):
            self._struck_styles.add(self._style)
        elif tag == "table-properties" and keys.get("display") == "false":
            self._hidden_styles.add(self._style)
        elif tag == "table":
            hidden = keys.get("style-name") in self._hidden_styles
            self.sheets.append(Sheet(keys.get("name", ""), hidden))
            self._row_index, self._column_styles, self._merged = 0, [], []
        elif tag == "table-column" and len(self._column_styles) < 1000:
            count = min(_count(keys, "number-columns-repeated"), 1000)
            self._column_styles += [keys.get("default-cell-style-name", "")] * count
        elif tag == "table-row":
            self._row, self._row_keys, self._column, self._struck = [], keys, 0, False
        elif tag in _CELLS:
            self._pieces, self._cell_keys = [], keys
            default = "".join(self._column_styles[self._column : self._column + 1])
            self._cell_struck = keys.get("style-name", default) in self._struck_styles
        elif tag == "span":
            self._cell_struck |= keys.get("style-name") in self._struck_styles
        elif tag in ("p", "line-break", "s", "tab"):
            self._in_paragraph |= tag == "p"
            self._pieces.append(" " if tag in ("s", "tab") else "\n")

    def characters(self, text: str) -> None:
        if self._in_paragraph and not self._skipped:
            self._pieces.append(text)

    def end(self, tag: str) -> None:
        tag = tag.rpartition(":")[2]
        if self._skipped:
            self._skipped -= 1
        elif tag == "p":
            self._in_paragraph = False
        elif tag in _CELLS:
            self._end_cell()
        elif tag == "table-row":
            self._end_row()
        elif tag == "table":
            self.sheets[-1].fill_down(self._merged)

    def _end_cell(self) -> None:
        count = _count(self._cell_keys, "number-columns-repeated")
        if text := _value(self._cell_keys, "".join(self._pieces).strip()):
            check_position(self._name, self._row_index + 1, self._column + count)
            self._row += [""] * (self._column - len(self._row)) + [text] * count
            self._struck |= self._cell_struck
            if (rows := _count(self._cell_keys, "number-rows-spanned")) > 1:
                self._merged.append((self._row_index, self._row_index + rows - 1, self._column))
        self._column += count

    def _end_row(self) -> None:
        sheet, count = self.sheets[-1], _count(self._row_keys, "number-rows-repeated")
        numbers = range(self._row_index + 1, self._row_index + count + 1)
        if self._row:
            check_position(self._name, numbers[-1], 1)
            gap = self._row_index - len(sheet.grid)
            self._cells += gap + count * len(self._row)
            self._size += count * sum(map(len, self._row))
            check_size(self._name, self._cells, self._size)
            sheet.grid += [[] for _ in range(gap)] + [list(self._row) for _ in numbers]
            if self._row_keys.get("visibility", "visible") != "visible":
                sheet.hidden_rows.update(numbers)
            if self._struck:
                sheet.struck_rows.update(numbers)
        self._row_index += count


def _is_struck(keys: dict[str, str]) -> bool:
    return any(keys.get(f"text-line-through-{key}", "none") != "none" for key in ("style", "type"))


def _count(keys: dict[str, str], name: str) -> int:
    return max(int(keys.get(name, 1)), 1)


def _value(keys: dict[str, str], shown: str) -> str:
    """Return what a cell holds, where that may differ from what it shows."""
    if "value" in keys and not shown.startswith(("#", "Err:")):
        return cell_text(float(keys["value"]))
    if time := _DURATION.fullmatch(keys.get("time-value", "")):
        hours, minutes, seconds = map(float, time.groups())
        return cell_text(timedelta(hours=hours, minutes=minutes, seconds=seconds))
    return keys.get("date-value", "").replace("T", " ") or shown
