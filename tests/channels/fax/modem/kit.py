"""Pages, routes and comparisons that the modem tests share."""

import random
from contextlib import asynccontextmanager
from functools import cache

from PIL import Image, ImageDraw

from relayd.channels.base import Job
from relayd.channels.fax.document import WIDTH, Document
from relayd.channels.fax.modem.route import ModemRoute
from relayd.channels.fax.modem.settings import ModemSettings
from tests.channels.fax.samples import tiff_pages

NUMBER = "12025550111"
JOB = Job("d1", "d1.1", f"+{NUMBER}")


def page(rows=40, seed=0, marks=None):
    """Scattered black boxes; a mark takes about 10 bytes to send."""
    chance = random.Random(seed)
    image = Image.new("1", (WIDTH, rows), 1)
    draw = ImageDraw.Draw(image)
    for _ in range(rows if marks is None else marks):
        x, y = chance.randrange(WIDTH), chance.randrange(rows)
        draw.rectangle((x, y, x + chance.randrange(20), y + chance.randrange(4)), fill=0)
    return image


def document(*images):
    """Cuts each image to the length that the receiver takes."""

    @cache
    def pages(rows):
        return tuple(
            image.crop((0, top, WIDTH, min(top + (rows or image.height), image.height)))
            for image in images
            for top in range(0, image.height, rows or image.height)
        )

    return Document(pages)


def pixels(images):
    return [(image.size, image.convert("1").tobytes()) for image in images]


def pixels_in(*paths):
    return [page for path in paths for page in pixels(tiff_pages(path.read_bytes()))]


@asynccontextmanager
async def route_to(device, locks, numbers=None, **settings):
    route = ModemRoute(
        ModemSettings(device=str(device), lock_dir=locks, **settings),
        "+12025550100",
        lambda address: address.lstrip("+"),
        numbers,
    )
    try:
        yield route
    finally:
        await route.close()
