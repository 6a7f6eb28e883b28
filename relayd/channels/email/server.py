"""A mail server as a route. An outcome is UNKNOWN only if the body may have reached the server."""

import asyncio
import math
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from relayd.channels.base import Job, Outcome, Route, Services, Verdict
from relayd.channels.email import refusals
from relayd.channels.email.batches import BATCH, GUESS_KEPT, KEPT, SPLIT_INTO, Batches, BatchSize
from relayd.channels.email.message import Mail
from relayd.channels.email.pace import MINUTE, Pace, Permit
from relayd.channels.email.pool import NoRoomError, Pool
from relayd.channels.email.session import (
    CLOSING,
    ClosingError,
    LinkError,
    Refusal,
    Reply,
    Session,
    SetupError,
    SilenceError,
)
from relayd.channels.email.settings import ServerSettings
from relayd.channels.email.transfer import Transfer
from relayd.clock import now
from relayd.formats.addresses import split_mailbox, wire_address

AT_ONCE = 3  # messages that Exchange Online takes from a mailbox
# A firewall forgets an idle connection without a word. A new one is then quicker than the timeout.
PATIENCE, IDLE_AFTER = 2, 5  # seconds
QUICK, SLOW = 1, 5  # seconds until a message is confirmed
NOT_IMPLEMENTED = (500, 502)
# This many deferrals in a row, which blame no recipient, show a limit whatever their words.
DEFERRALS = {"RCPT": 8, "DATA": 3, "body": 3}
DOWN_AFTER = 2 * MINUTE  # seconds in which a limit lets nothing through
PACED = Outcome(Verdict.NO_ROOM, "waiting for the server's rate limit")

# Its own, so that an alert never waits for a thread behind a test's questionnaires.
_enclosing = ThreadPoolExecutor(1, "enclosures")


class SmtpRoute(Route[Mail]):
    """A mail server as a route. It keeps no queue: under a limit it lowers `slots`."""

    def __init__(
        self,
        settings: ServerSettings,
        sender: str,
        *,
        has_backup: bool = False,
        services: Services | None = None,
    ) -> None:
        """Set up the route. `sender` is the envelope's; a display name is ignored."""
        self.name = settings.name
        self.settings = (settings, sender, has_backup)
        self._server = settings
        self._has_backup = has_backup
        self._sender = split_mailbox(sender)[1]
        self._confirm_timeout = settings.confirm_timeout or settings.timeout * (
            7 if has_backup else 15
        )
        self._pool = Pool(settings, self._sender.rpartition("@")[2])
        self._services = services
        self._pace = Pace(settings.messages_per_minute, time.monotonic)
        self._size = BatchSize(settings, services)
        self._batches = Batches(self._deliver)
        self._messages = self._recipients = 0  # under way
        self._alert_expected = True
        self._paced_at = -math.inf
        self._waking: asyncio.TimerHandle | None = None
        self._chunking = settings.chunking
        self._quick: bool | None = None  # whether the last message was confirmed at once
        self._held: set[Transfer] = set()  # messages that the server has had for SLOW seconds
        self._slow_verdicts = 0  # in a row
        self._deferrals = 0  # since a message was accepted
        self._rejections = refusals.Rejections()
        self._refusing = ""  # the words with which it has refused us, until it takes a message
        self._accepted = 0
        self._accepted_at_probe = 0

    @property
    def slots(self) -> int:  # type: ignore[override]
        if self._size.is_recalling:
            return self._recipients  # single messages could use up a limit that it is about to read
        # Two for each connection, so that its next message need not wait for the dispatcher.
        free = min(2 * self._pool.size - self._messages, self._pace.room(self._alert_expected))
        # When only the alerts' share is left, a look at the head of the queue shows if one waits.
        look = not self._messages and time.monotonic() > self._paced_at + 1
        if not free and look and self._pace.room(alert=True):
            return 1
        return max(0, self._recipients + free)

    def batch(self, addresses: int, personal: bool) -> int:
        many = addresses > BATCH and not personal and self._pool.greeting.suits_batches
        return self._size.of(many=many, limited=self._pace.by_the_minute or self._is_stuck)

    def serves(self, address: str) -> bool:
        """Whether to offer this server a message. If it has no room, the next server gets it."""
        if not self._has_backup:
            return True
        return not self._is_stuck and bool(self._pace.room(self._alert_expected))

    def expect_alert(self) -> None:
        self._alert_expected = True
        self._pool.login.end_pause()

    async def send(self, payload: Mail, job: Job) -> Outcome:
        try:
            if (address := wire_address(job.address)) != job.address:
                job = replace(job, address=address)
        except ValueError as error:
            return Outcome(Verdict.REFUSED, str(error))
        self._alert_expected = job.is_alert  # alerts are offered first
        if (size := self._size.for_job(job)) > 1:
            return await self._batches.send(payload, job, size)
        return (await self._deliver(payload, [job]))[0]

    async def probe(self) -> Outcome:
        """Log in anew, since open connections would hide an expired certificate or password."""
        await self._size.recall()
        keep = self._server.keep_open
        # One bulletin is soon followed by the next, so after a send all stay for one more round.
        quiet, self._accepted_at_probe = self._accepted == self._accepted_at_probe, self._accepted
        if quiet:
            self._size.forget_most()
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
        words = "logged in" if self._server.username else "connected"
        # Only a message can show that this is over, so the route has to be offered one.
        doubt = self._refusing and f", but it refused the last mail: {self._refusing}"
        return Outcome(Verdict.ACCEPTED, words + doubt)

    async def close(self) -> None:
        await self._batches.close()
        await self._pool.close()
        if self._waking:
            self._waking.cancel()

    @property
    def _is_stuck(self) -> bool:
        """Whether the server holds up several messages. A single one may be its own fault."""
        return len(self._held) > 1

    def _wake(self) -> None:
        """Have the dispatcher look at the route again, as soon as the pace allows a message."""
        if self._waking:
            self._waking.cancel()
        if self._services is not None:
            loop = asyncio.get_running_loop()
            self._waking = loop.call_later(self._pace.wait() + 0.001, self._services.wake)

    async def _keep_alive(self, session: Session) -> None:
        try:
            await session.noop(min(PATIENCE, self._server.timeout))
        except LinkError:
            session.abort()
        except asyncio.CancelledError:
            session.abort()
            raise
        self._pool.release(session)

    async def _deliver(self, mail: Mail, jobs: Sequence[Job]) -> list[Outcome]:
        """Send one message, if the pace allows it."""
        if not (permit := self._pace.take(jobs[0].is_alert)):
            self._paced_at = time.monotonic()
            self._wake()
            return [PACED] * len(jobs)
        if len(jobs) > 1 or not self._pace.room(alert=True):
            self._wake()  # the jobs of a batch have given back all their slots but one
        self._messages += 1
        self._recipients += len(jobs)
        outcomes = None
        try:
            if enclose := jobs[0].enclose:
                making = _enclosing.submit(enclose, len(jobs) > 1)
                mail = replace(mail, files=await asyncio.wrap_future(making))
            fresh = False
            while outcomes is None:  # twice at most: on a fresh session there is always an outcome
                session = await self._pool.acquire(fresh=fresh, urgent=jobs[0].is_alert)
                outcomes, fresh = await self._attempt(session, mail, jobs, permit), True
        except NoRoomError as error:
            outcomes = [Outcome(Verdict.NO_ROOM, str(error))] * len(jobs)
        except LinkError as fault:
            outcomes = [Outcome(Verdict.ROUTE_DOWN, str(fault))] * len(jobs)
        finally:
            self._messages -= 1
            self._recipients -= len(jobs)
            verdicts = {outcome.verdict for outcome in outcomes or ()}
            self._pace.end(permit, taken=bool(verdicts & {Verdict.ACCEPTED, Verdict.UNKNOWN}))
        if not self._pace.room(alert=True):
            self._wake()
        return outcomes

    async def _attempt(
        self, session: Session, mail: Mail, jobs: Sequence[Job], permit: Permit
    ) -> list[Outcome] | None:
        """Send over one session. None if nothing left and the session's age or use may be why."""
        if not self._pace.start(permit):
            self._pool.release(session)
            return [PACED] * len(jobs)
        accepted_before, crowd = self._accepted, self._pool.connections
        transfer = await self._transfer(session, mail, jobs)
        crowd = max(crowd, self._pool.connections)

        # First, so that the refusals after a batch's last accepted recipient count as a row.
        accepted = self._confirmed(transfer, transfer.verdict) if transfer.verdict else None
        last_taken = max(set(range(len(jobs))) - transfer.refused.keys(), default=-1)
        outcomes = {}
        for place, reply in transfer.refused.items():
            refusal = Refusal("RCPT", reply)
            before = sum(each not in transfer.refused for each in range(place))
            if before and refusals.says_too_many_recipients(refusal):
                self._size.at_most(before)
                outcomes[place] = Outcome(Verdict.NO_ROOM, str(reply))
            else:
                alone = not accepted or (reply.code >= 500 and place > last_taken)
                outcomes[place] = self._refused(refusal, [jobs[place]], permit, crowd, alone)
        if accepted:
            whole = accepted
        elif transfer.fault and transfer.in_doubt:
            self._quick = False
            words = f"{transfer.fault} after the message was sent"
            whole = Outcome(Verdict.UNKNOWN, words, facts=_batch_facts(transfer))
        elif outcomes:
            # Refusals can end a session. The other recipients go again, without these.
            whole = Outcome(Verdict.NO_ROOM, str(transfer.refusal or transfer.fault))
        elif found := self._failed(transfer, permit, crowd, self._accepted > accepted_before):
            whole = found
        else:
            return None
        return [outcomes.get(place, whole) for place in range(len(jobs))]

    async def _transfer(self, session: Session, mail: Mail, jobs: Sequence[Job]) -> Transfer:
        """Run one transfer, give its session back, and note how long the server took to confirm."""
        loop = asyncio.get_running_loop()
        transfer = Transfer(session, self._sender, mail, jobs)
        # A server that is slow to confirm may keep back its replies to an envelope sent with BDAT.
        # So it gets DATA, and one that has yet to show its speed gets the full timeout.
        may_chunk = self._chunking and self._quick is not False
        unproven = may_chunk and session.can_chunk and not self._quick
        timeout = self._server.timeout
        if loop.time() - session.heard_at > IDLE_AFTER and not unproven:
            timeout = min(PATIENCE, timeout)
        timers: list[asyncio.TimerHandle] = []
        try:
            await transfer.run(
                may_chunk=may_chunk,
                timeout=timeout,
                confirm_timeout=self._confirm_timeout,
                sent=lambda: timers.append(loop.call_later(SLOW, self._hold, transfer)),
            )
        finally:
            for timer in timers:
                timer.cancel()
            if transfer.verdict:
                self._note_speed(loop.time() - timers[0].when() + SLOW)
            self._held.discard(transfer)
            self._pool.release(session)
        return transfer

    def _hold(self, transfer: Transfer) -> None:
        self._held.add(transfer)
        if self._is_stuck:
            # Those who wait for a connection do better in a batch, or at the next server.
            self._pool.turn_away(LinkError("the server is slow to confirm messages"))
            self._wake()

    def _note_speed(self, seconds: float) -> None:
        self._quick = seconds < QUICK
        self._slow_verdicts = self._slow_verdicts + 1 if seconds >= SLOW else 0
        if self._slow_verdicts > 1:
            self._size.remember_limit(GUESS_KEPT)

    def _confirmed(self, transfer: Transfer, reply: Reply) -> Outcome:
        self._accepted += 1
        self._deferrals, self._refusing = 0, ""
        self._rejections.accepted()
        facts = _batch_facts(transfer)
        if (theirs := refusals.provider_id(reply)) and theirs != transfer.id:
            facts["provider_id"] = theirs
        return Outcome(Verdict.ACCEPTED, str(reply), at=now(), facts=facts)

    def _failed(
        self, transfer: Transfer, permit: Permit, crowd: int, others_got_through: bool
    ) -> Outcome | None:
        """Judge a message that the server did not take, though it refused no single recipient."""
        refusal, size = transfer.refusal, len(transfer.jobs)
        if refusal is None:
            assert transfer.fault
            if isinstance(transfer.fault, ClosingError) and not transfer.fresh:
                return Outcome(Verdict.NO_ROOM, str(transfer.fault))  # meant for the one before
            return self._broken(transfer, others_got_through) if transfer.fresh else None
        reply = refusal.reply
        if transfer.chunked and refusal.step == "body" and reply.code in NOT_IMPLEMENTED:
            self._chunking = False
            return Outcome(Verdict.NO_ROOM, f"answered BDAT with {reply}")
        if size > 1 and refusals.says_too_many_recipients(refusal):
            self._size.at_most(size // 2)
            return Outcome(Verdict.NO_ROOM, str(reply))
        if refusals.says_too_fast(refusal):
            return self._too_fast(refusal, permit, size)
        if refusal.step in ("RSET", "MAIL") or (reply.code == CLOSING and refusal.step != "body"):
            if not transfer.fresh:
                return None
            if reply.code < 500 and self._pool.in_use:
                return self._crowded(LinkError(str(reply)))
            if refusal.step == "MAIL":
                # Whatever its words, a deferral that follows messages taken may be a limit.
                if reply.code < 500 and self._pace.has_taken:
                    return self._too_fast(refusal, permit, size)
                return self._down(LinkError(f"sender refused: {reply}"))
        outcome = self._refused(refusal, transfer.jobs, permit, crowd, alone=True)
        if size > 1 and outcome.verdict in (Verdict.REFUSED, Verdict.TRY_LATER):
            # It may mean any one of them.
            return Outcome(Verdict.TRY_LATER, outcome.detail, facts={"batch": size})
        return outcome

    def _refused(
        self, refusal: Refusal, jobs: Sequence[Job], permit: Permit, crowd: int, alone: bool
    ) -> Outcome:
        """Judge a refusal of `jobs`. `alone` is False if the server went on to take others."""
        reply, words = refusal.reply, str(refusal)
        if refusals.is_about_us(reply):
            self._refusing = words
            return self._down(LinkError(f"sender refused: {words}"))
        # With no other server, the addresses that this one does take must not wait for the rest.
        if self._has_backup and refusals.refuses_to_relay(reply):
            return self._down(LinkError(words))
        if refusals.blames_recipient(refusal):
            return Outcome(Verdict.TRY_LATER if reply.code < 500 else Verdict.REFUSED, words)
        if reply.code >= 500:
            return self._rejected(refusal, jobs, alone)
        if refusals.says_too_many_at_once(reply):
            if crowd <= AT_ONCE:
                return Outcome(Verdict.TRY_LATER, words)
            self._pool.cap(AT_ONCE, words)
            return Outcome(Verdict.NO_ROOM, words)
        is_first = not jobs[0].earlier
        self._deferrals += alone and is_first
        in_a_row = is_first and self._deferrals >= DEFERRALS[refusal.step]
        if refusals.says_too_fast(refusal) or (alone and in_a_row and self._pace.has_taken):
            return self._too_fast(refusal, permit, len(jobs))
        return Outcome(Verdict.TRY_LATER, words)

    def _rejected(self, refusal: Refusal, jobs: Sequence[Job], alone: bool) -> Outcome:
        """Judge a 5xx whose words do not say whose fault it is."""
        words = str(refusal)
        again = not alone or self._rejections.add([job.delivery for job in jobs])
        if self._has_backup:
            # A retry goes to the next server, and does not take this one from the others.
            is_down = not again and (refusal.step != "RCPT" or self._rejections.show_a_fault)
        else:
            # Everyone gets a first try, so that those whom it does take wait for nobody.
            is_down = again and alone and self._rejections.show_a_fault
        if is_down:
            self._refusing = words
            down = self._down(LinkError(words))
            return replace(down, facts={"batch": len(jobs)}) if len(jobs) > 1 else down
        is_final = again and not self._has_backup
        return Outcome(Verdict.REFUSED if is_final else Verdict.TRY_LATER, words)

    def _too_fast(self, refusal: Refusal, permit: Permit, recipients: int) -> Outcome:
        reply = refusal.reply
        if refusals.is_about_us(reply):  # a day's quota
            return self._down(LinkError(f"sender refused: {reply}"))
        self._pace.refused(permit)
        self._pool.turn_away(LinkError(str(reply)))
        if refusals.limits_by_the_second(reply):
            self._size.at_most(1)  # such a limit counts recipients
        elif recipients > 1 and refusal.step != "MAIL" and not self._pace.has_taken:
            self._size.at_most(recipients // SPLIT_INTO)  # this one too, and these never fit
        elif self._pace.is_scarce:
            self._size.remember_limit(KEPT if refusals.says_too_fast(refusal) else GUESS_KEPT)
        if self._pace.refused_for > DOWN_AFTER:
            return self._down(LinkError(f"its limit lets nothing through: {reply}"))
        return Outcome(Verdict.NO_ROOM, str(reply))

    def _broken(self, transfer: Transfer, others_got_through: bool) -> Outcome:
        """Judge a new connection that broke before the body."""
        fault, size = transfer.fault, len(transfer.jobs)
        assert fault
        if not isinstance(fault, SilenceError):
            if size > 1:  # one address can make a server hang up
                return Outcome(Verdict.TRY_LATER, str(fault), facts={"batch": size})
            if self._pool.in_use:
                return self._crowded(fault)
        return Outcome(Verdict.TRY_LATER, str(fault)) if others_got_through else self._down(fault)

    def _crowded(self, fault: LinkError) -> Outcome:
        self._pool.shrink(fault)
        return Outcome(Verdict.NO_ROOM, str(fault))

    def _down(self, fault: LinkError) -> Outcome:
        self._pool.give_up(fault)
        return Outcome(Verdict.ROUTE_DOWN, str(fault))


def _batch_facts(transfer: Transfer) -> dict[str, str | int]:
    size = len(transfer.jobs)
    return {"batch": size, "message_id": transfer.id} if size > 1 else {}
