"""Decodes received bits into pages, and writes them as TIFF. A damaged page decodes to None.

A dry run sends one fax many times, so the last few decodings are remembered.
"""

import binascii
import bisect
import io
import itertools
import struct
import threading
from functools import lru_cache
from pathlib import Path

from PIL import Image, TiffImagePlugin

from relayd.stubs import keep

WIDTH = 1728
MAX_ROWS = 20_000
EOL = "0" * 11 + "1"

_decoding = threading.Lock()


def line_bits(data: bytes) -> str:
    """Return the bits in the order of the line, on which a byte's low bit goes first."""
    return bin(int.from_bytes(data + b"\1", "little"))[:2:-1]


def _high_first(bits: str) -> bytes:
    bits += "0" * (-len(bits) % 8)
    return int("0" + bits, 2).to_bytes(len(bits) // 8, "big")


@lru_cache(maxsize=4)
def ecm_frames(burst: bytes) -> dict[int, bytes]:
    """The data frames whose checksum is right, by number."""
    frames = {}
    for stuffed in line_bits(burst).split("01111110"):
        bits = stuffed.replace("111110", "11111")
        if len(bits) > 48 and binascii.crc_hqx(_high_first(bits), 0xFFFF) == 0x1D0F:
            frame = int(bits[::-1], 2).to_bytes((len(bits) + 7) // 8, "little")
            if frame[2] == 0x06:
                frames[frame[3]] = frame[4:-2]
    return frames


def decode(data: bytes, coding: str, least_row_bits: int) -> Image.Image | None:
    with _decoding:  # or lines that finish together would each do the work
        return _decode(data, coding, least_row_bits)


@lru_cache(maxsize=8)
def _decode(data: bytes, coding: str, least_row_bits: int) -> Image.Image | None:
    try:
        if coding == "JBIG":
            return None
        if coding == "MMR":
            return _decode_mmr(line_bits(data))
        return _decode_rows(line_bits(data), coding, least_row_bits)
    except OSError:
        return None


def _decode_rows(bits: str, coding: str, least_row_bits: int) -> Image.Image | None:
    pieces = bits.split(EOL)[1:]
    tag = 1 if coding == "MR" else 0
    rows = list(itertools.takewhile(lambda row: "1" in row[tag:], pieces))
    ended = len(pieces) - len(rows) >= 6
    if not ended or not 0 < len(rows) <= MAX_ROWS:
        return None
    if any(len(row) + len(EOL) < least_row_bits for row in rows):
        return None  # faster than this machine prints
    return _expand(_high_first(bits), coding, len(rows))


def _decode_mmr(bits: str) -> Image.Image | None:
    """Decode an MMR page. MMR marks no rows, so find the height that codes to these bits."""
    bits = bits.rstrip("0")
    if not bits.endswith(EOL * 2):
        return None
    data = _high_first(bits)
    wanted = len(bits)
    for most in (1500, 5000, MAX_ROWS):
        tall = _expand(data, "MMR", most)
        if _mmr_bits(tall, most) >= wanted:
            rows = bisect.bisect_left(range(most), wanted, 1, key=lambda n: _mmr_bits(tall, n))
            return tall.crop((0, 0, WIDTH, rows)) if _mmr_bits(tall, rows) == wanted else None
    return None


def _mmr_bits(image: Image.Image, rows: int) -> int:
    file = io.BytesIO()
    top = Image.frombytes("1", (WIDTH, rows), image.crop((0, 0, WIDTH, rows)).tobytes("raw", "1;I"))
    top.save(file, "TIFF", compression="group4", strip_size=WIDTH * rows)
    file.seek(0)
    tags = TiffImagePlugin.TiffImageFile(file).tag_v2
    size: int = tags[279][0]
    last = file.getvalue()[tags[273][0] + size - 1]
    return (size - 1) * 8 + len(f"{last:08b}".rstrip("0"))


def _expand(data: bytes, coding: str, rows: int) -> Image.Image:
    """Decode the data with libtiff, by adding the least header that makes it a TIFF."""
    tags = {256: WIDTH, 257: rows, 259: 4 if coding == "MMR" else 3, 262: 0, 273: 8}
    tags |= {278: rows, 279: len(data)} | ({292: 1} if coding == "MR" else {})
    data += bytes(len(data) % 2)
    directory = b"".join(struct.pack("<HHII", tag, 4, 1, value) for tag, value in tags.items())
    header = b"II*\0" + struct.pack("<I", 8 + len(data))
    file = io.BytesIO(header + data + struct.pack("<H", len(tags)) + directory + bytes(4))
    return TiffImagePlugin.TiffImageFile(file).copy()


def file_fax(out: Path, number: str, pages: list[Image.Image]) -> None:
    first, *rest = (page.copy() for page in pages)  # saving marks an image, and these are shared
    tiff = io.BytesIO()
    first.save(tiff, "TIFF", save_all=True, append_images=rest, compression="group4", dpi=(204, 98))
    file_tiff(out, number, tiff.getvalue())


def file_tiff(out: Path, number: str, tiff: bytes) -> None:
    """Write a fax as NUMBER.tif, or as NUMBER-2.tif and so on if that name is taken."""
    keep(out, lambda n: f"{number}.tif" if n == 1 else f"{number}-{n}.tif", tiff)
