"""The fax font: letters shaped for the fax grid, so that they stay legible and code small.

A capital is only eight rows high, so plain scaling loses hyphens and crossbars. And the time on
the line goes into edges: one that lies exactly under the edge above it costs one bit, one that
moves by a pixel costs three, and one that appears from nowhere about six.
"""

import re
import string
import unicodedata
from functools import cache, lru_cache
from importlib.resources import files
from io import BytesIO
from itertools import islice

from anyascii import anyascii
from PIL import Image, ImageDraw, ImageFont

_EM = 100  # pixels; outlines are drawn at this size and then reduced
_WEIGHT = 400
_INK = 120  # of 255: a pixel that the outline covers this much is black
_FAINT = 100  # a stroke that leaves this much in two rows together is kept
_SLACK = 70  # how far from _INK a pixel may be and still follow the row above
_ZERO_MARGIN = 5
# The cell of the default size. Its capitals and a few signs are drawn in letters.txt, with straight
# stems of one width, which code smaller than any outline. The rest come from the outlines.
DRAWN_CELL = (14, 8)


class Typeface:
    """A monospace face with cells `width` pixels wide and capitals `capital` rows high."""

    def __init__(self, width: int, capital: int) -> None:
        self.width = width
        self._capital = capital
        self._above = round(capital * 0.4)  # room for accents on capitals
        self._height = self._above + capital + round(capital / 4)
        self._drawn = _drawn_letters() if (width, capital) == DRAWN_CELL else {}
        self._height += bool(self._drawn)  # narrow letters need more air, and a blank row is cheap
        self._glyphs: dict[str, list[bytes]] = {}  # row by row; a zero byte is a black pixel
        self._tops: dict[str, int] = {}

    def warm(self) -> None:
        self.line(string.ascii_letters + string.digits + string.punctuation + " ")

    def line(self, text: str) -> Image.Image:
        """Some `printable` text, black on white, with the space that parts it from other lines."""
        characters = set(text)
        for character in characters - self._glyphs.keys():
            self._shape(character)
        top = min(self._tops[character] for character in characters)
        rows = zip(*[self._glyphs[character] for character in text], strict=True)
        pixels = b"".join(map(b"".join, islice(rows, top, None)))
        size = self.width * len(text), self._height - top
        return Image.frombytes("1", size, pixels, "raw", "1;8")

    def _shape(self, character: str) -> None:
        cover = self._coverage(character)
        ink: list[bytearray] = []
        for y in range(self._height):
            row = bytearray(map(_is_ink, *cover[y : y + 3]))
            if ink:
                _straighten(row, ink[-1], cover[y + 1])
            ink.append(row)
        if drawn := self._drawn.get(character):
            ink = [bytearray(self.width) for _ in ink]
            for y, dots in enumerate(drawn, self._above):
                ink[y] = bytearray(dot == "#" for dot in dots)
        # Only a line with accents on its capitals gets the room for them.
        usual = self._above - 1
        self._tops[character] = next((y for y in range(usual) if any(ink[y])), usual)
        self._glyphs[character] = [bytes(not black for black in row) for row in ink]

    def _coverage(self, character: str) -> list[bytes]:
        """How much of each pixel the outline covers, with a spare row above and below."""
        font = _font()
        capital = -font.getbbox("H", anchor="ls")[1]
        bar = font.getbbox("_")[3] - font.getbbox("_")[1]
        row = (capital - bar) / (self._capital - 1)  # so an E's outer bars each lie along a row
        top = -capital / 2 - row * (self._capital / 2 + self._above + 1)
        # The font's zero has a slash, which at this size turns it into an 8. A slim O is clear.
        character, margin = ("O", _ZERO_MARGIN) if character == "0" else (character, 0)
        # The box is the cell, or wider where an accent stands beside the letter, as in Ή.
        left, _, right, _ = font.getbbox(character)
        x, y = _EM / 2, _EM * 1.5
        canvas = Image.new("L", (2 * _EM, 2 * _EM))
        ImageDraw.Draw(canvas).text((x, y), character, 255, font, anchor="ls")
        height = self._height + 2
        box = (x + left - margin, y + top, x + right + margin, y + top + row * height)
        cover = canvas.resize((self.width, height), Image.Resampling.BOX, box).tobytes()
        return [cover[start : start + self.width] for start in range(0, len(cover), self.width)]


@cache
def _drawn_letters() -> dict[str, tuple[str, ...]]:
    """Each block of the file is a line of characters, with their pixels in columns below."""
    letters: dict[str, tuple[str, ...]] = {}
    for block in (files(__package__) / "letters.txt").read_text("ascii").split("\n\n"):
        characters, *rows = (line.split() for line in block.splitlines())
        letters |= zip(characters, zip(*rows, strict=True), strict=True)
    return letters


def _is_ink(above: int, here: int, below: int) -> bool:
    """A level stroke that straddles two rows goes to the one that has more of it."""
    if here > above and here >= below:
        return here + max(above, below) >= _FAINT
    return here >= _INK


def _straighten(row: bytearray, above: bytearray, cover: bytes) -> None:
    """Move each edge that is nearly under an edge of the row above exactly under it."""
    for x in range(1, len(row) - 1):
        on_an_edge = row[x - 1] != row[x + 1]
        same_edge_above = (above[x - 1], above[x + 1]) == (row[x - 1], row[x + 1])
        if on_an_edge and same_edge_above and abs(cover[x] - _INK) <= _SLACK:
            row[x] = above[x]


def printable(text: str) -> str:
    """The text, with what the font lacks transliterated, so that no empty box is printed."""
    return re.sub(r"[^ -~\n]", lambda found: _spell(found[0]), unicodedata.normalize("NFC", text))


@lru_cache(maxsize=4096)
def _spell(character: str) -> str:
    font = _font()
    if character.isspace():
        return " "
    if unicodedata.category(character) in {"Mn", "Me", "Cf", "Cc"}:
        return ""  # loose accents and invisible marks have no cell of their own
    if character.isprintable() and bytes(font.getmask(character)) != _missing_glyph():
        return character
    return re.sub(r"[^ -~]", "", anyascii(character)) or "?"


@cache
def _missing_glyph() -> bytes:
    return bytes(_font().getmask("\uffff"))


@cache
def _font() -> ImageFont.FreeTypeFont:
    outlines = files("fontpkg_roboto_mono") / "files" / "RobotoMono[wght].ttf"
    font = ImageFont.truetype(
        BytesIO(outlines.read_bytes()), _EM, layout_engine=ImageFont.Layout.BASIC
    )
    font.set_variation_by_axes([_WEIGHT])
    return font
