"""The two-person rule: with `second_person`, a real message takes a colleague's password.

No route is listed here. The queue refuses whatever would send a real message for one operator
alone. Then the colleague is checked, and the request is served again.
"""

import base64

from aiohttp import web

from relayd.dispatch.transaction import one_person
from relayd.errors import SecondPersonError
from relayd.web.access import AUTH, READING, SESSION
from relayd.web.common import ACTOR, Handler

HEADER = "X-Second-Person"  # NAME:PASSWORD, as UTF-8 in Base64


@web.middleware
async def second_person(request: web.Request, handler: Handler) -> web.StreamResponse:
    applies = request.app[AUTH].settings.second_person and SESSION in request
    if not applies or request.method in READING:
        return await handler(request)
    alone = one_person.set(True)
    try:
        return await handler(request)
    except SecondPersonError:
        request[ACTOR] += f", confirmed by {await _colleague(request)}"
    finally:
        one_person.reset(alone)
    return await handler(request)


async def _colleague(request: web.Request) -> str:
    auth, session = request.app[AUTH], request[SESSION]
    try:
        pair = base64.b64decode(request.headers[HEADER], validate=True).decode()
    except (KeyError, ValueError):
        raise web.HTTPForbidden(
            text="a real message needs a second operator's name and password; "
            "if this page does not ask for them, reload it"
        ) from None
    name, _, password = pair.partition(":")
    second = await auth.passwords.check(name, password, auth.address_of(request), session.id)
    if second is None:
        raise web.HTTPForbidden(text="the second operator's name or password is wrong")
    if second == session.operator or second.role != "sender":
        raise web.HTTPForbidden(text="the second person has to be another operator who may send")
    return second.name
