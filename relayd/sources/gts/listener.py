"""A GTS socket as a source (WMO-No. 386, Att. II-15).

What TCP has acknowledged to an allowed peer is read and journalled, however the link ends. No
stranger can crowd out an allowed peer.
"""

import asyncio
import hashlib
import os
import secrets
import socket
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path

import structlog

from relayd import clock
from relayd.errors import InputError
from relayd.formats.wmo import MAX_FILE_BYTES, MAX_MESSAGE_BYTES, Frame, SocketReader
from relayd.journal.drops import Drop
from relayd.relay.audience import gateways_to
from relayd.relay.intake import Incoming, RelayIntake
from relayd.sources.gts import RelayListener
from relayd.sources.gts.traffic import Traffic, traffic_of

log = structlog.get_logger()

READ_BYTES = 65_536  # at a time, so that a backlog does not hold the event loop
PAUSE_SECONDS = 0.3  # of silence, after which an ETX ends a message that was announced as longer
STALL_SECONDS = 5  # of silence in a message, after which what has come of it is held
CLOSING_SECONDS = 2  # a sender that does not pause is cut off after this
STRANGERS = 4  # links at once
STRANGER_SECONDS = 30  # the whole of such a link
STRANGER_MESSAGES = 10


async def run(intake: RelayIntake, settings: RelayListener) -> None:
    async with traffic_of(intake, settings) as traffic:
        with _listen(settings) as server:
            await _Listener(intake, settings, traffic, server).run()


async def probe(settings: RelayListener, state_dir: Path) -> str:
    """Check the address alone. A daemon may have the port, and a link would push out a peer's."""
    with socket.socket(_family(settings)) as unused:
        try:
            unused.bind((str(settings.host), 0))
        except OSError as error:
            raise InputError(
                f"cannot listen on {settings.host} ({error.strerror}); check its host"
            ) from None
    return "its address can be listened on; its port was not tried"


def _family(settings: RelayListener) -> socket.AddressFamily:
    return socket.AF_INET6 if settings.host.version == 6 else socket.AF_INET


def _listen(settings: RelayListener) -> socket.socket:
    host, port = str(settings.host), settings.port
    try:
        server = socket.create_server((host, port), family=_family(settings))
    except OSError as error:
        raise InputError(
            f"cannot listen on {host} port {port} ({os.strerror(error.errno or 0)}); "
            "check its host and port"
        ) from None
    server.setblocking(False)
    log.info("relay_listening", source=settings.name, host=host, port=port)
    return server


async def _readable(sock: socket.socket, woken: asyncio.Event, seconds: float | None) -> bool:
    """Wait for bytes or for `woken`. It reads nothing, so a cancellation loses nothing."""
    loop = asyncio.get_running_loop()
    loop.add_reader(sock, woken.set)
    try:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await woken.wait()
        return woken.is_set()
    finally:
        loop.remove_reader(sock)
        woken.clear()


class _Connection:
    """One link, on a plain socket: an asyncio transport drops unread bytes when it closes."""

    def __init__(self, sock: socket.socket, peer: str, allowed: bool) -> None:
        self.sock, self.peer, self.allowed = sock, peer, allowed
        self.id = secrets.token_hex()
        self.heard = clock.uptime()
        self.messages = 0
        self.closing_at: float | None = None
        self._woken = asyncio.Event()

    def close_soon(self) -> None:
        self.closing_at = self.closing_at or clock.uptime() + CLOSING_SECONDS
        self._woken.set()

    async def read(self, seconds: float) -> bytes | None:
        """Return the next bytes: empty at the end of the link, None after `seconds` of silence."""
        await asyncio.sleep(0)
        while True:
            if self.closing_at and clock.uptime() > self.closing_at:
                self.shut(socket.SHUT_RDWR)
            try:
                data = self.sock.recv(READ_BYTES)
            except BlockingIOError:
                if self.closing_at:
                    # From here on Linux acknowledges nothing more, and keeps what it has for us.
                    self.shut(socket.SHUT_RDWR)
                elif not await _readable(self.sock, self._woken, seconds):
                    return None
            except OSError:
                return b""  # a reset is reported only after all that came before it
            else:
                self.heard = clock.uptime()
                return data

    def shut(self, how: int) -> None:
        with suppress(OSError):
            self.sock.shutdown(how)


class _Listener:
    def __init__(
        self, intake: RelayIntake, settings: RelayListener, traffic: Traffic, server: socket.socket
    ) -> None:
        self._intake, self._settings = intake, settings
        self._traffic, self._server = traffic, server
        self._links: dict[_Connection, asyncio.Task[None]] = {}

    async def run(self) -> None:
        try:
            while True:
                await _readable(self._server, asyncio.Event(), None)
                self._accept()
        finally:
            with suppress(OSError):
                self._accept()  # the kernel acknowledges bytes on links that still wait for this
            self._server.close()
            for link in self._links:
                link.close_soon()
            if self._links:
                await asyncio.wait(self._links.values())

    def _accept(self) -> None:
        for _ in range(socket.SOMAXCONN):
            try:
                sock, address = self._server.accept()
            except BlockingIOError:
                return
            except ConnectionError:
                continue
            self._admit(sock, address[0])

    def _admit(self, sock: socket.socket, peer: str) -> None:
        allowed = any(ip_address(peer) in network for network in self._settings.peers)
        alike = [link for link in self._links if link.allowed is allowed and not link.closing_at]
        if not allowed and len(alike) >= STRANGERS:
            self._traffic.drop(Drop.FLOOD, f"a link from {peer}")
            sock.close()
            return
        if allowed and len(alike) >= self._settings.connections:
            # A peer that reconnects leaves a dead link behind, which must not lock it out.
            min(alike, key=lambda link: link.heard).close_soon()
        sock.setblocking(False)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        link = _Connection(sock, peer, allowed)
        self._links[link] = asyncio.create_task(self._serve(link))

    async def _serve(self, link: _Connection) -> None:
        reader = SocketReader()
        try:
            async with asyncio.timeout(None if link.allowed else STRANGER_SECONDS):
                while (data := await self._read(link, reader)) and not _has_had_its_share(link):
                    await self._take(link, reader, reader.feed(data))
                if data:
                    self._traffic.drop(Drop.FLOOD, f"the rest of a link from {link.peer}")
                await self._take(link, reader, reader.unfinished(), counted=False)
        except TimeoutError:
            self._traffic.drop(Drop.FLOOD, f"the rest of a link from {link.peer}")
        except Exception:  # one link's fault must not close the others
            self._traffic.drop(Drop.NOT_RECORDED, f"the rest of a link from {link.peer}")
            log.exception("relay_link_failed", source=self._settings.name, peer=link.peer)
        finally:
            link.sock.close()
            del self._links[link]

    async def _read(self, link: _Connection, reader: SocketReader) -> bytes:
        """Return the next bytes. Meanwhile, no message waits for bytes that may never come."""
        idle = self._settings.idle_timeout
        if (data := await link.read(min(PAUSE_SECONDS, idle))) is not None:
            return data
        await self._take(link, reader, reader.pause())
        if (length := reader.announced()) > MAX_FILE_BYTES and link.allowed:
            # The manual's signal to start afresh. A sender that misses it is still read.
            link.shut(socket.SHUT_WR)
            self._report_framing(
                link, f"{length:,} bytes were announced; the limit is {MAX_MESSAGE_BYTES:,}"
            )
        if (data := await link.read(min(STALL_SECONDS, idle))) is not None:
            return data
        await self._take(link, reader, reader.unfinished(), counted=False)
        if (data := await link.read(link.heard + idle - clock.uptime())) is not None:
            return data
        link.close_soon()
        return await link.read(0) or b""

    async def _take(
        self, link: _Connection, reader: SocketReader, frames: list[Frame], counted: bool = True
    ) -> None:
        if reader.fault and link.allowed:
            self._report_framing(link, reader.fault)
        elif frames and link.allowed and counted:
            self._intake.report(self._settings.name, "framing", None)
        for frame in frames:
            if _has_had_its_share(link):
                self._traffic.drop(Drop.FLOOD, link.peer)
                continue
            if self._traffic.admits(frame, link.peer):
                try:
                    await self._intake.take(self._incoming(link, frame))
                except Exception as error:  # the messages behind it must still be read
                    log.exception("relay_link_failed", source=self._settings.name, peer=link.peer)
                    lost = f"a message from {link.peer} could not be recorded: {error}"
                    self._intake.report_once(self._settings.name, "lost", lost)
                    self._traffic.drop(Drop.NOT_RECORDED, link.peer)
            link.messages += counted
            if link.allowed and counted:
                self._traffic.follow(frame, link.peer)
        if _has_had_its_share(link):
            link.close_soon()

    def _report_framing(self, link: _Connection, fault: str) -> None:
        words = f"the link from {link.peer} is badly framed: {fault}"
        self._intake.report(self._settings.name, "framing", words)

    def _incoming(self, link: _Connection, frame: Frame) -> Incoming:
        settings, config = self._settings, self._intake.queue.setup.config
        is_remote = not ip_address(link.peer).is_loopback  # a loopback address names no one centre
        at_peer = gateways_to(config, lambda e: e.host == link.peer) if is_remote else []
        return Incoming(
            # The same for a stalled message that is handed over again when its link ends.
            key=f"{link.id}.{link.messages}.{hashlib.sha256(frame.raw).hexdigest()}",
            source=settings.name,
            kind="socket",
            sender=link.peer,
            at=self._intake.queue.now(),
            raw=frame.raw,
            distrust="" if link.allowed else f"{link.peer} is not among the announced `peers`",
            headings=settings.headings,
            doubt=frame.fault,
            way_back=(*settings.gateways, *at_peer),
        )


def _has_had_its_share(link: _Connection) -> bool:
    return not link.allowed and link.messages >= STRANGER_MESSAGES
