"""Accepts TCP connections, within limits that keep strangers from using up the daemon's sockets.

Until a request on it has been let in, a connection is a stranger's: it has a few seconds, TLS
handshake included, and gives way to a newer one when there is no room.
"""

import asyncio
import logging
import socket
import ssl
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address
from typing import Any

from aiohttp import web

from relayd.errors import InputError

MAX_CONNECTIONS = 200
STRANGER_SECONDS = 15.0


@dataclass
class _Connection:
    sock: socket.socket
    address: str
    deadline: asyncio.TimerHandle
    opening: asyncio.Task[None]


class Listener:
    def __init__(self, tls: ssl.SSLContext | None) -> None:
        self._tls = tls
        self._open: dict[int, _Connection] = {}  # by descriptor, oldest first

    async def serve(self, server: socket.socket, app: web.Application, **timeouts: Any) -> None:
        """Serve an application until cancelled. `timeouts` are those of aiohttp's `AppRunner`."""
        # aiohttp would log each malformed request with a traceback that quotes its headers.
        silent = logging.Logger("relayd.http", logging.CRITICAL)
        runner = web.AppRunner(
            app, access_log=None, logger=silent, auto_decompress=False, **timeouts
        )
        await runner.setup()
        assert runner.server is not None
        loop = asyncio.get_running_loop()
        server.setblocking(False)
        try:
            while True:
                with suppress(ConnectionError):
                    sock, peer = await loop.sock_accept(server)
                    if self._make_room():
                        self._open[sock.fileno()] = _Connection(
                            sock,
                            peer[0],
                            loop.call_later(STRANGER_SECONDS, _hang_up, sock),
                            asyncio.create_task(self._attach(sock, runner.server)),
                        )
                    else:
                        sock.close()
                await asyncio.sleep(0.001)  # a flood of connections must not starve the dispatcher
        finally:
            for connection in self._open.values():
                connection.opening.cancel()
            server.close()
            await runner.cleanup()

    def trust(self, request: web.Request) -> None:
        """From here on, the connection lasts until it has been idle for too long."""
        sock = request.get_extra_info("socket")
        if sock and (connection := self._open.get(sock.fileno())):
            connection.deadline.cancel()

    async def _attach(self, sock: socket.socket, protocol: Callable[[], asyncio.Protocol]) -> None:
        loop = asyncio.get_running_loop()
        try:
            await loop.connect_accepted_socket(protocol, sock, ssl=self._tls)
        except OSError:  # a failed handshake
            sock.close()

    def _make_room(self) -> bool:
        for fd, connection in list(self._open.items()):
            if connection.sock.fileno() < 0:
                self._open.pop(fd).deadline.cancel()
        if len(self._open) < MAX_CONNECTIONS:
            return True
        strangers = {fd: c for fd, c in self._open.items() if not c.deadline.cancelled()}
        if not strangers:
            return False
        held = Counter(each.address for each in strangers.values())
        greediest = self._open.pop(max(strangers, key=lambda fd: held[strangers[fd].address]))
        greediest.deadline.cancel()
        _hang_up(greediest.sock)
        return True


def bind(host: IPv4Address | IPv6Address, port: int, section: str) -> socket.socket:
    six = host.version == 6
    try:
        return socket.create_server(
            (str(host), port),
            family=socket.AF_INET6 if six else socket.AF_INET,
            dualstack_ipv6=six and host.is_unspecified,
        )
    except OSError as error:
        cure = f"check {section}.host and {section}.port"
        raise InputError(f"cannot listen ({error.strerror}); {cure}") from None


def _hang_up(sock: socket.socket) -> None:
    """Whatever has the socket, the handshake or the HTTP server, sees it end and closes it."""
    with suppress(OSError):
        sock.shutdown(socket.SHUT_RDWR)
