"""The service that puts the console and the API on TCP. Only a daemon with `[web]` loads it."""

import asyncio
from contextlib import closing

import structlog
from aiohttp import web

from relayd.config.web import WebSettings
from relayd.dispatch.queue import Queue
from relayd.status.health import Health
from relayd.web import access, accounts, links
from relayd.web.api import api_app
from relayd.web.common import errors_as_json
from relayd.web.console import live, marking, pages, roster, sending
from relayd.web.listener import Listener, bind
from relayd.web.second_person import second_person

log = structlog.get_logger()

IDLE_SECONDS = 75  # between two requests on a connection; above the 60 s of most proxies


def tcp_app(queue: Queue, health: Health, auth: access.Auth) -> web.Application:
    app = api_app(queue, health, pages.errors_as_pages, errors_as_json, access.admit, second_person)
    app[access.AUTH] = auth
    app.on_response_prepare.append(access.add_headers)
    app.add_routes(access.routes)
    if auth.settings.links:
        app.add_routes(links.routes)
    app[live.FEEDS] = live.Feeds(queue, health)
    app.on_shutdown.append(lambda app: app[live.FEEDS].close())
    for module in (pages, live, marking, roster, sending):
        app.add_routes(module.routes)
    return app


async def run(queue: Queue, health: Health, settings: WebSettings) -> None:
    listener = Listener(await asyncio.to_thread(settings.tls))
    auth = access.Auth(queue.journal, settings, listener)
    app = tcp_app(queue, health, auth)
    with closing(auth.passwords), bind(settings.host, settings.port, "web") as server:
        await auth.sessions.sweep()
        host = queue.setup.config.host_name
        await queue.journal.write(lambda tx: accounts.record_changes(tx, settings, host))
        log.info("web_listening", url=settings.url)
        await listener.serve(server, app, keepalive_timeout=IDLE_SECONDS, shutdown_timeout=2)
