"""Learns a mail server's limits on rate and recipients, and keeps them across restarts.

A refusal does not say what the rate limit is. So relayd pauses for a second and tries one message.
If that goes, the limit is by the second; if not, by the minute. Its size is what the server took.
"""

import asyncio
import math
import time
from bisect import bisect, insort
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import structlog

from relayd.channels.base import Job, Services, Verdict
from relayd.channels.email import refusals
from relayd.channels.email.session import Refusal
from relayd.channels.email.settings import ServerSettings
from relayd.clock import now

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

BATCH = 100  # recipients; every server must take this many (RFC 5321, 4.5.3.1.8)
SPLIT_INTO = 4  # parts, for a batch that was refused as a whole
QUICK, SLOW = 1, 5  # seconds until a message is confirmed
# Seconds for which a limit is kept. Under one it is seldom met again, and so seldom confirmed.
KEPT, GUESS_KEPT = 400 * 86400, 7 * 86400  # where the server said so, and where it did not
RECALL_PATIENCE = 0.5  # seconds

log = structlog.get_logger()


class Rate(NamedTuple):
    messages: int
    seconds: int  # SECOND or MINUTE


@dataclass(eq=False)
class Permit:
    """Permission to send one message."""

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
        self._running: set[Permit] = set()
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
            room = int(all(permit.refusals < self._refusals for permit in self._running))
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

    def take(self, alert: bool) -> Permit | None:
        if not self.room(alert):
            return None
        self._running.add(permit := Permit(self._clock(), self._refusals))
        rate = self.learnt
        if rate and rate.seconds == SECOND and permit.at >= self._raise_at and not self.room(alert):
            self.learnt = Rate(rate.messages + self._raise_by, SECOND)
            self._raise_at, self._raise_by = permit.at + SECOND, self._raise_by * 2
        return permit

    def start(self, permit: Permit) -> bool:
        """Note that a message has a connection. False if the server has refused one meanwhile."""
        permit.at = self._clock()
        return permit.refusals == self._refusals

    def end(self, permit: Permit, taken: bool) -> None:
        self._running.discard(permit)
        if taken:
            insort(self._taken, permit.at)
        if self._refused_since is not None and self.learnt and self.learnt.seconds == SECOND:
            self.learnt = Rate(max(self._peak(), LEAST_A_SECOND), SECOND)
        if not taken:
            return
        now = self._clock()
        del self._taken[: bisect(self._taken, now - 2 * MINUTE)]
        if self.learnt and self.learnt.seconds == MINUTE:
            count = len(self._left_since(now - MINUTE, running=False))
            self.learnt = Rate(max(self.learnt.messages, count), MINUTE)
        elif self._refused_since is not None and permit.refusals == self._refusals:
            self._learn_by_the_second()
        if permit.refusals == self._refusals:
            self._refused_since = None

    def refused(self, permit: Permit, by_the_second: bool = False) -> None:
        """Slow down, because the server says that this message came too soon."""
        if permit.refusals < self._refusals:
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
        return taken + [permit.at for permit in self._running if running and permit.at > start]


class Limits:
    def __init__(self, settings: ServerSettings, services: Services | None) -> None:
        self.pace = Pace(settings.messages_per_minute, time.monotonic)
        self.quick: bool | None = None  # whether the last message was confirmed at once
        self.held = 0  # messages that the server has been sitting on for SLOW seconds
        self._settings, self._services = settings, services
        self._key = f"email:limits:{settings.name}"
        self._most: int | None = None  # recipients in a message
        self._slow_verdicts = 0  # in a row
        self._slow_until = 0.0
        self._rate_until = 0.0
        self._recalling: asyncio.Task[None] | None = None
        self._saved = self._state()
        self._timer: asyncio.TimerHandle | None = None

    @property
    def stuck(self) -> bool:
        """Whether the server holds up several messages. A single one may be its own fault."""
        return self.held > 1

    @property
    def batch(self) -> int:
        """How many recipients go in one message."""
        size = self._settings.recipients_per_message
        if size == "auto":
            slow = self.stuck or (self._slow_until and now().timestamp() < self._slow_until)
            size = BATCH if slow or self.pace.by_the_minute else 1
        return min(size, self._most or size)

    def batch_for(self, job: Job) -> int:
        """Return a job's batch size. It shrinks after a failure, until a bad address is alone."""
        size = 1 if job.alone else self.batch
        for outcome in job.earlier:
            spoilt = outcome.verdict is Verdict.TRY_LATER and not outcome.detail.startswith("4")
            if spoilt and (tried := outcome.facts.get("batch")):
                size = min(size, max(1, int(tried) // SPLIT_INTO))
        return size

    def too_fast(self, permit: Permit, refusal: Refusal) -> None:
        self.pace.refused(permit, refusals.limits_by_the_second(refusal.reply))
        until = now().timestamp() + (KEPT if refusals.says_too_fast(refusal) else GUESS_KEPT)
        self._rate_until = max(self._rate_until, until // 3600 * 3600)  # saved once an hour

    def at_most(self, recipients: int) -> None:
        self._most = max(1, min(recipients, self._most or recipients))

    def confirmed(self, seconds: float) -> None:
        self.quick = seconds < QUICK
        self._slow_verdicts = self._slow_verdicts + 1 if seconds >= SLOW else 0
        if self._slow_verdicts == 2:
            self._slow_until = now().timestamp() + GUESS_KEPT

    async def recall(self) -> None:
        """Load the limits that were learnt. A slow or damaged journal does not hold up a send."""
        if self._recalling is None:
            self._recalling = asyncio.create_task(self._recall())
        if not self._recalling.done():
            await asyncio.wait([self._recalling], timeout=RECALL_PATIENCE)
        if self.pace.learnt and now().timestamp() > self._rate_until:
            self.pace.learnt = self._most = None

    def save(self) -> None:
        if (state := self._state()) == self._saved:
            return
        before, self._saved = self._saved, state
        if self._services is not None:
            self._services.remember(self._key, state)
        if any(state[key] != before[key] for key in ("rate", "recipients", "slow_until")):
            rate = self.pace.learnt and "{} in {} s".format(*self.pace.learnt)
            log.info("limit_learnt", route=self._settings.name, rate=rate, batch=self.batch)

    def wake(self) -> None:
        """Have the dispatcher look at the route again, as soon as the pace allows a message."""
        self.close()
        if self._services is not None:
            self._timer = asyncio.get_running_loop().call_later(
                self.pace.wait() + 0.001, self._services.wake
            )

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()

    def _state(self) -> dict[str, Any]:
        return {
            "rate": self.pace.learnt,
            "rate_until": self._rate_until,
            "recipients": self._most,
            "slow_until": self._slow_until,
            "quick": self.quick,
        }

    async def _recall(self) -> None:
        with suppress(Exception):  # all of it can be learnt again
            if self._services is not None and (state := await self._services.recall(self._key)):
                messages, seconds = state["rate"] or (0, 0)
                if messages > 0 and seconds in (SECOND, MINUTE):
                    self.pace.learnt = Rate(int(messages), seconds)
                self._rate_until = float(state["rate_until"])
                if state["recipients"]:
                    self.at_most(int(state["recipients"]))
                self._slow_until, self.quick = float(state["slow_until"]), state["quick"]
                self._saved = self._state()
