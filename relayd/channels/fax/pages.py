"""Sets text on fax pages: no wider than 16 cm, no cover sheet, an end mark after the last line."""

import threading
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import cache

from PIL import Image

from relayd.bulletin.model import Mode
from relayd.bulletin.text import wrap
from relayd.channels.fax import forwarding
from relayd.channels.fax.document import A4_ROWS, WIDTH, X_DPI, Document
from relayd.channels.fax.settings import TextSize
from relayd.channels.fax.typeface import DRAWN_CELL, Typeface, printable

TEXT_WIDTH = int(160 / 25.4 * X_DPI)  # some machines cut off the right of a wider text
TOP_MARGIN = 24  # rows; HylaFAX writes its own header line over about 20
# Even on a roll of paper a page ends after a metre: a spoiled page is sent again whole.
LONGEST_PAGE = 3800
MAX_LINES = 5000  # about 50 pages; beyond it, every word is kept but not the line breaks
_LEFT = (WIDTH - TEXT_WIDTH) // 2
_BOTTOM_MARGIN = 4
_SIZES: dict[TextSize, tuple[int, int]] = {
    "small": (14, 7),
    "normal": DRAWN_CELL,
    "large": (18, 11),
}
_BANNER = (64, 28)
# Without error correction, a machine confirms and prints a page that was cut short.
_END_NOTICE = "A COMPLETE PAGE ENDS WITH: END OF PAGE"

Lines = list[Image.Image]


@cache
def _typeface(width: int, capital: int) -> Typeface:
    return Typeface(width, capital)


class Typesetter:
    """Making one shapes the letters, so that the first bulletin does not wait for them."""

    def __init__(self, size: TextSize, sender: str, station_id: str) -> None:
        self._face = _typeface(*_SIZES[size])
        self._face.warm()
        _typeface(*_BANNER).line("EXERCISE TEST CORRECTION AMENDMENT")
        self.columns = TEXT_WIDTH // self._face.width
        self._sender = " ".join(printable(f"FROM {sender} {station_id}").split())
        self._gap = Image.new("1", (1, _SIZES[size][1] * 3 // 4), 255)
        self._rule = Image.new("1", (TEXT_WIDTH, 2), 0)

    def lines(self, text: str) -> list[str]:
        """The text as it is printed."""
        text = printable(text).strip("\n")
        lines = wrap(text, self.columns)
        if len(lines) > MAX_LINES:  # a word to a line could fill a thousand pages
            return wrap(" ".join(text.split()), self.columns)
        return lines

    def document(
        self,
        text: str,
        mode: Mode,
        time: datetime,
        *,
        label: str = "",
        notes: str = "",
        received: Sequence[Image.Image] = (),
    ) -> Document:
        """`notes` stand between two rules above the text. `received` pages follow the text."""
        body = self._set(self.lines(text))
        if notes:
            ruled = [self._rule, self._gap, *self._set(self.lines(notes)), self._gap, self._rule]
            body = [*ruled, self._gap, self._gap, *body]
        if received:
            body += [self._gap, self._rule]
        banner = _banner(label if mode is Mode.REAL else f"{mode.upper()} {label}")

        def framed(part: Lines, number: int, total: int) -> Lines:
            place = f"PAGE {number} OF {total}"
            head = [*banner, *self._set(self._head(time, place)), self._gap, self._gap]
            return [*head, *part, self._gap, *self._set([f"END OF {place}"])]

        @cache
        def layout(rows: int | None) -> list[Lines]:
            # The frame is measured with the widest page numbers there can be.
            most = len(body) + 100 * len(received)
            room = min(rows or LONGEST_PAGE, LONGEST_PAGE) - TOP_MARGIN - _BOTTOM_MARGIN
            room -= _height(framed([], most, most))
            parts = self._break(body, room)
            _add_received(parts, received, room)
            return [framed(part, n, len(parts)) for n, part in enumerate(parts, 1)]

        longest = TOP_MARGIN + max(map(_height, layout(None))) + _BOTTOM_MARGIN
        if longest > A4_ROWS:
            layout(A4_ROWS)
        # Painting cannot fail and takes half the time, so the dial does not wait for it.
        painted = cache(lambda rows: tuple(map(_page, layout(rows))))
        painting = threading.Lock()

        def pages(rows: int | None) -> tuple[Image.Image, ...]:
            with painting:
                return painted(rows if rows and rows < longest else None)

        return Document(pages, is_test=mode is Mode.TEST)

    def _set(self, lines: Sequence[str]) -> Lines:
        return [self._face.line(line) if line.strip() else self._gap for line in lines]

    def _head(self, time: datetime, place: str) -> list[str]:
        stamp = f"{time.astimezone(UTC):%Y-%m-%d %H:%M} UTC  {place}"
        if len(line := f"{self._sender}  {stamp}") <= self.columns:
            return [line, _END_NOTICE]
        return [*wrap(self._sender, self.columns), stamp, _END_NOTICE]

    def _break(self, body: Lines, room: int) -> list[Lines]:
        """Pages of at most `room` rows, none of which starts or ends with an empty line."""
        parts: list[Lines] = [[]]
        waiting: Lines = []
        used = 0
        for line in body:
            waiting.append(line)
            if line is self._gap:
                continue
            needed = _height(waiting)
            if parts[-1] and used + needed > room:
                parts.append([])
            if not parts[-1]:
                waiting, used, needed = [line], 0, line.height
            parts[-1] += waiting
            used += needed
            waiting = []
        return parts


def _banner(words: str) -> Lines:
    words = " ".join(printable(words).upper().split())[:60]
    lines = wrap(words, TEXT_WIDTH // _BANNER[0]) if words else []
    return [_typeface(*_BANNER).line(line) for line in lines]


def _add_received(parts: list[Lines], received: Sequence[Image.Image], room: int) -> None:
    """Each on a page of its own. The first shares the text's last page, if both fit."""
    for number, page in enumerate(received):
        if number == 0 and (fitted := forwarding.shortened(page, room - _height(parts[-1]))):
            parts[-1].append(fitted)
        else:
            parts += [[piece] for piece in forwarding.pieces(page, room)]


def _height(lines: Lines) -> int:
    return sum(line.height for line in lines)


def _page(lines: Lines) -> Image.Image:
    height = TOP_MARGIN + _height(lines) + _BOTTOM_MARGIN
    page = Image.new("1", (WIDTH, height), 255)
    top = TOP_MARGIN
    for line in lines:
        page.paste(line, (0 if line.width == WIDTH else _LEFT, top))
        top += line.height
    return page
