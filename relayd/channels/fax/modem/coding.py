"""Pages as the bits that go on the line: T.4 rows, or ECM frames. No I/O.

libtiff or libjbig compresses; this adds the rest. Bits are strings of "0" and "1" in line order,
because `str` splits and replaces them at C speed: a page takes milliseconds.
"""

import binascii
import io
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

from PIL import Image, TiffImagePlugin

from relayd.channels.fax import jbig
from relayd.channels.fax.document import A4_ROWS, B4_ROWS, MIRROR, Document
from relayd.channels.fax.modem.t30 import Length
from relayd.channels.fax.numbers import Coding

EOL = "000000000001"
FLAG = "01111110"
FRAME_BYTES = 256
BLOCK_FRAMES = 256
_T4_OPTIONS = 292

T = TypeVar("T")


class Page:
    """One page. Each form of it is made once, and then shared by every line."""

    def __init__(self, image: Image.Image) -> None:
        self._image = image
        self._made: dict[Hashable, Any] = {}
        self._making = threading.RLock()

    def rows(self, coding: Coding, rate: int, row_ms: int) -> bytes:
        """Without ECM: each row filled to the receiver's printing time, then six EOLs."""
        least = -(-rate * row_ms // 1000) - len(EOL)

        def fill() -> bytes:
            rows = _bits(self._compressed(coding)).split(EOL)[1:]
            filled = "".join(EOL + row.ljust(least, "0") for row in rows)
            return _pack(filled + _end_of_page(coding))

        return self._once((coding, least), fill)

    def blocks(self, coding: Coding) -> list["Block"]:
        """With ECM."""

        def cut() -> list[Block]:
            if coding is Coding.JBIG:
                data = jbig.encode(self._image)
            elif coding is Coding.MMR:
                data = self._compressed(coding).translate(MIRROR)
            else:
                data = self.rows(coding, rate=0, row_ms=0)
            frames = [
                data[start : start + FRAME_BYTES].ljust(FRAME_BYTES, b"\0")
                for start in range(0, len(data), FRAME_BYTES)
            ]
            starts = range(0, len(frames), BLOCK_FRAMES)
            return [Block(frames[start : start + BLOCK_FRAMES]) for start in starts]

        return self._once((coding, "blocks"), cut)

    def _compressed(self, coding: Coding) -> bytes:
        """High bit first, as in a TIFF."""
        return self._once(coding, lambda: _compress(self._image, coding))

    def _once(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._made:  # what is ready never waits for the lock
            with self._making:
                if key not in self._made:
                    self._made[key] = make()
        return cast(T, self._made[key])


class Block:
    """ECM frames that are confirmed together. Their first transmission is ready for any speed."""

    def __init__(self, frames: list[bytes]) -> None:
        self.count = len(frames)
        self._frames = frames
        self._whole = self._framed(range(self.count))
        self.size = len(self._whole)

    def burst(self, wanted: Sequence[int], rate: int) -> bytes:
        """These frames as one transmission: 200 ms of flags, the frames, three RCPs."""
        frames = self._whole if len(wanted) == self.count else self._framed(wanted)
        return _pack(FLAG) * (rate // 40) + frames

    def _framed(self, wanted: Sequence[int]) -> bytes:
        bodies = [bytes([0xFF, 0x03, 0x06, number]) + self._frames[number] for number in wanted]
        bodies += [b"\xff\x03\x86"] * 3
        return _pack(FLAG.join(map(_hdlc, bodies)) + FLAG * 4)


# By the image's id, since a document keeps its images for as long as it lives.
_pages: WeakKeyDictionary[Document, dict[int, Page]] = WeakKeyDictionary()


def pages_for(document: Document, length: Length) -> list[Page]:
    """Picks among the layouts that `code_ahead` has made, since the far end is waiting."""
    images = document.pages(None)
    limit = {Length.A4: A4_ROWS, Length.B4: B4_ROWS}.get(length)
    if limit and any(image.height > limit for image in images):
        images = document.pages(A4_ROWS)
    known = _pages.setdefault(document, {})
    return [known.setdefault(id(image), Page(image)) for image in images]


def code_ahead(document: Document, best: Coding) -> None:
    """Use the seconds of ringing, for any terms. Only the first pages: a far end may be quick."""
    for length in (Length.UNLIMITED, Length.A4):
        for page in pages_for(document, length)[:2]:
            for coding in list(Coding)[best.rank :: -1]:
                page.blocks(coding)


def _hdlc(body: bytes) -> str:
    body = body.translate(MIRROR)
    checksum = binascii.crc_hqx(body, 0xFFFF) ^ 0xFFFF
    return _bits(body + checksum.to_bytes(2, "big")).replace("11111", "111110")


def _compress(image: Image.Image, coding: Coding) -> bytes:
    # Pillow's white is 1, and libtiff codes 0 as white.
    inverted = Image.frombytes("1", image.size, image.tobytes("raw", "1;I"))
    file = io.BytesIO()
    inverted.save(
        file,
        "TIFF",
        compression="group4" if coding is Coding.MMR else "group3",
        tiffinfo={_T4_OPTIONS: 1} if coding is Coding.MR else {},
        strip_size=image.width * image.height,
    )
    file.seek(0)
    tags = TiffImagePlugin.TiffImageFile(file).tag_v2
    (start,), (size,) = tags[TiffImagePlugin.STRIPOFFSETS], tags[TiffImagePlugin.STRIPBYTECOUNTS]
    return file.getvalue()[start : start + size]


def _end_of_page(coding: Coding) -> str:
    return (EOL + "1" if coding is Coding.MR else EOL) * 6


def _bits(data: bytes) -> str:
    return f"{int.from_bytes(data, 'big'):0{len(data) * 8}b}"


def _pack(bits: str) -> bytes:
    """Low bit first, as a modem takes them."""
    return int(bits[::-1], 2).to_bytes(-(-len(bits) // 8), "little")
