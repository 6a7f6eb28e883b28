"""A HylaFAX server as a route: one job and one dial for each attempt, followed to its end.

Once a job may have been submitted, only its record on the server decides the outcome, however
often the connection breaks.
"""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from weakref import WeakKeyDictionary

import structlog

from relayd import clock
from relayd.channels.base import Job, Outcome, Route, Verdict
from relayd.channels.fax.dialling import DialPlan
from relayd.channels.fax.document import A4_ROWS, Document
from relayd.channels.fax.export import to_tiff
from relayd.channels.fax.hylafax.client import DEADLINE, Client, connect
from relayd.channels.fax.hylafax.protocol import HfaxdError, JobRecord, State
from relayd.channels.fax.hylafax.verdict import judge
from relayd.channels.fax.numbers import Numbers
from relayd.channels.fax.settings import FaxServerSettings

log = structlog.get_logger()

_NEVER_SUBMITTED = Outcome(Verdict.NO_ROOM, "relayd stopped before the server dialled this job")
_DEAD_MODEM = "Waiting for modem to come ready"
_LOG_SECONDS = 3  # the redial waits meanwhile
_FRESH = timedelta(seconds=2)
# faxqclean removes a job 15 minutes after it ended, by default. Sites mostly keep them longer.
_SURELY_KEPT = timedelta(minutes=10)


@dataclass(frozen=True)
class Timeouts:
    """In seconds."""

    command: float = DEADLINE
    poll: float = 0.2  # between looks at a job, and so the precision of TS1
    modem: float = 40  # for the server to give a job a modem; it resets one in about 10
    outage: float = 60  # for a server that went away with a job
    page: float = 300  # for a call to get one page further


def _now() -> float:
    return asyncio.get_running_loop().time()


@dataclass(eq=False)
class _Watch:
    """What is known of one attempt. It outlives connections."""

    tag: str
    started: datetime | None
    job: int | None = None
    unsubmitted: Outcome | None = None  # the outcome if the job turns out never to have been queued
    record: JobRecord | None = None
    seen_at: datetime | None = None
    confirmed_at: datetime | None = None
    heard: float = field(default_factory=_now)
    advanced: float = field(default_factory=_now)

    @property
    def calling(self) -> bool:
        return self.record is not None and self.record.state is State.ACTIVE

    @property
    def may_be_purged(self) -> bool:
        """Whether a job that the server does not list can have been sent all the same."""
        # An attempt that began in the future shows that the clock was set: its age is unknown.
        return not (self.started and timedelta() <= clock.now() - self.started < _SURELY_KEPT)

    def note(self, record: JobRecord) -> None:
        now = clock.now()
        if self.record is None or record.pages_sent > self.record.pages_sent:
            self.advanced = _now()
        # The page count rises on the far end's confirmation, seconds before the job is DONE.
        watching = self.seen_at is not None and now - self.seen_at < _FRESH
        if record.all_confirmed and not self.confirmed_at and (watching or not record.finished):
            self.confirmed_at = now
        if record.state is not State.SUSPENDED:
            self.unsubmitted = None
        self.record, self.seen_at, self.heard = record, now, _now()


class HylafaxRoute(Route[Document]):
    def __init__(
        self,
        server: FaxServerSettings,
        station_id: str,
        plan: DialPlan,
        timeouts: Timeouts | None = None,
        numbers: Numbers | None = None,
    ) -> None:
        self.name = server.name
        self.settings = (server, station_id, plan)
        self.slots = server.lines
        self._server, self._station_id, self._plan = server, station_id, plan
        self._timeouts = timeouts or Timeouts()
        self._numbers = numbers or Numbers()
        self._tiffs: WeakKeyDictionary[Document, asyncio.Future[bytes]] = WeakKeyDictionary()
        self._unsubmitted: list[asyncio.Event] = []
        self._watches: set[_Watch] = set()

    def serves(self, address: str) -> bool:
        return self._numbers.serves(self, address)

    async def send(self, payload: Document, job: Job) -> Outcome:
        watch = _Watch(job.attempt, clock.now())
        earlier, turn = list(self._unsubmitted), asyncio.Event()
        self._unsubmitted.append(turn)
        try:
            limits = await self._numbers.limits(job, payload)
            tiff, dial = await self._tiff(payload), self._plan.dial(job.address)
            async with connect(self._server, self._timeouts.command) as client:
                prepared = await client.prepare(tiff, dial, job.attempt, self._station_id, limits)
                # Jobs are prepared side by side, but queued in the order of the calls to `send`.
                await self._wait_for(earlier)
                watch.job = prepared
                await client.submit(prepared)
        except HfaxdError as error:
            watch.unsubmitted = Outcome(Verdict.ROUTE_DOWN, str(error))
            if watch.job is None:
                return self._numbers.note_health(self, watch.unsubmitted)
        finally:
            self._unsubmitted.remove(turn)
            turn.set()
        outcome = await self._follow(watch)
        trace = await self._trace(watch) if "failed_in" in outcome.facts else []
        return await self._numbers.conclude(self, job, limits, outcome, trace)

    async def resume(self, job: Job) -> Outcome:
        return await self._follow(_Watch(job.attempt, job.started, unsubmitted=_NEVER_SUBMITTED))

    async def probe(self) -> Outcome:
        return self._numbers.note_health(self, await self._probe())

    async def _probe(self) -> Outcome:
        try:
            async with connect(self._server, self._timeouts.command) as client:
                status = await client.status()
        except HfaxdError as error:
            return Outcome(Verdict.ROUTE_DOWN, str(error))
        if not status.scheduler_running:
            return Outcome(Verdict.ROUTE_DOWN, "the server's scheduler is not running; start faxq")
        # A modem that only sends, without faxgetty, need not be listed.
        if not status.modems:
            return Outcome(Verdict.ACCEPTED, "logged in; the server lists no modems")
        working = sum(_DEAD_MODEM not in modem for modem in status.modems)
        detail = f"logged in; {working} of {len(status.modems)} modems answer"
        return Outcome(Verdict.ACCEPTED if working else Verdict.ROUTE_DOWN, detail)

    async def close(self) -> None:
        """Each attempt closes its own connection, and its job goes on for `resume` to find."""
        self._numbers.retire(self)

    async def _trace(self, watch: _Watch) -> list[str]:
        """The server's own log of the call."""
        if not (watch.record and watch.record.call_id):
            return []
        try:
            async with asyncio.timeout(_LOG_SECONDS), connect(self._server) as client:
                return await client.call_log(watch.record.call_id)
        except (HfaxdError, TimeoutError) as error:
            return [f"Read log/c{watch.record.call_id} on the server; relayd could not. {error}"]

    async def _tiff(self, document: Document) -> bytes:
        # The server learns the far end's page length only in the call. Every machine takes A4.
        if document not in self._tiffs:
            coding = asyncio.to_thread(lambda: to_tiff(document.pages(A4_ROWS)))
            self._tiffs[document] = asyncio.ensure_future(coding)
        return await asyncio.shield(self._tiffs[document])

    async def _wait_for(self, earlier: list[asyncio.Event]) -> None:
        with suppress(TimeoutError):  # order is not worth more of a wait than this
            async with asyncio.timeout(self._timeouts.command):
                for turn in earlier:
                    await turn.wait()

    async def _follow(self, watch: _Watch) -> Outcome:
        self._watches.add(watch)
        watch.heard = _now()
        pause = self._timeouts.poll
        try:
            while True:
                try:
                    async with connect(self._server, self._timeouts.command) as client:
                        while (outcome := await self._look(client, watch)) is None:
                            pause = self._timeouts.poll
                            await asyncio.sleep(pause)
                        return outcome
                except HfaxdError as error:
                    if _now() - watch.heard > self._timeouts.outage or self._overdue(watch):
                        return _lost(watch, str(error))
                    log.warning("fax server lost", route=self.name, job=watch.job, why=str(error))
                    await asyncio.sleep(pause)
                    pause = min(pause * 2, self._timeouts.outage / 20)
        finally:
            self._watches.discard(watch)
            if not self._watches:
                self.slots = self._server.lines  # missing lines may be back by the next bulletin

    async def _look(self, client: Client, watch: _Watch) -> Outcome | None:
        """One look at the job; None while it goes on."""
        if watch.job is None:
            watch.job = await client.find(watch.tag)
        if watch.job is None or (record := await client.record(watch.job)) is None:
            if watch.unsubmitted and not watch.may_be_purged:
                return watch.unsubmitted
            return _lost(watch, "the server does not have it, and may have sent and removed it")
        watch.note(record)
        if record.finished:
            if record.all_confirmed and not watch.confirmed_at:
                ended = await client.finished_at(watch.job)
                watch.confirmed_at = min(ended, clock.now()) if ended else None
            return judge(watch.job, record, watch.confirmed_at)
        if self._overdue(watch):
            return _lost(watch, f"no page was confirmed for {self._timeouts.page:g} s")
        if record.state is State.SUSPENDED:
            return await self._discard(client, watch, watch.job, record)
        wants_another_dial = record.dials > 0 and record.state is State.SLEEPING
        starved = not watch.calling and _now() - watch.advanced > self._timeouts.modem
        if wants_another_dial or starved:
            await client.suspend(watch.job)  # the next look shows whether that was in time
        return None

    async def _discard(self, client: Client, watch: _Watch, job: int, record: JobRecord) -> Outcome:
        with suppress(HfaxdError):  # a suspended job is never dialled anyway
            await client.discard(job)
        if record.dials:
            return judge(job, record, None)
        if watch.unsubmitted:
            return watch.unsubmitted
        outcome = judge(job, record, None)
        if calls := sum(other.calling for other in self._watches):
            # The server is well, but has fewer lines for us than the config says.
            self.slots = min(calls, self._server.lines)
            return replace(outcome, verdict=Verdict.NO_ROOM)
        return outcome

    def _overdue(self, watch: _Watch) -> bool:
        return _now() - watch.advanced > self._timeouts.page


def _lost(watch: _Watch, why: str) -> Outcome:
    if watch.job is not None and watch.record and watch.record.all_confirmed:
        # The far end has every page. Only the server's closing word is missing.
        return judge(watch.job, replace(watch.record, state=State.DONE), watch.confirmed_at)
    return Outcome(Verdict.UNKNOWN, f"lost track of job {watch.job or watch.tag}: {why}")
