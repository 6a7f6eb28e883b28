"""Tables, however they were saved."""

import zipfile
from datetime import datetime, time

import openpyxl
import pytest

from relayd.errors import InputError
from relayd.roster import sheet
from relayd.roster.table import read_table

TEXT = 'Points, 2026\n\nName{0}Lat (N)\nSète{0}"43,4"\n{0}\n"Two\nlines"{0} 1\xa0\nEnd{0}2{0}\n'


def cells(path):
    return [(row.number, *row.cells) for row in read_table(path).rows]


def save(path, **values):
    book = openpyxl.Workbook()
    for reference, value in values.items():
        book.active[reference] = value
    book.save(path)
    return path


def rewrite(path, changes):
    with zipfile.ZipFile(path) as source:
        parts = {name: source.read(name) for name in source.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as target:
        for name, content in (parts | changes).items():
            target.writestr(name, content)


@pytest.mark.parametrize("separator", ",;\t|")
@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8-sig", "\r\n"), ("utf-16", "\n"), ("cp1252", "\r")]
)
def test_text_gives_the_same_cells_and_row_numbers(tmp_path, separator, encoding, end):
    path = tmp_path / "points.xlsx"
    path.write_bytes(TEXT.format(separator).replace("\n", end).encode(encoding))
    table = read_table(path, encoding if encoding == "cp1252" else None)
    header = table.find_header({"name": [], "latitude": ["lat n"]}, ["latitude"])
    assert [(r.number, r.cell(0), header.cell(r, "latitude")) for r in header.body] == [
        (4, "Sète", "43,4"),
        (6, "Two\nlines", "1"),
        (7, "End", "2"),
    ]


def test_a_declared_separator_wins(tmp_path):
    (tmp_path / "t").write_text("sep=;\na,b,c;d\n")
    assert cells(tmp_path / "t") == [(2, "a,b,c", "d")]
    with pytest.raises(InputError, match=r"no header row.*name"):
        read_table(tmp_path / "t").find_header({"name": []})


def test_an_open_quotation_mark_swallows_no_row(tmp_path):
    (tmp_path / "t").write_text('a,b\n"c,d\ne,f\n"g",h\n')
    assert cells(tmp_path / "t") == [(1, "a", "b"), (2, "c", "d"), (3, "e", "f"), (4, "g", "h")]
    assert "row 2" in read_table(tmp_path / "t").warnings[0]


def test_workbook_cells_become_text_and_broken_ones_show(tmp_path):
    when = datetime.fromisoformat("2026-05-14 09:12:05")
    path = tmp_path / "book.csv"
    save(path, B3=12025550111, C3=35.25, D3=when, E3=time(9, 5), B5="#REF!", C5="=A1")
    assert cells(path) == [
        (3, "", "12025550111", "35.25", "2026-05-14 09:12:05", "09:05:00"),
        (5, "", "#REF!", "=A1"),
    ]


@pytest.mark.parametrize(
    ("values", "reason"),
    [({"A1": 1, "XFD1048576": 1}, "50,000 rows"), ({"A1": 1, "IV50000": 1}, "4,000,000 cells")],
)
def test_a_far_cell_is_refused_before_the_grid_is_made(tmp_path, values, reason):
    with pytest.raises(InputError, match=reason):
        read_table(save(tmp_path / "t", **values))


def test_a_small_file_cannot_unfold_into_a_huge_one(tmp_path, monkeypatch):
    monkeypatch.setattr(sheet, "MAX_UNPACKED_BYTES", 1 << 20)
    row = '<row><c t="s"><v>0</v></c></row>'
    repeated = {
        "xl/sharedStrings.xml": f"<sst><si><t>{'x' * 30_000}</t></si></sst>",
        "xl/worksheets/sheet1.xml": f"<worksheet><sheetData>{row * 100}</sheetData></worksheet>",
    }
    for changes in ({"xl/styles.xml": " " * (2 << 20)}, repeated):
        rewrite(save(tmp_path / "t", A1=1), changes)
        with pytest.raises(InputError, match="unpacks to over"):
            read_table(tmp_path / "t")


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (b" \n,,\n", "empty"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"\xd0\xcf\x11\xe0", "save it as xlsx"),
        (b"%PDF-1.7", "not a table"),
        (b"a,b\n" * (sheet.MAX_ROWS + sheet.MAX_HEADER_ROWS + 1), "50,000 rows"),
        (b"a," * 300, "256 columns"),
        (b"a" * 200_000, "128 kB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_table_is_refused_with_the_reason(tmp_path, content, reason):
    (tmp_path / "t").write_bytes(content)
    with pytest.raises(InputError, match=reason):
        read_table(tmp_path / "t")


def test_a_terminals_colour_codes_are_no_part_of_a_cell(tmp_path):
    (tmp_path / "a.csv").write_text(
        "country,institution\nFrance,\x1b[32mCAT-FR\x1b[0m\n" + "a,b\n" * 9
    )
    assert read_table(tmp_path / "a.csv").rows[1].cells == ("France", "CAT-FR")
