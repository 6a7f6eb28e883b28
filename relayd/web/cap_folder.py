"""The service that publishes the CAP folder, without a login, apart from the console."""

import asyncio
from hashlib import sha256
from threading import Semaphore

import structlog
from aiohttp import web
from yarl import URL

from relayd.channels.cap.settings import ALERT_NAME, ATOM, MEDIA_TYPE, RSS, CapSettings
from relayd.threads import in_own_thread
from relayd.web.listener import Listener, bind

log = structlog.get_logger()

READERS = 2  # at a time, so that the public cannot take the processor from sending
_FEEDS = {ATOM: "application/atom+xml", RSS: "application/rss+xml"}


def app(settings: CapSettings) -> web.Application:
    turns, threads = asyncio.Semaphore(READERS), Semaphore(4 * READERS)
    prefixes = "/", URL(settings.base_url).path  # a proxy in front may or may not strip the path

    async def get(request: web.Request) -> web.Response:
        prefix, _, name = request.path.rpartition("/")
        name = name or ATOM
        if f"{prefix}/" not in prefixes or not (name in _FEEDS or ALERT_NAME.fullmatch(name)):
            raise web.HTTPNotFound
        try:
            async with asyncio.timeout(10), turns:
                content = await in_own_thread((settings.folder / name).read_bytes, threads)
        except FileNotFoundError:
            raise web.HTTPNotFound from None
        except OSError:
            raise web.HTTPServiceUnavailable from None
        tag = sha256(content).hexdigest()[:32]
        headers = {
            "ETag": f'"{tag}"',
            "Cache-Control": "no-cache" if name in _FEEDS else "max-age=86400",
            "Access-Control-Allow-Origin": "*",
            "X-Content-Type-Options": "nosniff",
        }
        if any(each.value in (tag, "*") for each in request.if_none_match or ()):
            return web.Response(status=304, headers=headers)
        kind = _FEEDS.get(name, MEDIA_TYPE)
        return web.Response(body=content, content_type=kind, charset="utf-8", headers=headers)

    made = web.Application(client_max_size=1024)
    made.router.add_get("/{path:.*}", get)
    return made


async def run(settings: CapSettings) -> None:
    assert settings.port is not None
    with bind(settings.host, settings.port, "cap") as server:
        log.info("cap_listening", host=str(settings.host), port=settings.port)
        await Listener(None).serve(server, app(settings), shutdown_timeout=1)
