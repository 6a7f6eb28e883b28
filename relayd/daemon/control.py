"""The control socket, which only the daemon's user and group can use."""

import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from aiohttp import web

from relayd.alarms.health import Health
from relayd.config.locate import SOCKET_NAME, control_socket, spare_dir
from relayd.dispatch.queue import Queue
from relayd.errors import InputError
from relayd.web import journal
from relayd.web.app import control_app

Reload = Callable[[], Awaitable[dict[str, list[str]]]]


@asynccontextmanager
async def serving(
    queue: Queue, health: Health, state_dir: Path, reload: Reload | None
) -> AsyncIterator[None]:
    """An engine without `reload` belongs to a command, and ends with it."""

    async def on_reload(request: web.Request) -> web.Response:
        if reload is None:
            raise InputError("no daemon is running, only a command that sends; start the daemon")
        return web.json_response(await reload())

    app = control_app(queue, health)
    app.add_routes([*journal.routes, web.post("/api/v1/reload", on_reload)])
    if reload is None:
        app.on_response_prepare.append(_say_temporary)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    with socket.socket(socket.AF_UNIX) as sock:
        try:
            path = _bind(sock, state_dir)
        except OSError as error:
            fault = f"state_dir: cannot write to {state_dir} ({error.strerror})"
            if not (spare := spare_dir(state_dir, make=True)):
                raise InputError(f"{fault}; let this user write there") from None
            path = _bind(sock, spare)
            text = f"{fault}, so the control socket is in {spare}; mend that, and restart"
            health.reported.report("state_dir", text)
        await web.SockSite(runner, sock).start()
        try:
            yield
        finally:
            await runner.cleanup()
            with suppress(OSError):
                path.unlink()


def _bind(sock: socket.socket, folder: Path) -> Path:
    path = folder / SOCKET_NAME
    path.unlink(missing_ok=True)  # left by a crash: we hold the folder's lock
    with control_socket(folder) as address:
        sock.bind(address)
    path.chmod(0o660)  # nobody can connect before it listens
    return path


async def _say_temporary(request: web.Request, response: web.StreamResponse) -> None:
    """So that another command does not take this engine for a daemon, and leave its work to it."""
    response.headers["Relayd-Engine"] = "temporary"
