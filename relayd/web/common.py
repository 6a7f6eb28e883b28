"""Helpers that the API's routes share: the queue, who is asking, bodies, and errors as JSON."""

import asyncio
import socket
import struct
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from functools import cache

import structlog
from aiohttp import web

from relayd.dispatch.queue import Queue
from relayd.engine.operations.base import B, Engine, Request, parse_body, user_name
from relayd.errors import InputError, MovedOnError, NotFoundError
from relayd.journal.fence import FencedError
from relayd.status.health import Health
from relayd.threads import start_thread
from relayd.web.wording import for_console

log = structlog.get_logger()

NAME_SECONDS = 0.1
PREFIX = "/api/v1/"

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]
QUEUE = web.AppKey("queue", Queue)
HEALTH = web.AppKey("health", Health)
ACTOR = web.RequestKey("actor", str)  # set by whatever let the request in
SOURCE = web.RequestKey("source", str)  # the way in: cli, api or console

_KEPT_HEADERS = ("Allow", "Retry-After", "WWW-Authenticate")


def engine_of(request: web.Request) -> Engine:
    return Engine(request.app[QUEUE], request.app[HEALTH])


async def request_of(request: web.Request) -> Request:
    """Turn an HTTP request into an operation's."""
    return Request(
        request[ACTOR],
        request[SOURCE],
        request.path.removeprefix(PREFIX),
        request.match_info.get("id", ""),
        await request.read(),
        request.query,
        request.headers.get("Idempotency-Key"),
    )


async def read_body(request: web.Request, model: type[B]) -> B:
    return parse_body(await request.read(), model)


@web.middleware
async def errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except MovedOnError as error:
        return web.json_response({"error": str(error), **error.facts}, status=409)
    except InputError as error:
        status = 404 if isinstance(error, NotFoundError) else 400
        words = for_console(str(error)) if request.get(SOURCE) == "console" else str(error)
        return web.json_response({"error": words}, status=status)
    except web.HTTPError as error:
        headers = {name: error.headers[name] for name in _KEPT_HEADERS if name in error.headers}
        return web.json_response({"error": error.text}, status=error.status, headers=headers)
    except (web.HTTPException, ConnectionError, FencedError):
        raise
    except Exception:
        log.exception("request_failed", path=request.path)
        return web.json_response({"error": "a fault in relayd; see its log"}, status=500)


@web.middleware
async def local_user(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Name the user on the control socket: its permissions let them in, the kernel knows them."""
    request[ACTOR] = "local"
    request[SOURCE] = "cli" if request.headers.get("User-Agent") == "relayd" else "api"
    if sock := request.get_extra_info("socket"):
        _, uid, _ = struct.unpack("iII", sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
        request[ACTOR] = await _name_of(uid)
    return await handler(request)


async def _name_of(uid: int) -> str:
    """Look up a user's name, but do not let a slow directory server hold up a warning."""
    lookup = _lookup(uid)
    if not lookup.done():
        await asyncio.wait([asyncio.wrap_future(lookup)], timeout=NAME_SECONDS)
    return lookup.result() if lookup.done() else f"uid {uid}"


@cache
def _lookup(uid: int) -> Future[str]:
    return start_thread(lambda: user_name(uid))
