"""A mail server as a route. An outcome is UNKNOWN only if the body may have reached the server."""

import asyncio
import math
import time
from collections.abc import Callable, Coroutine, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

from relayd.channels.base import Job, Outcome, Route, Services, Verdict
from relayd.channels.email import refusals
from relayd.channels.email.limits import MINUTE, Limits, Permit
from relayd.channels.email.message import Mail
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
from relayd.channels.email.transfer import PATIENCE, Transfer
from relayd.clock import now
from relayd.formats.addresses import split_mailbox, wire_address

AT_ONCE = 3  # messages that Exchange Online takes from a mailbox
MAX_BATCHES = 10  # started in one turn of the dispatcher
# This many deferrals in a row, which blame no recipient, show a limit whatever their words.
DEFERRALS = {"RCPT": 8, "DATA": 3, "body": 3}
REJECTIONS = 3
DOWN_AFTER = 2 * MINUTE  # seconds in which a limit lets nothing through
PACED = Outcome(Verdict.NO_ROOM, "waiting for the server's rate limit")

Deliver = Callable[[Mail, Sequence[Job]], Coroutine[Any, Any, list[Outcome]]]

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
        self._limits = Limits(settings, services)
        self._pace = self._limits.pace
        self._batches = Batches(self._deliver)
        self._messages = self._recipients = 0  # under way
        self._alert_expected = True
        self._paced_at = -math.inf
        self._deferrals = self._rejections = 0  # since a message was accepted
        self._accepted = 0
        self._accepted_at_probe = 0

    @property
    def slots(self) -> int:  # type: ignore[override]
        batch = self._limits.batch
        free = min(self._pool.slots - self._messages, self._pace.room(self._alert_expected))
        if batch > 1:
            free = min(free, MAX_BATCHES)
        # When only the alerts' share is left, a look at the head of the queue shows if one waits.
        look = not self._messages and time.monotonic() > self._paced_at + 1
        if not free and look and self._pace.room(alert=True):
            return 1
        return max(0, self._recipients + free * batch)

    def serves(self, address: str) -> bool:
        """Whether to offer this server a message. If it has no room, the next server gets it."""
        if not self._has_backup:
            return True
        return not self._limits.stuck and bool(self._pace.room(self._alert_expected))

    def expect_alert(self) -> None:
        self._alert_expected = True
        self._pool.login.end_pause()

    async def send(self, payload: Mail, job: Job) -> Outcome:
        try:
            if (address := wire_address(job.address)) != job.address:
                job = replace(job, address=address)
        except ValueError as error:
            return Outcome(Verdict.REFUSED, str(error))
        await self._limits.recall()
        self._alert_expected = job.is_alert  # alerts are offered first
        if (size := self._limits.batch_for(job)) > 1:
            return await self._batches.send(payload, job, size)
        return (await self._deliver(payload, [job]))[0]

    async def probe(self) -> Outcome:
        """Log in anew, since open connections would hide an expired certificate or password."""
        await self._limits.recall()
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

    async def close(self) -> None:
        await self._batches.close()
        await self._pool.close()
        self._limits.close()

    async def _keep_alive(self, session: Session) -> None:
        try:
            await session.noop(min(PATIENCE, self._server.timeout))
        except LinkError:
            session.retire()
        except asyncio.CancelledError:
            session.retire()
            raise
        self._pool.release(session)

    async def _deliver(self, mail: Mail, jobs: Sequence[Job]) -> list[Outcome]:
        """Send one message, if the pace allows it."""
        if not (permit := self._pace.take(jobs[0].is_alert)):
            self._paced_at = time.monotonic()
            self._limits.wake()
            return [PACED] * len(jobs)
        if not self._pace.room(alert=True):
            self._limits.wake()
        self._messages += 1
        self._recipients += len(jobs)
        outcomes = None
        try:
            if enclose := jobs[0].enclose:
                making = _enclosing.submit(enclose, len(jobs) > 1)
                mail = replace(mail, files=await asyncio.wrap_future(making))
            fresh = False
            while outcomes is None:  # twice at most: on a fresh session there is always an outcome
                self._pool.deep = bool(self._limits.quick)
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
        self._pool.deep = bool(self._limits.quick)
        self._limits.save()
        if not self._pace.room(alert=True):
            self._limits.wake()
        return outcomes

    async def _attempt(
        self, session: Session, mail: Mail, jobs: Sequence[Job], permit: Permit
    ) -> list[Outcome] | None:
        """Send over one session. None if nothing left and the session's age or use may be why."""
        if not self._pace.start(permit):
            self._pool.release(session)
            return [PACED] * len(jobs)
        accepted_before, crowd = self._accepted, self._pool.connections
        transfer = Transfer(session, self._sender, mail, jobs)
        await transfer.run(self._server, self._pool, self._limits, self._confirm_timeout)
        crowd = max(crowd, self._pool.connections)

        outcomes = {}
        for place, reply in transfer.refused.items():
            refusal = Refusal("RCPT", reply)
            before = sum(each not in transfer.refused for each in range(place))
            if before and refusals.says_too_many_recipients(refusal):
                self._limits.at_most(before)
                outcomes[place] = Outcome(Verdict.NO_ROOM, str(reply))
            else:
                alone = not transfer.verdict
                outcomes[place] = self._refused(refusal, jobs[place], permit, crowd, alone)
        if transfer.verdict:
            whole = self._confirmed(transfer, transfer.verdict)
        elif transfer.fault and transfer.in_doubt:
            self._limits.quick = False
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

    def _confirmed(self, transfer: Transfer, reply: Reply) -> Outcome:
        self._accepted += 1
        self._deferrals = self._rejections = 0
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
        if size > 1 and refusals.says_too_many_recipients(refusal):
            self._limits.at_most(size // 2)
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
        outcome = self._refused(refusal, transfer.jobs[0], permit, crowd, alone=True)
        if size > 1 and outcome.verdict in (Verdict.REFUSED, Verdict.TRY_LATER):
            # It may mean any one of them.
            return Outcome(Verdict.TRY_LATER, outcome.detail, facts={"batch": size})
        return outcome

    def _refused(
        self, refusal: Refusal, job: Job, permit: Permit, crowd: int, alone: bool
    ) -> Outcome:
        """Judge a refused recipient. `alone` is False if the server took the mail for others."""
        reply, words = refusal.reply, str(refusal)
        if refusals.is_about_us(reply):
            return self._down(LinkError(f"sender refused: {words}"))
        # With no other server, the addresses that this one does take must not wait for the rest.
        if self._has_backup and refusals.refuses_to_relay(reply):
            return self._down(LinkError(words))
        if refusals.blames_recipient(refusal):
            return Outcome(Verdict.TRY_LATER if reply.code < 500 else Verdict.REFUSED, words)
        if reply.code >= 500:
            if not self._has_backup:
                return Outcome(Verdict.REFUSED, words)
            # A retry goes to another server too, and does not take this one from the others.
            again = any(each.detail[:3] == words[:3] for each in job.earlier)
            # One recipient refused by a policy is no fault of the route, but several in a row are.
            self._rejections += 1
            if again or not alone or (refusal.step == "RCPT" and self._rejections < REJECTIONS):
                return Outcome(Verdict.TRY_LATER, words)
            return self._down(LinkError(words))
        if refusals.says_too_many_at_once(reply):
            if crowd <= AT_ONCE:
                return Outcome(Verdict.TRY_LATER, words)
            self._pool.cap(AT_ONCE, words)
            return Outcome(Verdict.NO_ROOM, words)
        self._deferrals += alone and not job.earlier
        in_a_row = not job.earlier and self._deferrals >= DEFERRALS[refusal.step]
        if refusals.says_too_fast(refusal) or (alone and in_a_row and self._pace.has_taken):
            return self._too_fast(refusal, permit, 1)
        return Outcome(Verdict.TRY_LATER, words)

    def _too_fast(self, refusal: Refusal, permit: Permit, recipients: int) -> Outcome:
        reply = refusal.reply
        if refusals.is_about_us(reply):  # a day's quota
            return self._down(LinkError(f"sender refused: {reply}"))
        self._limits.too_fast(permit, refusal)
        self._pool.turn_away(LinkError(str(reply)))
        if self._pace.refused_for > DOWN_AFTER:
            return self._down(LinkError(f"its limit lets nothing through: {reply}"))
        if recipients > 1 and self._pace.refused_for > MINUTE + 5:
            self._limits.at_most(recipients // 2)  # it counts recipients, and these never fit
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


class Batches:
    def __init__(self, deliver: Deliver) -> None:
        self._deliver = deliver
        self._filling: dict[tuple[int, int], tuple[list[Job], asyncio.Task[list[Outcome]]]] = {}
        self._tasks: set[asyncio.Task[list[Outcome]]] = set()

    async def send(self, mail: Mail, job: Job, size: int) -> Outcome:
        key = id(mail), size
        if key not in self._filling or len(self._filling[key][0]) == size:
            jobs: list[Job] = []
            # It starts after the sends that are ready to run now, and waits for no others.
            task = asyncio.create_task(self._run(key, mail, jobs))
            self._filling[key] = jobs, task
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
        jobs, task = self._filling[key]
        place = len(jobs)
        jobs.append(job)
        return (await asyncio.shield(task))[place]

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _run(self, key: tuple[int, int], mail: Mail, jobs: list[Job]) -> list[Outcome]:
        self._filling.pop(key, None)
        return await self._deliver(mail, jobs)
