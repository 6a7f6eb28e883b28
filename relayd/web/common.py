"""Helpers that the API's routes share: the queue, who is asking, bodies, and errors as JSON."""

import asyncio
import pwd
import re
import socket
import struct
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from functools import cache
from itertools import islice
from typing import TypeVar

import structlog
from aiohttp import web
from pydantic import BaseModel, ConfigDict, ValidationError

from relayd.alarms.health import Health
from relayd.dispatch.queue import Queue
from relayd.errors import InputError, NotFoundError

log = structlog.get_logger()

NAME_SECONDS = 0.1
MAX_VALUES = 10_000
_TOKEN = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|,', re.DOTALL)  # a string, or a comma outside one

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]
QUEUE = web.AppKey("queue", Queue)
HEALTH = web.AppKey("health", Health)
ACTOR = web.RequestKey("actor", str)  # set by whatever let the request in
SOURCE = web.RequestKey("source", str)  # the way in: cli, api or console

_KEPT_HEADERS = ("Allow", "Retry-After", "WWW-Authenticate")


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", hide_input_in_errors=True)


B = TypeVar("B", bound=Body)


async def read_body(request: web.Request, model: type[B]) -> B:
    raw = await request.read() or b"{}"
    # Each stray key or item would cost a fault of its own, and a million take seconds.
    if len(raw) > MAX_VALUES and any(islice(_TOKEN.finditer(raw), MAX_VALUES, None)):
        raise InputError(f"the body has over {MAX_VALUES:,} values; see /api/v1/openapi.yaml")
    try:
        return model.model_validate_json(raw)
    except ValidationError as error:
        faults = (f"{'.'.join(map(str, e['loc'])) or 'body'}: {e['msg']}" for e in error.errors())
        raise InputError("; ".join(fault[:300] for fault in islice(faults, 20))) from None


def read_limit(request: web.Request) -> int:
    limit = request.query.get("limit", "20")
    if not (limit.isascii() and limit.isdigit() and len(limit) < 4 and 1 <= int(limit) <= 200):
        raise InputError("limit: give a number from 1 to 200")
    return int(limit)


@web.middleware
async def errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except InputError as error:
        status = 404 if isinstance(error, NotFoundError) else 400
        return web.json_response({"error": str(error)}, status=status)
    except web.HTTPError as error:
        headers = {name: error.headers[name] for name in _KEPT_HEADERS if name in error.headers}
        return web.json_response({"error": error.text}, status=error.status, headers=headers)
    except (web.HTTPException, ConnectionError):
        raise
    except Exception:
        log.exception("request_failed", path=request.path)
        return web.json_response({"error": "a fault in relayd; see its log"}, status=500)


@web.middleware
async def local_user(request: web.Request, handler: Handler) -> web.StreamResponse:
    """On the control socket, the file's permissions let users in and the kernel names them."""
    request[ACTOR] = "local"
    request[SOURCE] = "cli" if request.headers.get("User-Agent") == "relayd" else "api"
    if hasattr(socket, "SO_PEERCRED") and (sock := request.get_extra_info("socket")):
        _, uid, _ = struct.unpack("iII", sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
        request[ACTOR] = await _name_of(uid)
    return await handler(request)


async def _name_of(uid: int) -> str:
    """A directory server can take many seconds to answer. A warning does not wait for it."""
    lookup = _lookup(uid)
    if not lookup.done():
        await asyncio.wait([asyncio.wrap_future(lookup)], timeout=NAME_SECONDS)
    return lookup.result() if lookup.done() else f"uid {uid}"


@cache
def _lookup(uid: int) -> Future[str]:
    future: Future[str] = Future()
    threading.Thread(target=lambda: future.set_result(_user_name(uid)), daemon=True).start()
    return future


def _user_name(uid: int) -> str:
    try:
        return pwd.getpwuid(uid).pw_name
    except (KeyError, OSError):
        return f"uid {uid}"
