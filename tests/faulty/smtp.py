"""A mail server that misbehaves at a chosen step, or past a chosen limit."""

import asyncio
import logging
from dataclasses import dataclass
from typing import AnyStr, Literal, Self

from aiosmtpd.smtp import SMTP, Envelope, Session

Step = Literal["greeting", "EHLO", "MAIL", "RCPT", "DATA", "body"]
Action = Literal["refuse", "defer", "close", "stall", "drop", "garbage"]

_REPLIES: dict[Action, str] = {
    "refuse": "550 5.7.1 refused by the stub",
    "defer": "451 4.7.1 try again later",
    "close": "421 4.7.0 closing the connection",
    "garbage": "this is not a mail server",
}

# At INFO, aiosmtpd logs every command.
logging.getLogger("mail.log").setLevel(logging.ERROR)


@dataclass
class Fault:
    """A way to misbehave at a step. At "body" the message is kept, unless the reply refuses it."""

    step: Step
    action: Action
    address: str | None = None  # only for this recipient
    times: int | None = None  # None is always


@dataclass(frozen=True)
class Received:
    sender: str
    recipient: str
    content: bytes


class SmtpStub:
    """A mail server on `port`, while it is entered."""

    def __init__(
        self,
        *faults: Fault,
        port: int = 0,
        pipelining: bool = True,
        max_connections: int | None = None,
        over_limit: Action = "close",
        max_messages: int | None = None,  # on one connection
        max_at_once: int | None = None,  # messages being taken, as at Exchange Online
        words: str = "",  # with which it refuses or defers, in place of its own
    ) -> None:
        self.faults = list(faults)
        self.port = port
        self.pipelining = pipelining
        self.max_connections = max_connections
        self.over_limit = over_limit
        self.max_messages = max_messages
        self.max_at_once = max_at_once
        self.words = words
        self.taking = 0
        self.received: list[Received] = []
        self.connections: set[_Connection] = set()  # those within the limit
        self.opened = 0
        self._turned_away: set[_Connection] = set()

    async def __aenter__(self) -> Self:
        self._server = await asyncio.get_running_loop().create_server(
            lambda: _Connection(self), "127.0.0.1", self.port, backlog=256
        )
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_: object) -> None:
        self._server.close()
        self.hang_up()
        await asyncio.sleep(0)  # let the connections end

    def hang_up(self) -> None:
        for connection in self.connections | self._turned_away:
            connection.hang_up()

    def admit(self, connection: "_Connection") -> bool:
        self.opened += 1
        full = self.max_connections is not None and len(self.connections) >= self.max_connections
        (self._turned_away if full else self.connections).add(connection)
        return not full

    def forget(self, connection: "_Connection") -> None:
        self.connections.discard(connection)
        self._turned_away.discard(connection)

    def fault_at(self, step: Step, address: str | None) -> Action | None:
        for fault in self.faults:
            if fault.step == step and fault.address in (None, address) and fault.times != 0:
                if fault.times:
                    fault.times -= 1
                return fault.action
        return None

    async def keep(self, message: Received) -> None:
        self.received.append(message)


class _Connection(SMTP):
    def __init__(self, stub: SmtpStub) -> None:
        self._stub = stub
        self._greeted = False
        self._admitted = False
        self._messages = 0
        self._recipient: str | None = None
        super().__init__(
            _Handler(), hostname="stub.test", timeout=3600, loop=asyncio.get_running_loop()
        )

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._admitted = self._stub.admit(self)
        super().connection_made(transport)

    def connection_lost(self, error: Exception | None) -> None:
        self._stub.forget(self)
        super().connection_lost(error)

    def eof_received(self) -> bool:
        super().eof_received()
        return False

    def hang_up(self) -> None:
        if self.transport:
            self.transport.close()

    async def push(self, status: AnyStr) -> None:
        if not self._greeted:
            self._greeted = True
            action = self._fault("greeting") if self._admitted else self._stub.over_limit
            if await self._act(action):
                return
        if status == "250 HELP" and self._stub.pipelining:  # the last line of the reply to EHLO
            await super().push("250-PIPELINING")
        if self.transport and not self.transport.is_closing():
            await super().push(status)

    async def smtp_EHLO(self, hostname: str) -> None:
        if not await self._act(self._fault("EHLO")):
            await super().smtp_EHLO(hostname)

    async def smtp_MAIL(self, arg: str | None) -> None:
        spent = self._messages == self._stub.max_messages
        if not await self._act("close" if spent else self._fault("MAIL")):
            await super().smtp_MAIL(arg)

    async def smtp_RCPT(self, arg: str | None) -> None:
        self._recipient = (arg or "").partition("<")[2].partition(">")[0]
        if not await self._act(self._fault("RCPT")):
            await super().smtp_RCPT(arg)

    async def smtp_DATA(self, arg: str) -> None:
        if not await self._act(self._fault("DATA")):
            await super().smtp_DATA(arg)

    async def take(self, envelope: Envelope) -> str:
        if self._stub.max_at_once:
            if self._stub.taking == self._stub.max_at_once:
                return "432 4.3.2 Concurrent connections limit exceeded"
            self._stub.taking += 1
            try:
                await asyncio.sleep(0.05)
            finally:
                self._stub.taking -= 1
        action = self._fault("body")
        if action not in ("refuse", "defer", "close"):
            self._messages += 1
            for recipient in envelope.rcpt_tos:
                await self._stub.keep(
                    Received(envelope.mail_from or "", recipient, envelope.original_content or b"")
                )
        return await self._reply(action) if action else "250 2.0.0 kept by the stub"

    def _fault(self, step: Step) -> Action | None:
        return self._stub.fault_at(step, self._recipient)

    async def _act(self, action: Action | None) -> bool:
        """Act out the fault for this step, if any. Return whether it replaced the proper reply."""
        if action:
            await self.push(await self._reply(action))
        return action is not None

    async def _reply(self, action: Action) -> str:
        if action == "close":
            await self.push(_REPLIES[action])
        if action in ("close", "drop"):
            self.hang_up()
        if action in ("close", "drop", "stall"):
            await asyncio.Event().wait()  # the end of the connection cancels this
        return self._stub.words or _REPLIES[action]


class _Handler:
    async def handle_DATA(self, server: _Connection, _: Session, envelope: Envelope) -> str:
        return await server.take(envelope)
