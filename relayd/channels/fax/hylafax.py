"""A HylaFAX server as a route: one job and one dial for each attempt, followed to its end.

Once a job may have been submitted, only its record on the server decides the outcome, however
often the connection breaks.
"""

import asyncio
import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from time import monotonic
from weakref import WeakKeyDictionary

import structlog

from relayd import clock
from relayd.channels.base import Job, Outcome, Route, Verdict
from relayd.channels.fax.document import A4_ROWS, Document, to_tiff
from relayd.channels.fax.numbers import RATES, DialPlan, Numbers
from relayd.channels.fax.settings import FaxServerSettings
from relayd.net.hfaxd import DEADLINE, Client, connect
from relayd.net.hfaxd.protocol import HfaxdError, JobRecord, State

log = structlog.get_logger()

_NEVER_SUBMITTED = Outcome(Verdict.NO_ROOM, "relayd stopped before the server dialled this job")
_DEAD_MODEM = "Waiting for modem to come ready"
_LOG_SECONDS = 3  # the redial waits meanwhile
_FRESH = timedelta(seconds=2)
# faxqclean removes a job 15 minutes after it ended, by default. Sites mostly keep them longer.
_SURELY_KEPT = timedelta(minutes=10)

# With MAXDIALS 1 every failed dial has status code 333. Only the words tell them apart.
# Those in capitals are FreeSWITCH's causes, which GOfax.IP passes on.
_NOT_PLACED = re.compile(
    r"no local dialtone|invalid dialing command|unknown problem|glare"
    r"|GATEWAY_DOWN|INVALID_GATEWAY|INVALID_PROFILE|NETWORK_OUT_OF_ORDER|CHAN_NOT_IMPLEMENTED"
    r"|SYSTEM_SHUTDOWN|gateway not set|dial (tcp|unix)|invalid password",
    re.IGNORECASE,
)
_BARRED = re.compile(r"blacklisted", re.IGNORECASE)
# A call can fail in some fifty ways once a page is under way, and then it may have been printed.
# So it is the ways of failing before the first page that are listed.
_BEFORE_A_PAGE = re.compile(
    r"busy signal|no carrier|no answer|ring ?(back )?detect|data connection|phase [AB]\b(?!/C)"
    r"|T1 timeout|to train|\bD[IC]S\b|\bDTC\b|receiver capability|cannot receive|not support"
    r"|waiting for initial communication",
    re.IGNORECASE,
)
_TRAINING = re.compile(r"to train|\bDCS\b|DIS/DTC received", re.IGNORECASE)
# GOfax.IP gives a bare cause, such as USER_BUSY, only where the call was never connected.
_CAUSE = re.compile(r"(-ERR )?[A-Z]+(_[A-Z]+)+")
_NEED_ECM = ("MMR", "JBIG")  # T.30 allows neither without it; a job's record has no other sign


@dataclass(frozen=True)
class Timeouts:
    """The time limits of an attempt, in seconds."""

    command: float = DEADLINE
    poll: float = 0.2  # between looks at a job, and so the precision of TS1
    modem: float = 40  # for the server to give a job a modem; it resets one in about 10
    outage: float = 60  # for a server that went away with a job
    page: float = 300  # for a call to get one page further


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
    suspended_after: int | None = None  # the job's dials when we asked the server to suspend it
    heard: float = field(default_factory=monotonic)
    advanced: float = field(default_factory=monotonic)

    @property
    def calling(self) -> bool:
        if self.record is None:
            return False
        if self.record.state is State.SUSPENDED:
            return self.record.dials > (self.suspended_after or 0)
        return self.record.state is State.ACTIVE

    @property
    def is_withdrawn(self) -> bool:
        """Whether the job is suspended because we never queued it, or took it back.

        The state alone does not show that. With GOfax.IP, it can say "suspended" during the call.
        """
        is_suspended = self.record is not None and self.record.state is State.SUSPENDED
        by_us = self.unsubmitted is not None or self.suspended_after is not None
        return is_suspended and by_us and not self.calling

    @property
    def may_be_purged(self) -> bool:
        """Whether a job that the server does not list can have been sent all the same."""
        # An attempt that began in the future shows that the clock was set: its age is unknown.
        return not (self.started and timedelta() <= clock.now() - self.started < _SURELY_KEPT)

    def note(self, record: JobRecord) -> None:
        now = clock.now()
        if self.record is None or record.pages_sent > self.record.pages_sent:
            self.advanced = monotonic()
        # The page count rises on the far end's confirmation, seconds before the job is DONE.
        watching = self.seen_at is not None and now - self.seen_at < _FRESH
        if record.all_confirmed and not self.confirmed_at and (watching or not record.finished):
            self.confirmed_at = now
        if record.dials or record.state is not State.SUSPENDED:
            self.unsubmitted = None
        self.record, self.seen_at, self.heard = record, now, monotonic()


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
            rate = limits.rate if limits.rate < RATES[0] else None
            tiff, dial = await self._tiff(payload), self._plan.dial(job.address)
            async with connect(self._server, self._timeouts.command) as client:
                prepared = await client.prepare(
                    tiff, dial, job.attempt, self._station_id, rate=rate, ecm=limits.ecm
                )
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
        """Retire the route. A running job goes on at the server, where `resume` finds it."""
        self._numbers.retire(self)

    async def _trace(self, watch: _Watch) -> list[str]:
        """Fetch the server's own log of the call."""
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
        watch.heard = monotonic()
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
                    if monotonic() - watch.heard > self._timeouts.outage or self._overdue(watch):
                        return _lost(watch, str(error))
                    log.warning("fax server lost", route=self.name, job=watch.job, why=str(error))
                    await asyncio.sleep(pause)
                    pause = min(pause * 2, self._timeouts.outage / 20)
        finally:
            self._watches.discard(watch)
            if not self._watches:
                self.slots = self._server.lines  # missing lines may be back by the next bulletin

    async def _look(self, client: Client, watch: _Watch) -> Outcome | None:
        """Ask for the job's state once. Return its outcome, or None while it goes on."""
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
        if watch.is_withdrawn:
            return await self._discard(client, watch, watch.job, record)
        wants_another_dial = record.dials > 0 and record.state is State.SLEEPING
        starved = not watch.calling and monotonic() - watch.advanced > self._timeouts.modem
        if wants_another_dial or starved:
            watch.suspended_after = record.dials
            await client.suspend(watch.job)  # the next look shows whether that was in time
        return None

    async def _discard(
        self, client: Client, watch: _Watch, job: int, record: JobRecord
    ) -> Outcome | None:
        """Remove a withdrawn job, and return its outcome. None if it was dialled just before."""
        with suppress(HfaxdError):  # a suspended job is never dialled anyway
            await client.discard(job)
            if (after := await client.record(job)) and after.dials > record.dials:
                return None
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
        return monotonic() - watch.advanced > self._timeouts.page


def _lost(watch: _Watch, why: str) -> Outcome:
    if watch.job is not None and watch.record and watch.record.all_confirmed:
        # The far end has every page. Only the server's closing word is missing.
        return judge(watch.job, replace(watch.record, state=State.DONE), watch.confirmed_at)
    return Outcome(Verdict.UNKNOWN, f"lost track of job {watch.job or watch.tag}: {why}")


def judge(job: int, record: JobRecord, confirmed_at: datetime | None) -> Outcome:
    facts: dict[str, str | int] = {
        "remote_id": record.remote_id,
        "rate": record.rate,
        "pages": record.pages_sent,
        "coding": record.coding,
        "ecm": record.coding in _NEED_ECM,  # left out where it is not known
    }
    facts = {key: value for key, value in facts.items() if value}
    progress = f"{record.pages_sent} of {record.pages} pages confirmed"
    if record.state is State.DONE and record.all_confirmed:
        verified = "ecm" in facts
        doubt = "" if verified else " (unverified: the server shows no sign of error correction)"
        detail = f"job {job}: {progress}{doubt}"
        return Outcome(Verdict.ACCEPTED, detail, confirmed_at, facts, verified)

    words = record.status.partition("; too many attempts to")[0]
    not_placed, barred = _NOT_PLACED.search(words), _BARRED.search(words)
    unconnected = _CAUSE.fullmatch(words) and not record.rate
    early = not_placed or barred or unconnected or _BEFORE_A_PAGE.search(words)
    if record.state is State.DONE or record.pages_sent or (record.dials and words and not early):
        facts["failed_in"] = "page"
        return Outcome(Verdict.UNKNOWN, f"job {job}: {words or 'ended'}; {progress}", facts=facts)
    if not record.dials:
        return Outcome(Verdict.ROUTE_DOWN, f"job {job} was not dialled: {words or 'no modem free'}")
    if barred:
        facts["barred"] = True
    elif _TRAINING.search(words):
        facts["failed_in"] = "training"
    verdict = Verdict.ROUTE_DOWN if not_placed else Verdict.TRY_LATER
    return Outcome(verdict, f"job {job}: {words or 'the call failed'}", facts=facts)
