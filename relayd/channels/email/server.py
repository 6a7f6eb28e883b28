"""A mail server as a route. An outcome is UNKNOWN only if the body may have reached the server."""

import asyncio
import re

from relayd.channels.base import Job, Outcome, Route, Verdict
from relayd.channels.email.message import Mail, stuffed
from relayd.channels.email.pool import NoRoomError, Pool
from relayd.channels.email.session import (
    CLOSING,
    LinkError,
    Refusal,
    Reply,
    Session,
    SetupError,
    SilenceError,
)
from relayd.channels.email.settings import ServerSettings
from relayd.clock import now
from relayd.formats.addresses import split_mailbox, wire_address

# A firewall forgets an idle connection without a word, and a message can be stuck behind a slow
# one. In both cases a new connection is quicker than the full timeout.
PATIENCE = 2  # seconds
IDLE_AFTER = 5  # seconds
SLOWEST_LINK = 20_000  # bytes a second, for each connection

# Objections to us that come too late to look like it: from Postfix at RCPT, and from Exchange,
# Gmail and Amazon SES as late as after the message. Every other recipient would get the same.
_ABOUT_US = re.compile(
    r"530 |5\d\d 5\.(1\.[78]|2\.25[1-3]|4\.5|7\.(57|60)) "
    r"|5.*((Sender address|Client host|Helo command) rejected|Email address is not verified"
    r"|Sender throttled|STOREDRV\.Submission.*(SendAsDenied|QuotaExceeded|OutboundSpam))"
)
_NO_RELAYING = re.compile(
    r"relay(ing)? (access )?(denied|not permitted)|unable to relay", re.IGNORECASE
)
# Exchange Online lets any number log in, then takes three messages at once from a mailbox.
_TOO_MANY_AT_ONCE = re.compile(r"432 4\.3\.2 ")
AT_ONCE = 3


class SmtpRoute(Route[Mail]):
    def __init__(self, settings: ServerSettings, sender: str, *, has_backup: bool = False) -> None:
        """`sender` is the envelope's; a display name is ignored."""
        self.name = settings.name
        self.settings = (settings, sender, has_backup)
        self._server = settings
        self._has_backup = has_backup
        self._sender = split_mailbox(sender)[1]
        self._domain = self._sender.rpartition("@")[2]
        self._pool = Pool(settings, self._domain)
        self._accepted = 0
        self._accepted_at_probe = 0

    @property
    def slots(self) -> int:  # type: ignore[override]
        return self._pool.slots

    async def send(self, payload: Mail, job: Job) -> Outcome:
        try:
            address = wire_address(job.address)
        except ValueError as error:
            return Outcome(Verdict.REFUSED, str(error))
        try:
            outcome = await self._attempt(await self._pool.acquire(), payload, job, address)
            while outcome is None:  # once at most: on a fresh session there is always an outcome
                session = await self._pool.acquire(fresh=True)
                outcome = await self._attempt(session, payload, job, address)
        except NoRoomError as error:
            return Outcome(Verdict.NO_ROOM, str(error))
        except LinkError as fault:
            return Outcome(Verdict.ROUTE_DOWN, str(fault))
        return outcome

    async def probe(self) -> Outcome:
        """Log in anew, since open connections would hide an expired certificate or password."""
        keep = self._server.keep_open
        # One bulletin is soon followed by the next, so after a send all stay for one more round.
        quiet, self._accepted_at_probe = self._accepted == self._accepted_at_probe, self._accepted
        idle = self._pool.take_idle()
        while quiet and idle and len(idle) >= keep:
            idle.pop(0).quit()
        await asyncio.gather(*map(self._keep_alive, idle))
        try:
            session = await self._pool.acquire(fresh=True)
        except NoRoomError as error:
            if isinstance(error.fault, SetupError):
                return Outcome(Verdict.ROUTE_DOWN, str(error))
            return Outcome(Verdict.ACCEPTED, f"ready, but takes no more connections: {error}")
        except LinkError as fault:
            return Outcome(Verdict.ROUTE_DOWN, str(fault))
        self._pool.release(session) if keep else session.quit()
        self._pool.warm(keep)
        return Outcome(Verdict.ACCEPTED, "logged in" if self._server.username else "connected")

    def expect_alert(self) -> None:
        self._pool.login.end_pause()

    async def close(self) -> None:
        await self._pool.close()

    async def _keep_alive(self, session: Session) -> None:
        try:
            await session.noop(min(PATIENCE, self._server.timeout))
        except LinkError:
            session.retire()
        except asyncio.CancelledError:
            session.retire()
            raise
        self._pool.release(session)

    async def _attempt(self, session: Session, mail: Mail, job: Job, to: str) -> Outcome | None:
        """None means that nothing left, and that this session's age or use may be why."""
        fresh, accepted_before = session.fresh, self._accepted
        crowd = self._pool.connections
        sender, recipient = f"MAIL FROM:<{self._sender}>", f"RCPT TO:<{to}>"
        if mail.delivery_reports and session.dsn:
            sender += f" RET=HDRS ENVID={_xtext(job.delivery)}"
            recipient += f" NOTIFY=SUCCESS,FAILURE,DELAY ORCPT=rfc822;{_xtext(to)}"
        try:
            refusal = await session.envelope(sender, recipient, self._envelope_timeout(session))
            if refusal is None:
                return await self._transfer(
                    session, stuffed(mail.copy_for(to, f"{job.delivery}@{self._domain}", job.link))
                )
        except LinkError as fault:
            session.retire()
            return self._broken(fault, self._accepted > accepted_before) if fresh else None
        except asyncio.CancelledError:
            session.retire()
            raise
        if refusal.step in ("RCPT", "DATA") and refusal.reply.code != CLOSING:
            self._pool.release(session)
            return self._refused(refusal.reply, crowd)
        session.retire()
        return self._turned_down(refusal) if fresh else None

    def _envelope_timeout(self, session: Session) -> float:
        idle = asyncio.get_running_loop().time() - session.heard_at > IDLE_AFTER
        return min(PATIENCE, self._server.timeout) if idle or session.busy else self._server.timeout

    async def _transfer(self, session: Session, data: bytes) -> Outcome:
        verdict, crowd = session.body(data), self._pool.connections
        if pipelining := session.pipelining:
            self._pool.release(session)
        try:
            # The server may be scanning the message, and giving up now risks a duplicate.
            reply = await session.reply(
                verdict, 2 * self._server.timeout + len(data) / SLOWEST_LINK
            )
            if reply.code // 100 == 3:
                raise LinkError(f"answered {reply}")
        except LinkError as fault:
            session.retire()
            return Outcome(Verdict.UNKNOWN, f"{fault} after the message was sent")
        if not pipelining:
            self._pool.release(session)
        if reply.code >= 400:
            return self._refused(reply, crowd)
        self._accepted += 1
        return Outcome(Verdict.ACCEPTED, str(reply), at=now())

    def _refused(self, reply: Reply, crowd: int) -> Outcome:
        """Whose fault it is. `crowd` is how many connections there were when we asked."""
        words = str(reply)
        if _ABOUT_US.match(words):
            return self._down(LinkError(f"sender refused: {words}"))
        # With no other server, the addresses that this one does take must not wait for the rest.
        if self._has_backup and _NO_RELAYING.search(words):
            return self._down(LinkError(words))
        if _TOO_MANY_AT_ONCE.match(words) and max(crowd, self._pool.connections) > AT_ONCE:
            self._pool.cap(AT_ONCE, words)
            return Outcome(Verdict.NO_ROOM, words)
        return _failure(reply)

    def _broken(self, fault: LinkError, others_got_through: bool) -> Outcome:
        """A new connection broke before the body."""
        if not isinstance(fault, SilenceError) and self._pool.in_use:
            return self._crowded(fault)
        return Outcome(Verdict.TRY_LATER, str(fault)) if others_got_through else self._down(fault)

    def _turned_down(self, refusal: Refusal) -> Outcome:
        """A new connection was refused its sender, or told to leave."""
        if refusal.reply.code < 500 and self._pool.in_use:
            return self._crowded(LinkError(str(refusal)))
        if refusal.step == "MAIL":
            return self._down(LinkError(f"sender refused: {refusal}"))
        return _failure(refusal.reply)

    def _crowded(self, fault: LinkError) -> Outcome:
        self._pool.shrink(fault)
        return Outcome(Verdict.NO_ROOM, str(fault))

    def _down(self, fault: LinkError) -> Outcome:
        self._pool.give_up(fault)
        return Outcome(Verdict.ROUTE_DOWN, str(fault))


def _failure(reply: Reply) -> Outcome:
    return Outcome(Verdict.TRY_LATER if reply.code < 500 else Verdict.REFUSED, str(reply))


def _xtext(text: str) -> str:
    """RFC 3461, 4."""
    return text.replace("+", "+2B").replace("=", "+3D")
