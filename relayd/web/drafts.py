"""The API for drafts. Nothing here sends: that is `POST /api/v1/bulletins`."""

import asyncio
from dataclasses import asdict
from datetime import datetime, timedelta
from typing import Annotated

from aiohttp import web
from pydantic import Base64Bytes, BeforeValidator, Field

from relayd.bulletin.model import Earthquake, Gauge
from relayd.bulletin.times import typed_time
from relayd.compose import waiting
from relayd.compose.content import NoMessageError, Request
from relayd.compose.drafting import Draft
from relayd.compose.following import MAX_REASON, Action, next_message, retraction
from relayd.compose.history import History, read_history
from relayd.compose.levels import Change
from relayd.compose.quakeml import read_quakeml
from relayd.compose.tables import typed_gauge
from relayd.errors import InputError
from relayd.web.bulletins import Name
from relayd.web.common import ACTOR, QUEUE, Body, read_body

routes = web.RouteTableDef()


def _decimal(typed: object) -> object:
    """As a form gives it: empty, or with a decimal comma."""
    if isinstance(typed, str):
        return typed.strip().replace(",", ".").replace("−", "-") or None
    return typed


Number = Annotated[float | None, BeforeValidator(_decimal)]


class GaugeBody(Body):
    name: Name
    country: Name | None = None
    latitude: Name | float | None = None
    longitude: Name | float | None = None
    time: Name
    amplitude: Name | float
    period: Name | float | None = None


class NextBody(Body):
    action: Action = "update"
    levels: dict[Name, Change] = Field({}, max_length=3000)
    gauges: tuple[GaugeBody, ...] = Field((), max_length=500)
    origin: Name | None = None
    latitude: Number = None
    longitude: Number = None
    depth: Number = None
    magnitude: Number = None
    magnitude_type: Name | None = None
    inland: Number = None
    location: Name | None = None
    reason: str | None = Field(None, max_length=MAX_REASON)

    def request(self, history: History, now: datetime) -> Request:
        origin = typed_time(self.origin, now) if self.origin else None
        if self.origin and origin is None:
            raise InputError("origin: write it in UTC, like 22:54 or 2031-03-09 22:54")
        position = self.latitude, self.longitude
        names = self.location or None, self.magnitude_type or None
        quake = Earthquake(origin, *position, self.depth, self.magnitude, *names)
        known = history.event.earthquake
        start = origin or (known and known.origin_time) or now - timedelta(hours=12)
        # A gauge that the event has named before needs no position.
        bulletins = map(history.bulletin, history.entries) if self.gauges else ()
        earlier: list[Gauge] = [gauge for each in bulletins for gauge in each.gauges]
        gauges = tuple(typed_gauge(each.model_dump(), start, earlier) for each in self.gauges)
        return Request(quake, self.inland, levels=self.levels, gauges=gauges)


async def draft_next(request: web.Request, id: str, body: NextBody) -> Draft:
    queue = request.app[QUEUE]
    config, now = queue.setup.config, queue.now()
    history = await queue.journal.read(lambda tx: read_history(tx, id, now))

    def write() -> Draft:
        given = config.drafting, config.centre.name, history
        if body.action == "retract":
            return retraction(*given, now, body.reason)
        return next_message(*given, body.action, body.request(history, now), now)

    return await asyncio.to_thread(write)


@routes.post("/api/v1/bulletins/{id}/draft")
async def next_draft(request: web.Request) -> web.Response:
    body = await read_body(request, NextBody)
    return web.json_response(asdict(await draft_next(request, request.match_info["id"], body)))


class SeismicBody(Body):
    base64: Base64Bytes  # QuakeML or SeisComP XML
    id: Name | None = None  # of the event, where the file holds several


@routes.post("/api/v1/drafts")
async def leave_draft(request: web.Request) -> web.Response:
    """Most earthquakes need no draft, so that is no error: `why` gives the reason."""
    queue, body = request.app[QUEUE], await read_body(request, SeismicBody)
    seismic = await asyncio.to_thread(read_quakeml, body.base64, body.id)
    config, now = queue.setup.config, queue.now()
    known = await queue.journal.read(lambda tx: waiting.known_about(tx, seismic, now))
    if not waiting.is_news(seismic, known):
        return web.json_response({"draft": None, "why": "our last message has these parameters"})
    try:
        basis, drafted = await asyncio.to_thread(
            waiting.draft_for, config.drafting, config.centre.name, seismic, known, now
        )
    except NoMessageError as error:
        return web.json_response({"draft": None, "why": str(error).partition(";")[0]})
    actor, text = request[ACTOR], await asyncio.to_thread(waiting.described, drafted, now)
    left = await queue.journal.write(lambda tx: waiting.leave(tx, basis, text, actor, now))
    queue.announce()
    return web.json_response({"draft": left, "why": None}, status=201)


@routes.get("/api/v1/drafts")
async def list_drafts(request: web.Request) -> web.Response:
    queue, now = request.app[QUEUE], request.app[QUEUE].now()
    return web.json_response(
        {"drafts": await queue.journal.read(lambda t: waiting.waiting(t, now))}
    )


async def open_draft(request: web.Request, id: str) -> dict[str, object]:
    """A waiting draft, written afresh: with the time of now, and after what was sent meanwhile."""
    queue = request.app[QUEUE]
    config, now = queue.setup.config, queue.now()
    stored, seismic = await queue.journal.read(lambda tx: waiting.find(tx, id, now))
    known = await queue.journal.read(lambda tx: waiting.known_about(tx, seismic, now))
    drafted = await asyncio.to_thread(
        waiting.write, config.drafting, config.centre.name, seismic, known.history, now
    )
    return stored | await asyncio.to_thread(waiting.described, drafted, now)


@routes.get("/api/v1/drafts/{id}")
async def show_draft(request: web.Request) -> web.Response:
    return web.json_response(await open_draft(request, request.match_info["id"]))


@routes.post("/api/v1/drafts/{id}/discard")
async def discard_draft(request: web.Request) -> web.Response:
    queue, id, actor = request.app[QUEUE], request.match_info["id"], request[ACTOR]
    gone = await queue.journal.write(lambda tx: waiting.discard(tx, id, actor, queue.now()))
    queue.announce()
    return web.json_response(gone)
