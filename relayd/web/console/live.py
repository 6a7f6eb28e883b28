"""Keeps open pages up to date, over server-sent events.

A view is drawn once for all who watch it, and only while somebody does. The slower a drawing is,
the longer the pause after it. An unchanged view still sends a beat, so a page knows it is live.
"""

import asyncio
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import structlog
from aiohttp import web

from relayd import clock
from relayd.dispatch.queue import Queue
from relayd.status.health import Health
from relayd.web.access import AUTH, SESSION
from relayd.web.console.views import View

log = structlog.get_logger()
routes = web.RouteTableDef()

BEAT_SECONDS = 2
QUIET_SECONDS = 4  # between drawings when the dispatcher announces nothing
SHORTEST_PAUSE = 0.3
DRAW_SECONDS = 15
WRITE_SECONDS = 20
MAX_STREAMS = 100


class Feed:
    def __init__(self, queue: Queue, health: Health, view: View) -> None:
        self.parts: dict[str, str] = {}
        self.watchers: set[asyncio.Event] = set()
        self.task = asyncio.create_task(self._draw(queue, health, view))
        self.task.add_done_callback(lambda _: self._wake())

    async def _draw(self, queue: Queue, health: Health, view: View) -> None:
        while True:
            began, is_first = clock.uptime(), not self.parts
            try:
                async with asyncio.TaskGroup() as until:
                    until.create_task(queue.changed(QUIET_SECONDS))
                    async with asyncio.timeout(DRAW_SECONDS):
                        self.parts = await view.draw(queue, health)
                    self._wake()
                    # The first drawing also fills the caches, so it says little of the next.
                    took = 0 if is_first else clock.uptime() - began
                    await asyncio.sleep(min(max(SHORTEST_PAUSE, 4 * took), 5))
            except Exception:  # its streams end, so no page goes on showing old news as live
                log.exception("view_failed", view=view.name)
                return

    def _wake(self) -> None:
        for watcher in self.watchers:
            watcher.set()


class Feeds:
    def __init__(self, queue: Queue, health: Health) -> None:
        self._queue, self._health = queue, health
        self._feeds: dict[View, Feed] = {}

    @contextmanager
    def watch(self, view: View, wake: asyncio.Event) -> Iterator[Feed]:
        if sum(len(feed.watchers) for feed in self._feeds.values()) >= MAX_STREAMS:
            raise web.HTTPTooManyRequests(text=f"{MAX_STREAMS} pages are open; close some")
        if view not in self._feeds:
            self._feeds[view] = Feed(self._queue, self._health, view)
        feed = self._feeds[view]
        feed.watchers.add(wake)
        wake.set()
        try:
            yield feed
        finally:
            feed.watchers.remove(wake)
            if not feed.watchers:
                self._feeds.pop(view).task.cancel()

    async def close(self) -> None:
        for feed in self._feeds.values():
            feed.task.cancel()


FEEDS = web.AppKey("feeds", Feeds)


@routes.get("/console/live/{view}", allow_head=False)
async def stream(request: web.Request) -> web.StreamResponse:
    view, wake = View.of(request.match_info["view"], request), asyncio.Event()
    response = web.StreamResponse(
        headers={"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"}
    )
    shown: dict[str, str] = {}
    with request.app[FEEDS].watch(view, wake) as feed, suppress(ConnectionError, TimeoutError):
        await response.prepare(request)
        while True:
            with suppress(TimeoutError):
                await asyncio.wait_for(wake.wait(), BEAT_SECONDS)
            wake.clear()
            if feed.task.done() or not await _still_logged_in(request):
                break
            if feed.parts:
                news = {id: html for id, html in feed.parts.items() if shown.get(id) != html}
                shown = feed.parts
                event = json.dumps({"time": clock.iso(clock.now()), "parts": news})
                async with asyncio.timeout(WRITE_SECONDS):
                    await response.write(f"data: {event}\n\n".encode())
    if request.transport and request.transport.get_write_buffer_size():
        request.transport.abort()  # a reader that has stalled would never take a polite end
    return response


async def _still_logged_in(request: web.Request) -> bool:
    return SESSION not in request or await request.app[AUTH].session_of(request) is not None
