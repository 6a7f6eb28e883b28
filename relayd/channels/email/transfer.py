"""One message over one session, by DATA or by BDAT. It only records what was heard."""

import asyncio
import secrets
from collections.abc import Sequence

from relayd.channels.base import Job
from relayd.channels.email.limits import SLOW, Limits
from relayd.channels.email.message import Mail, stuffed
from relayd.channels.email.pool import Pool
from relayd.channels.email.session import (
    CLOSING,
    Awaited,
    ClosingError,
    LinkError,
    Refusal,
    Reply,
    Session,
)
from relayd.channels.email.settings import ServerSettings

# A firewall forgets an idle connection without a word, and a message can be stuck behind a slow
# one. In both cases a new connection is quicker than the full timeout.
PATIENCE = 2  # seconds
IDLE_AFTER = 5  # seconds
SLOWEST_LINK = 20_000  # bytes a second, for each connection
MAX_UNCONFIRMED_BYTES = 128 * 1024  # on one connection
NESTED_MAIL = 503
NOT_IMPLEMENTED = (500, 502)


class Transfer:
    """After `run`, one of `verdict`, `refusal` and `fault` says how the message ended."""

    def __init__(self, session: Session, sender: str, mail: Mail, jobs: Sequence[Job]) -> None:
        self.verdict: Reply | None = None  # the 250
        self.refusal: Refusal | None = None
        self.fault: LinkError | None = None
        self.in_doubt = False  # with a fault: whether the server may have the message
        self.refused: dict[int, Reply] = {}  # single recipients, by their place in `jobs`
        self.fresh = session.fresh
        self.jobs = jobs
        self._session = session
        self._held = False

        first, domain = jobs[0], sender.rpartition("@")[2]
        if len(jobs) == 1:
            self.id = first.delivery
            self._data = mail.copy_for(first.address, f"{self.id}@{domain}", first.link)
        else:
            self.id = f"{first.delivery.rpartition('.')[0]}.batch-{secrets.token_hex(4)}"
            self._data = mail.copy_for(None, f"{self.id}@{domain}")
        self._from = f"MAIL FROM:<{sender}>"
        self._to = [f"RCPT TO:<{job.address}>" for job in jobs]
        if mail.delivery_reports and session.dsn:
            self._from += f" RET=HDRS ENVID={_xtext(self.id)}"
            self._to = [
                f"{to} NOTIFY=SUCCESS,FAILURE,DELAY ORCPT=rfc822;{_xtext(job.address)}"
                for to, job in zip(self._to, jobs, strict=True)
            ]

    async def run(self, settings: ServerSettings, pool: Pool, limits: Limits, wait: float) -> None:
        """Gives the session back or retires it. `wait` is the seconds allowed for the 250."""
        self._pool, self._limits, self._timeout = pool, limits, settings.timeout
        self._wait = wait + len(self._data) / SLOWEST_LINK
        session = self._session
        # BDAT sends the text before the envelope is answered, so any fault leaves it in doubt.
        # That is worth it only for a short first attempt, at a server that gives no trouble.
        plain = len(self.jobs) == 1 and not self.jobs[0].earlier and limits.quick is not False
        chunking = session.chunking and pool.chunking and len(self._data) < MAX_UNCONFIRMED_BYTES
        try:
            await (self._by_chunk() if plain and chunking else self._by_data())
        except LinkError as fault:
            self.fault = fault
            session.retire()
        except asyncio.CancelledError:
            session.retire()
            raise
        finally:
            limits.held -= self._held

    async def _by_data(self) -> None:
        session = self._session
        timeout = self._patience() if session.busy or self._idle() else self._timeout
        self.refusal = await session.envelope(self._from, self._to, timeout, self.refused)
        if self.refusal:
            usable = self.refusal.step in ("RCPT", "DATA") and self.refusal.reply.code != CLOSING
            self._pool.release(session) if usable else session.retire()
            return
        verdict = session.body(stuffed(self._data))
        self.in_doubt = True
        if early := session.pipelining and not self._limits.stuck:
            self._pool.release(session)
        await self._hear(verdict, 1)
        if not early:
            self._pool.release(session)

    async def _by_chunk(self) -> None:
        session, pool = self._session, self._pool
        # A server may keep its replies back until it has dealt with all that it has read.
        timeout = self._wait if session.busy else self._timeout
        if self._limits.quick and self._idle() and not session.busy:
            timeout = self._patience()
        *envelope, verdict = session.chunk(self._from, self._to[0], self._data)
        self.in_doubt, place = True, session.unconfirmed
        depth = min(pool.depth, MAX_UNCONFIRMED_BYTES // len(self._data))
        session.full = place >= depth
        if not session.full:
            pool.release(session)
        try:
            await self._hear(verdict, place, envelope[0], timeout)
        except LinkError as fault:
            session.abort(fault)  # the messages behind this one will hear nothing either
            self.in_doubt = not isinstance(fault, ClosingError)
            if not self._read_envelope(envelope):
                raise
        else:
            self._read_envelope(envelope)
        if refusal := self.refusal:
            session.refused()
            if refusal.step == "MAIL":
                session.retire()
            elif refusal.step == "body" and refusal.reply.code in NOT_IMPLEMENTED:
                pool.chunking = self.in_doubt = self.fresh = False
                self.refusal = None
                session.abort(closing := ClosingError(f"answered BDAT with {refusal}"))
                raise closing
        if session.full:
            session.full = False
            pool.release(session)

    def _read_envelope(self, envelope: Sequence[Awaited]) -> bool:
        """Whether the sender or the recipient was refused, which counts before all that follows."""
        mail, rcpt = (each.result() if each.done() else None for each in envelope[-2:])
        if isinstance(mail, Reply) and mail.code >= 400 and mail.code != NESTED_MAIL:
            if self.verdict:
                self.verdict = None
                raise LinkError(f"took the message though it answered MAIL with {mail}")
            self.refusal = Refusal("MAIL", mail)
        elif isinstance(rcpt, Reply) and rcpt.code >= 300:
            self.verdict, self.refusal = None, Refusal("RCPT", rcpt)
        else:
            return False
        return True

    async def _hear(
        self, verdict: Awaited, place: int, first: Awaited | None = None, timeout: float = 0
    ) -> None:
        """Wait for the verdict on the message that is number `place` in its session's line."""
        loop = asyncio.get_running_loop()
        began, timer = loop.time(), loop.call_later(SLOW, self._is_held)
        try:
            if first:
                await self._session.reply(first, timeout)
            # The server may be scanning the message, and giving up now risks a duplicate.
            reply = await self._session.reply(verdict, self._wait)
        finally:
            timer.cancel()
        if reply.code // 100 == 3:
            raise LinkError(f"answered {reply}")
        if reply.code >= 400:
            self.refusal = Refusal("body", reply)
        else:
            self.verdict = reply
            self._limits.confirmed((loop.time() - began) / place)

    def _is_held(self) -> None:
        self._held = True
        self._limits.held += 1
        if self._limits.stuck:
            # Those who wait for a connection do better in a batch, or at the next server.
            self._pool.turn_away(LinkError("the server is slow to confirm messages"))
            self._limits.wake()

    def _idle(self) -> bool:
        return asyncio.get_running_loop().time() - self._session.heard_at > IDLE_AFTER

    def _patience(self) -> float:
        return min(PATIENCE, self._timeout)


def _xtext(text: str) -> str:
    """RFC 3461, 4."""
    return text.replace("+", "+2B").replace("=", "+3D")
