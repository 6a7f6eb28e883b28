"""The pace of one mail server: how many messages may leave now. Pure.

A rate that the config states is never passed. Any other limit shows only as a refusal. relayd then
pauses, and goes on with as many a second as the server had taken. Soon it tries for more.
"""

import math
from bisect import bisect, insort
from collections.abc import Callable
from dataclasses import dataclass

SECOND, MINUTE = 1, 60
MARGIN = 1.005  # our window is a little longer than the server's
PLENTY = 1_000_000
FAST = 600  # messages a minute; a stated rate this high is kept by the second
# A pause is as long as the server has been refusing, within these seconds.
SHORTEST_PAUSE, LONGEST_PAUSE = 0.1, 5
TRY_MORE_AFTER = 5  # seconds after a refusal; from then on, twice as many leave each second
# Under a limit, messages are scarce if the server took fewer than this many in these seconds.
SCARCE_MESSAGES, SCARCE_SECONDS = 6, 2


@dataclass(eq=False)
class Permit:
    """Permission to send one message."""

    at: float
    refusals: int  # how many the pace had heard when it was given


class Pace:
    def __init__(self, per_minute: int | None, clock: Callable[[], float]) -> None:
        self._most, self._span = per_minute or PLENTY, MINUTE  # so many messages in so many seconds
        if self._most >= FAST:
            self._most, self._span = self._most // MINUTE, SECOND
        self._clock = clock
        self._taken: list[float] = []  # when the latest messages that count left, in order
        self._running: set[Permit] = set()
        self._refusals = 0
        self._refused_at = self._paused_until = -math.inf
        self._limited_since = -math.inf  # the first refusal of this burst
        self._refused_since: float | None = None  # the first with nothing taken after it

    @property
    def by_the_minute(self) -> bool:
        """Whether the stated rate is so low that it is counted by the minute."""
        return self._span == MINUTE

    @property
    def refused_for(self) -> float:
        """Seconds since the server began to refuse; 0 once it has taken a message."""
        return 0 if self._refused_since is None else self._clock() - self._refused_since

    @property
    def has_taken(self) -> bool:
        """Whether the server took a message in the last minute."""
        return bool(self._taken_since(self._clock() - MINUTE))

    @property
    def is_scarce(self) -> bool:
        """Whether the server's refusals show a limit that lets very few messages through."""
        start = self._refused_at - SCARCE_SECONDS
        return self._limited_since < start and len(self._taken_since(start)) < SCARCE_MESSAGES

    def room(self, alert: bool) -> int:
        """How many messages may leave now. A third of a stated minute's are kept for alerts."""
        now = self._clock()
        if now < self._paused_until:
            return 0
        kept = self._most // 3 if self.by_the_minute and not alert else 0
        room = min(most - len(self._left_in(span)) for most, span in self._rates(kept))
        if self._refused_since is not None and now - self._refused_at < MINUTE:
            # Until the server takes one again, only one at a time is tried.
            room = min(room, all(each.refusals < self._refusals for each in self._running))
        return max(room, 0)

    def wait(self) -> float:
        """Seconds until the pause is over and the rates allow a message."""
        now = self._clock()
        opens = max(now, self._paused_until)
        for most, span in self._rates():
            if len(left := sorted(self._left_in(span))) >= most:
                opens = max(opens, left[-most] + span * MARGIN)
        return opens - now

    def take(self, alert: bool) -> Permit | None:
        if not self.room(alert):
            return None
        self._running.add(permit := Permit(self._clock(), self._refusals))
        return permit

    def start(self, permit: Permit) -> bool:
        """Note that a message has a connection. False if the server has refused one meanwhile."""
        permit.at = self._clock()
        return permit.refusals == self._refusals

    def end(self, permit: Permit, taken: bool) -> None:
        self._running.discard(permit)
        if not taken:
            return
        insort(self._taken, permit.at)
        del self._taken[: bisect(self._taken, self._clock() - 2 * MINUTE)]
        if permit.refusals == self._refusals:
            self._refused_since = None

    def refused(self, permit: Permit) -> None:
        """Slow down, because the server says that this message came too soon."""
        if permit.refusals < self._refusals:
            return  # it had left before we heard
        now = self._clock()
        if now - self._refused_at > 2 * LONGEST_PAUSE:
            self._limited_since = now
        if self._refused_since is None or now - self._refused_at > MINUTE:
            self._refused_since = now
        self._refusals += 1
        self._refused_at = now
        self._paused_until = now + min(max(self.refused_for, SHORTEST_PAUSE), LONGEST_PAUSE)

    def _rates(self, kept: int = 0) -> list[tuple[int, int]]:
        """Each rate to keep to: so many messages in so many seconds."""
        rates = [(self._most - kept, self._span)]
        if (since := self._clock() - self._refused_at) < MINUTE:
            growth = 2 ** max(0, since - TRY_MORE_AFTER)
            rates.append((int(max(self._peak(), 1) * growth), SECOND))
        return rates

    def _peak(self) -> int:
        """The most that the server took within a second, shortly before its last refusal."""
        taken, at = self._taken, self._refused_at
        times = taken[bisect(taken, at - 2.5 * SECOND) : bisect(taken, at)]
        counts = (bisect(times, first + 0.9 * SECOND) - n for n, first in enumerate(times))
        return max(counts, default=0)

    def _taken_since(self, start: float) -> list[float]:
        return self._taken[bisect(self._taken, start) :]

    def _left_in(self, seconds: int) -> list[float]:
        start = self._clock() - seconds * MARGIN
        return self._taken_since(start) + [each.at for each in self._running if each.at > start]
