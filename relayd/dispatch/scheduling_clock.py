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
