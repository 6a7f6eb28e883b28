"""A rendered fax, and its files: PDF and PNG for people, and TIFF to and from a fax server."""

import struct
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from io import BytesIO
from itertools import islice

from PIL import Image, ImageSequence, TiffImagePlugin

from relayd.channels.fax import jbig
from relayd.channels.fax.typeface import Typeface
from relayd.errors import InputError

WIDTH = 1728  # pixels across a page
X_DPI, Y_DPI = 204, 98  # standard resolution
A4_ROWS = 1143
B4_ROWS = 1401
# For `bytes.translate`: reverses the bits of each byte, as the line and TIFF differ in their order.
MIRROR = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))

MAX_TIFF_BYTES = 32 * 1024 * 1024
MAX_PAGES = 200
MAX_PAGE_PIXELS = 40_000_000  # a metre at the finest resolution
MAX_PIXELS = 400_000_000  # a hundred pages at fine resolution
_JBIG = 34661  # TIFF's number for it
_CLASSIC = (b"*\0", b"\0*")  # in the header of any TIFF but a BigTIFF


@dataclass(frozen=True, eq=False)
class Document:
    """A fax's pages: mode "1" images, WIDTH wide, black on white, cut after their last line.

    Hashable by identity, so that a route can keep its coded pages for the next call.
    """

    # The pages for a receiver that takes this many rows on a page (None: any length).
    # Each layout is painted once, when it is first asked for, so never on the event loop.
    pages: Callable[[int | None], tuple[Image.Image, ...]]
    is_test: bool = False  # a communication test, which may try what failed before


def to_png(page: Image.Image) -> bytes:
    """Return a page as PNG, with square pixels. A fax pixel is twice as high as it is wide."""
    square = page.resize((page.width, round(page.height * X_DPI / Y_DPI)), Image.Resampling.NEAREST)
    file = BytesIO()
    square.save(file, "PNG", dpi=(X_DPI, X_DPI))
    return file.getvalue()


def to_pdf(pages: Sequence[Image.Image]) -> bytes:
    """Return pages as PDF. Short ones are filled up to A4, so that they print from the top."""
    sheets = []
    for page in pages:
        sheets.append(Image.new("1", (page.width, max(page.height, A4_ROWS)), 255))
        sheets[-1].paste(page)
    return _pdf(sheets, (X_DPI, Y_DPI))


def to_tiff(pages: Sequence[Image.Image]) -> bytes:
    """Return pages as a TIFF that HylaFAX sends unscaled: one strip a page, white as zero."""
    file = BytesIO()
    with TiffImagePlugin.AppendingTiffWriter(file) as tiff:
        for page in pages:
            # Asked for white as zero, Pillow inverts pixel by pixel in Python, which takes a
            # second. So it codes an inverted page, and the tag is corrected afterwards.
            inverted = Image.frombytes("1", page.size, page.tobytes("raw", "1;I"))
            one = BytesIO()
            inverted.save(one, "TIFF", compression="group4", dpi=(X_DPI, Y_DPI), strip_size=1 << 30)
            tiff.write(_white_as_zero(one.getvalue()))
            tiff.newFrame()
    return file.getvalue()


def _white_as_zero(tiff: bytes) -> bytes:
    entry = struct.Struct("<HHIH" if tiff.startswith(b"II") else ">HHIH")
    black, white = (entry.pack(TiffImagePlugin.PHOTOMETRIC_INTERPRETATION, 3, 1, n) for n in (1, 0))
    before, _, after = tiff.rpartition(black)  # the tags follow the image data
    return before + white + after


def read_tiff(tiff: bytes) -> list[tuple[Image.Image, tuple[float, float]]]:
    """Read a received fax's pages and their dpi. Raises InputError if damaged or too large."""
    if len(tiff) > MAX_TIFF_BYTES:
        raise InputError(f"the fax is over {MAX_TIFF_BYTES >> 20} MB; read it on the fax server")
    try:
        return list(_read(tiff))
    except InputError:
        raise
    except Exception as error:  # Pillow has no one exception for a damaged file
        raise InputError(
            "the fax is not a readable TIFF file; look at it on the fax server"
        ) from error


def tiff_to_pdf(tiff: bytes) -> bytes:
    """Convert a received fax to PDF. Raises InputError as `read_tiff` does."""
    pages = read_tiff(tiff)
    # A sender may change resolution between pages, and a PDF from Pillow has only one.
    x_dpi, y_dpi = (max(dpi[axis] for _, dpi in pages) for axis in (0, 1))
    sizes = [(round(p.width * x_dpi / x), round(p.height * y_dpi / y)) for p, (x, y) in pages]
    _check_size(sizes)
    sheets = [page.resize(size) for (page, _), size in zip(pages, sizes, strict=True)]
    return _pdf(sheets, (x_dpi, y_dpi))


def _read(tiff: bytes) -> Iterator[tuple[Image.Image, tuple[float, float]]]:
    directories = list(islice(_directories(tiff), MAX_PAGES + 1))
    if directories and all(tags.get(TiffImagePlugin.COMPRESSION) == _JBIG for tags in directories):
        yield from _read_jbig(tiff, directories)
        return
    with Image.open(BytesIO(tiff), formats=["TIFF"]) as image:
        sizes = []
        for page in ImageSequence.Iterator(image):
            sizes.append(page.size)
            _check_size(sizes)
        for page in ImageSequence.Iterator(image):
            yield page.convert("1"), _plausible(*map(float, page.info.get("dpi", (0, 0))))


def _directories(tiff: bytes) -> Iterator[TiffImagePlugin.ImageFileDirectory_v2]:
    """Yield the tags of each page once. A damaged file may link the pages in a circle."""
    file, seen = BytesIO(tiff), set()
    place = TiffImagePlugin.ImageFileDirectory_v2(tiff[:8]).next if tiff[2:4] in _CLASSIC else 0
    while place and place not in seen:
        seen.add(place)
        tags = TiffImagePlugin.ImageFileDirectory_v2(tiff[:8])
        file.seek(place)
        tags.load(file)
        yield tags
        place = tags.next


def _read_jbig(
    tiff: bytes, directories: Sequence[TiffImagePlugin.ImageFileDirectory_v2]
) -> Iterator[tuple[Image.Image, tuple[float, float]]]:
    """Decode JBIG pages, which HylaFAX stores unchanged and Pillow cannot read."""
    sizes = []
    for tags in directories:
        (start,), (size,) = (
            tags[TiffImagePlugin.STRIPOFFSETS],
            tags[TiffImagePlugin.STRIPBYTECOUNTS],
        )
        data = tiff[start : start + size]
        if tags.get(TiffImagePlugin.FILLORDER, 1) == 1:  # libtiff mirrors JBIG in this order
            data = data.translate(MIRROR)
        page, whole = jbig.decode(data, MAX_PAGE_PIXELS)
        page = page if whole else _marked_as_cut(page)
        sizes.append(page.size)
        _check_size(sizes)
        unit = 2.54 if tags.get(TiffImagePlugin.RESOLUTION_UNIT) == 3 else 1
        axes = (TiffImagePlugin.X_RESOLUTION, TiffImagePlugin.Y_RESOLUTION)
        yield page, _plausible(*(float(tags.get(axis, 0)) * unit for axis in axes))


def _marked_as_cut(page: Image.Image) -> Image.Image:
    """Add a line to a partial page, to say that the rest did not arrive."""
    mark = Typeface(32, 22).line("THE REST OF THIS PAGE DID NOT ARRIVE")
    sheet = Image.new("1", (page.width, page.height + 2 * mark.height), 255)
    sheet.paste(page)
    sheet.paste(mark, ((page.width - mark.width) // 2, page.height + mark.height // 2))
    return sheet


def _plausible(x_dpi: float, y_dpi: float) -> tuple[float, float]:
    return (x_dpi, y_dpi) if 50 <= x_dpi <= 1200 and 50 <= y_dpi <= 1200 else (X_DPI, Y_DPI)


def _check_size(sizes: Sequence[tuple[int, int]]) -> None:
    pixels = [width * height for width, height in sizes]
    if len(sizes) > MAX_PAGES or max(pixels) > MAX_PAGE_PIXELS or sum(pixels) > MAX_PIXELS:
        raise InputError("the fax has too many or too large pages; read it on the fax server")


def _pdf(sheets: Sequence[Image.Image], dpi: tuple[float, float]) -> bytes:
    file = BytesIO()
    sheets[0].save(file, "PDF", save_all=True, append_images=sheets[1:], dpi=dpi)
    return file.getvalue()
