"""A WMO socket (Att. II-15), kept connected. What a break may have lost is sent again.

The procedure has no acknowledgement, so TCP's own is the evidence. It shows that the gateway's
kernel has the bytes. A program that goes away without reading them resets the connection, whereas
an orderly close shows that it had read them all. Where a gateway does answer, its answer decides.
"""

import asyncio
import time
from collections import deque

import structlog
from aiohappyeyeballs import start_connection

from relayd import clock
from relayd.channels.base import Job, Outcome, Verdict
from relayd.channels.gts.link import Link
from relayd.channels.gts.route import Circuit, GatewayRoute, explain
from relayd.channels.gts.settings import Endpoint
from relayd.formats import lookup
from relayd.formats.wmo import GtsMessage, for_socket

CONNECT_DEADLINE = 5
SETTLE = 0.25  # a gateway that hangs up within this many seconds does so in answer to us
FIRST_ANSWER = 0.1  # seconds to learn whether the gateway is one that answers
REFUSAL = 2  # seconds to wait for a refusal, from a gateway that says nothing else
ANSWER = 10  # seconds to wait for one that confirms each message
DOUBT_AFTER_BREAK = 600  # seconds; a hung program may leave messages unread for long
DOUBT_AFTER_CLOSE = 2
MAX_DOUBTS = 2  # for one delivery
RECONNECT_FIRST, RECONNECT_LAST = 0.1, 10.0

log = structlog.get_logger()


class SocketRoute(GatewayRoute):
    def __init__(self, name: str, circuit: Circuit, endpoint: Endpoint) -> None:
        super().__init__(name, circuit, endpoint)
        self._link: Link | None = None
        self._connecting: asyncio.Task[Link | OSError] | None = None
        self._keeper: asyncio.Task[None] | None = None
        self._lost = asyncio.Event()
        self._pause = RECONNECT_FIRST
        self._written: deque[tuple[float, str]] = deque(maxlen=1000)  # on the present link
        self._doubted: deque[str] = deque(maxlen=1000 * MAX_DOUBTS)
        self._hangs_up = False  # the last link ended in answer to us
        self._turns_away = False  # and it did so without taking a message
        self._answer_wait: float = FIRST_ANSWER

    async def probe(self) -> Outcome:
        try:
            link = await self._connected()
        except OSError as error:
            return self._down(explain(error))
        if not link.messages and not await link.outlasts(SETTLE) and not link.messages:
            return self._down(f"{link.reason} at once; ask whether it allows our address")
        return Outcome(Verdict.ACCEPTED, f"connected to {self._place}")

    async def send(self, payload: GtsMessage, job: Job) -> Outcome:
        try:
            link, sequence = await self._ready()
        except OSError as error:
            return self._down(explain(error))
        frame = for_socket(payload.envelope(sequence))
        facts: dict[str, str | int] = {"sequence": sequence, "bytes": len(frame)}
        refused, settled = link.refused, link.is_answered
        acknowledged = await link.write(frame)
        at, wait = clock.now(), ANSWER if link.taken else self._answer_wait
        if acknowledged and wait:
            await link.await_answer(wait, refused)
        if link.refused > refused:
            # While an earlier message is unanswered, the refusal may be meant for that one.
            verdict = Verdict.TRY_LATER if settled else Verdict.UNKNOWN
            return Outcome(verdict, f"the gateway refused number {sequence} (NA)", facts=facts)
        if link.taken:
            self._answer_wait = ANSWER
            if acknowledged and link.is_answered:
                detail = f"written to the link as number {sequence}, and confirmed by the gateway"
                return Outcome(Verdict.ACCEPTED, detail, at, facts)
        if wait == ANSWER and acknowledged:
            if not link.taken:
                self._answer_wait = FIRST_ANSWER  # it may have been set not to answer
            link.end("the gateway stopped confirming messages", broken=True)
            return Outcome(Verdict.UNKNOWN, f"number {sequence} was not confirmed", facts=facts)
        if acknowledged and self._answer_wait == FIRST_ANSWER:
            self._answer_wait = 0
        if acknowledged and self._hangs_up and await link.outlasts(SETTLE):
            self._hangs_up = self._turns_away = False
        if not acknowledged or link.broken or (not link.is_open and link.messages > 1):
            detail = f"the link ended while number {sequence} was on it: {link.reason}"
            return Outcome(Verdict.UNKNOWN, detail, facts=facts)
        if link.is_open:
            self._written.append((time.monotonic(), job.delivery))
        detail = f"written to the link as number {sequence}, and acknowledged by the gateway's TCP"
        return Outcome(Verdict.ACCEPTED, detail, at, facts)

    async def close(self) -> None:
        tasks = [task for task in (self._keeper, self._connecting) if task]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        link, self._link = self._link, None
        if link:
            link.end("relayd closed the link", broken=False)

    @property
    def _place(self) -> str:
        return f"{self.endpoint.host} port {self.endpoint.port}"

    def _down(self, reason: str) -> Outcome:
        return Outcome(Verdict.ROUTE_DOWN, f"{self._place}: {reason}")

    async def _ready(self) -> tuple[Link, str]:
        """An open link and, only then, a sequence number."""
        for _ in range(2):  # an idle link may end just as it is needed
            link = await self._connected()
            if self._turns_away and not await link.outlasts(SETTLE):
                continue
            sequence = await self.circuit.sequence.take()
            if link.is_open:
                return link, sequence
            self.circuit.sequence.give_back(sequence)
        raise ConnectionError(f"{link.reason} at once; ask whether it allows our address")

    async def _connected(self) -> Link:
        """All callers share one connection, since a second would replace it at the gateway."""
        if self._keeper is None:
            self._keeper = asyncio.create_task(self._keep_connected())
        if self._connecting is None or self._connecting.done():
            if self._link and self._link.is_open:
                return self._link
            self._connecting = asyncio.create_task(self._connect())
        result = await asyncio.shield(self._connecting)
        if isinstance(result, OSError):
            raise result
        return result

    async def _connect(self) -> Link | OSError:
        def adopt() -> Link:
            self._link = Link(self._ended, self._refused)
            return self._link

        try:
            addresses = await lookup.resolve(self.endpoint.host, self.endpoint.port)
            async with asyncio.timeout(CONNECT_DEADLINE):
                sock = await start_connection(addresses, happy_eyeballs_delay=0.25)
                _, link = await asyncio.get_running_loop().create_connection(adopt, sock=sock)
        except OSError as error:
            self._link = None
            self._lost.set()
            return error
        return link

    async def _keep_connected(self) -> None:
        while True:
            await self._lost.wait()
            await asyncio.sleep(self._pause)
            self._pause = min(self._pause * 2, RECONNECT_LAST)
            self._lost.clear()
            try:
                await self._connected()
            except OSError as error:
                log.debug("gts_reconnect_failed", route=self.name, reason=explain(error))

    def _ended(self, link: Link) -> None:
        if link is not self._link:
            return
        quiet = asyncio.get_running_loop().time() - link.active_at
        self._hangs_up = quiet < SETTLE
        self._turns_away = self._hangs_up and (link.broken or not link.messages)
        if quiet > RECONNECT_LAST or (link.messages and not link.broken):
            self._pause = RECONNECT_FIRST
        self._lost.set()
        report = log.warning if link.broken else log.info
        report("gts_link_ended", route=self.name, reason=link.reason)
        self._doubt(link)

    def _doubt(self, link: Link) -> None:
        written = list(self._written)
        self._written.clear()
        if not link.broken and link.messages == 1:
            return  # it has read the message, and may well close after each one
        seconds = DOUBT_AFTER_BREAK if link.broken else DOUBT_AFTER_CLOSE
        self._send_again(written, seconds, f"the link ended after the write: {link.reason}")

    def _refused(self) -> None:
        """A refusal names no message, so all that the gateway has not confirmed are in doubt."""
        log.warning("gts_refused", route=self.name)
        self._answer_wait = max(self._answer_wait, REFUSAL)
        written = list(self._written)
        self._written.clear()
        self._send_again(written, DOUBT_AFTER_BREAK, "the gateway refused a message (NA)")

    def _send_again(self, written: list[tuple[float, str]], seconds: float, reason: str) -> None:
        since = time.monotonic() - seconds
        again = []
        for delivery in dict.fromkeys(delivery for at, delivery in written if at >= since):
            if self._doubted.count(delivery) < MAX_DOUBTS:
                again.append(delivery)
            else:
                log.error("gts_not_sent_again", route=self.name, delivery=delivery)
        if again:
            self._doubted.extend(again)
            # Not at once: the outcome of a send that has just returned must be known first.
            asyncio.get_running_loop().call_soon(self.circuit.services.doubt, again, reason)
