"""Pruning, which only the control socket offers."""

from aiohttp import web
from pydantic import Field

from relayd.journal.prune import MIN_DAYS
from relayd.web.common import ACTOR, QUEUE, Body, read_body

routes = web.RouteTableDef()


class PruneBody(Body):
    days: int = Field(ge=MIN_DAYS, le=36500)


@routes.post("/api/v1/journal/prune")
async def prune(request: web.Request) -> web.Response:
    body = await read_body(request, PruneBody)
    left = await request.app[QUEUE].journal.prune(body.days, request[ACTOR], seconds=20)
    return web.json_response({"done": not left})
