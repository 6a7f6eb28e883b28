"""The queue: the one door through which messages are accepted and deliveries are changed."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime
from functools import partial
from typing import TypeVar

import structlog

from relayd import clock
from relayd.dispatch.active import ActiveQueue, Change
from relayd.dispatch.logs import log_changes
from relayd.dispatch.prepare import prepare
from relayd.dispatch.scheduling_clock import SchedulingClock
from relayd.dispatch.submission import Accepted, Prepared, Setup, Submission
from relayd.dispatch.transaction import QueueTransaction
from relayd.journal.journal import Journal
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
        active, loop = self._active, asyncio.get_running_loop()

        def run(tx: Writer) -> tuple[T, list[Change], dict[str, bool]]:
            tx.on_rollback.append(active.undo)
            tx.on_commit.append(active.keep)
            now = self._clock.read(tx)
            txn = QueueTransaction(self.journal, tx, active, now, self.setup, self.stopping)
            if not active.loaded:
                txn.load()
            if (replica := self.journal.replica) and (replica.news or replica.new_entries):
                tx.on_commit.append(partial(loop.call_soon_threadsafe, self.announce))
                txn.refresh(replica.news.values())
                txn.join_events(replica.new_entries)
                tx.on_commit += [replica.news.clear, replica.new_entries.clear]
            self._clock.follow_step(active, now, self.setup.config.expire_after)
            result = work(txn)
            txn.supersede()
            changes = active.changes()
            tx.save([after for _, _, after in changes])
            return (
                result,
                changes,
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
