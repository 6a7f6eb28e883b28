"""The queue: the one door through which messages are accepted and deliveries are changed."""

import asyncio
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from functools import partial
from typing import TypeVar

import structlog

from relayd import clock
from relayd.clock import STEP, iso
from relayd.dispatch.accept.prepare import prepare
from relayd.dispatch.active import ActiveQueue, Change, update
from relayd.dispatch.recover import recover
from relayd.dispatch.setup import Setup
from relayd.dispatch.submission import Accepted, Prepared, Submission
from relayd.dispatch.transaction import QueueTransaction, one_person
from relayd.journal.journal import Journal
from relayd.journal.records import OPEN, Delivery, State
from relayd.journal.tables import Writer

T = TypeVar("T")
log = structlog.get_logger()


class Queue:
    setup: Setup  # `Dispatcher.install` sets it

    def __init__(
        self,
        journal: Journal,
        now: Callable[[], datetime] = clock.now,
        uptime: Callable[[], float] = clock.uptime,
    ) -> None:
        self.journal, self.now, self.uptime = journal, now, uptime
        self.open: set[str] = set()  # the entries that have work left
        self.open_alerts: set[str] = set()  # those of them that are real alerts
        self.listeners: list[Callable[[Sequence[Change]], None]] = [log_changes]  # of each commit
        self.stopping = False
        self.turn_wanted = asyncio.Event()  # wakes the dispatcher
        self._active = ActiveQueue()  # only ever touched on the journal's thread
        self._without_status: set[str] = set()  # new entries that the stored status lacks
        self._loaded_from: object = None  # the journal's connection
        self._clock = SchedulingClock(journal, now, uptime)
        self._change = asyncio.Event()
        journal.rescue = self._rescue

    async def prepare(self, submission: Submission) -> Prepared:
        return await asyncio.to_thread(prepare, submission, self.setup, self.now())

    async def accept(self, submission: Submission) -> Accepted:
        """For a way in that has nothing else to record in the same transaction."""
        prepared = await self.prepare(submission)
        return await self.transact(lambda txn: txn.accept(prepared))

    async def transact(self, work: Callable[[QueueTransaction], T]) -> T:
        """Run `work` as one transaction, on the terms of `Journal.write`."""
        # Shielded, so that what commits is acted on even if the caller has gone.
        task = asyncio.ensure_future(self.commit(work))
        task.add_done_callback(lambda _: self.turn_wanted.set())
        return await asyncio.shield(task)

    async def commit(self, work: Callable[[QueueTransaction], T]) -> T:
        """`transact` without waking the dispatcher, for the dispatcher's own turns."""
        active, loop, is_one = self._active, asyncio.get_running_loop(), one_person.get()

        def run(tx: Writer) -> tuple[T, list[Change], dict[str, bool]]:
            tx.on_rollback.append(active.undo)
            tx.on_commit.append(active.keep)
            now = self._clock.read(tx)
            txn = QueueTransaction(self.journal, tx, active, now, self.setup, self.stopping, is_one)
            if tx.sql is not self._loaded_from:
                # A journal that is back from memory may have more: another engine's last commit.
                recover(txn, self.journal.unsaved)
                tx.on_commit.append(partial(setattr, self, "_loaded_from", tx.sql))
            if (replica := self.journal.replica) and (replica.news or replica.new_entries):
                tx.on_commit.append(partial(loop.call_soon_threadsafe, self.announce))
                txn.refresh(replica.news.values())
                txn.join_events(replica.new_entries)
                tx.on_commit += [replica.news.clear, replica.new_entries.clear]
            self._clock.follow_step(active, now, self.setup.config.expire_after)
            result = work(txn)
            txn.supersede()
            changes = active.changes()
            tx.save([after for _, _, after in changes], self._for_status(changes, txn.accepted))
            return (
                result,
                [*changes, *txn.finished_changes],
                {id: each.entry.is_alert for id, each in active.messages.items() if each.is_open},
            )

        result, changes, open_now = await self.journal.write(run)
        for listener in self.listeners:
            try:
                listener(changes)
            except Exception:  # a log line or a metric must not stop the sending
                log.exception("listener_failed")
        if changes or open_now.keys() != self.open:
            self.announce()
        self.open = set(open_now)
        self.open_alerts = {id for id, is_alert in open_now.items() if is_alert}
        return result

    def _for_status(self, changes: Sequence[Change], accepted: set[str]) -> Iterable[Delivery]:
        """Return the deliveries that the stored status has to follow now. A claim is none.

        A new message waits for the first other change, so that its first byte does not wait for a
        row for each address. Until then, readers get the same status from its deliveries.
        """
        self._without_status |= accepted
        found = {
            after.id: after
            for entry, before, after in changes
            if entry.id not in accepted and not (before and _is_claim(before, after))
        }
        while found and self._without_status:
            if message := self._active.messages.get(self._without_status.pop()):
                found |= message.deliveries
        return found.values()

    async def forget(self) -> None:
        """Drop the active queue, which another engine has made stale. The next commit loads it."""
        await self.journal.in_turn(self._active.clear)

    async def changed(self, seconds: float) -> None:
        """Wait until a delivery or a route changes, or for `seconds`."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._change.wait()

    def announce(self) -> None:
        """Wake whoever waits in `changed`."""
        self._change.set()
        self._change = asyncio.Event()

    def _rescue(self, tx: Writer) -> None:
        for message in self._active.messages.values():
            tx.add_entry(message.entry)
            tx.save(message.deliveries.values())


class SchedulingClock:
    """With several hosts it follows the database, so that they all agree on what is due."""

    def __init__(
        self, journal: Journal, now: Callable[[], datetime], uptime: Callable[[], float]
    ) -> None:
        self._journal, self._now, self._uptime = journal, now, uptime
        self._last = now(), uptime()
        self._step = timedelta()

    def read(self, tx: Writer) -> datetime:
        """The time of a transaction."""
        now, uptime = self._now(), self._uptime()
        if (replica := self._journal.replica) and abs(replica.time() - now) > STEP:
            now = replica.time()
        then, uptime_then = self._last
        self._step = now - then - timedelta(seconds=uptime - uptime_then)
        tx.on_commit.append(lambda: setattr(self, "_last", (now, uptime)))
        return now

    def follow_step(self, active: ActiveQueue, now: datetime, lifetime: float) -> None:
        """If the clock was set before the last `read`, what is in the queue moves with it."""
        if abs(step := self._step) <= STEP:
            return
        log.warning("clock_stepped", seconds=round(step.total_seconds(), 3))
        for message in active.messages.values():
            for each in (*message.waiting(), *message.sending.values()):
                if self._journal.replica:
                    # Every host sees the step, so the change must bear being made again.
                    due, expires = min(each.due, now), now + timedelta(seconds=lifetime)
                else:
                    due, expires = each.due + step, each.expires + step
                active.put(update(each, due=due, expires=expires))


def _is_claim(before: Delivery, after: Delivery) -> bool:
    """Whether a delivery's only change is that an attempt has begun."""
    began = before.state is State.QUEUED and after.state is State.SENDING
    return began and after.version == before.version + 1


def log_changes(changes: Sequence[Change]) -> None:
    if not changes:
        return
    log = structlog.get_logger().bind()  # an unbound one is put together again for each line
    for entry in {entry.id: entry for entry, before, _ in changes if before is None}.values():
        log.info(
            "accepted",
            bulletin=entry.id,
            title=entry.title,
            mode=entry.mode,
            heading=entry.heading,
            source=entry.source,
            actor=entry.actor,
        )
        for warning in entry.warnings:
            log.warning("bulletin_warning", bulletin=entry.id, detail=warning)
    for entry, before, after in changes:
        if after.state in OPEN and not after.attempts:
            continue
        about = {"bulletin": entry.id, "channel": after.channel, "address": after.address}
        for attempt in after.attempts:
            if attempt.outcome and before and attempt not in before.attempts:
                log.info(
                    "attempt",
                    **about,
                    route=attempt.route,
                    started=iso(attempt.started),
                    ended=iso(attempt.ended),
                    outcome=attempt.outcome,
                    detail=attempt.detail,
                    **attempt.facts,
                )
        if after.state in OPEN or (before and before.state is after.state):
            continue
        trouble = after.state in (State.FAILED, State.EXPIRED)
        write = log.warning if trouble or (after.ts1 and after.detail) else log.info
        write(
            after.state.value,
            **about,
            country=after.country,
            ts0=iso(entry.ts0),
            ts1=iso(after.ts1),
            possible_duplicate=after.possible_duplicate,
            detail=after.detail,
        )
