"""The service for scheduled tests. Each goes out once and on time, or is reported as missed.

APScheduler works out the dates. Its scheduler is not used: that keeps jobs in one host's memory,
and notices neither a run that fell in an outage nor a clock that was set. The journal holds how
far each schedule has got, and the transaction that accepts a test moves that on.
"""

import asyncio
import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cache, partial
from itertools import islice, takewhile
from typing import Any

import structlog

from relayd.clock import iso
from relayd.config.settings import Config
from relayd.config.tests import WEEKDAYS, ScheduleSettings, TestsSettings
from relayd.dispatch.queue import Queue
from relayd.dispatch.setup import Setup
from relayd.dispatch.transaction import QueueTransaction
from relayd.drills import commtest
from relayd.drills.alert import standing_alert, when
from relayd.drills.commtest import MISSED, Outgoing, OvertakenError, Request
from relayd.errors import InputError
from relayd.journal.store import open_in_memory
from relayd.journal.tables import Reader, Writer
from relayd.problems import Problems
from relayd.replies import TestsOverview
from relayd.reports.responses import responses_to

log = structlog.get_logger()

LOOK_SECONDS = 10  # bounds how long a step of the clock, or another host's work, goes unseen
LEAD = {"test": timedelta(), "announcement": timedelta(weeks=1)}
GRACE = {"test": timedelta(minutes=1), "announcement": timedelta(hours=1)}
LOOK_BACK = timedelta(days=366)


@dataclass(frozen=True)
class Job:
    """A schedule's tests, or its announcements."""

    schedule: ScheduleSettings
    kind: str

    @property
    def mark(self) -> str:
        """Holds the time up to which its runs are dealt with. A changed schedule starts afresh."""
        what = self.schedule.model_dump_json(exclude={"announce", "attachments"})
        return f"tests:{self.kind}:{hashlib.sha256(what.encode()).hexdigest()[:16]}"

    def runs(self, after: datetime) -> Iterator[datetime]:
        trigger, lead = _trigger(self.schedule), LEAD[self.kind]
        test = after + lead
        while True:
            test = trigger.get_next_fire_time(None, test + timedelta(microseconds=1))
            yield test.astimezone(UTC) - lead

    def write(self, due: datetime, tx: Reader, setup: Setup, now: datetime) -> Outgoing:
        order = Request("schedule", "", self.schedule.groups, self.schedule.channels)
        if self.kind == "test":
            return commtest.write_test(order, tx, setup, now)
        files = tuple(map(commtest.read_attachment, self.schedule.attachments))
        return commtest.write_announcement(order, due + LEAD[self.kind], files, tx, setup, now)


async def run(queue: Queue, problems: Problems, settings: TestsSettings) -> None:
    await asyncio.to_thread(_trigger, settings.schedules[0])  # the import would stall the loop
    try:
        while True:
            pause = (await look(queue, problems, settings) - queue.now()).total_seconds()
            await asyncio.sleep(min(max(pause, 0.01), LOOK_SECONDS))
    finally:
        if not queue.setup.config.tests.schedules:
            _report_missed(problems, {})


async def look(queue: Queue, problems: Problems, settings: TestsSettings) -> datetime:
    """Deal with whatever has come due. Returns when the next run is."""
    now = queue.now()
    jobs = [job for schedule in settings.schedules for job in _jobs(schedule)]
    reached, missed = await queue.journal.read(
        lambda tx: ([tx.mark(job.mark) for job in jobs], tx.mark(MISSED, {}))
    )
    _report_missed(problems, missed)
    coming = []
    for job, since in zip(jobs, reached, strict=True):
        # A mark far ahead was set by a wrong clock, and would hold back every run until then.
        if since is None or datetime.fromisoformat(since) > now + timedelta(days=1):
            await queue.journal.write(partial(_advance_mark, job, since, now))
            due = next(job.runs(now))
        elif (due := next(job.runs(max(datetime.fromisoformat(since), now - LOOK_BACK)))) <= now:
            await _send_or_miss(queue, job, since, due)
            _report_missed(problems, await queue.journal.read(lambda tx: tx.mark(MISSED, {})))
        coming.append(due)
    return min(coming)


def describe(config: Config, now: datetime, setup: Setup | None = None) -> list[str]:
    """Each schedule's next dates. Given the setup, raises InputError for one that would fail."""
    lines, faults = [], []
    for number, schedule in enumerate(config.tests.schedules, 1):
        place = f"tests.schedules[{number}]"
        if schedule.attachments and not schedule.announce:
            faults.append(f"{place}: attachments go with the announcement; set announce = true")
        for job in _jobs(schedule):
            dates = list(islice(job.runs(now), 3))
            lines.append(f"{place}: next {job.kind}s: {', '.join(map(when, dates))}")
            if setup is None:
                continue
            try:
                with open_in_memory() as empty:
                    job.write(dates[0], Reader(empty), setup, now)
            except InputError as error:
                faults.append(f"{place}: {error}")
    if faults:
        raise InputError("\n".join(dict.fromkeys(faults)))
    return lines


def overview(tx: Reader, config: Config, now: datetime) -> TestsOverview:
    """The last test, the next one, and the real alert that would stop it."""
    last, alert = commtest.last_test(tx), standing_alert(tx, now)
    coming = [(next(Job(each, "test").runs(now)), each) for each in config.tests.schedules]
    time, schedule = min(coming, key=lambda pair: pair[0], default=(None, None))
    return {
        "last": None
        if last is None
        else {
            "id": last.id,
            "number": tx.mark(commtest.LAST_TEST)["number"],
            "title": last.title,
            "ts0": iso(last.ts0),
            "counts": tx.counts(last.id),
            "unanswered": commtest.addressees(responses_to(tx, last).silent.values()),
        },
        "next": None
        if schedule is None or time is None
        else {"time": iso(time), "groups": schedule.groups, "channels": schedule.channels},
        "missed": list(tx.mark(MISSED, {}).values()),
        "alert": alert.id if alert else None,
    }


async def _send_or_miss(queue: Queue, job: Job, since: str, due: datetime) -> None:
    overdue = queue.now() - GRACE[job.kind]
    if due < overdue:
        missed = [due, *takewhile(lambda time: time < overdue, job.runs(due))]
        reason = "relayd was not running then, or the clock was set forward"
    else:
        try:
            outgoing = await commtest.written(queue, partial(job.write, due))
            await queue.transact(partial(_send, job, since, due, outgoing))
        except OvertakenError:
            return  # it is still due at the next look
        except InputError as error:
            missed, reason = [due], str(error)
        else:
            return
    if await queue.journal.write(partial(_miss, job, since, missed, reason)):
        log.warning("test_missed", kind=job.kind, due=iso(missed[-1]), detail=reason)


def _advance_mark(job: Job, since: str | None, to: datetime, tx: Writer) -> bool:
    """False if another host has been quicker."""
    if tx.mark(job.mark) != since:
        return False
    tx.set_mark(job.mark, to.isoformat())
    return True


def _send(job: Job, since: str, due: datetime, outgoing: Outgoing, txn: QueueTransaction) -> None:
    if _advance_mark(job, since, due, txn.journal):
        commtest.accept(outgoing, txn)


def _miss(job: Job, since: str, missed: list[datetime], reason: str, tx: Writer) -> bool:
    if not _advance_mark(job, since, missed[-1], tx):
        return False
    for due in missed:
        tx.record("test_missed", data={"kind": job.kind, "due": iso(due), "detail": reason})
    more = f", nor were the {len(missed) - 1} before it" if len(missed) > 1 else ""
    command = "relayd test --announce TIME" if job.kind == "announcement" else "relayd test"
    text = (
        f"the scheduled {job.kind} of {when(missed[-1])} was not sent{more}: {reason}. "
        f"`{command}` makes up for it"
    )
    tx.set_mark(MISSED, tx.mark(MISSED, {}) | {job.kind: text})
    return True


def _report_missed(problems: Problems, missed: dict[str, str]) -> None:
    for kind in LEAD:
        problems.report(f"{kind}_missed", missed.get(kind), common=True)


def _jobs(schedule: ScheduleSettings) -> list[Job]:
    return [Job(schedule, kind) for kind in LEAD if kind == "test" or schedule.announce]


@cache
def _trigger(schedule: ScheduleSettings) -> Any:
    from apscheduler.triggers.cron import CronTrigger

    weekly = schedule.day in (name[:3] for name in WEEKDAYS)
    return CronTrigger(
        month=",".join(schedule.months) or "*",
        day="*" if weekly or schedule.day == "daily" else schedule.day,
        day_of_week=schedule.day if weekly else "*",
        hour=schedule.time.hour,
        minute=schedule.time.minute,
        second=schedule.time.second,
        timezone="UTC",  # a trigger would otherwise take the host's zone
    )
