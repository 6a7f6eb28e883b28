"""The operations on drafts. None of them sends: a finished draft is submitted as a bulletin."""

import asyncio
import json
from dataclasses import asdict
from datetime import datetime, timedelta
from typing import Annotated

from pydantic import Base64Bytes, BeforeValidator, Field
from pydantic_core import PydanticCustomError

from relayd.bulletin.model import Earthquake, Gauge
from relayd.bulletin.times import typed_time
from relayd.compose import content, waiting
from relayd.compose.content import NoMessageError
from relayd.compose.drafting import Draft
from relayd.compose.following import (
    MAX_REASON,
    Action,
    History,
    next_message,
    read_history,
    retraction,
)
from relayd.compose.levels import Change
from relayd.compose.quakeml import read_quakeml
from relayd.compose.tables import typed_gauge
from relayd.config.products import chosen
from relayd.dispatch.accept.target import check_revision
from relayd.engine.operations.base import Body, Engine, Name, Needs, Reply, Request, View, operation
from relayd.errors import InputError
from relayd.journal.tables import Reader


def _decimal(typed: object) -> object:
    """Read a number as a form gives it: empty, or with a decimal comma."""
    if not isinstance(typed, str):
        return typed
    try:
        return float(typed.replace(",", ".").replace("−", "-")) if typed.strip() else None
    except ValueError:
        raise PydanticCustomError("number", "write a number such as 6.8 or -9.45") from None


Number = Annotated[float | None, BeforeValidator(_decimal)]


class GaugeBody(Body):
    name: Name
    country: Name | None = None
    latitude: Name | float | None = None
    longitude: Name | float | None = None
    time: Name
    amplitude: Name | float
    period: Name | float | None = None


class EarthquakeBody(Body):
    """An earthquake's parameters, as an officer types them."""

    origin: Name | None = None
    latitude: Number = None
    longitude: Number = None
    depth: Number = None
    magnitude: Number = None
    magnitude_type: Name | None = None
    inland: Number = None
    location: Name | None = None

    def earthquake(self, now: datetime) -> Earthquake:
        origin = typed_time(self.origin, now) if self.origin else None
        if self.origin and origin is None:
            raise InputError("origin: write it in UTC, like 22:54 or 2031-03-09 22:54")
        position = self.latitude, self.longitude
        names = self.location or None, self.magnitude_type or None
        return Earthquake(origin, *position, self.depth, self.magnitude, *names)


class NextBody(EarthquakeBody):
    action: Action = "update"
    levels: dict[Name, Change] = Field({}, max_length=3000)
    gauges: tuple[GaugeBody, ...] = Field((), max_length=500)
    reason: str | None = Field(None, max_length=MAX_REASON)
    based_on: Name | None = None
    product: Name | None = None  # by default every product is drafted

    def request(self, history: History, now: datetime) -> content.Request:
        quake, known = self.earthquake(now), history.event.earthquake
        start = quake.origin_time or (known and known.origin_time) or now - timedelta(hours=12)
        # A gauge that the event has named before needs no position.
        bulletins = map(history.bulletin, history.entries) if self.gauges else ()
        earlier: list[Gauge] = [gauge for each in bulletins for gauge in each.gauges]
        gauges = tuple(typed_gauge(each.model_dump(), start, earlier) for each in self.gauges)
        return content.Request(quake, self.inland, levels=self.levels, gauges=gauges)


class SeismicBody(Body):
    base64: Base64Bytes  # QuakeML or SeisComP XML
    id: Name | None = None  # of the event, where the file holds several


@operation(Needs.READING, "POST", "bulletins/{id}/draft")
async def draft_next(view: View, request: Request) -> object:
    body, config, now = request.body(NextBody), view.config, view.now()

    def read(tx: Reader) -> History:
        found = read_history(tx, request.id, now)
        check_revision(tx, found.event, body.based_on)
        return found

    history = await view.read(read)

    def write() -> Draft:
        given = config.drafting, config.centre.name, history
        products = chosen(config.products, body.product)
        if body.action == "retract":
            only = products[0].name if body.product else None
            return retraction(*given, now, body.reason, config.products, only)
        return next_message(*given, body.action, body.request(history, now), now, products)

    return asdict(await asyncio.to_thread(write))


@operation(Needs.SENDING, "POST", "drafts")
async def leave_draft(engine: Engine, request: Request) -> object:
    """Leave a draft for the officer. Most earthquakes need none: `why` then gives the reason."""
    body, config, now = request.body(SeismicBody), engine.config, engine.now()
    seismic = await asyncio.to_thread(read_quakeml, body.base64, body.id)
    known = await engine.read(lambda tx: waiting.known_about(tx, seismic, now))
    if not waiting.is_news(seismic, known):
        return {"draft": None, "why": "our last message has these parameters"}
    try:
        basis, drafted = await asyncio.to_thread(
            waiting.draft_for, config.drafting, config.centre.name, seismic, known, now
        )
    except NoMessageError as error:
        return {"draft": None, "why": str(error).partition(";")[0]}
    text = await asyncio.to_thread(waiting.described, drafted, now)
    left = await engine.change(lambda t: waiting.leave(t.journal, basis, text, request.actor, now))
    return Reply(json.dumps({"draft": left, "why": None}), 201)


@operation(Needs.READING, "GET", "drafts")
async def list_drafts(view: View, request: Request) -> object:
    return {"drafts": await view.read(lambda tx: waiting.waiting(tx, view.now()))}


@operation(Needs.READING, "GET", "drafts/{id}")
async def open_draft(view: View, request: Request) -> dict[str, object]:
    """Write a waiting draft afresh: with the time of now, and after what was sent meanwhile."""
    config, now = view.config, view.now()
    stored, seismic = await view.read(lambda tx: waiting.find(tx, request.id, now))
    known = await view.read(lambda tx: waiting.known_about(tx, seismic, now))
    drafted = await asyncio.to_thread(
        waiting.write,
        config.drafting,
        config.centre.name,
        seismic,
        known.history,
        now,
        config.products,
    )
    return stored | await asyncio.to_thread(waiting.described, drafted, now)


@operation(Needs.WRITING, "POST", "drafts/{id}/discard")
async def discard_draft(engine: Engine, request: Request) -> object:
    id, actor = request.id, request.actor
    return await engine.change(lambda txn: waiting.discard(txn.journal, id, actor, txn.now))
