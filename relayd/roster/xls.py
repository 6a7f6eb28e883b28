"""The sheets of an Excel 97-2003 workbook. Unlike calamine, xlrd tells how a row is formatted."""

import io
from typing import Any

import xlrd
from xlrd.compdoc import CompDoc

from relayd.errors import InputError
from relayd.roster.sheet import Sheet, cell_text, check_size


def read_sheets(raw: bytes, name: str) -> list[Sheet]:
    sheets, cells, size = [], 0, 0
    try:
        book = xlrd.open_workbook(
            file_contents=_workbook_stream(raw),
            logfile=io.StringIO(),
            formatting_info=True,
            on_demand=True,
            ragged_rows=True,
        )
        for index in range(book.nsheets):
            source = book.sheet_by_index(index)
            cells += sum(map(source.row_len, range(source.nrows)))
            check_size(name, cells, size)
            sheets.append(_sheet(book, source))
            size += sum(len(cell) for row in sheets[-1].grid for cell in row)
            check_size(name, cells, size)
            book.unload_sheet(index)
    except InputError:
        raise
    except Exception:  # noqa: BLE001  xlrd raises anything on a damaged file
        raise InputError(
            f"{name} is damaged, has a password, or is no spreadsheet;"
            " save it as xlsx or CSV, without a password"
        ) from None
    return sheets


class _Container(CompDoc):  # type: ignore[misc]
    """In a damaged file the sectors may be chained in a ring, which xlrd follows for ever."""

    def _get_stream(
        self, mem: bytes, base: int, sat: list[int], step: int, start: int, *rest: Any, **more: Any
    ) -> Any:
        sector, count = start, 0
        while sector >= 0:
            sector, count = sat[sector], count + 1
            if count > len(sat):
                raise ValueError("the sectors form a ring")
        return super()._get_stream(mem, base, sat, step, start, *rest, **more)


def _workbook_stream(raw: bytes) -> bytes:
    container = _Container(raw, logfile=io.StringIO())
    stream: bytes | None = container.get_named_stream("Workbook")
    if not (stream := stream or container.get_named_stream("Book")) or stream[:4] == raw[:4]:
        raise ValueError("no workbook")
    return stream


def _sheet(book: Any, source: Any) -> Sheet:
    sheet = Sheet(source.name, hidden=bool(source.visibility))
    sheet.hidden_rows = {index + 1 for index, row in source.rowinfo_map.items() if row.hidden}
    struck = {index for index, font in enumerate(book.font_list) if font.struck_out}
    for index, row in enumerate(source.get_rows()):
        sheet.grid.append([_text(cell, book.datemode) for cell in row])
        if any(cell.value and book.xf_list[cell.xf_index].font_index in struck for cell in row):
            sheet.struck_rows.add(index + 1)
    for (index, _), runs in source.rich_text_runlist_map.items():
        if any(font in struck for _, font in runs):
            sheet.struck_rows.add(index + 1)
    sheet.fill_down([(top, below - 1, left) for top, below, left, _ in source.merged_cells])
    return sheet


def _text(cell: Any, datemode: int) -> str:
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return str(xlrd.error_text_from_code.get(cell.value, "#N/A"))
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return str(bool(cell.value))
    if cell.ctype == xlrd.XL_CELL_DATE and 0 <= cell.value < 2_000_000:
        when = xlrd.xldate_as_datetime(cell.value, datemode)
        if cell.value < 1:
            return cell_text(when.time())
        return cell_text(when.date() if float(cell.value).is_integer() else when)
    return cell_text(cell.value)
