"""How fast a server takes messages: the rate that the config states, and one learnt from refusals.

A refusal does not say what the limit is. So relayd pauses for a second and tries one message. If
that goes, the limit is by the second; if not, by the minute. Its size is what the server took.
"""

import math
from bisect import bisect, insort
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

SECOND, MINUTE = 1, 60
MARGIN = 1.005  # our window is a little longer than the server's
PLENTY = 1_000_000
FAST = 600  # messages a minute; a stated rate this high is kept by the second
LEAST_A_SECOND, LEAST_A_MINUTE = 3, 5  # for a learnt rate
# Seconds, while the server refuses what its rate should allow.
SHORTEST_PAUSE, LONGEST_PAUSE = 0.1, 5
LONGEST_SLIP = 0.5  # seconds by which an uneven delay may put the server's window behind ours
# A learnt rate is a guess, so more is tried this many seconds after the last refusal.
TRY_MORE_AFTER = {SECOND: 5, MINUTE: 15}


class Rate(NamedTuple):
    messages: int
    seconds: int  # SECOND or MINUTE


@dataclass(eq=False)
class Turn:
    """Leave to send one message."""

    at: float
    refusals: int  # how many the pace had heard when it was given


class Pace:
    def __init__(self, per_minute: int | None, clock: Callable[[], float]) -> None:
        self.stated: Rate | None = None
        if per_minute:
            fast = per_minute >= FAST
            self.stated = Rate(per_minute // MINUTE, SECOND) if fast else Rate(per_minute, MINUTE)
        self.learnt: Rate | None = None
        self._clock = clock
        self._taken: list[float] = []  # when the latest messages that count left, in order
        self._running: set[Turn] = set()
        self._refusals = 0
        self._refused_at = -math.inf
        self._refused_since: float | None = None  # with nothing taken in between
        self._slipped = False
        self._paused_until = -math.inf
        self._scarce_at = -math.inf  # when a second last allowed hardly any
        self._raise_at, self._raise_by = 0.0, 1

    @property
    def by_the_minute(self) -> bool:
        return any(rate.seconds == MINUTE for rate in self._rates())

    @property
    def refused_for(self) -> float:
        """Seconds since the server began to refuse; 0 once it has taken a message."""
        return 0 if self._refused_since is None else self._clock() - self._refused_since

    @property
    def has_taken(self) -> bool:
        """Whether the server took a message in the last minute."""
        return bool(self._left_since(self._clock() - MINUTE, running=False))

    def room(self, alert: bool) -> int:
        """How many messages may leave now. A third of a minute's are kept for real alerts."""
        now = self._clock()
        if now < self._paused_until:
            return 0
        room = PLENTY
        if self._refused_since is not None and not self._slipped:
            room = int(all(turn.refusals < self._refusals for turn in self._running))
        for rate in self._rates():
            kept = rate.messages // 3 if rate.seconds == MINUTE and not alert else 0
            left = rate.messages - kept - len(self._left_since(now - rate.seconds * MARGIN))
            if rate is self.learnt and rate.seconds == MINUTE and alert and not self._running:
                left = max(left, now >= self._refused_at + TRY_MORE_AFTER[MINUTE])
            room = min(room, left)
        return max(room, 0)

    def wait(self) -> float:
        """Seconds until the pause is over and the rates allow a message."""
        now = self._clock()
        opens = max(now, self._paused_until)
        for rate in self._rates():
            left = sorted(self._left_since(now - rate.seconds * MARGIN))
            if len(left) >= rate.messages:
                opens = max(opens, left[-rate.messages] + rate.seconds * MARGIN)
        return opens - now

    def take(self, alert: bool) -> Turn | None:
        if not self.room(alert):
            return None
        self._running.add(turn := Turn(self._clock(), self._refusals))
        rate = self.learnt
        if rate and rate.seconds == SECOND and turn.at >= self._raise_at and not self.room(alert):
            self.learnt = Rate(rate.messages + self._raise_by, SECOND)
            self._raise_at, self._raise_by = turn.at + SECOND, self._raise_by * 2
        return turn

    def start(self, turn: Turn) -> bool:
        """The message has a connection. False if the server has refused another meanwhile."""
        turn.at = self._clock()
        return turn.refusals == self._refusals

    def end(self, turn: Turn, taken: bool) -> None:
        self._running.discard(turn)
        if taken:
            insort(self._taken, turn.at)
        if self._refused_since is not None and self.learnt and self.learnt.seconds == SECOND:
            self.learnt = Rate(max(self._peak(), LEAST_A_SECOND), SECOND)
        if not taken:
            return
        now = self._clock()
        del self._taken[: bisect(self._taken, now - 2 * MINUTE)]
        if self.learnt and self.learnt.seconds == MINUTE:
            count = len(self._left_since(now - MINUTE, running=False))
            self.learnt = Rate(max(self.learnt.messages, count), MINUTE)
        elif self._refused_since is not None and turn.refusals == self._refusals:
            self._learn_by_the_second()
        if turn.refusals == self._refusals:
            self._refused_since = None

    def refused(self, turn: Turn, by_the_second: bool = False) -> None:
        """The server says that this message came too soon, and perhaps what kind its limit is."""
        if turn.refusals < self._refusals:
            return  # it had left before we heard
        now = self._clock()
        if now - self._refused_at > MINUTE:
            self._refused_since = None  # that was another burst
        # A rate kept by the second is passed now and then, by a message that was quicker than most.
        fast = any(rate.seconds == SECOND for rate in self._rates())
        self._slipped = fast and self._refused_since is None
        if by_the_second:
            self._scarce_at = -math.inf
            if not self.learnt or self.learnt.seconds == MINUTE:
                self.learnt = Rate(LEAST_A_SECOND, SECOND)
        elif self.refused_for >= SECOND:
            self._learn_by_the_minute()
        if self._refused_since is None:
            self._refused_since = now
        self._refusals += 1
        self._refused_at = now
        brief = fast and self.refused_for < LONGEST_SLIP
        self._paused_until = now + (
            SHORTEST_PAUSE if brief else min(SECOND + self.refused_for, LONGEST_PAUSE)
        )
        self._raise_at, self._raise_by = now + TRY_MORE_AFTER[SECOND], 1

    def _learn_by_the_second(self) -> None:
        at, count = self._refused_at, self._peak()
        if count >= LEAST_A_SECOND:
            self.learnt = Rate(count, SECOND)
        elif at - self._scarce_at < TRY_MORE_AFTER[MINUTE]:
            self._learn_by_the_minute()  # a minute's allowance, given back little by little
        else:
            self._scarce_at = at

    def _peak(self) -> int:
        """The most that the server took within a second, shortly before its last refusal."""
        taken, at = self._taken, self._refused_at
        times = taken[bisect(taken, at - 2.5 * SECOND) : bisect(taken, at)]
        counts = (bisect(times, first + 0.9 * SECOND) - n for n, first in enumerate(times))
        return max(counts, default=0)

    def _learn_by_the_minute(self) -> None:
        count = len(self._left_since(self._clock() - MINUTE, running=False))
        # With few of our own, others have used the account, and that shows nothing of the limit.
        if count >= LEAST_A_MINUTE or not (self.learnt and self.learnt.seconds == MINUTE):
            self.learnt = Rate(max(count, LEAST_A_MINUTE), MINUTE)

    def _rates(self) -> list[Rate]:
        return [rate for rate in (self.stated, self.learnt) if rate]

    def _left_since(self, start: float, running: bool = True) -> list[float]:
        taken = self._taken[bisect(self._taken, start) :]
        return taken + [turn.at for turn in self._running if running and turn.at > start]
