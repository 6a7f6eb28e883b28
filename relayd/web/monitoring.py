"""The API for monitoring: alarms and their silences, liveness, readiness and metrics."""

import asyncio

from aiohttp import web
from pydantic import Field

from relayd.alarms import state as alarms
from relayd.reports import metrics
from relayd.web.common import ACTOR, HEALTH, QUEUE, Body, read_body

routes = web.RouteTableDef()


@routes.get("/api/v1/alarms")
async def list_alarms(request: web.Request) -> web.Response:
    return web.json_response({"alarms": await request.app[QUEUE].journal.read(alarms.active)})


class SilenceBody(Body):
    key: str = Field(max_length=1000)
    minutes: float


@routes.post("/api/v1/alarms/silence")
async def silence(request: web.Request) -> web.Response:
    queue, body, actor = request.app[QUEUE], await read_body(request, SilenceBody), request[ACTOR]
    silenced = await queue.transact(
        lambda txn: alarms.silence(txn.journal, body.key, body.minutes, actor, txn.now)
    )
    queue.announce()
    return web.json_response(silenced)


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
    snapshot = await metrics.snapshot(request.app[QUEUE], request.app[HEALTH])
    body = await asyncio.to_thread(snapshot.render)
    return web.Response(body=body, headers={"Content-Type": metrics.CONTENT_TYPE})
