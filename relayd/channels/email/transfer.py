"""One message over one session, by DATA or by BDAT. It only records what was heard."""

import asyncio
import secrets
from collections.abc import Callable, Sequence

from relayd.channels.base import Job
from relayd.channels.email.message import Mail, stuffed
from relayd.channels.email.session import (
    CLOSING,
    ClosingError,
    LinkError,
    Refusal,
    Reply,
    Session,
)

SLOWEST_LINK = 20_000  # bytes a second, for each connection
MAX_CHUNK = 128 * 1024  # bytes that are sent before the server has agreed to take them


class Transfer:
    """After `run`, one of `verdict`, `refusal` and `fault` says how the message ended."""

    def __init__(self, session: Session, sender: str, mail: Mail, jobs: Sequence[Job]) -> None:
        self.verdict: Reply | None = None  # the 250
        self.refusal: Refusal | None = None
        self.fault: LinkError | None = None
        self.in_doubt = False  # with a fault: whether the server may have the message
        self.refused: dict[int, Reply] = {}  # single recipients, by their place in `jobs`
        self.chunked = False  # whether it went by BDAT
        self.fresh = session.fresh
        self.jobs = jobs
        self._session = session

        first, domain = jobs[0], sender.rpartition("@")[2]
        if len(jobs) == 1:
            self.id = first.delivery
            self._data = mail.copy_for(first.address, f"{self.id}@{domain}", first.link)
        else:
            self.id = f"{first.delivery.rpartition('.')[0]}.batch-{secrets.token_hex(4)}"
            self._data = mail.copy_for(None, f"{self.id}@{domain}")
        self._from = f"MAIL FROM:<{sender}>"
        self._to = [f"RCPT TO:<{job.address}>" for job in jobs]
        if mail.delivery_reports and session.greeting.dsn:
            self._from += f" RET=HDRS ENVID={_xtext(self.id)}"
            self._to = [
                f"{to} NOTIFY=SUCCESS,FAILURE,DELAY ORCPT=rfc822;{_xtext(job.address)}"
                for to, job in zip(self._to, jobs, strict=True)
            ]

    async def run(
        self, *, may_chunk: bool, timeout: float, confirm_timeout: float, sent: Callable[[], None]
    ) -> None:
        """Send the message, and call `sent` when it has left. A session at fault is closed.

        `timeout` is the seconds allowed for the first reply, and `confirm_timeout` for the 250.
        """
        session, wait = self._session, confirm_timeout + len(self._data) / SLOWEST_LINK
        # BDAT sends the text before the envelope is answered, so any fault leaves it in doubt.
        # That is worth it only for a short first attempt to one address.
        plain = len(self.jobs) == 1 and not self.jobs[0].earlier and len(self._data) < MAX_CHUNK
        self.chunked = may_chunk and plain and session.can_chunk
        try:
            await (self._by_chunk if self.chunked else self._by_data)(timeout, wait, sent)
        except LinkError as fault:
            self.fault = fault
            session.abort()
        except asyncio.CancelledError:
            session.abort()
            raise
        if (refusal := self.refusal) and refusal.step in ("RSET", "MAIL"):
            session.abort()

    async def _by_data(self, timeout: float, wait: float, sent: Callable[[], None]) -> None:
        session = self._session
        self.refusal = await session.envelope(self._from, self._to, timeout, self.refused)
        if not self.refusal:
            verdict = session.body(stuffed(self._data))
            self.in_doubt = True
            sent()
            self._note(await session.reply(verdict, wait))

    async def _by_chunk(self, timeout: float, wait: float, sent: Callable[[], None]) -> None:
        session = self._session
        mail, rcpt, verdict = session.chunk(self._from, self._to[0], self._data)
        self.in_doubt = True
        sent()
        refusal = None
        try:
            if (reply := await session.reply(mail, timeout)).code >= 300:
                refusal = Refusal("MAIL", reply)
            if (reply := await session.reply(rcpt, wait)).code >= 300:
                refusal = refusal or Refusal("RCPT", reply)
            self._note(await session.reply(verdict, wait))
        except LinkError as fault:
            self.in_doubt = not isinstance(fault, ClosingError)
            if not refusal:
                raise
            session.abort()
        if refusal and self.verdict:
            self.verdict = None
            raise LinkError(f"took the message though it answered {refusal.step} with {refusal}")
        self.refusal = refusal or self.refusal
        if self.refusal and self.refusal.reply.code != CLOSING:
            session.refused()  # RFC 3030, 2: a failed BDAT leaves the transaction open

    def _note(self, reply: Reply) -> None:
        """Record the server's reply to the message."""
        if reply.code // 100 == 3:
            raise LinkError(f"answered {reply}")
        if reply.code >= 400:
            self.refusal = Refusal("body", reply)
        else:
            self.verdict = reply


def _xtext(text: str) -> str:
    """RFC 3461, 4."""
    return text.replace("+", "+2B").replace("=", "+3D")
