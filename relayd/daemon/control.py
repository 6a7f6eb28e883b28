"""The control socket, which only the daemon's user and group can use."""

import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from aiohttp import web

from relayd.alarms.health import Health
from relayd.config.locate import SOCKET_NAME, control_socket
from relayd.dispatch.queue import Queue
from relayd.errors import InputError
from relayd.web import journal
from relayd.web.app import control_app


@asynccontextmanager
async def serving(
    queue: Queue, health: Health, state_dir: Path, lasting: bool
) -> AsyncIterator[None]:
    path = state_dir / SOCKET_NAME
    app = control_app(queue, health)
    app.add_routes(journal.routes)
    if not lasting:
        app.on_response_prepare.append(_say_temporary)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    with socket.socket(socket.AF_UNIX) as sock:
        try:
            path.unlink(missing_ok=True)  # left by a crash: we hold the folder's lock
            with control_socket(state_dir) as address:
                sock.bind(address)
            path.chmod(0o660)  # nobody can connect before it listens
        except OSError as error:
            raise InputError(
                f"state_dir: cannot make {path} ({error.strerror}); let this user write there"
            ) from None
        await web.SockSite(runner, sock).start()
        try:
            yield
        finally:
            await runner.cleanup()
            path.unlink(missing_ok=True)


async def _say_temporary(request: web.Request, response: web.StreamResponse) -> None:
    """So that another command does not take this engine for a daemon, and leave its work to it."""
    response.headers["Relayd-Engine"] = "temporary"
