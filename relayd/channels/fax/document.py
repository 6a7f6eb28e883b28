"""A rendered fax: what the page renderer hands to a route."""

from collections.abc import Callable
from dataclasses import dataclass

from PIL import Image

WIDTH = 1728  # pixels across a page
X_DPI, Y_DPI = 204, 98  # standard resolution
A4_ROWS = 1143
B4_ROWS = 1401


@dataclass(frozen=True, eq=False)
class Document:
    """Pages are mode "1" images, WIDTH wide, black on white, cut off after their last line.

    Hashable by identity, so that a route can keep its coded pages for the next call.
    """

    # The pages for a receiver that takes this many rows on a page (None: any length).
    # Each layout is painted once, when it is first asked for, so never on the event loop.
    pages: Callable[[int | None], tuple[Image.Image, ...]]
    is_test: bool = False  # a communication test, which may try what failed before
