"""A GTS socket as a source (WMO-No. 386, Att. II-15). No stranger can crowd out an allowed peer."""

import asyncio
import os
import secrets
import socket
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import ip_address

import structlog

from relayd import clock
from relayd.channels.gts import SPEC as GTS
from relayd.config.relay import RelayListener
from relayd.errors import InputError
from relayd.formats.wmo import BLANK, PREFIX_BYTES, read_prefix
from relayd.intake.relay.intake import Incoming, RelayIntake

log = structlog.get_logger()

MESSAGE_SECONDS = 60  # from a message's first byte to its last
STRANGERS = 4  # links at once
STRANGER_SECONDS = 30  # the whole of such a link
STRANGER_MESSAGES = 10


@dataclass(eq=False)
class _Connection:
    peer: str
    allowed: bool
    writer: asyncio.StreamWriter
    heard: float


async def run(intake: RelayIntake, settings: RelayListener) -> None:
    await _Listener(intake, settings).run()


class _Listener:
    def __init__(self, intake: RelayIntake, settings: RelayListener) -> None:
        self._intake, self._settings = intake, settings
        self._links: list[_Connection] = []

    async def run(self) -> None:
        host, port = str(self._settings.host), self._settings.port
        try:
            server = await asyncio.start_server(self._admit, host, port, start_serving=False)
        except OSError as error:
            raise InputError(
                f"cannot listen on {host} port {port} ({os.strerror(error.errno or 0)}); "
                "check its host and port"
            ) from None
        async with asyncio.TaskGroup() as self._tasks:
            try:
                await server.start_serving()
                log.info("relay_listening", source=self._settings.name, host=host, port=port)
                await asyncio.Future()
            finally:
                server.close()
                for link in self._links:
                    link.writer.close()

    def _admit(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if not (address := writer.get_extra_info("peername")):
            writer.close()  # it has gone already
            return
        allowed = any(ip_address(address[0]) in network for network in self._settings.peers)
        alike = [link for link in self._links if link.allowed is allowed]
        if not allowed and len(alike) >= STRANGERS:
            writer.close()
            return
        if allowed and len(alike) >= self._settings.connections:
            # A peer that reconnects leaves a dead link behind, which must not lock it out.
            quietest = min(alike, key=lambda link: link.heard)
            self._links.remove(quietest)
            quietest.writer.close()
        self._links.append(link := _Connection(address[0], allowed, writer, clock.uptime()))
        self._tasks.create_task(self._serve(link, reader))

    async def _serve(self, link: _Connection, reader: asyncio.StreamReader) -> None:
        name = self._settings.name
        try:
            link.writer.get_extra_info("socket").setsockopt(
                socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1
            )
            if link.allowed:
                while await self._receive(link, reader):
                    self._intake.report(name, "framing", None)
            else:
                async with asyncio.timeout(STRANGER_SECONDS):
                    for _ in range(STRANGER_MESSAGES):
                        if not await self._receive(link, reader):
                            break
        except InputError as error:
            if link.allowed:
                self._intake.report(
                    name, "framing", f"the link from {link.peer} was closed: {error}"
                )
        except (OSError, EOFError):
            pass  # silent for too long, or gone between messages
        except Exception:  # one link's fault must not close the others
            log.exception("relay_link_failed", source=name, peer=link.peer)
        finally:
            link.writer.close()
            with suppress(ValueError):
                self._links.remove(link)

    async def _receive(self, link: _Connection, reader: asyncio.StreamReader) -> bool:
        """One message. False if the link broke in it."""
        async with asyncio.timeout(self._settings.idle_timeout):
            while (first := await reader.readexactly(1)) in b"\r\n\0 ":
                pass  # some senders pad, or keep the link warm so
        deadline = asyncio.get_running_loop().time() + MESSAGE_SECONDS
        link.heard = clock.uptime()
        async with asyncio.timeout_at(deadline):
            length, kind = read_prefix(first + await reader.readexactly(PREFIX_BYTES - 1))
        body = bytearray()
        with suppress(OSError):
            async with asyncio.timeout_at(deadline):
                while len(body) < length and (more := await reader.read(length - len(body))):
                    body += more
        whole = len(body) == length
        # Binary data and charts share the link; a warning that is labelled as one is still taken.
        if not BLANK.fullmatch(body) and (kind == "AN" or b"\0" not in body):
            await self._intake.take(self._incoming(link, bytes(body), whole))
        return whole

    def _incoming(self, link: _Connection, raw: bytes, whole: bool) -> Incoming:
        settings, gts = self._settings, self._intake.queue.setup.config.of(GTS)
        at_peer = [
            gateway.name
            for gateway in (gts.gateways if gts else ())
            if not ip_address(link.peer).is_loopback  # there, an address names no one centre
            and any(endpoint.host == link.peer for endpoint in gateway.endpoints)
        ]
        return Incoming(
            key=secrets.token_hex(),
            source=settings.name,
            kind="socket",
            sender=link.peer,
            at=self._intake.queue.now(),
            raw=raw,
            distrust="" if link.allowed else f"{link.peer} is not among the announced `peers`",
            headings=settings.headings,
            doubt="" if whole else "the link broke before its end",
            way_back=(*settings.gateways, *at_peer),
        )
