"""The connection pool of one server. A failure to connect fails no mail while others work.

Connections are opened in the background, and a sender takes whichever comes free first. So a
server that limits them, by refusal or by silence, costs no time: the pool just stays smaller.
"""

import asyncio
from collections import deque

import structlog

from relayd.channels.email.connect import Connector
from relayd.channels.email.greeting import Greeting
from relayd.channels.email.session import LinkError, Session, SetupError, SilenceError
from relayd.channels.email.settings import ServerSettings

REGROW_AFTER = 30  # seconds
SECOND_TRY_AFTER = 0.1  # seconds, for the server to notice that our other connections have gone
SHARE_AFTER = 3  # seconds without work, after which a full server gets half its connections back
MAX_REFUSALS = 3  # Postfix slows down at 10 errors, and counts up to two for each refusal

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
        self.greeting = Greeting()  # the latest
        self._open: set[Session] = set()
        self._opening: set[asyncio.Task[None]] = set()
        self._ready: deque[Session] = deque()  # those that nobody uses, oldest first
        self._want_any: deque[asyncio.Future[Session]] = deque()
        self._want_fresh: deque[asyncio.Future[Session]] = deque()
        self._urgent: set[asyncio.Future[Session]] = set()
        self._shrunk_at = 0.0
        self._limit: LinkError | None = None  # why the pool is smaller than configured
        self._was_full = False  # whether the server has refused one, since the pool last shared
        self._sharing: asyncio.TimerHandle | None = None

    @property
    def connections(self) -> int:
        return len(self._open)

    @property
    def in_use(self) -> int:
        return len(self._open) - len(self._ready)

    async def acquire(self, *, fresh: bool = False, urgent: bool = False) -> Session:
        """Take a session, to release later. Raises NoRoomError, or LinkError if there is none."""
        loop = asyncio.get_running_loop()
        if self._limit and loop.time() - self._shrunk_at > REGROW_AFTER:
            self._regrow()
        if self._ready and not (fresh or self._want_any or len(self._open) > self._most):
            return self._ready.popleft()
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
        """Take a session back, and close it if the server should get no more over it."""
        session.fresh = False
        most = self._settings.messages_per_connection or session.greeting.most_messages
        if session.refusals >= MAX_REFUSALS or (most and session.messages >= most):
            session.quit()
        elif not session.closed:
            self._ready.append(session)
            self._serve()
        if self._sharing:
            self._sharing.cancel()
        if self._was_full:
            self._sharing = asyncio.get_running_loop().call_later(SHARE_AFTER, self._share)

    def take_idle(self) -> list[Session]:
        """Take out the sessions that nobody uses, oldest first."""
        idle, self._ready = list(self._ready), deque()
        return idle

    def warm(self, count: int) -> None:
        """Start to open connections until there are `count`."""
        while len(self._open) + len(self._opening) < min(count, self.size):
            self._start_opening()

    def shrink(self, fault: LinkError) -> None:
        """Make do with the connections that there are."""
        self.size = max(1, min(self.size, len(self._open) + len(self._opening)))
        self._shrunk_at, self._limit = asyncio.get_running_loop().time(), fault
        self._was_full = True
        if not self._open or self._opening:
            return  # it is too early to tell a limit from an outage
        log.info("pool shrunk", route=self._settings.name, size=self.size, detail=str(fault))
        _turn_away(self._want_fresh, NoRoomError(fault))
        _turn_away(self._want_any, NoRoomError(fault), keep=self.size)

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
        if self._sharing:
            self._sharing.cancel()
        self.give_up(LinkError("relayd closed the route"))
        for session in list(self._open):
            session.quit()
        await asyncio.gather(*opening, return_exceptions=True)
        await self.login.close()

    def _regrow(self) -> None:
        self.size, self._limit = self._most, None

    def _share(self) -> None:
        # Exim takes 20 connections from all its clients together, and ours would shut them out.
        self._was_full, keep = False, max(1, len(self._open) // 2)
        while self._ready and len(self._open) > keep:
            self._ready.popleft().quit()

    def _serve(self) -> None:
        while self._ready and len(self._open) > self._most:
            self._ready.popleft().quit()
        while self._ready and (waiter := _next(self._want_any)):
            waiter.set_result(self._ready.popleft())
        self.warm(len(self._open) + len(self._want_any) + len(self._want_fresh))
        if len(self._want_fresh) > len(self._opening) and self._ready:
            self._ready.popleft().quit()  # to make room; its closing brings us back here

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
        self.greeting = session.greeting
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
