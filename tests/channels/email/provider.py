"""A mail server with CHUNKING, and with a provider's published limits. It is no real provider."""

import asyncio
import secrets
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

TOO_FAST = "421 4.4.2 Message submission rate for this client has exceeded the configured limit"
MICROSOFT_365 = {"connections": 3, "rate": (30, 60), "most": 500}
AMAZON_SES = {
    "rate": (14, 1),
    "counts_recipients": True,
    "step": "body",
    "words": "454 Throttling failure: Maximum sending rate exceeded",
    "most": 50,
    "extensions": (),
}


class Taken(NamedTuple):
    recipients: list[str]
    data: bytes
    verb: str
    id: str
    at: float
    connection: int


@dataclass
class Provider:
    rate: tuple[int, float] | None = None  # so many in any span of so many seconds
    counts_recipients: bool = False
    step: str = "MAIL"  # at which the excess is refused; or "hold", to keep its 250 back
    words: str = TOO_FAST
    connections: int = 1000
    most: int = 1000  # recipients in a message
    extensions: tuple[str, ...] = ("PIPELINING", "CHUNKING", "DSN")
    banner: str = "provider.test"
    delay: float = 0  # the round trip
    scan: float = 0  # seconds before each 250
    replies: dict = field(default_factory=dict)  # by (step, address or "*"); "drop" hangs up
    taken: list[Taken] = field(default_factory=list)
    refusals: int = 0
    written_ahead: int = 0  # messages with more behind them before their verdict had left
    keeps_failed: bool = False  # whether a failed BDAT leaves its transaction open, as in RFC 3030

    async def __aenter__(self):
        self._used, self._talks, self._serial = [], set(), count()
        self._server = await asyncio.start_server(self._talk, "127.0.0.1", 0, limit=2**22)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for talk in self._talks:
            talk.cancel()
        await asyncio.gather(*self._talks, return_exceptions=True)

    @property
    def copies(self):
        return Counter(address for each in self.taken for address in each.recipients)

    def _admit(self, cost):
        if self.rate:
            most, span = self.rate
            self._used = [at for at in self._used if at > time.monotonic() - span]
            if len(self._used) + cost > most:
                return False
            self._used += [time.monotonic()] * cost
        return True

    def _objection(self, step, recipients):
        for address in recipients:
            if reply := self.replies.get((step, address)) or self.replies.get((step, "*")):
                return reply
        if step == self.step and not self._admit(len(recipients) if self.counts_recipients else 1):
            self.refusals += 1
            return self.words
        return None

    async def _talk(self, reader, writer):
        loop = asyncio.get_running_loop()

        def say(reply):
            if reply != "drop":
                line = f"{reply}\r\n".encode()
                loop.call_later(self.delay, lambda: writer.is_closing() or writer.write(line))
            if reply == "drop" or reply.startswith("421"):
                raise ConnectionError

        self._talks.add(talk := asyncio.current_task())
        try:
            with suppress(ConnectionError, EOFError):
                full = len(self._talks) > self.connections
                say("421 4.3.2 Too many connections" if full else f"220 {self.banner}")
                await self._commands(reader, say)
            self._talks.discard(talk)
            await asyncio.sleep(self.delay + 0.001)
            # Unread commands would turn the close into a reset, which can overtake the replies.
            with suppress(OSError):
                writer.write_eof()
                await asyncio.wait_for(reader.read(), 1)
        except asyncio.CancelledError:
            pass
        finally:
            self._talks.discard(talk)
            writer.close()

    async def _commands(self, reader, say):
        recipients, connection = None, next(self._serial)
        while line := (await reader.readline()).decode():
            verb, reply = line[:4], "250 ok"
            if verb == "EHLO":
                reply = "".join(f"250-{each}\r\n" for each in ("hi", *self.extensions)) + "250 HELP"
            elif verb == "RSET":
                recipients, reply = (
                    (recipients, no) if (no := self.replies.get(verb)) else (None, reply)
                )
            elif verb == "MAIL" and recipients is not None:
                reply = "503 5.5.1 nested MAIL"
            elif verb == "MAIL":
                refusal = self._objection(verb, [])
                recipients, reply = (None, refusal) if refusal else ([], reply)
            elif verb == "RCPT":
                address = line.partition("<")[2].partition(">")[0]
                if recipients is None:
                    reply = "503 5.5.1 need MAIL"
                elif len(recipients) == self.most:
                    reply = "452 4.5.3 Too many recipients"
                elif refusal := self._objection(verb, [address]):
                    reply = refusal
                else:
                    recipients.append(address)
            elif verb in ("DATA", "BDAT"):
                if verb == "BDAT":
                    data = await reader.readexactly(int(line.split()[1]))
                elif recipients:
                    say("354 go on")
                    data = (await reader.readuntil(b"\r\n.\r\n"))[:-3].replace(b"\n..", b"\n.")
                reply = "554 for nobody"
                if recipients:
                    reply = await self._take(recipients, data, verb, connection)
                self.written_ahead += bool(reader._buffer)
                if not (self.keeps_failed and verb == "BDAT" and not reply.startswith("250")):
                    recipients = None
            say(reply)

    async def _take(self, recipients, data, verb, connection):
        if refusal := self._objection(verb, recipients) or self._objection("body", recipients):
            return refusal
        while self.step == "hold" and not self._admit(1):
            await asyncio.sleep(0.05)
        taken = Taken(recipients, data, verb, secrets.token_hex(20), time.time(), connection)
        self.taken.append(taken)
        await asyncio.sleep(self.scan)
        return f"250 Ok {taken.id}"
