"""Sets text on fax pages: no wider than 16 cm, no cover sheet, nothing after the last line."""

from collections.abc import Sequence
from datetime import UTC, datetime
from functools import cache

from PIL import Image

from relayd.bulletin.model import Mode
from relayd.bulletin.text import wrap
from relayd.channels.fax.document import A4_ROWS, WIDTH, X_DPI, Document
from relayd.channels.fax.settings import TextSize
from relayd.channels.fax.typeface import Typeface, printable

TEXT_WIDTH = int(160 / 25.4 * X_DPI)  # some machines cut off the right of a wider text
TOP_MARGIN = 24  # rows; HylaFAX writes its own header line over about 20
# Even on a roll of paper a page ends after a metre: a spoiled page is sent again whole.
LONGEST_PAGE = 3800
MAX_LINES = 5000  # about 50 pages; beyond it, every word is kept but not the line breaks
_LEFT = (WIDTH - TEXT_WIDTH) // 2
_BOTTOM_MARGIN = 4
_SIZES: dict[TextSize, tuple[int, int]] = {"small": (14, 7), "normal": (16, 8), "large": (18, 11)}
_BANNER = (64, 28)

Lines = list[Image.Image]


@cache
def _typeface(width: int, capital: int) -> Typeface:
    return Typeface(width, capital)


class Typesetter:
    """Making one shapes the letters, so that the first bulletin does not wait for them."""

    def __init__(self, size: TextSize, sender: str, station_id: str) -> None:
        self._face = _typeface(*_SIZES[size])
        self._face.warm()
        self._columns = TEXT_WIDTH // self._face.width
        self._sender = " ".join(printable(f"FROM {sender} {station_id}").split())
        self._gap = Image.new("1", (1, _SIZES[size][1] * 3 // 4), 255)
        self._banners: dict[Mode, Lines] = {
            mode: [_typeface(*_BANNER).line(mode.upper())] for mode in Mode if mode is not Mode.REAL
        }

    def lines(self, text: str) -> list[str]:
        """The text as it is printed."""
        text = printable(text).strip("\n")
        lines = wrap(text, self._columns)
        if len(lines) > MAX_LINES:  # a word to a line could fill a thousand pages
            return wrap(" ".join(text.split()), self._columns)
        return lines

    def document(self, text: str, mode: Mode, time: datetime) -> Document:
        body = self._set(self.lines(text))

        @cache
        def pages(rows: int | None) -> tuple[Image.Image, ...]:
            if rows and all(page.height <= rows for page in pages(None)):
                return pages(None)
            # The head is measured with the widest page numbers there can be.
            head = self._head(mode, time, len(body), len(body))
            room = min(rows or LONGEST_PAGE, LONGEST_PAGE) - TOP_MARGIN - _BOTTOM_MARGIN
            parts = self._break(body, room - sum(line.height for line in head))
            return tuple(
                _page(self._head(mode, time, number, len(parts)) + part)
                for number, part in enumerate(parts, 1)
            )

        pages(None)
        pages(A4_ROWS)
        return Document(pages)

    def _set(self, lines: Sequence[str]) -> Lines:
        return [self._face.line(line) if line.strip() else self._gap for line in lines]

    def _head(self, mode: Mode, time: datetime, number: int, total: int) -> Lines:
        stamp = f"{time.astimezone(UTC):%Y-%m-%d %H:%M} UTC  PAGE {number} OF {total}"
        lines = [f"{self._sender}  {stamp}"]
        if len(lines[0]) > self._columns:
            lines = [*wrap(self._sender, self._columns), stamp]
        return [*self._banners.get(mode, []), *self._set(lines), self._gap, self._gap]

    def _break(self, body: Lines, room: int) -> list[Lines]:
        """Pages of at most `room` rows, none of which starts or ends with an empty line."""
        parts: list[Lines] = [[]]
        waiting: Lines = []
        used = 0
        for line in body:
            waiting.append(line)
            if line is self._gap:
                continue
            needed = sum(each.height for each in waiting)
            if parts[-1] and used + needed > room:
                parts.append([])
            if not parts[-1]:
                waiting, used, needed = [line], 0, line.height
            parts[-1] += waiting
            used += needed
            waiting = []
        return parts


def _page(lines: Lines) -> Image.Image:
    height = TOP_MARGIN + sum(line.height for line in lines) + _BOTTOM_MARGIN
    page = Image.new("1", (WIDTH, height), 255)
    top = TOP_MARGIN
    for line in lines:
        page.paste(line, (_LEFT, top))
        top += line.height
    return page
