"""The receiver's questionnaire as a spreadsheet: writing it, and reading it when it comes back.

The last column has each row's key. Every cell is text and begins with our own words, so none can
run as a formula, even in a copy that is saved as CSV.
"""

import io
import zipfile
from collections.abc import Iterator, Sequence
from html import escape
from typing import NamedTuple
from urllib.parse import quote, unquote

from relayd.errors import InputError
from relayd.printable import one_line
from relayd.reports import form as fields
from relayd.reports.form import Form
from relayd.reports.model import AnswersFile
from relayd.roster.table import Table

CONTENT_TYPE = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"
MAX_ROWS = 200

_OURS = "relayd|"  # begins each key
_HOW = "Fill in the yellow cells, and send this file back. Keep column D."
_TEST, _BY, _COUNTRY, _INSTITUTION, _COPY = "test", "by", "country", "institution", "copy"
_PLAIN, _BOLD, _INPUT, _KEY = range(4)  # the styles, in their order in _STYLES
_LINE = 58  # characters that fit the first column

_SCHEMAS = "http://schemas.openxmlformats.org"
_MAIN = f'xmlns="{_SCHEMAS}/spreadsheetml/2006/main"'
_LINKS = f"{_SCHEMAS}/officeDocument/2006/relationships"
_TYPE = "application/vnd.openxmlformats-officedocument.spreadsheetml"
_STYLES = (
    f'<styleSheet {_MAIN}><fonts count="3">'
    + "".join(
        f'<font>{looks}<name val="Calibri"/></font>'
        for looks in (
            '<sz val="11"/>',
            '<b/><sz val="11"/>',
            '<sz val="8"/><color rgb="FF808080"/>',
        )
    )
    + '</fonts><fills count="3"><fill><patternFill patternType="none"/></fill>'
    '<fill><patternFill patternType="gray125"/></fill>'
    '<fill><patternFill patternType="solid"><fgColor rgb="FFFFF6CC"/></patternFill></fill></fills>'
    '<borders count="2"><border/><border><left style="thin"/><right style="thin"/>'
    '<top style="thin"/><bottom style="thin"/></border></borders>'
    '<cellStyleXfs count="1"><xf/></cellStyleXfs><cellXfs count="4">'
    + "".join(  # format 49 is text: a time or a number stays as it is typed
        f'<xf numFmtId="49" fontId="{font}" fillId="{fill}" borderId="{border}" xfId="0" '
        'applyNumberFormat="1" applyAlignment="1">'
        f'<alignment vertical="top" wrapText="{wrap}"/></xf>'
        for font, fill, border, wrap in ((0, 0, 0, 1), (1, 0, 0, 1), (0, 2, 1, 1), (2, 0, 0, 0))
    )
    + '</cellXfs><cellStyles count="1"><cellStyle name="Normal" xfId="0" builtinId="0"/>'
    "</cellStyles></styleSheet>"
)


def _links(*targets: tuple[str, str]) -> str:
    links = "".join(
        f'<Relationship Id="rId{n}" Type="{_LINKS}/{kind}" Target="{target}"/>'
        for n, (kind, target) in enumerate(targets, 1)
    )
    return f'<Relationships xmlns="{_SCHEMAS}/package/2006/relationships">{links}</Relationships>'


_PARTS = {
    "[Content_Types].xml": f'<Types xmlns="{_SCHEMAS}/package/2006/content-types">'
    '<Default Extension="rels" '
    'ContentType="application/vnd.openxmlformats-package.relationships+xml"/>'
    '<Default Extension="xml" ContentType="application/xml"/>'
    f'<Override PartName="/xl/workbook.xml" ContentType="{_TYPE}.sheet.main+xml"/>'
    f'<Override PartName="/xl/styles.xml" ContentType="{_TYPE}.styles+xml"/>'
    f'<Override PartName="/xl/worksheets/sheet1.xml" ContentType="{_TYPE}.worksheet+xml"/></Types>',
    "_rels/.rels": _links(("officeDocument", "xl/workbook.xml")),
    "xl/workbook.xml": f'<workbook {_MAIN} xmlns:r="{_LINKS}"><sheets>'
    '<sheet name="Questionnaire" sheetId="1" r:id="rId1"/></sheets></workbook>',
    "xl/_rels/workbook.xml.rels": _links(
        ("worksheet", "worksheets/sheet1.xml"), ("styles", "styles.xml")
    ),
    "xl/styles.xml": _STYLES,
}


class _Row(NamedTuple):
    label: str = ""
    key: str = ""
    inputs: int = 0
    heads: tuple[str, ...] | None = None  # of the inputs below; it makes the row a heading


def write_sheet(form: Form, test: str, title: str, by: str) -> bytes:
    """Return an xlsx file. A form without a name asks for it."""
    rows = "".join(_xml(n, row) for n, row in enumerate(_rows(form, test, title, by), 1))
    sheet = (
        f'<worksheet {_MAIN}><cols><col min="1" max="1" width="62" customWidth="1"/>'
        '<col min="2" max="4" width="30" customWidth="1"/></cols>'
        f"<sheetData>{rows}</sheetData></worksheet>"
    )
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as file:
        for name, xml in {**_PARTS, "xl/worksheets/sheet1.xml": sheet}.items():
            file.writestr(name, f'<?xml version="1.0" encoding="UTF-8"?>\n{xml}')
    return out.getvalue()


def _rows(form: Form, test: str, title: str, by: str) -> Iterator[_Row]:
    yield _Row(f"Questionnaire: {title}", f"{_TEST}|{test}", heads=())
    yield _Row(_HOW, f"{_BY}|{by}")
    for key, name in ((_COUNTRY, form.country), (_INSTITUTION, form.institution)):
        yield _Row(f"{key.title()}: {name}", f"{key}|{name}", 0 if form.name else 1)
    yield _Row()
    yield _Row(
        'Your times in UTC, such as 10:02:35. Write "no" if a copy never arrived.',
        heads=("Arrived", "Read by the operator"),
    )
    for each in form.copies:
        yield _Row(f"{each.label} {each.value}", f"{_COPY}|{each.key}", 2)
    yield _Row()
    yield _Row("Your entry in our list of recipients", heads=("Correction, if any",))
    for each in form.details:
        yield _Row(f"{each.label}: {each.value or 'none'}", each.key, 1)
    yield _Row("Anything else to add, change or remove?", fields.NOTE, 1)
    if form.is_whole:
        yield _Row("Is the entry right as it stands? Write yes or no.", fields.IS_RIGHT, 1)
    yield _Row()
    yield _Row("About the test", heads=("Your answer",))
    yield from (_Row(each.label, each.key, 1) for each in form.questions)


def _xml(number: int, row: _Row) -> str:
    cells = [(row.label, _PLAIN if row.heads is None else _BOLD)]
    cells += [(head, _BOLD) for head in row.heads or ()] + [("", _INPUT)] * row.inputs
    # In ASCII, so that a name survives a CSV file in an encoding that lacks its letters.
    key = row.key and _OURS + quote(row.key, safe="|@+ ")
    cells += [("", _PLAIN)] * (3 - len(cells)) + [(key, _KEY)]
    xml = "".join(
        f'<c r="{column}{number}" s="{style}" t="inlineStr"><is><t>{text}</t></is></c>'
        if (text := escape(one_line(words)))
        else f'<c r="{column}{number}" s="{style}"/>'
        for column, (words, style) in zip("ABCD", cells, strict=True)
    )
    height = 16 * (len(row.label) // _LINE + 1)
    return f'<row r="{number}" ht="{height}" customHeight="1">{xml}</row>'


def read_sheet(tables: Sequence[Table], name: str) -> AnswersFile | None:
    """Read a form that has come back; None if the file is no such form."""
    rows = [
        (unquote(cell.removeprefix(_OURS)), row.cell(n - 2), row.cell(n - 1))
        for table in tables
        for row in table.rows
        for n, cell in enumerate(row.cells)
        if n >= 2 and cell.startswith(_OURS)
    ]
    if not rows:
        # As the centre's table, it would replace the answers of everybody else.
        if any(_HOW in row.cells for table in tables for row in table.rows):
            raise InputError(
                f"{name} is a questionnaire whose column D was deleted or moved; "
                "copy its answers into the file as it was sent"
            )
        return None
    filled: dict[str, str] = {}
    about: dict[str, str] = {}
    for key, first, second in rows:
        kind, _, rest = key.partition("|")
        if kind in about or len(rows) > MAX_ROWS:
            raise InputError(f"{name} holds several questionnaires; import each from its own file")
        if kind in (_TEST, _BY, _COUNTRY, _INSTITUTION):
            is_asked = kind in (_COUNTRY, _INSTITUTION)
            about[kind] = one_line(rest or (first if is_asked else ""), fields.MAX_TEXT)
        elif kind == _COPY:
            filled |= {f"{fields.ARRIVED}|{rest}": first, f"{fields.READ}|{rest}": second}
        else:
            filled[key] = f"{first} {second}"
    country, institution = about.get(_COUNTRY), about.get(_INSTITUTION)
    if country is None or institution is None or not (country or institution):
        raise InputError(
            f"{name} does not say whose questionnaire it is; fill in its rows Country and "
            "Institution, or put them back if they were deleted"
        )
    answers = fields.as_answers(country, institution, filled, name, about.get(_BY, ""))
    answers["warnings"] += tables[0].warnings
    if any(len(text) > fields.MAX_TEXT for text in filled.values()):
        answers["warnings"].append(f"{name}: an answer is cut to {fields.MAX_TEXT} characters")
    answers["test"] = about.get(_TEST, "")
    return answers
