"""One open SMTP connection. It pairs every reply with its command, or else it closes.

aiosmtplib opens the connection, but drops any reply that it is not waiting for, so it cannot
pipeline. A session takes the transport over from there. With PIPELINING (RFC 2920) an envelope
costs one round trip. With CHUNKING (RFC 3030) too, so does a whole message. No transaction begins
before the one before it has its verdict.
"""

import asyncio
import re
import select
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from relayd.channels.email.greeting import Greeting
from relayd.channels.email.message import one_line

MAX_REPLY_BYTES = 32 * 1024
MAX_DETAIL = 500
CLOSING = 421

_REPLY_LINE = re.compile(rb"([2-5][0-9][0-9])(?:([ -])(.*))?")

Step = Literal["RSET", "MAIL", "RCPT", "DATA", "body"]


class Reply(NamedTuple):
    code: int
    text: str

    def __str__(self) -> str:
        return one_line(f"{self.code} {self.text}")[:MAX_DETAIL]


class LinkError(Exception):
    """The connection could not be opened, or is of no more use."""


class SetupError(LinkError):
    """A fault that another try will not mend: the certificate, the login or the settings."""


class ClosingError(LinkError):
    """The server said that it was closing, so it took nothing that came after."""


class SilenceError(LinkError):
    """The server did not answer in time."""


# A fault is a result, since a pipelined reply may be left with nobody to collect it.
Awaited = asyncio.Future[Reply | LinkError]


@dataclass(frozen=True)
class Refusal:
    step: Step
    reply: Reply

    def __str__(self) -> str:
        return str(self.reply)


class Session(asyncio.Protocol):
    def __init__(
        self,
        transport: asyncio.Transport,
        greeting: Greeting,
        on_close: Callable[["Session"], None],
    ) -> None:
        self.greeting = greeting
        self.fresh = True  # just opened, so a fault cannot be put down to age or use
        self.messages = 0  # transactions that were begun
        self.refusals = 0  # transactions that failed before their end
        self._transport = transport
        self._on_close = on_close
        self._loop = asyncio.get_running_loop()
        self.heard_at = self._loop.time()
        self._awaited: deque[Awaited] = deque()
        self._unread = b""
        self._lines: list[bytes] = []
        self._reply_bytes = 0
        self._needs_reset = False
        self._fault: LinkError | None = None
        transport.set_protocol(self)

    @property
    def closed(self) -> bool:
        return self._fault is not None

    @property
    def can_chunk(self) -> bool:
        """Whether BDAT is safe now. After a refusal, no text leaves until RSET is confirmed."""
        return self.greeting.chunking and not self._needs_reset

    async def envelope(
        self, mail: str, rcpts: Sequence[str], timeout: float, refused: dict[int, Reply]
    ) -> Refusal | None:
        """Open a transaction. Unless it is refused, the server now waits for the body.

        Refused recipients are put in `refused` by their place, which a fault does not undo.
        """
        commands: list[tuple[Step, str]] = [("RSET", "RSET")] if self._needs_reset else []
        commands.append(("MAIL", mail))
        commands += [("RCPT", rcpt) for rcpt in rcpts]
        commands.append(("DATA", "DATA"))
        groups = [commands] if self.greeting.pipelining else [[command] for command in commands]
        self._needs_reset = False  # RSET only after a refusal: Exchange makes a client wait for it
        self.messages += 1
        refusal, place = None, -1
        for group in groups:
            data = "".join(f"{command}\r\n" for _, command in group).encode()
            for (step, _), awaited in zip(group, self._write(data, len(group)), strict=True):
                place += step == "RCPT"
                try:
                    reply = await self.reply(awaited, timeout)
                except LinkError:
                    if refusal is None:
                        raise
                    return refusal
                if step == "RCPT" and not refusal and reply.code >= 400 and reply.code != CLOSING:
                    refused[place] = reply
                    refusal = Refusal(step, reply) if len(refused) == len(rcpts) else None
                elif reply.code >= 400:
                    refusal = refusal or Refusal(step, reply)
                elif refusal and step == "DATA":
                    self.abort()  # it wants a body for nobody, and would take commands for one
                elif reply.code // 100 != (3 if step == "DATA" else 2):
                    self.abort()
                    raise LinkError(f"answered {step} with {reply}")
            if refusal:
                self.refused()
                break
        return refusal

    def body(self, data: bytes) -> Awaited:
        """Send the message, and give what to pass to `reply`. If this raises, nothing left."""
        return self._write(data, 1)[0]

    def chunk(self, mail: str, rcpt: str, data: bytes) -> list[Awaited]:
        """Send a whole transaction. The replies are on MAIL, RCPT and the message."""
        if not self.closed and self._hung_up():
            self.abort(LinkError("connection lost"))  # known now, it leaves nothing in doubt
        self.messages += 1
        return self._write(f"{mail}\r\n{rcpt}\r\nBDAT {len(data)} LAST\r\n".encode() + data, 3)

    def refused(self) -> None:
        """A transaction has failed, and the server may still hold it open."""
        self._needs_reset = True
        self.refusals += 1

    async def noop(self, timeout: float) -> None:
        reply = await self.reply(self._write(b"NOOP\r\n", 1)[0], timeout)
        if reply.code != 250:
            raise LinkError(f"answered NOOP with {reply}")

    async def reply(self, awaited: Awaited, timeout: float) -> Reply:
        """`timeout` counts from the server's latest reply, since it answers in order."""
        timer: asyncio.TimerHandle

        def give_up() -> None:
            nonlocal timer
            if (left := self.heard_at + timeout - self._loop.time()) > 0:
                timer = self._loop.call_later(left, give_up)
            elif not awaited.done():
                awaited.set_result(SilenceError(f"no answer in {timeout:.3g} s"))

        if not awaited.done():
            timer = self._loop.call_later(timeout, give_up)
            try:
                await awaited
            finally:
                timer.cancel()
        if isinstance(result := awaited.result(), LinkError):
            raise result
        return result

    def quit(self) -> None:
        """Leave politely. Only for a session that is between transactions."""
        if not self._fault and not self._awaited:
            self._transport.write(b"QUIT\r\n")
        self.abort()

    def data_received(self, data: bytes) -> None:
        *lines, self._unread = (self._unread + data).split(b"\n")
        for line in lines:
            if not self._fault:
                self._line_received(line.rstrip(b"\r"))
        if self._reply_bytes + len(self._unread) > MAX_REPLY_BYTES:
            self.abort(LinkError(f"sent a reply of over {MAX_REPLY_BYTES // 1024} kB"))

    def connection_lost(self, exc: Exception | None) -> None:
        self.abort(LinkError("connection lost"))

    def _hung_up(self) -> bool:
        """Whether the server has closed the connection, though the event loop has yet to see it."""
        sock = self._transport.get_extra_info("socket")
        if sock is None or sock.fileno() < 0:
            return True
        poll = select.poll()
        poll.register(sock.fileno(), select.POLLRDHUP)
        return bool(poll.poll(0))

    def _line_received(self, line: bytes) -> None:
        found = _REPLY_LINE.fullmatch(line)
        if not found:
            self.abort(LinkError(f"sent {line[:80]!r}, which is not SMTP"))
            return
        self._lines.append(found[3] or b"")
        self._reply_bytes += len(line)
        if found[2] == b"-":
            return
        reply = Reply(int(found[1]), b" ".join(self._lines).decode(errors="replace"))
        self._lines, self._reply_bytes = [], 0
        self.heard_at = self._loop.time()
        asked = bool(self._awaited)
        if asked and not (awaited := self._awaited.popleft()).done():
            awaited.set_result(reply)
        if reply.code == CLOSING:
            self.abort(ClosingError(str(reply)))
        elif not asked:
            self.abort(LinkError(str(reply)))

    def _write(self, data: bytes, replies: int) -> list[Awaited]:
        if self._fault:
            raise self._fault
        awaited = [self._loop.create_future() for _ in range(replies)]
        self._awaited.extend(awaited)
        self._transport.write(data)
        return awaited

    def abort(self, fault: LinkError | None = None) -> None:
        """Hang up now, and give `fault` to all who wait for a reply."""
        if self._fault:
            return
        self._fault = fault = fault or LinkError("connection closed")
        self._transport.abort()  # `close` would wait for a peer that may be gone
        while self._awaited:
            if not (awaited := self._awaited.popleft()).done():
                awaited.set_result(fault)
        self._on_close(self)
