"""The duty officer's console. Its pages only read; all that it does, it does through the API."""

from aiohttp import web

from relayd.web.common import HEALTH, QUEUE
from relayd.web.console import live, pages, roster, sending
from relayd.web.console.pages import errors_as_pages

__all__ = ["errors_as_pages", "install"]


def install(app: web.Application) -> None:
    app[live.FEEDS] = live.Feeds(app[QUEUE], app[HEALTH])
    app.on_shutdown.append(lambda app: app[live.FEEDS].close())
    for module in (pages, live, roster, sending):
        app.add_routes(module.routes)
