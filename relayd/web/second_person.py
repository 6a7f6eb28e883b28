"""The two-person rule: with `second_person`, a real message takes a colleague's password.

The rule fails closed: a route that is in neither table below always takes a second person.
"""

import asyncio
import base64
from collections.abc import Awaitable, Callable

from aiohttp import web

from relayd.bulletin.model import Mode
from relayd.dispatch.accept.prepare import read
from relayd.engine.operations.bulletins import BulletinBody
from relayd.journal import arrivals
from relayd.web.access import AUTH, READING, SESSION, route_of
from relayd.web.common import ACTOR, QUEUE, Handler, read_body

HEADER = "X-Second-Person"  # NAME:PASSWORD, as UTF-8 in Base64


async def _text_is_real(request: web.Request, raw: bytes, encoding: str | None = None) -> bool:
    bulletin = await asyncio.to_thread(read, raw, request.app[QUEUE].now(), encoding)
    return bulletin.mode is Mode.REAL


async def _submits_real(request: web.Request) -> bool:
    """To declare a real-looking text a drill is a decision that takes two as well."""
    body = await read_body(request, BulletinBody)
    return body.mode is Mode.REAL or await _text_is_real(request, body.raw, body.encoding)


async def _releases_real(request: web.Request) -> bool:
    journal, id = request.app[QUEUE].journal, request.match_info["id"]
    return await _text_is_real(request, await journal.read(lambda tx: arrivals.get(tx, id).raw))


async def _retries_real(request: web.Request) -> bool:
    """A retry can put last month's alert on the wire. `last` may change its meaning meanwhile."""
    journal, id = request.app[QUEUE].journal, request.match_info["id"]
    return id == "last" or await journal.read(lambda tx: tx.entry(id).mode is Mode.REAL)


MAY_SEND_REAL: dict[str, Callable[[web.Request], Awaitable[bool]]] = {
    "/api/v1/bulletins": _submits_real,
    "/api/v1/held/{id}/release": _releases_real,
    "/api/v1/bulletins/{id}/retry": _retries_real,
}
NEVER_SENDS_REAL = {
    "/login",
    "/logout",
    *(f"/console/{name}" for name in ("preview", "fax", "decode", "compose", "template")),
    "/api/v1/preview",
    "/api/v1/probe",
    "/api/v1/drafts",
    "/api/v1/drafts/{id}/discard",
    "/api/v1/alarms/silence",
    "/api/v1/held/{id}/discard",
    *(f"/api/v1/bulletins/{{id}}/{name}" for name in ("cancel", "ack", "answers", "draft")),
    # These refuse any text that does not read as a drill.
    *(f"/api/v1/exercise/{name}" for name in ("preview", "start", "pause", "resume", "stop")),
    *(
        f"/api/v1/tests{kind}{twin}"
        for kind in ("", "/announcement", "/reminder")
        for twin in ("", "/preview")
    ),
}


@web.middleware
async def second_person(request: web.Request, handler: Handler) -> web.StreamResponse:
    route = route_of(request)
    applies = request.app[AUTH].settings.second_person and SESSION in request
    if applies and route and request.method not in READING and route not in NEVER_SENDS_REAL:
        is_real = MAY_SEND_REAL.get(route)
        if is_real is None or await is_real(request):
            request[ACTOR] += f", confirmed by {await _colleague(request)}"
    return await handler(request)


async def _colleague(request: web.Request) -> str:
    auth, session = request.app[AUTH], request[SESSION]
    try:
        pair = base64.b64decode(request.headers[HEADER], validate=True).decode()
    except (KeyError, ValueError):
        raise web.HTTPForbidden(
            text="a real message takes a second operator's name and password; "
            "if this page does not ask for them, reload it"
        ) from None
    name, _, password = pair.partition(":")
    second = await auth.passwords.check(name, password, auth.address_of(request), session.id)
    if second is None:
        raise web.HTTPForbidden(text="the second operator's name or password is wrong")
    if second == session.operator or second.role != "sender":
        raise web.HTTPForbidden(text="the second person has to be another operator who may send")
    return second.name
