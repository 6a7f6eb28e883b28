"""The receiver's questionnaire as a spreadsheet: writing it, and reading it when it comes back.

The last column has each row's key. Every cell is text and begins with our own words, so none can
run as a formula, even in a copy that is saved as CSV.
"""

import io
from collections.abc import Iterator, Sequence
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
_LINE = 58  # characters that fit the first column

_TEXT = {"num_format": "@", "valign": "top", "text_wrap": True}  # a time stays as it is typed
_LOOKS: dict[str, dict[str, object]] = {
    "plain": _TEXT,
    "bold": _TEXT | {"bold": True},
    "input": _TEXT | {"bg_color": "#FFF6CC", "border": 1},
    "key": _TEXT | {"text_wrap": False, "font_size": 8, "font_color": "#808080"},
}


class _Row(NamedTuple):
    label: str = ""
    key: str = ""
    inputs: int = 0
    heads: tuple[str, ...] | None = None  # of the inputs below; it makes the row a heading


def write_sheet(form: Form, test: str, title: str, by: str) -> bytes:
    """Return an xlsx file. A form without a name asks for it."""
    from xlsxwriter import Workbook  # only a centre without a public address needs it

    out = io.BytesIO()
    with Workbook(out, {"in_memory": True}) as book:
        looks = {name: book.add_format(each) for name, each in _LOOKS.items()}
        sheet = book.add_worksheet("Questionnaire")
        sheet.set_column("A:A", 62)
        sheet.set_column("B:D", 30)
        for number, row in enumerate(_rows(form, test, title, by)):
            sheet.set_row(number, 16 * (len(row.label) // _LINE + 1))
            for column, (words, look) in enumerate(_cells(row)):
                write = sheet.write_string if words else sheet.write_blank
                write(number, column, one_line(words), looks[look])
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


def _cells(row: _Row) -> list[tuple[str, str]]:
    """Return the words and the look of a row's four cells."""
    cells = [(row.label, "plain" if row.heads is None else "bold")]
    cells += [(head, "bold") for head in row.heads or ()] + [("", "input")] * row.inputs
    # In ASCII, so that a name survives a CSV file in an encoding that lacks its letters.
    key = row.key and _OURS + quote(row.key, safe="|@+ ")
    return [*cells, *[("", "plain")] * (3 - len(cells)), (key, "key")]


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
            raise InputError(
                f"{name} contains several questionnaires; import each from its own file"
            )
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
