"""A webhook receiver on loopback that writes each body to a file."""

import asyncio
from pathlib import Path
from typing import Self

from aiohttp import web

from relayd.stubs.tray import keep

MAX_REQUEST_BYTES = 16 * 1024 * 1024


class ReceiverStub:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    async def __aenter__(self) -> Self:
        app = web.Application(client_max_size=MAX_REQUEST_BYTES)
        app.router.add_post("/{name:[A-Za-z0-9-]+}", self.take)
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", 0).start()
        self.url = f"http://127.0.0.1:{self._runner.addresses[0][1]}"
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._runner.cleanup()

    async def take(self, request: web.Request) -> web.Response:
        body = await request.read()
        await asyncio.to_thread(keep, self._folder, request.match_info["name"], ".json", body)
        return web.Response(status=204)
