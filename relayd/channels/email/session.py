"""One open SMTP connection. It pairs every reply with its command, or else it closes.

aiosmtplib opens the connection, but drops any reply that it is not waiting for, so it cannot
pipeline. A session takes the transport over from there. With PIPELINING (RFC 2920) an envelope
costs one round trip, which it may share with the body of the message before it.
"""

import asyncio
import re
from collections import deque
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Literal, NamedTuple

from relayd.channels.email.message import one_line

MAX_REPLY_BYTES = 32 * 1024
MAX_DETAIL = 500
MAX_REFUSALS = 3  # Postfix slows down at 10 errors, and counts up to two for each refusal
CLOSING = 421

_REPLY_LINE = re.compile(rb"([2-5][0-9][0-9])(?:([ -])(.*))?")

Step = Literal["RSET", "MAIL", "RCPT", "DATA"]


class Reply(NamedTuple):
    code: int
    text: str

    def __str__(self) -> str:
        return one_line(f"{self.code} {self.text}")[:MAX_DETAIL]


class LinkError(Exception):
    """The connection could not be opened, or is of no more use."""


class SetupError(LinkError):
    """A fault that another try will not mend: the certificate, the login or the settings."""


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
        extensions: Collection[str],
        on_close: Callable[["Session"], None],
    ) -> None:
        self.pipelining = "pipelining" in extensions
        self.dsn = "dsn" in extensions
        self.fresh = True  # just opened, so a fault cannot be put down to age or use
        self.retired = False  # takes no more commands
        self._transport = transport
        self._on_close = on_close
        self._loop = asyncio.get_running_loop()
        self.heard_at = self._loop.time()
        self._awaited: deque[Awaited] = deque()
        self._verdict: Awaited | None = None  # on the latest body
        self._unread = b""
        self._lines: list[bytes] = []
        self._reply_bytes = 0
        self._refusals = 0
        self._needs_reset = False
        self._fault: LinkError | None = None
        transport.set_protocol(self)

    @property
    def busy(self) -> bool:
        return bool(self._awaited)

    async def envelope(self, mail: str, rcpt: str, timeout: float) -> Refusal | None:
        """Open a transaction. Unless it is refused, the server now waits for the body."""
        commands: dict[Step, str] = {"RSET": "RSET"} if self._needs_reset else {}
        commands |= {"MAIL": mail, "RCPT": rcpt, "DATA": "DATA"}
        groups = [list(commands)] if self.pipelining else [[step] for step in commands]
        self._needs_reset = False
        refusal = None
        for group in groups:
            data = "".join(f"{commands[step]}\r\n" for step in group).encode()
            for step, awaited in zip(group, self._write(data, len(group)), strict=True):
                try:
                    reply = await self.reply(awaited, timeout)
                except LinkError:
                    if refusal is None:
                        raise
                    return refusal
                if reply.code >= 400:
                    refusal = refusal or Refusal(step, reply)
                elif refusal and step == "DATA":
                    self.retire()  # it wants a body for nobody, and would take commands for one
                elif reply.code // 100 != (3 if step == "DATA" else 2):
                    self.retire()
                    raise LinkError(f"answered {step} with {reply}")
            if refusal:
                self._needs_reset = True
                self._refusals += 1
                if self._refusals >= MAX_REFUSALS:
                    self.retire()
                break
        return refusal

    def body(self, data: bytes) -> Awaited:
        """Send the message, and give what to pass to `reply`. If this raises, nothing left."""
        [self._verdict] = self._write(data, 1)
        return self._verdict

    async def noop(self, timeout: float) -> None:
        reply = await self.reply(self._write(b"NOOP\r\n", 1)[0], timeout)
        if reply.code != 250:
            raise LinkError(f"answered NOOP with {reply}")

    async def reply(self, awaited: Awaited, timeout: float) -> Reply:
        if not awaited.done():
            timer = self._loop.call_later(timeout, _give_up, awaited, timeout)
            try:
                await awaited
            finally:
                timer.cancel()
        if isinstance(result := awaited.result(), LinkError):
            raise result
        return result

    def retire(self) -> None:
        """Hang up on a transaction, but first hear the verdict on a message that has gone."""
        self.retired = True
        if self._verdict is None or self._verdict.done():
            self._fail(LinkError("connection closed"))

    def quit(self) -> None:
        """Leave politely. Only for a session that is between transactions."""
        if not self._fault and not self._awaited:
            self._transport.write(b"QUIT\r\n")
        self._fail(LinkError("connection closed"))

    def data_received(self, data: bytes) -> None:
        *lines, self._unread = (self._unread + data).split(b"\n")
        for line in lines:
            if not self._fault:
                self._line_received(line.rstrip(b"\r"))
        if self._reply_bytes + len(self._unread) > MAX_REPLY_BYTES:
            self._fail(LinkError(f"sent a reply of over {MAX_REPLY_BYTES // 1024} kB"))

    def connection_lost(self, exc: Exception | None) -> None:
        self._fail(LinkError("connection lost"))

    def _line_received(self, line: bytes) -> None:
        found = _REPLY_LINE.fullmatch(line)
        if not found:
            self._fail(LinkError(f"sent {line[:80]!r}, which is not SMTP"))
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
        if not asked or reply.code == CLOSING or self.retired:
            self._fail(LinkError(str(reply)))

    def _write(self, data: bytes, replies: int) -> list[Awaited]:
        if self.retired:
            raise self._fault or LinkError("connection closed")
        awaited = [self._loop.create_future() for _ in range(replies)]
        self._awaited.extend(awaited)
        self._transport.write(data)
        return awaited

    def _fail(self, fault: LinkError) -> None:
        if self._fault:
            return
        self._fault, self.retired = fault, True
        self._transport.abort()  # `close` would wait for a peer that may be gone
        while self._awaited:
            if not (awaited := self._awaited.popleft()).done():
                awaited.set_result(fault)
        self._on_close(self)


def _give_up(awaited: Awaited, timeout: float) -> None:
    if not awaited.done():
        awaited.set_result(SilenceError(f"no answer in {timeout:.3g} s"))
