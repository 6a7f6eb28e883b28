"""One sheet of a workbook in any format, and the limits that all formats share."""

from dataclasses import dataclass, field
from datetime import date, time, timedelta

from relayd.errors import InputError

MAX_ROWS = 50_000  # below the header
MAX_HEADER_ROWS = 50  # with any titles
MAX_COLUMNS = 256
MAX_UNPACKED_BYTES = 64 * 1024 * 1024
MAX_CELLS = 4_000_000  # in the rectangles from A1 to each sheet's last cell


@dataclass
class Sheet:
    title: str
    hidden: bool = False
    grid: list[list[str]] = field(default_factory=list)  # from A1 on
    hidden_rows: set[int] = field(default_factory=set)  # counted from 1
    struck_rows: set[int] = field(default_factory=set)  # with any text that is struck through

    def fill_down(self, merged: list[tuple[int, int, int]]) -> None:
        """Copy each cell that is merged downwards into its rows. One merged across is a title.

        Each range is its top row, its bottom row and its left column, counted from 0.
        """
        filled = 0
        for top, bottom, left in merged:
            if top < len(self.grid) and left < len(self.grid[top]):
                for row in self.grid[top + 1 : bottom + 1]:
                    row += [""] * (left + 1 - len(row))
                    row[left] = self.grid[top][left]
                    filled += 1
            if filled > MAX_CELLS:
                raise ValueError("merged cells overlap")


def check_position(name: str, row: int, column: int) -> None:
    """Raise InputError if a filled cell lies beyond the limits. Both count from 1."""
    if row > MAX_ROWS + MAX_HEADER_ROWS or column > MAX_COLUMNS:
        raise InputError(
            f"{name} row {row}: a table may have {MAX_ROWS:,} rows below its header, and"
            f" {MAX_COLUMNS} columns; delete what lies beyond"
        )


def check_size(name: str, cells: int, size: int) -> None:
    if cells > MAX_CELLS or size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{name} unpacks to over {MAX_UNPACKED_BYTES >> 20} MB or {MAX_CELLS:,} cells;"
            " copy the table alone into a new file"
        )


def cell_text(value: str | float | date | time | timedelta) -> str:
    """Write a cell: whole numbers without ".0", dates as in ISO 8601, durations as HH:MM:SS."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    if isinstance(value, timedelta):
        minutes, seconds = divmod(abs(round(value.total_seconds())), 60)
        return f"{'-' if value.days < 0 else ''}{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(value)
