"""The pages of a received fax, made ready to be sent on. Rows may be merged; no ink is dropped."""

from collections.abc import Sequence

from PIL import Image, ImageChops

from relayd.channels.base import RECEIVED_PAGES, Attachment, Message
from relayd.channels.fax.document import A4_ROWS, WIDTH, X_DPI, Y_DPI, read_tiff
from relayd.errors import InputError

MAX_PAGES = 20  # of A4 length; about a quarter of an hour on the line
_MOST_SHORTENED = 0.15  # of a page's rows; its head and a few lines of text need less
_MARGIN = 6  # blank rows kept above and below
_ROW_BYTES = WIDTH // 8


def faxes(message: Message) -> list[Attachment]:
    """Return the received faxes that a message passes on. Any other file is for the emails."""
    return [
        each
        for each in message.attachments
        if each.content_type == RECEIVED_PAGES
        or (message.notice and (each.name, each.content_type) == ("fax.tif", "image/tiff"))
    ]


def received_pages(attachments: Sequence[Attachment]) -> tuple[list[Image.Image], list[str]]:
    """The pages, WIDTH wide at standard resolution, and a note for the reader on what is not."""
    pages: list[Image.Image] = []
    missing = []
    rows = 0.0
    for fax in attachments:
        try:
            read = read_tiff(fax.content)
        except InputError:
            missing.append("THE PAGES OF THE RECEIVED FAX ARE MISSING. ASK THE SENDER FOR THEM.")
            continue
        for number, (page, dpi) in enumerate(read):
            # A page that is wider than the paper is made smaller as a whole.
            scale = min(1, WIDTH / (page.width * X_DPI / dpi[0]))
            size = page.width * scale * X_DPI / dpi[0], page.height * scale * Y_DPI / dpi[1]
            rows += size[1]
            if len(pages) == MAX_PAGES or rows > MAX_PAGES * A4_ROWS * 1.1:
                missing.append(
                    f"ONLY {number} OF THE {len(read)} RECEIVED PAGES FOLLOW. "
                    "ASK THE SENDER FOR THE REST."
                )
                break
            pages.append(_trimmed(_on_fax_grid(page, *size)))
    return pages, missing


def shortened(page: Image.Image, rows: int) -> Image.Image | None:
    """At most this high, by merging the emptiest rows. None if that would take too many."""
    excess = page.height - rows
    if excess <= 0:
        return page
    if excess > page.height * _MOST_SHORTENED:
        return None
    ink = _ink(page)
    costs, run = [], 0
    for y in range(1, len(ink)):
        run = run + 1 if ink[y] == ink[y - 1] else 0
        # Among equals, the widest gaps give way first, so that lines of text stay apart.
        costs.append(((ink[y] | ink[y - 1]).bit_count(), -run, y))
    merged = {y for *_, y in sorted(costs)[:excess]}
    kept: list[int] = []
    for y, row in enumerate(ink):
        kept.append(kept.pop() | row if y in merged else row)
    data = b"".join(row.to_bytes(_ROW_BYTES) for row in kept)
    return Image.frombytes("1", (WIDTH, len(kept)), data, "raw", "1;I")


def pieces(page: Image.Image, rows: int) -> list[Image.Image]:
    """The page in one piece if it can be made to fit, or else cut between its lines."""
    found = []
    while not (rest := shortened(page, rows)):
        ink = _ink(page.crop((0, 0, WIDTH, rows)))
        cut = min(range(rows * 3 // 4, rows), key=lambda y: (ink[y].bit_count(), -y))
        found.append(page.crop((0, 0, WIDTH, cut)))
        page = page.crop((0, cut, WIDTH, page.height))
    return [*found, rest]


def _on_fax_grid(page: Image.Image, width: float, height: float) -> Image.Image:
    # Fax resolutions are written in several ways, such as 200 or 204 dpi. Those are not rescaled.
    size = tuple(
        old if abs(new - old) < old * 0.03 and old <= most else max(1, round(new))
        for old, new, most in ((page.width, width, WIDTH), (page.height, height, page.height))
    )
    if size != page.size:
        grey = page.convert("L").resize((size[0], size[1]), Image.Resampling.BOX)
        page = grey.point(lambda value: 255 if value > 195 else 0, "1")  # a thin stroke stays black
    sheet = Image.new("1", (WIDTH, page.height), 255)
    sheet.paste(page, ((WIDTH - page.width) // 2, 0))
    return sheet


def _trimmed(page: Image.Image) -> Image.Image:
    _, top, _, bottom = ImageChops.invert(page.convert("L")).getbbox() or (0, 0, 0, 0)
    sheet = Image.new("1", (WIDTH, bottom - top + 2 * _MARGIN), 255)
    sheet.paste(page.crop((0, top, WIDTH, bottom)), (0, _MARGIN))
    return sheet


def _ink(page: Image.Image) -> list[int]:
    """Each row as a number whose 1 bits are its black pixels."""
    data = page.tobytes("raw", "1;I")
    return [int.from_bytes(data[at : at + _ROW_BYTES]) for at in range(0, len(data), _ROW_BYTES)]
