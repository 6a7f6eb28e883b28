"""The clock that work is scheduled by. Setting the system's clock neither expires nor delays it."""

from collections.abc import Callable
from datetime import datetime, timedelta

import structlog

from relayd.dispatch.active import ActiveQueue
from relayd.dispatch.states import update
from relayd.journal.journal import Journal
from relayd.journal.tables import Writer

log = structlog.get_logger()

STEP = timedelta(seconds=5)  # less than this is drift, or a slow moment


class SchedulingClock:
    def __init__(
        self, journal: Journal, now: Callable[[], datetime], uptime: Callable[[], float]
    ) -> None:
        self._journal, self._now, self._uptime = journal, now, uptime
        self._last = now(), uptime()

    def read(self, tx: Writer, active: ActiveQueue) -> datetime:
        """The time of a transaction. If the clock was set, what is in the queue moves with it."""
        now, uptime = self._now(), self._uptime()
        if replica := self._journal.replica:
            # One host's wrong clock must not expire the work of all.
            agreed = replica.time()
            return agreed if abs(agreed - now) > STEP else now
        then, uptime_then = self._last
        step = now - then - timedelta(seconds=uptime - uptime_then)
        if abs(step) > STEP:
            log.warning("clock_stepped", seconds=round(step.total_seconds(), 3))
            for message in active.messages.values():
                for each in (*message.waiting(), *message.sending.values()):
                    active.put(update(each, due=each.due + step, expires=each.expires + step))
        tx.on_commit.append(lambda: setattr(self, "_last", (now, uptime)))
        return now
