"""A WMO socket (Att. II-15) as a route, kept connected. What a break may have lost is sent again.

The procedure has no acknowledgement, so TCP's own is the evidence. It shows that the gateway's
kernel has the bytes. A program that goes away without reading them resets the connection. An
orderly close shows that they were read, but not that they were kept: a proxy whose switch is down
reads and closes too. Where a gateway does answer, its answer decides.
"""

import asyncio
import fcntl
import re
import socket
import struct
import termios
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import cast

import structlog
from aiohappyeyeballs import start_connection

from relayd import clock
from relayd.channels.base import Job, Outcome, Verdict
from relayd.channels.gts.route import Circuit, GatewayRoute, explain
from relayd.channels.gts.settings import Endpoint
from relayd.formats.wmo import GtsMessage, for_socket
from relayd.net import lookup

SILENCE = 10  # seconds without an acknowledgement, after which the link counts as dead
WRITE_DEADLINE = 300  # for a peer that acknowledges, but at a trickle
MAX_UNASKED_BYTES_A_SECOND = 1_000_000  # a receiver has next to nothing to say
# Not in the manual, but some switches answer each message so: taken, or not taken.
ANSWER_CODE = re.compile(rb"0{8}(AK|NA)")

OPTIONS = (
    (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1),
    (socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1),
    (socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 5),
    (socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 2),
    (socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, SILENCE * 1000),  # also ends the keepalives
)

CONNECT_DEADLINE = 5
SETTLE = 0.25  # a gateway that hangs up within this many seconds does so in answer to us
FIRST_ANSWER = 0.1  # seconds to learn whether the gateway is one that answers
REFUSAL = 2  # seconds to wait for a refusal, from a gateway that says nothing else
ANSWER = 10  # seconds to wait for one that confirms each message
DOUBT_AFTER_BREAK = 600  # seconds; a hung program may leave messages unread for long
DOUBT_AFTER_CLOSE = 2
TRIAL = 2  # seconds for which an idle link stays open, if the gateway is not turning us away
MAX_DOUBTS = 2  # for one delivery
RECONNECT_FIRST, RECONNECT_LAST = 0.1, 10.0

log = structlog.get_logger()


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
        self.delivery = ""  # of the last message
        self.passed_trial = False  # whether it stayed open for TRIAL seconds before that message
        self.taken = self.refused = 0  # the gateway's answers
        self.reason = ""  # why it ended
        self.broken = False  # whether it ended other than by an orderly close

    @property
    def is_open(self) -> bool:
        return not self._ended.is_set()

    @property
    def closed_after_one(self) -> bool:
        """Whether it was closed in good order after its only message."""
        return not self.is_open and not self.broken and self.messages == 1

    @property
    def ended_in_doubt(self) -> bool:
        """Whether it has ended in a way that may have lost a message.

        A gateway that leaves an idle link open, and closes it after a second copy as it did after
        the first, takes one message on each link. More copies would show nothing more.
        """
        return not self.is_open and not (self.closed_after_one and self.passed_trial)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._socket = transport.get_extra_info("socket")
        for option in OPTIONS:
            self._socket.setsockopt(*option)

    def data_received(self, data: bytes) -> None:
        second = int(self._clock())
        count = len(data) + (self._unasked[1] if self._unasked[0] == second else 0)
        self._unasked = (second, count)
        if count > MAX_UNASKED_BYTES_A_SECOND:
            self.end("the gateway floods the link with data", broken=True)
        for answer in ANSWER_CODE.findall(said := self._said + data):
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
        """Write, and return whether the peer's TCP acknowledged it all. If not, the link ends."""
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
        """Wait until all is answered, more than `refused` are refused, or the link ends."""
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
        self._closed_after: deque[str] = deque(maxlen=1000)  # deliveries, each alone on its link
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
        needs_trial = job.delivery in self._closed_after
        try:
            link, sequence = await self._ready(needs_trial)
        except OSError as error:
            return self._down(explain(error))
        link.delivery, link.passed_trial = job.delivery, needs_trial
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
        if not acknowledged or link.ended_in_doubt:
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

    async def _ready(self, needs_trial: bool) -> tuple[Link, str]:
        """Return an open link and a sequence number, which is taken only once the link is open."""
        for _ in range(2):  # an idle link may end just as it is needed
            link = await self._connected()
            wait = TRIAL if needs_trial else SETTLE if self._turns_away else 0
            if wait and not await link.outlasts(wait):
                continue
            sequence = await self.circuit.sequence.take()
            if link.is_open:
                return link, sequence
            self.circuit.sequence.give_back(sequence)
        raise ConnectionError(f"{link.reason} at once; ask whether it allows our address")

    async def _connected(self) -> Link:
        """Return the one shared link. A second connection would replace it at the gateway."""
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
        if link.closed_after_one:
            self._closed_after.append(link.delivery)
        if not link.ended_in_doubt:
            self._written.clear()
            return
        seconds = DOUBT_AFTER_BREAK if link.broken else DOUBT_AFTER_CLOSE
        self._send_again(seconds, f"the link ended after the write: {link.reason}")

    def _refused(self) -> None:
        """Send all unconfirmed messages again, since a refusal does not name its message."""
        log.warning("gts_refused", route=self.name)
        self._answer_wait = max(self._answer_wait, REFUSAL)
        self._send_again(DOUBT_AFTER_BREAK, "the gateway refused a message (NA)")

    def _send_again(self, seconds: float, reason: str) -> None:
        since = time.monotonic() - seconds
        again = []
        for delivery in dict.fromkeys(delivery for at, delivery in self._written if at >= since):
            if self._doubted.count(delivery) < MAX_DOUBTS:
                again.append(delivery)
            else:
                log.error("gts_not_sent_again", route=self.name, delivery=delivery)
        self._written.clear()
        if again:
            self._doubted.extend(again)
            # Not at once: the outcome of a send that has just returned must be known first.
            asyncio.get_running_loop().call_soon(self.circuit.services.doubt, again, reason)
