"""The page on which an officer reads a received fax, and marks its coasts and levels."""

import asyncio
from datetime import datetime
from functools import lru_cache
from io import BytesIO

from aiohttp import web

from relayd.bulletin.countries import country_key
from relayd.dispatch.setup import Setup
from relayd.errors import InputError, NotFoundError
from relayd.events.event import named
from relayd.journal import arrivals
from relayd.journal.tables import Reader
from relayd.relay import fax, held
from relayd.status import events
from relayd.web.common import HEALTH, QUEUE
from relayd.web.console.pages import live_page, page
from relayd.web.console.views import View

routes = web.RouteTableDef()

MOST_SHOWN = 20  # pages; the PDF has them all
_LARGEST = (1728, 8000)  # pixels of a page on the screen


@routes.get("/held")
async def show_arrival(request: web.Request) -> web.Response:
    """A fax's pages and form stand above the live part, so that an update leaves them alone."""
    queue, view = request.app[QUEUE], View.of("held", request)
    if (await queue.journal.read(lambda tx: arrivals.get(tx, view.id))).kind != "fax":
        return await live_page(request, "held")
    form = await queue.journal.read(lambda tx: _form(tx, queue.setup, view.id, queue.now()))
    shown, count = await _pages(request, view.id)
    parts = await view.draw(queue, request.app[HEALTH])
    return await page(request, "marking", view=view, shown=len(shown), count=count, **parts, **form)


@routes.get(r"/console/fax/{id}/{number:\d{1,3}}.png")
async def show_page(request: web.Request) -> web.Response:
    shown, _ = await _pages(request, request.match_info["id"])
    if not 1 <= (number := int(request.match_info["number"])) <= len(shown):
        raise NotFoundError("this fax has no such page")
    return web.Response(body=shown[number - 1], content_type="image/png")


@routes.get("/console/fax/{id}/fax.pdf")
async def save_pages(request: web.Request) -> web.Response:
    id = request.match_info["id"]
    pdf = await request.app[QUEUE].journal.read(lambda tx: held.pages_of(tx, id))
    headers = {"Content-Disposition": 'attachment; filename="fax.pdf"'}
    return web.Response(body=pdf, content_type="application/pdf", headers=headers)


def _form(tx: Reader, setup: Setup, id: str, now: datetime) -> dict[str, object]:
    arrival = arrivals.get(tx, id)
    listed = (*events.recent(tx, now), *events.without_news(tx, now))
    countries = [setup.country, *(each.country for each in setup.roster.contacts)]
    countries += [name for rule in setup.rules for name in rule.countries]
    by_key = {country_key(name): name for name in reversed(countries) if name}
    return {
        "fax": arrival,
        "can_be_marked": fax.can_be_marked(tx, arrival),
        "countries": sorted(by_key.values(), key=lambda name: (name != setup.country, name)),
        "points": setup.points.points,
        "events": [
            (each, [state for state in named(each.event.places.values()) if state.gravity])
            for each in {each.event.id: each for each in listed}.values()
        ],
    }


async def _pages(request: web.Request, id: str) -> tuple[tuple[bytes, ...], int]:
    tiff = await request.app[QUEUE].journal.read(lambda tx: fax.tiff_of(tx, id))
    try:
        return await asyncio.to_thread(_as_pictures, tiff) if tiff else ((), 0)
    except InputError:  # the officer can still read it on the fax server, and mark it here
        return (), 0


@lru_cache(2)  # the browser asks for each page by itself
def _as_pictures(tiff: bytes) -> tuple[tuple[bytes, ...], int]:
    """Return the first pages as PNG files with square pixels, and the number of all pages."""
    from relayd.channels.fax.document import read_tiff

    pages, pictures = read_tiff(tiff), []
    for image, (x_dpi, y_dpi) in pages[:MOST_SHOWN]:
        width, height = image.width, image.height * x_dpi / y_dpi
        scale = min(1, _LARGEST[0] / width, _LARGEST[1] / height)
        size = max(1, round(width * scale)), max(1, round(height * scale))
        file = BytesIO()
        (image if scale == 1 else image.convert("L")).resize(size).save(file, "PNG")
        pictures.append(file.getvalue())
    return tuple(pictures), len(pages)
