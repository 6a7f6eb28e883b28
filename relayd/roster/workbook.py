"""Reads the cells of an xlsx or xls workbook as text, with calamine.

calamine lays a sheet out as a full grid, copies a shared string into each cell that uses it,
and ends the whole process when memory runs out. So an xlsx file is measured first, and an xls
file, which cannot be measured, is read in a process of its own.
"""

import io
import json
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from typing import Any
from xml.etree.ElementTree import Element, iterparse
from xml.parsers import expat

import python_calamine as calamine

from relayd.errors import InputError
from relayd.formats import documents
from relayd.roster import ods
from relayd.roster.sheet import Sheet, cell_text, check_position, check_size

MAX_PARTS = 2000
XLS_SECONDS = 30

_REFERENCE = re.compile(r"([A-Za-z]{1,3})([0-9]{1,7})")
_ERROR_TYPE = re.compile(rb'(<(?:\w+:)?c\s[^<>]{0,200}?\bt=)"e"')
_UNCALCULATED = re.compile(rb'<c (r="\w+")[^<>]*><f>([^<]*)</f>(?:<v ?/>|<v></v>)?</c>')


def read_xls(raw: bytes, name: str) -> list[Sheet]:
    """Read an Excel 97-2003 file. calamine shows neither its formatting nor its error cells."""
    found, fault = documents.unpack("xls", raw, XLS_SECONDS)
    try:
        if fault:
            raise ValueError(fault)
        sheets = [_sheet(each.name, *json.loads(each.data)) for each in found]
    except ValueError as error:
        raise InputError(
            f"{name} cannot be read as a spreadsheet: {error}; copy the table alone into a new"
            " file, and save it as xlsx or CSV, without a password"
        ) from None
    check_size(name, sum(len(row) for sheet in sheets for row in sheet.grid), 0)
    return sheets


def read_zipped(raw: bytes, name: str) -> list[Sheet]:
    """Read an xlsx or an ods file, which are both zip files."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if "content.xml" in archive.namelist():
                return ods.read_sheets(archive, name)
        copy = _repack(raw, name)
        sheets = [_sheet(*each) for each in documents.sheets(copy)]
        with zipfile.ZipFile(copy) as archive:
            _mark_rows(archive, sheets)
        return sheets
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
        SyntaxError,  # of XML
        ValueError,
    ):
        raise InputError(
            f"{name} is damaged, or is not a spreadsheet; save it again as xlsx or CSV"
        ) from None


def _repack(raw: bytes, name: str) -> io.BytesIO:
    """Return a copy of the workbook that holds only what was measured."""
    copy, gauge = io.BytesIO(), _SizeCheck(name)
    with zipfile.ZipFile(io.BytesIO(raw)) as source, zipfile.ZipFile(copy, "w") as target:
        names = {each for each in source.namelist() if each.endswith((".xml", ".rels"))}
        if not any(each.lower().endswith("workbook.xml") for each in names):
            raise zipfile.BadZipFile
        parts = [source.getinfo(each) for each in names]
        if any(p.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for p in parts):
            raise zipfile.BadZipFile
        if len(parts) > MAX_PARTS:
            raise InputError(f"{name} has over {MAX_PARTS:,} parts; copy the table into a new file")
        check_size(name, 0, sum(part.file_size for part in parts))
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

    def __init__(self, name: str) -> None:
        self._name = name
        self._strings: list[int] = []  # the length of each shared string
        self._cells = self._text = 0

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
        check_size(self._name, self._cells, self._text)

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
            check_position(self._name, self._row, self._column)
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


def _sheet(title: str, hidden: bool, rows: list[list[Any]], merged: list[Any]) -> Sheet:
    sheet = Sheet(title, hidden, [list(map(cell_text, row)) for row in rows])
    sheet.fill_down([(top, bottom, left) for (top, left), (bottom, _) in merged])
    return sheet


def _mark_rows(archive: zipfile.ZipFile, sheets: Sequence[Sheet]) -> None:
    """Find the hidden and struck-through rows, which calamine cannot, in a measured `archive`."""
    links = _elements(archive, "workbook.xml.rels", "Relationship")
    targets = {link.get("Id"): link.get("Target", "").lstrip("./") for link in links}
    parts = {
        sheet.get("name"): targets.get(value)
        for sheet in _elements(archive, "workbook.xml", "sheet")
        for key, value in sheet.items()
        if key.endswith("}id")
    }
    fonts = [
        _is_struck(font) for fonts in _elements(archive, "styles.xml", "fonts") for font in fonts
    ]
    struck_fonts = {str(index) for index, struck in enumerate(fonts) if struck}
    styles = {
        str(index)
        for formats in _elements(archive, "styles.xml", "cellXfs")
        for index, each in enumerate(formats)
        if each.get("fontId") in struck_fonts
    }
    shared = enumerate(_elements(archive, "sharedStrings.xml", "si"))
    strings = {str(index) for index, text in shared if _is_struck(text)}
    for sheet in sheets:
        number = 0
        for row in _elements(archive, parts.get(sheet.title) or "?", "row"):
            number = int(row.get("r", number + 1))
            if row.get("hidden") in ("1", "true"):
                sheet.hidden_rows.add(number)
            if _is_struck(row) or any(
                (len(cell) and cell.get("s") in styles)
                or (strings and cell.get("t") == "s" and cell.findtext("{*}v") in strings)
                for cell in row
            ):
                sheet.struck_rows.add(number)


def _elements(archive: zipfile.ZipFile, ending: str, tag: str) -> Iterator[Element]:
    """Yield the elements with this tag from one part, and empty each afterwards."""
    for name in archive.namelist():
        if f"/{name}".lower().endswith(f"/{ending}".lower()):
            with archive.open(name) as file:
                for _, element in iterparse(file):
                    if element.tag.rpartition("}")[2] == tag:
                        yield element
                        element.clear()
            return


def _is_struck(element: Element) -> bool:
    marks = (each for each in element.iter() if each.tag.endswith("}strike"))
    return any(mark.get("val") not in ("0", "false") for mark in marks)
