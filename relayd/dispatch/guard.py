"""Guards around a route's code. Whatever it raises or returns, the dispatcher gets an outcome."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from datetime import datetime
from itertools import islice

from relayd.channels.base import Outcome, Verdict
from relayd.journal.records import INTERRUPTED, UNVERIFIED

MAX_DETAIL = 1000
MAX_FACTS = 30
_VERDICTS = tuple(Verdict)
# The keys that stand beside an attempt's facts in the log and in JSON.
_TAKEN = {
    *("event", "level", "timestamp", "exc_info", "bulletin", "channel", "address", "route", "host"),
    *("started", "ended", "outcome", "detail", INTERRUPTED, UNVERIFIED),
}


class RouteFaultError(Exception):
    """A route's code broke its contract. The message is the kind of fault, and holds no secret."""


async def guarded(call: Callable[[], Awaitable[object]], seconds: float) -> object:
    """Raises only RouteFaultError, or the cancellation of the calling task."""
    try:
        async with asyncio.timeout(seconds):
            return await call()
    except (Exception, asyncio.CancelledError, SystemExit) as error:
        task = asyncio.current_task()
        if task and task.cancelling():
            raise asyncio.CancelledError from error
        raise RouteFaultError(type(error).__name__) from error


def checked(outcome: object) -> Outcome:
    """An outcome that can be stored and logged. Raises RouteFaultError if there is no verdict."""
    if not isinstance(outcome, Outcome) or outcome.verdict not in _VERDICTS:
        raise RouteFaultError("the route gave no verdict")
    facts = outcome.facts if isinstance(outcome.facts, Mapping) else {}
    return Outcome(
        Verdict(outcome.verdict),
        str(outcome.detail)[:MAX_DETAIL],
        outcome.at if isinstance(outcome.at, datetime) and outcome.at.tzinfo else None,
        {
            f"route_{key}" if key in _TAKEN else str(key): (
                value if isinstance(value, int) else str(value)[:MAX_DETAIL]
            )
            for key, value in islice(facts.items(), MAX_FACTS)
        },
        bool(outcome.verified),
        min(outcome.wait, 3600)
        if isinstance(outcome.wait, int | float) and outcome.wait > 0
        else 0,
        bool(outcome.repeated),
    )
