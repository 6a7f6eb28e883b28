"""One roster as xlsx, xls and ods, with what people hide or strike out in it."""

import zipfile

import openpyxl
import pytest
import xlwt
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont
from openpyxl.styles import Font

from relayd.errors import InputError
from relayd.roster.read import read_roster
from relayd.roster.table import Row, read_table

ROWS = [
    ["Country", "Institution", "Email", "Fax"],
    ["Ελλάδα", "A", "a@x.example", 12025550111],  # the country is merged over two rows
    [None, "B", "hidden@x.example"],
    ["Malta", "C", "struck@x.example"],
    ["Malta", "D", "partly@x.example"],
]
OTHERS = {"South": "202 555 0112", "Notes": "Checked on 2026-05-14", "Old": "old@x.example"}


def xlsx(path):
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.title = "List"
    for row in ROWS:
        sheet.append(row)
    sheet.merge_cells("A2:A3")
    sheet.row_dimensions[3].hidden = True
    sheet["C4"].font, sheet["C2"].font = Font(strike=True), Font(strike=False)
    sheet["C5"] = CellRichText(TextBlock(InlineFont(strike=True), "partly"), "@x.example")
    for title, text in OTHERS.items():
        book.create_sheet(title).append([text])
    book["Old"].sheet_state = "hidden"
    book.save(path)


def xls(path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("List", cell_overwrite_ok=True)
    for index, row in enumerate(ROWS):
        for column, value in enumerate(row):
            sheet.write(index, column, value)
    sheet.write_merge(1, 2, 0, 0, ROWS[1][0])
    sheet.row(2).hidden = True
    sheet.write(3, 2, ROWS[3][2], xlwt.easyxf("font: struck_out on"))
    sheet.write_rich_text(4, 2, [("partly", xlwt.easyfont("struck_out on")), "@x.example"])
    for title, text in OTHERS.items():
        (other := book.add_sheet(title)).write(0, 0, text)
    other.visibility = 1
    book.save(path)


def cell(text, more=""):
    return f"<table:table-cell {more}><text:p>{text}</text:p></table:table-cell>"


def table(title, *rows, more=""):
    return f'<table:table table:name="{title}" {more}>{"".join(rows)}</table:table>'


def row(*cells, more=""):
    rest = '<table:table-cell table:number-columns-repeated="16000"/>'
    return f"<table:table-row {more}>{''.join(cells)}{rest}</table:table-row>"


def save_ods(path, *tables):
    styles = (
        '<style:style style:name="s"><style:text-properties style:text-line-through-style="solid"/>'
        '</style:style><style:style style:name="h"><style:table-properties table:display="false"/>'
        "</style:style>"
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("content.xml", f"<office:body>{styles}{''.join(tables)}</office:body>")


def ods(path):
    comment = "<office:annotation><text:p>Ask Maria</text:p></office:annotation>"
    rows = [
        row(*map(cell, ROWS[0])),
        row(
            cell("Ελλάδα", 'table:number-rows-spanned="2"'),
            cell("A").replace("<text:p>", f"{comment}<text:p>"),
            cell("a@x.example"),
            cell("1.2E+10", 'office:value="12025550111"'),
        ),
        row(
            "<table:covered-table-cell/>", *map(cell, ROWS[2][1:]), more='table:visibility="filter"'
        ),
        row(cell("Malta"), cell("C"), cell(ROWS[3][2], 'table:style-name="s"')),
        row(
            cell("Malta"),
            cell("D"),
            cell('<text:span text:style-name="s">partly</text:span>@x.example'),
        ),
        row(more='table:number-rows-repeated="1048000"'),
    ]
    others = [
        table(title, row(cell(text)), more='table:style-name="h"' * (title == "Old"))
        for title, text in OTHERS.items()
    ]
    save_ods(path, table("List", *rows), *others)


@pytest.mark.parametrize("save", [xlsx, xls, ods])
def test_all_are_sent_to_and_nothing_is_silent(tmp_path, save):
    save(tmp_path / "r")
    roster = read_roster(tmp_path / "r")
    assert [(c.country, c.institution, c.address) for c in roster.contacts] == [
        ("Ελλάδα", "A", "a@x.example"),
        ("Ελλάδα", "A", "+12025550111"),
        ("Ελλάδα", "B", "hidden@x.example"),
        ("Malta", "C", "struck@x.example"),
        ("Malta", "D", "partly@x.example"),
    ]
    assert [warning.partition(", but")[0] for warning in roster.warnings[:2]] == [
        'r sheet "South" seems to contain addresses',
        'r sheet "Old" is hidden, and seems to contain addresses',
    ]
    if save is xls:
        assert "cannot see hidden rows, struck-through rows or errors" in roster.warnings[2]
    else:
        assert [warning.partition(", but")[0] for warning in roster.warnings[2:4]] == [
            'r sheet "List" row 3: hidden',
            'r sheet "List" rows 4, 5: struck through',
        ]


def test_an_xls_gives_numbers_dates_and_times_as_text(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("T")
    cells = {"0": 12, "0.0": 1.5, "YYYY-MM-DD": 43832, "hh:mm": 0.25, "[h]:mm": 0.25}
    for column, (form, value) in enumerate(cells.items(), 1):
        sheet.write(2, column, value, xlwt.easyxf(num_format_str=form))
    book.save(tmp_path / "t")
    assert read_table(tmp_path / "t").rows == (
        Row(3, ("", "12", "1.5", "2020-01-02", "06:00:00", "06:00:00")),
    )


def test_a_stray_cell_in_the_far_corner_of_an_xls_does_not_end_the_process(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("T")
    sheet.write(0, 0, "country")
    sheet.write(65535, 255, "x")
    book.save(tmp_path / "r")
    with pytest.raises(InputError, match="memory; copy the table alone"):
        read_roster(tmp_path / "r")


@pytest.mark.parametrize("save", [xlsx, xls, ods])
def test_a_cut_file_is_refused(tmp_path, save):
    save(path := tmp_path / "r")
    path.write_bytes(path.read_bytes()[:700])
    with pytest.raises(InputError, match="damaged"):
        read_roster(path)


def test_an_xls_whose_sectors_form_a_ring_is_refused(tmp_path):
    xls(path := tmp_path / "r")
    raw = bytearray(path.read_bytes())
    directory, table = (int.from_bytes(raw[at : at + 4], "little") for at in (48, 76))
    link = 512 * (table + 1) + 4 * directory
    raw[link : link + 4] = raw[48:52]
    path.write_bytes(raw)
    with pytest.raises(InputError, match="damaged"):
        read_roster(path)


@pytest.mark.parametrize(("rows", "columns"), [(10**9, 1), (1, 10**9), (50_000, 256)])
def test_a_repeated_cell_is_measured_before_it_is_unfolded(tmp_path, rows, columns):
    wide = cell("x", f'table:number-columns-repeated="{columns}"')
    save_ods(tmp_path / "r", table("T", row(wide, more=f'table:number-rows-repeated="{rows}"')))
    with pytest.raises(InputError, match=r"50,000 rows|4,000,000 cells"):
        read_roster(tmp_path / "r")
