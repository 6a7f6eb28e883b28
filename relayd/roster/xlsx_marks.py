"""Finds the hidden and the struck-through rows of an xlsx workbook, which calamine cannot."""

import zipfile
from collections.abc import Iterator, Sequence
from xml.etree.ElementTree import Element, iterparse

from relayd.roster.sheet import Sheet


def mark_rows(archive: zipfile.ZipFile, sheets: Sequence[Sheet]) -> None:
    """`archive` has been measured, and declares no entities."""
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
    """Each is emptied once it has been looked at."""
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
