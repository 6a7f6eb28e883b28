"""The API for held arrivals: list, read, release and discard."""

from aiohttp import web
from pydantic import Field

from relayd.intake.relay import held
from relayd.journal import arrivals
from relayd.web.bulletins import Name
from relayd.web.common import ACTOR, QUEUE, Body, read_body

routes = web.RouteTableDef()


class ReleaseBody(Body):
    """With either list, these recipients stand in for those of the rules."""

    groups: tuple[Name, ...] = Field((), max_length=500)
    channels: tuple[Name, ...] = Field((), max_length=10)


@routes.get("/api/v1/arrivals")
async def list_arrivals(request: web.Request) -> web.Response:
    found = await request.app[QUEUE].journal.read(arrivals.recent)
    return web.json_response({"arrivals": [arrival.summary() for arrival in found]})


@routes.get("/api/v1/held")
async def list_held(request: web.Request) -> web.Response:
    found = await request.app[QUEUE].journal.read(arrivals.held)
    return web.json_response({"held": [arrival.summary() for arrival in found]})


@routes.get("/api/v1/held/{id}")
async def show_held(request: web.Request) -> web.Response:
    """The summary, with `text`, `recipients` and `obstacle`: why a release would be refused."""
    queue, id = request.app[QUEUE], request.match_info["id"]
    setup, now = queue.setup, queue.now()
    return web.json_response(await queue.journal.read(lambda tx: held.describe(tx, setup, id, now)))


@routes.post("/api/v1/held/{id}/release")
async def release(request: web.Request) -> web.Response:
    """The summary, with `repeat`: whether it had gone out before, so that nothing new is sent."""
    queue, id, actor = request.app[QUEUE], request.match_info["id"], request[ACTOR]
    body, setup = await read_body(request, ReleaseBody), queue.setup
    arrival, repeat = await queue.transact(
        lambda txn: held.release(txn, setup, id, actor, body.groups, body.channels)
    )
    queue.announce()
    return web.json_response({**arrival.summary(), "repeat": repeat})


@routes.post("/api/v1/held/{id}/discard")
async def discard(request: web.Request) -> web.Response:
    queue, id, actor = request.app[QUEUE], request.match_info["id"], request[ACTOR]
    arrival = await queue.transact(lambda txn: held.discard(txn.journal, id, actor))
    queue.announce()
    return web.json_response(arrival.summary())
