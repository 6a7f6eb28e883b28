"""An SMS provider on loopback that writes each message to a file."""

import asyncio
import os
import re
from contextlib import AsyncExitStack
from pathlib import Path

from aiohttp import web

from relayd.stubs import keep
from relayd.stubs.http import serve

MAX_REQUEST_BYTES = 1024 * 1024


async def start_stub(stack: AsyncExitStack, out: Path) -> str:
    """Start the stub, and return its Apprise URL. The address is to be appended to that."""

    async def receive(request: web.Request) -> web.Response:
        form = await request.post()
        text = "\n\n".join(str(form[key]) for key in ("title", "message") if form.get(key))
        address = re.sub(r"[^+\w-]", "", request.query.get("to", ""), flags=re.ASCII)[:40]
        content = (text.rstrip("\n") + "\n").encode()
        await asyncio.to_thread(keep, out / "sms", lambda n: f"{address}_{n}.txt", content)
        return web.Response(status=202)

    app = web.Application(client_max_size=MAX_REQUEST_BYTES)
    app.router.add_post("/", receive)
    port = await stack.enter_async_context(serve(app))
    # Apprise would hand even a loopback request to the proxy that the environment names.
    before = os.environ.get("no_proxy")  # the lower-case name takes precedence
    os.environ["no_proxy"] = "*"
    if before is None:
        stack.callback(os.environ.pop, "no_proxy", None)
    else:
        stack.callback(os.environ.update, no_proxy=before)
    return f"form://127.0.0.1:{port}/?-unicode=yes&-to="
