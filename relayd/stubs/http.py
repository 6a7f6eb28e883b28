"""Web servers on loopback: one for any stub's routes, and an Atom feed of a folder's files."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from urllib.parse import quote

from aiohttp import web


@asynccontextmanager
async def serve(app: web.Application) -> AsyncIterator[int]:
    """Serve an application on a free port of 127.0.0.1, and yield the port."""
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        yield runner.addresses[0][1]
    finally:
        await runner.cleanup()


@asynccontextmanager
async def feed_stub(folder: Path) -> AsyncIterator[str]:
    """Serve a folder's files as an Atom feed, and yield the feed's URL."""

    def listing() -> str:
        files = [(p.stat().st_mtime_ns, quote(p.name)) for p in folder.glob("[!.]*") if p.is_file()]
        entries = (
            f'<entry><id>{time}</id><title>{name}</title><link href="files/{name}"/></entry>'
            for time, name in sorted(files, reverse=True)
        )
        return f'<feed xmlns="http://www.w3.org/2005/Atom">{"".join(entries)}</feed>'

    async def index(request: web.Request) -> web.Response:
        text = await asyncio.to_thread(listing)
        return web.Response(text=text, content_type="application/atom+xml")

    app = web.Application()
    app.add_routes([web.get("/feed.atom", index), web.static("/files", folder)])
    async with serve(app) as port:
        yield f"http://127.0.0.1:{port}/feed.atom"
