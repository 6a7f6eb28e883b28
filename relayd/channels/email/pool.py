"""The connection pool of one server. A failure to connect fails no mail while others work.

Connections are opened in the background, and a sender takes whichever comes free first. So a
server that limits them, by refusal or by silence, costs no time: the pool just stays smaller.
"""

import asyncio
import math
from collections import deque

import structlog

from relayd.channels.email.connect import Connector
from relayd.channels.email.session import LinkError, Session, SetupError, SilenceError
from relayd.channels.email.settings import ServerSettings

REGROW_AFTER = 30  # seconds
SECOND_TRY_AFTER = 0.1  # seconds, for the server to notice that our other connections have gone
# With BDAT, the most messages that wait for their 250, and so are in doubt if a link drops.
MAX_DEPTH = 16  # on one connection
MAX_UNCONFIRMED = 256  # on all of them

log = structlog.get_logger()


class NoRoomError(Exception):
    """The server works, but takes no more connections."""

    def __init__(self, fault: LinkError) -> None:
        super().__init__(str(fault))
        self.fault = fault


class Pool:
    def __init__(self, settings: ServerSettings, sender_domain: str) -> None:
        self.size = self._most = settings.connections
        self._settings = settings
        self._connector = Connector(settings, sender_domain)
        self.login = self._connector.login
        self.chunking = settings.chunking  # whether BDAT may be used where it is offered
        self.deep = False  # whether the server has earned several messages at once on a connection
        self._offers_chunking = False
        self._pipelining = False
        self._open: set[Session] = set()
        self._opening: set[asyncio.Task[None]] = set()
        self._ready: deque[Session] = deque()  # those that can take an envelope, oldest first
        self._want_any: deque[asyncio.Future[Session]] = deque()
        self._want_fresh: deque[asyncio.Future[Session]] = deque()
        self._urgent: set[asyncio.Future[Session]] = set()
        self._shrunk_at = 0.0
        self._limit: LinkError | None = None  # why the pool is smaller than configured

    @property
    def slots(self) -> int:
        """A pipelined connection carries one message's body and the next one's envelope."""
        chunked = min(self.size * self.depth, MAX_UNCONFIRMED)
        return max(self.size * (2 if self._pipelining else 1), chunked)

    @property
    def depth(self) -> int:
        """Messages at once on a connection. A server that allows few connections gets fewer."""
        deep = self.deep and self.chunking and self._offers_chunking
        return max(1, min(MAX_DEPTH, 2 * len(self._open))) if deep else 1

    @property
    def connections(self) -> int:
        return len(self._open)

    @property
    def in_use(self) -> int:
        return sum(session.busy or session not in self._ready for session in self._open)

    async def acquire(self, *, fresh: bool = False, urgent: bool = False) -> Session:
        """A session to release or retire. Raises NoRoomError, or LinkError if none can be had."""
        loop = asyncio.get_running_loop()
        if self._limit and loop.time() - self._shrunk_at > REGROW_AFTER:
            self._regrow()
        if self._ready and not (fresh or self._want_any or len(self._open) > self._most):
            return self._take_ready()
        waiter: asyncio.Future[Session] = loop.create_future()
        queue = self._want_fresh if fresh else self._want_any
        place = len(queue)
        if urgent:
            self._urgent.add(waiter)
            while place and queue[place - 1] not in self._urgent:
                place -= 1
        queue.insert(place, waiter)
        self._serve()
        try:
            return await waiter
        except asyncio.CancelledError:
            if waiter in queue:
                queue.remove(waiter)
            elif not waiter.cancelled() and not waiter.exception():
                self.release(waiter.result())
            raise
        finally:
            self._urgent.discard(waiter)

    def release(self, session: Session) -> None:
        session.fresh = False
        if not session.retired:
            self._ready.append(session)
            self._serve()

    def take_idle(self) -> list[Session]:
        """Take out the sessions that nobody uses, oldest first."""
        idle = [session for session in self._ready if not session.busy]
        self._ready = deque(session for session in self._ready if session.busy)
        return idle

    def warm(self, count: int) -> None:
        """Start to open connections until there are `count`."""
        while len(self._open) + len(self._opening) < min(count, self.size):
            self._start_opening()

    def shrink(self, fault: LinkError) -> None:
        """Make do with the connections that there are."""
        self.size = max(1, min(self.size, len(self._open) + len(self._opening)))
        self._shrunk_at, self._limit = asyncio.get_running_loop().time(), fault
        if not self._open or self._opening:
            return  # it is too early to tell a limit from an outage
        log.info("pool shrunk", route=self._settings.name, size=self.size, detail=str(fault))
        _turn_away(self._want_fresh, NoRoomError(fault))
        _turn_away(self._want_any, NoRoomError(fault), keep=self.slots - self.size)

    def cap(self, most: int, why: str) -> None:
        """Never use more than this again, though the server would let us open them."""
        if most < self._most:
            log.info("pool capped", route=self._settings.name, size=most, detail=why)
            self.size, self._most = min(self.size, most), most
            self._stop_opening()
            self._serve()

    def turn_away(self, why: LinkError) -> None:
        """Send all who wait for a connection back to the dispatcher."""
        _turn_away(self._want_any, NoRoomError(why))

    def give_up(self, fault: LinkError) -> None:
        """The server is down: let all who wait go elsewhere at once."""
        _turn_away(self._want_fresh, fault)
        _turn_away(self._want_any, fault)
        self._stop_opening()
        for session in self.take_idle():
            session.quit()
        self._regrow()

    async def close(self) -> None:
        opening = list(self._opening)
        self.give_up(LinkError("relayd closed the route"))
        for session in list(self._open):
            session.quit()
        await asyncio.gather(*opening, return_exceptions=True)
        await self.login.close()

    def _regrow(self) -> None:
        self.size, self._limit = self._most, None

    def _serve(self) -> None:
        while self._ready and self._surplus():
            self._dismiss_oldest()
        while self._ready and (waiter := _next(self._want_any)):
            waiter.set_result(self._take_ready())
        wanted = math.ceil(len(self._want_any) / self.depth) + len(self._want_fresh)
        self.warm(len(self._open) + wanted)
        if len(self._want_fresh) > len(self._opening) and self._ready:
            self._dismiss_oldest()  # to make room; its closing brings us back here

    def _take_ready(self) -> Session:
        for session in self._ready:
            if not session.busy:
                self._ready.remove(session)
                return session
        return self._ready.popleft()

    def _surplus(self) -> bool:
        crowded = len(self._open) > self._most
        return crowded and sum(not session.retired for session in self._open) > self._most

    def _dismiss_oldest(self) -> None:
        session = self._ready.popleft()
        session.retire() if session.busy else session.quit()

    def _start_opening(self, *, last_try: bool = False) -> None:
        self._opening.add(asyncio.create_task(self._open_one(last_try)))

    def _stop_opening(self) -> None:
        while self._opening:
            self._opening.pop().cancel()

    async def _open_one(self, last_try: bool) -> None:
        try:
            try:
                if last_try:
                    await asyncio.sleep(SECOND_TRY_AFTER)
                session = await self._connector.open(self._closed)
            finally:
                self._opening -= {asyncio.current_task()}
        except LinkError as fault:
            self._not_opened(fault, last_try)
            return
        except Exception as error:  # nobody awaits this task, and senders would wait for ever
            log.exception("cannot open a connection", route=self._settings.name)
            self._not_opened(LinkError(f"unexpected {type(error).__name__}"), last_try)
            return
        self._open.add(session)
        self._pipelining, self._offers_chunking = session.pipelining, session.chunking
        if waiter := _next(self._want_fresh) or _next(self._want_any):
            waiter.set_result(session)
        else:
            self.release(session)

    def _not_opened(self, fault: LinkError, last_try: bool) -> None:
        if isinstance(fault, SetupError):
            self._stop_opening()
        if self._open or self._opening:
            self.shrink(fault)
        elif last_try or isinstance(fault, SetupError | SilenceError):
            self.give_up(fault)
        else:
            # The server may have counted a whole burst, or a connection that we had just closed.
            self.shrink(fault)
            self._start_opening(last_try=True)

    def _closed(self, session: Session) -> None:
        self._open.discard(session)
        if session in self._ready:
            self._ready.remove(session)
        # Not at once: whoever used it may first find that it should not be replaced.
        asyncio.get_running_loop().call_soon(self._serve)


def _next(waiters: deque[asyncio.Future[Session]]) -> asyncio.Future[Session] | None:
    while waiters:
        if not (waiter := waiters.popleft()).done():
            return waiter
    return None


def _turn_away(waiters: deque[asyncio.Future[Session]], why: Exception, keep: int = 0) -> None:
    while len(waiters) > keep:
        if not (waiter := waiters.pop()).done():
            waiter.set_exception(why)
