"""The control socket's server, which only the engine's user and group can reach."""

import asyncio
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager

from aiohttp import web

from relayd.engine.lock import API_VERSION, REPLACED
from relayd.engine.operations.base import Body
from relayd.engine.running import HAND_OVER, RunningEngine, Serve
from relayd.errors import InputError
from relayd.journal.fence import FencedError, writing_while
from relayd.web.api import control_app, local_routes
from relayd.web.common import ACTOR, Handler, read_body

Reload = Callable[[bool, str], Awaitable[Mapping[str, object]]]


class ReloadBody(Body):
    confirm_loss: bool = False


@asynccontextmanager
async def serving(engine: RunningEngine, reload: Reload | None = None) -> AsyncIterator[Serve]:
    """Yield the function that moves the server to a new socket. Only a daemon has `reload`."""
    lock = engine.lock

    async def on_reload(request: web.Request) -> web.Response:
        if reload is None:
            raise InputError("no daemon is running, only a command that sends; start the daemon")
        body = await read_body(request, ReloadBody)
        return web.json_response(await reload(body.confirm_loss, request[ACTOR]))

    async def on_hand_over(request: web.Request) -> web.Response:
        if not lock.is_daemon:
            await engine.hand_over()
        return web.json_response({})

    @web.middleware
    async def only_as_engine(request: web.Request, handler: Handler) -> web.StreamResponse:
        """Turn away what came to a socket that has been replaced: its sender has moved on."""
        address = request.get_extra_info("sockname")
        try:
            if address != lock.address or not lock.is_held():
                raise FencedError
            if request.path == "/healthz":  # it answers during the start too
                return await handler(request)
            await engine.recovered()
            # Done late, it could bring back what the officer has taken back since.
            with writing_while(lambda: address == lock.address):
                response = await handler(request)
            # If it froze in the commit, the engine that replaced it may not have seen that.
            if request.path != HAND_OVER and (address != lock.address or not lock.is_held()):
                raise FencedError
            return response
        except (FencedError, ConnectionError):  # a command may have left during a freeze
            error = "another engine has taken over; connect again, and repeat the request"
            refusal = web.json_response({"error": error}, status=REPLACED)
            refusal.force_close()  # or a client that keeps its connections would ask here for ever
            return refusal

    async def introduce(request: web.Request, response: web.StreamResponse) -> None:
        response.headers["Relayd-Api"] = str(API_VERSION)
        if not lock.is_daemon:  # so that another command does not leave its work to this one
            response.headers["Relayd-Engine"] = "temporary"

    app = control_app(engine.queue, engine.health)
    app.middlewares.insert(0, only_as_engine)
    app.add_routes(local_routes)
    app.add_routes([web.post("/api/v1/reload", on_reload), web.post(HAND_OVER, on_hand_over)])
    app.on_response_prepare.append(introduce)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    servers: list[asyncio.Server] = []

    async def serve(listening: socket.socket) -> None:
        assert runner.server is not None
        while servers:
            servers.pop().close()
        loop = asyncio.get_running_loop()
        servers.append(await loop.create_server(runner.server, sock=listening))

    try:
        yield serve
    finally:
        while servers:
            servers.pop().close()
        await runner.cleanup()
