"""What a route knows of its server's limits, and keeps across restarts."""

import asyncio
import time
from contextlib import suppress
from typing import Any

import structlog

from relayd.channels.base import Job, Services, Verdict
from relayd.channels.email import replies
from relayd.channels.email.pace import MINUTE, SECOND, Pace, Rate, Turn
from relayd.channels.email.session import Refusal
from relayd.channels.email.settings import ServerSettings
from relayd.clock import now

BATCH = 100  # recipients; every server must take this many (RFC 5321, 4.5.3.1.8)
SPLIT_INTO = 4  # parts, for a batch that was refused as a whole
QUICK, SLOW = 1, 5  # seconds until a message is confirmed
# Seconds for which a limit is kept. Under one it is seldom met again, and so seldom confirmed.
KEPT, GUESS_KEPT = 400 * 86400, 7 * 86400  # where the server said so, and where it did not
RECALL_PATIENCE = 0.5  # seconds

log = structlog.get_logger()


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
        """One slow message may be its own fault."""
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
        """One bad address can spoil a whole message, so smaller ones follow until it is alone."""
        size = self.batch
        for outcome in job.earlier:
            spoilt = outcome.verdict is Verdict.TRY_LATER and not outcome.detail.startswith("4")
            if spoilt and (tried := outcome.facts.get("batch")):
                size = min(size, max(1, int(tried) // SPLIT_INTO))
        return size

    def too_fast(self, turn: Turn, refusal: Refusal) -> None:
        self.pace.refused(turn, replies.limits_by_the_second(refusal.reply))
        until = now().timestamp() + (KEPT if replies.says_too_fast(refusal) else GUESS_KEPT)
        self._rate_until = max(self._rate_until, until // 3600 * 3600)  # saved once an hour

    def at_most(self, recipients: int) -> None:
        self._most = max(1, min(recipients, self._most or recipients))

    def confirmed(self, seconds: float) -> None:
        self.quick = seconds < QUICK
        self._slow_verdicts = self._slow_verdicts + 1 if seconds >= SLOW else 0
        if self._slow_verdicts == 2:
            self._slow_until = now().timestamp() + GUESS_KEPT

    async def recall(self) -> None:
        """A journal that is slow or damaged does not hold up a send."""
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
