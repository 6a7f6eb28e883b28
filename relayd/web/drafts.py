"""The API for drafts. Nothing here sends: that is `POST /api/v1/bulletins`."""

import asyncio
from dataclasses import asdict
from datetime import datetime, timedelta
from typing import Annotated

from aiohttp import web
from pydantic import BeforeValidator, Field

from relayd.bulletin.model import Earthquake, Gauge
from relayd.bulletin.times import typed_time
from relayd.compose.content import Request
from relayd.compose.drafting import Draft
from relayd.compose.following import MAX_REASON, Action, next_message, retraction
from relayd.compose.history import History, read_history
from relayd.compose.levels import Change
from relayd.compose.tables import typed_gauge
from relayd.errors import InputError
from relayd.web.bulletins import Name
from relayd.web.common import QUEUE, Body, read_body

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
