"""JBIG (ITU-T T.85), through the system's libjbig. The library is optional."""

import ctypes
from collections.abc import Callable
from ctypes import c_char_p, c_int, c_size_t, c_ulong, c_void_p
from functools import cache

from PIL import Image

_STATE_BYTES = 32 * 1024  # room for either of the library's structures, which take under 6 kB
_STRIPE_ROWS = 128  # the one height that every T.85 receiver takes
_TYPICAL_PREDICTION = 0x08
_DONE, _WANTS_MORE = 0x00, 0x20
_HEADER_BYTES = 20
_MAX_WIDTH = 10_000

_DataOut = ctypes.CFUNCTYPE(None, c_void_p, c_size_t, c_void_p)
_LineOut = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_size_t, c_ulong, c_void_p)


@cache
def _library() -> ctypes.CDLL | None:
    signatures = {
        "enc_init": (c_void_p, c_ulong, c_ulong, _DataOut, c_void_p),
        "enc_options": (c_void_p, c_int, c_ulong, c_int),
        "enc_lineout": (c_void_p, c_char_p, c_char_p, c_char_p),
        "dec_init": (c_void_p, c_void_p, c_size_t, _LineOut, c_void_p),
        "dec_in": (c_void_p, c_char_p, c_size_t, c_void_p),
        "dec_end": (c_void_p,),
    }
    # Debian has the T.85 functions in libjbig; Fedora and SUSE have them in libjbig85.
    for name in ("libjbig.so.0", "libjbig85.so.2.1", "libjbig85.so.2", "libjbig85.so"):
        try:
            library = ctypes.CDLL(name)
            for function, arguments in signatures.items():
                getattr(library, f"jbg85_{function}").argtypes = arguments
        except (OSError, AttributeError):
            continue
        return library
    return None


def available() -> bool:
    return _library() is not None


def _function(name: str) -> Callable[..., int]:
    if (library := _library()) is None:
        raise ValueError("JBIG needs libjbig; install the package libjbig0")
    function: Callable[..., int] = getattr(library, f"jbg85_{name}")
    return function


def encode(page: Image.Image) -> bytes:
    """With no option that a receiver may lack: a known height, and a template that stays put."""
    coded = bytearray()
    collect = _DataOut(lambda start, size, _: coded.extend(ctypes.string_at(start, size)))
    state = ctypes.create_string_buffer(_STATE_BYTES)
    _function("enc_init")(state, page.width, page.height, collect, None)
    _function("enc_options")(state, _TYPICAL_PREDICTION, _STRIPE_ROWS, 0)
    data, width = page.tobytes("raw", "1;I"), (page.width + 7) // 8
    code_row = _function("enc_lineout")
    above = above_that = bytes(width)
    for start in range(0, len(data), width):
        row = data[start : start + width]
        code_row(state, row, above, above_that)
        above, above_that = row, above
    return bytes(coded)


def decode(data: bytes, most_pixels: int) -> tuple[Image.Image, bool]:
    """The rows that can be read, and whether they are the whole page.

    Raises ValueError if the data has no header, or holds more pixels than that.
    """
    width = int.from_bytes(data[4:8])
    if len(data) <= _HEADER_BYTES or not 0 < width <= _MAX_WIDTH:
        raise ValueError("damaged JBIG data")
    rows: list[bytes] = []
    most_rows = most_pixels // max(width, 1728)

    def take(_state: int, start: int, size: int, _y: int, _file: int) -> bool:
        rows.append(ctypes.string_at(start, size))
        return len(rows) > most_rows  # True interrupts the decoder

    collect = _LineOut(take)
    state = ctypes.create_string_buffer(_STATE_BYTES)
    buffer = ctypes.create_string_buffer(3 * ((width + 7) // 8))
    _function("dec_init")(state, buffer, len(buffer), collect, None)
    result = _function("dec_in")(state, data, len(data), None)
    if result == _WANTS_MORE:
        result = _function("dec_end")(state)
    if len(rows) > most_rows:
        raise ValueError("outsize JBIG data")
    page = Image.frombytes("1", (width, len(rows)), b"".join(rows), "raw", "1;I")
    return page, result == _DONE and bool(rows)
