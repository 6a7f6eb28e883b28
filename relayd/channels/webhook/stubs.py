"""A webhook receiver on loopback that writes each body to a file."""

import asyncio
from contextlib import AsyncExitStack
from pathlib import Path

from aiohttp import web

from relayd.stubs import keep
from relayd.stubs.http import serve

MAX_REQUEST_BYTES = 16 * 1024 * 1024


async def start_stub(stack: AsyncExitStack, folder: Path) -> str:
    """Start the stub, and return its URL. An endpoint's name is to be appended to that."""

    async def receive(request: web.Request) -> web.Response:
        name, body = request.match_info["name"], await request.read()
        await asyncio.to_thread(keep, folder, lambda n: f"{name}_{n}.json", body)
        return web.Response(status=204)

    app = web.Application(client_max_size=MAX_REQUEST_BYTES)
    app.router.add_post("/{name:[A-Za-z0-9-]+}", receive)
    return f"http://127.0.0.1:{await stack.enter_async_context(serve(app))}/"
