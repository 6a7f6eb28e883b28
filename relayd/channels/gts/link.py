"""One TCP connection to a gateway, which tracks what the peer has acknowledged."""

import asyncio
import fcntl
import re
import socket
import struct
import termios
from collections.abc import Callable
from contextlib import suppress
from typing import cast

from relayd.channels.gts.route import explain

SILENCE = 10  # seconds without an acknowledgement, after which the link counts as dead
WRITE_DEADLINE = 300  # for a peer that acknowledges, but at a trickle
MAX_UNASKED_BYTES_A_SECOND = 1_000_000  # a receiver has next to nothing to say
# Not in the manual, but some switches answer each message so: taken, or not taken.
ANSWER = re.compile(rb"0{8}(AK|NA)")

OPTIONS = (
    (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1),
    (socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1),
    (socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 5),
    (socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 2),
    (socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, SILENCE * 1000),  # also ends the keepalives
)


class Link(asyncio.Protocol):
    _transport: asyncio.Transport

    def __init__(self, on_end: Callable[["Link"], None], on_refusal: Callable[[], None]) -> None:
        self._on_end, self._on_refusal = on_end, on_refusal
        self._said = b""  # the start of an answer, perhaps
        self._news = asyncio.Event()
        self._clock = asyncio.get_running_loop().time
        self._ended = asyncio.Event()
        self._left_over = 0
        self._unasked = (0, 0)  # a second, and the bytes received in it
        self.active_at = self._clock()  # when it was opened or last written to
        self.messages = 0
        self.taken = self.refused = 0  # the gateway's answers
        self.reason = ""  # why it ended
        self.broken = False  # whether it ended other than by an orderly close

    @property
    def is_open(self) -> bool:
        return not self._ended.is_set()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._socket = transport.get_extra_info("socket")
        self.address: str = (transport.get_extra_info("peername") or [""])[0]
        for option in OPTIONS:
            self._socket.setsockopt(*option)

    def data_received(self, data: bytes) -> None:
        second = int(self._clock())
        count = len(data) + (self._unasked[1] if self._unasked[0] == second else 0)
        self._unasked = (second, count)
        if count > MAX_UNASKED_BYTES_A_SECOND:
            self.end("the gateway floods the link with data", broken=True)
        for answer in ANSWER.findall(said := self._said + data):
            self._news.set()
            if answer == b"AK":
                self.taken += 1
            else:
                self.refused += 1
                self._on_refusal()
        self._said = said[-9:]

    def eof_received(self) -> None:
        self.end("the gateway closed the link", broken=False)

    def connection_lost(self, exc: Exception | None) -> None:
        self.end(explain(exc) if exc else "the link was closed", broken=exc is not None)

    def end(self, reason: str, *, broken: bool) -> None:
        if not self.is_open:
            return
        self._left_over = self._unacknowledged()
        self.reason, self.broken = reason, broken
        self._ended.set()
        self._news.set()
        if self._left_over:
            # Or the kernel would go on trying, and might deliver an old bulletin after a new one.
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self._transport.abort()
        self._on_end(self)

    async def write(self, data: bytes) -> bool:
        """Whether the peer's TCP acknowledged all of it. If not, the link has ended."""
        self.messages += 1
        started = progress_at = self.active_at = self._clock()
        self._transport.write(data)
        if self._transport.is_closing():  # the write failed, so the queue is empty all the same
            await self._ended.wait()
            return False
        least, pause = len(data), 0.001
        try:
            while waiting := self._unacknowledged():
                if not self.is_open:
                    return False
                if waiting < least:
                    least, progress_at = waiting, self._clock()
                if self._clock() > min(progress_at + SILENCE, started + WRITE_DEADLINE):
                    self.end("the gateway stopped acknowledging", broken=True)
                    return False
                await asyncio.sleep(pause)
                pause = min(pause * 1.5, 0.02)
        except asyncio.CancelledError:
            self.end("a write was interrupted", broken=True)  # no message may follow half of one
            raise
        self.active_at = self._clock()
        return True

    async def await_answer(self, seconds: float, refused: int) -> None:
        """Until each message is answered, more than `refused` are refused, or the link ends."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while self.is_open and not self.is_answered and self.refused == refused:
                    self._news.clear()
                    await self._news.wait()

    @property
    def is_answered(self) -> bool:
        return self.taken + self.refused >= self.messages

    async def outlasts(self, seconds: float) -> bool:
        """Whether it is still open that long after it was opened or last written to."""
        with suppress(TimeoutError):
            async with asyncio.timeout_at(self.active_at + seconds):
                await self._ended.wait()
        return self.is_open

    def _unacknowledged(self) -> int:
        if not self.is_open:
            return self._left_over
        # On a socket TIOCOUTQ is SIOCOUTQ: the bytes unsent, or sent and not yet acknowledged.
        queued: int = struct.unpack("i", fcntl.ioctl(self._socket, termios.TIOCOUTQ, bytes(4)))[0]
        return queued + self._transport.get_write_buffer_size()
