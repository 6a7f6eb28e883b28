"""The operations on what has arrived: list it, show it, release it and discard it."""

import asyncio

from pydantic import Field

from relayd.bulletin.model import Mode
from relayd.engine.operations.base import (
    Body,
    Engine,
    Levels,
    Name,
    Needs,
    Request,
    View,
    operation,
)
from relayd.journal import arrivals, drops
from relayd.relay import fax, held


class ReleaseBody(Body):
    """With either list, these recipients stand in for those of the rules."""

    groups: tuple[Name, ...] = Field((), max_length=500)
    channels: tuple[Name, ...] = Field((), max_length=10)
    based_on: Name | None = None
    levels: Levels = Field(default_factory=dict)
    # What an officer has read in a fax, besides its levels:
    waves: dict[Name, Name] = Field(default_factory=dict, max_length=500)
    mode: Mode | None = None
    event: Name | None = None


@operation(Needs.READING, "GET", "arrivals")
async def list_arrivals(view: View, request: Request) -> object:
    recent, dropped = await view.read(lambda tx: (arrivals.recent(tx), drops.listed(tx)))
    return {"arrivals": [each.summary() for each in recent], "dropped": dropped}


@operation(Needs.READING, "GET", "held")
async def list_held(view: View, request: Request) -> object:
    return {"held": [each.summary() for each in await view.read(arrivals.held)]}


@operation(Needs.READING, "GET", "held/{id}")
async def show_held(view: View, request: Request) -> object:
    """Give the summary, with `text`, `recipients` and `obstacle`: why a release would fail."""
    setup, now = view.setup, view.now()
    return await view.read(lambda tx: held.describe(tx, setup, request.id, now))


@operation(Needs.READING, "POST", "held/{id}/preview")
async def preview_held(view: View, request: Request) -> object:
    """Give the same, for the release that the body asks for."""
    decision = held.Decision(**request.body(ReleaseBody).model_dump())
    setup, now = view.setup, view.now()
    return await view.read(lambda tx: held.describe(tx, setup, request.id, now, decision))


@operation(Needs.SENDING, "POST", "held/{id}/release")
async def release(engine: Engine, request: Request) -> object:
    """Send an arrival. `repeat` says that it had gone out before, so nothing new is sent."""
    body, setup = request.body(ReleaseBody), engine.setup
    tiff = await engine.read(lambda tx: fax.tiff_of(tx, request.id)) if body.levels else b""
    pages = await asyncio.to_thread(fax.attachments, tiff)
    await setup.roster_file.look()
    arrival, repeat = await engine.change(
        lambda txn: held.release(txn, setup, request.id, request.actor, pages, **body.model_dump())
    )
    return {**arrival.summary(), "repeat": repeat}


@operation(Needs.WRITING, "POST", "held/{id}/discard")
async def discard(engine: Engine, request: Request) -> object:
    arrival = await engine.change(lambda txn: held.discard(txn.journal, request.id, request.actor))
    return {**arrival.summary(), "sent_to": await engine.read(lambda tx: held.sent_to(tx, arrival))}
