"""An SMS provider on loopback that writes each message to a file."""

import asyncio
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from aiohttp import web

from relayd.stubs.tray import keep

MAX_REQUEST_BYTES = 1024 * 1024


@asynccontextmanager
async def sms_stub(folder: Path) -> AsyncIterator[int]:
    """Yields the port. Takes a form with `title` and `message`, posted to /?to=ADDRESS."""

    async def receive(request: web.Request) -> web.Response:
        form = await request.post()
        text = "\n\n".join(str(form[key]) for key in ("title", "message") if form.get(key))
        address = re.sub(r"[^+\w-]", "", request.query.get("to", ""), flags=re.ASCII)[:40]
        await asyncio.to_thread(keep, folder, address, ".txt", (text.rstrip("\n") + "\n").encode())
        return web.Response(status=202)

    app = web.Application(client_max_size=MAX_REQUEST_BYTES)
    app.router.add_post("/", receive)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        yield runner.addresses[0][1]
    finally:
        await runner.cleanup()
