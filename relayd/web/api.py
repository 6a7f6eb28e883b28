"""The HTTP API: a route for each operation, and the monitoring routes.

The control socket and TCP serve the same ones.
"""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing
from functools import partial
from importlib.resources import files

from aiohttp import web
from aiohttp.typedefs import Middleware

from relayd.alarms import state as alarms
from relayd.dispatch.queue import Queue
from relayd.engine.operations import OPERATIONS
from relayd.engine.operations.base import Operation, Reply
from relayd.errors import InputError
from relayd.status import metrics
from relayd.status.health import Health
from relayd.web.common import (
    HEALTH,
    PREFIX,
    QUEUE,
    engine_of,
    errors_as_json,
    local_user,
    request_of,
)

MAX_BODY_BYTES = 16 * 1024 * 1024  # an announcement's attachments, in Base64
WRITE_SECONDS = 60  # for a part of a long reply

routes = web.RouteTableDef()
local_routes = web.RouteTableDef()  # of the control socket alone


def api_app(queue: Queue, health: Health, *middlewares: Middleware) -> web.Application:
    """Make the application. One of `middlewares` has to say who is asking."""
    app = web.Application(middlewares=middlewares, client_max_size=MAX_BODY_BYTES)
    app[QUEUE], app[HEALTH] = queue, health
    app.add_routes(routes)
    return app


def control_app(queue: Queue, health: Health) -> web.Application:
    """Make the application for local users, whom the kernel names."""
    return api_app(queue, health, errors_as_json, local_user)


async def _serve(operation: Operation, request: web.Request) -> web.StreamResponse:
    reply = await operation.run(engine_of(request), await request_of(request))
    if not isinstance(reply, Reply):
        return web.json_response(reply)
    if reply.parts:
        return await _in_parts(request, reply, reply.parts)
    return web.Response(
        text=reply.text, status=reply.status, content_type=reply.content_type, headers=reply.headers
    )


async def _in_parts(
    request: web.Request, reply: Reply, parts: AsyncGenerator[bytes, None]
) -> web.StreamResponse:
    response = web.StreamResponse(status=reply.status, headers=reply.headers)
    response.content_type, response.charset = reply.content_type, "utf-8"
    async with aclosing(parts):
        try:
            async for part in parts:
                await response.prepare(request)  # not sooner, so that a fault still gets its status
                await asyncio.wait_for(response.write(part), WRITE_SECONDS)
        except (InputError, TimeoutError):
            if not (response.prepared and request.transport):
                raise
            request.transport.abort()  # so that half a reply does not pass for the whole
    return response


for _each in OPERATIONS:
    _table = local_routes if _each.path.startswith("journal/") else routes
    _table.route(_each.method, PREFIX + _each.path)(partial(_serve, _each))


@routes.get("/api/v1/openapi.yaml")
async def show_openapi(request: web.Request) -> web.Response:
    text = await asyncio.to_thread(files("relayd.web").joinpath("openapi.yaml").read_bytes)
    return web.Response(body=text, content_type="application/yaml")


@routes.get("/healthz")
async def show_health(request: web.Request) -> web.Response:
    health = request.app[HEALTH]
    healthy = health.is_alive
    answer = {"healthy": healthy, "last_turn_s": round(health.turn_age, 3)}
    return web.json_response(answer, status=200 if healthy else 503)


@routes.get("/readyz")
async def show_readiness(request: web.Request) -> web.Response:
    answer = request.app[HEALTH].readiness()
    return web.json_response(answer, status=200 if answer["ready"] else 503)


@routes.get("/metrics")
async def show_metrics(request: web.Request) -> web.Response:
    snapshot = await metrics.snapshot(request.app[QUEUE], request.app[HEALTH], alarms.count_by_kind)
    body = await asyncio.to_thread(snapshot.render)
    return web.Response(body=body, headers={"Content-Type": metrics.CONTENT_TYPE})
