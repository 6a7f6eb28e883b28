"""The API for the daemon's state (routes, clock, other hosts) and for the audit log."""

import asyncio
from contextlib import suppress
from dataclasses import asdict
from importlib.resources import files

from aiohttp import web

from relayd import clock
from relayd.alarms.health import Health
from relayd.dispatch.queue import Queue
from relayd.replies import DaemonStatus
from relayd.web.common import ACTOR, HEALTH, QUEUE, read_limit

routes = web.RouteTableDef()

PROBE_WAIT = 30


def overview(queue: Queue, health: Health) -> DaemonStatus:
    setup = queue.setup
    return {
        "centre": setup.config.centre.name,
        "host": setup.config.host_name,
        "dry_run": setup.dry_run,
        "time": clock.iso(queue.now()),
        "clock": clock.state(),
        "routes": health.routes.health(),
        "open": sorted(queue.open),
        "hosts": health.hosts(),
        "problems": [problem.text for problem in health.problems()],
    }


@routes.get("/api/v1/status")
async def show_status(request: web.Request) -> web.Response:
    return web.json_response(overview(request.app[QUEUE], request.app[HEALTH]))


@routes.get("/api/v1/events")
async def list_audit(request: web.Request) -> web.Response:
    """The audit log: who did what. The path and the key keep their released name."""
    limit = read_limit(request)
    only = {key: request.query[key] for key in ("kind", "bulletin") if key in request.query}
    journal = request.app[QUEUE].journal
    found = await journal.read(lambda tx: tx.audit(since=None, limit=limit, **only))
    records = [asdict(each) | {"at": clock.iso(each.at)} for each in reversed(found)]
    return web.json_response({"events": records})


@routes.get("/api/v1/openapi.yaml")
async def show_openapi(request: web.Request) -> web.Response:
    text = await asyncio.to_thread(files("relayd.web").joinpath("openapi.yaml").read_bytes)
    return web.Response(body=text, content_type="application/yaml")


@routes.post("/api/v1/probe")
async def probe(request: web.Request) -> web.Response:
    """Probe the idle routes now, and answer when they have reported."""
    queue, health, asked = request.app[QUEUE], request.app[HEALTH], clock.now()
    await queue.journal.write(lambda tx: tx.record("probe", request[ACTOR]))
    idle = [route for route in health.routes.states.values() if not route.running]
    health.routes.probe_idle()
    with suppress(TimeoutError):
        async with asyncio.timeout(PROBE_WAIT):
            while any(route.probed is None or route.probed < asked for route in idle):
                await queue.changed(0.05)
    return web.json_response({"routes": health.routes.health()})
