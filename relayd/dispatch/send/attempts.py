"""The retry rules: how an attempt's start and end change a delivery. Pure."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta

from relayd.channels.base import Outcome, RetryPolicy, Verdict
from relayd.dispatch.active import move, update
from relayd.journal.records import INTERRUPTED, UNVERIFIED, Attempt, Delivery, State, changed

# After this many deaths of the daemon during its attempts, a delivery may be their cause. Such
# deliveries go one at a time, so that the others are not blamed for what one of them does.
SUSPECT_AFTER = 3
SET_ASIDE_AFTER = 8
SET_ASIDE = f"set aside: relayd died {SET_ASIDE_AFTER} times in a row while sending it; see its log"
MAY_HAVE_ARRIVED = (Verdict.ACCEPTED, Verdict.UNKNOWN)


@dataclass(frozen=True)
class Result:
    """An attempt that has ended."""

    delivery: str
    attempt: str
    outcome: Outcome
    ended: datetime
    policy: RetryPolicy | None  # None if relayd itself cut it short: that uses up no attempt
    told: Delivery | None = None  # with the levels that it carried, which may be newer


def start(delivery: Delivery, route: str, host: str, run: str, now: datetime) -> Delivery:
    attempt = Attempt(f"{delivery.id}.{delivery.version}-{run}", route, host, run, now)
    return move(delivery, State.SENDING, attempts=(*delivery.attempts, attempt))


def adopt(delivery: Delivery, run: str) -> Delivery:
    """Take over the running attempt of a daemon that has died."""
    running = delivery.running
    assert running is not None
    deaths = int(running.facts.get(INTERRUPTED, 0)) + 1
    adopted = changed(running, run=run, facts={INTERRUPTED: deaths})
    attempts = (adopted if each is running else each for each in delivery.attempts)
    return update(delivery, attempts=tuple(attempts))


def finish(delivery: Delivery, result: Result, now: datetime) -> Delivery:
    outcome = result.outcome
    attempt = next((each for each in delivery.attempts if each.id == result.attempt), None)
    late = attempt is None or attempt.outcome is not None  # another host has closed it
    if attempt is None or (late and outcome.verdict is not Verdict.ACCEPTED):
        return delivery

    others = tuple(each for each in delivery.attempts if each is not attempt)
    detail, facts = outcome.detail, outcome.facts
    if result.policy is None and outcome.verdict is Verdict.UNKNOWN:
        facts = {**facts, INTERRUPTED: attempt.facts.get(INTERRUPTED, 1)}
    if outcome.verdict is Verdict.ACCEPTED and not outcome.verified:
        facts = {**facts, UNVERIFIED: 1}
    ended = changed(
        attempt, ended=result.ended, outcome=outcome.verdict, detail=detail, facts=facts
    )
    attempts = tuple(ended if each is attempt else each for each in delivery.attempts)
    if outcome.verdict is Verdict.NO_ROOM:
        attempts = others  # nothing was tried
    doubtful = outcome.verdict is Verdict.UNKNOWN or (
        outcome.verdict is Verdict.ACCEPTED
        and any(each.outcome in (None, Verdict.UNKNOWN) or late for each in others)
    )
    placed = outcome.verdict not in (Verdict.ROUTE_DOWN, Verdict.NO_ROOM)
    delivery = changed(
        delivery,
        attempts=attempts,
        tries=delivery.tries + (placed and not late and result.policy is not None),
        possible_duplicate=delivery.possible_duplicate or doubtful or outcome.repeated,
    )

    if outcome.verdict is Verdict.ACCEPTED:
        ts1 = min(filter(None, (delivery.ts1, outcome.at or result.ended)))
        return move(delivery, State.DELIVERED, ts1=ts1, detail=_wrong_station(delivery, outcome))
    if delivery.state is not State.SENDING or delivery.running:
        return update(delivery)  # another host's attempt has settled it, or will
    if delivery.stopping:
        return move(delivery, State.CANCELLED, detail=detail)
    if delivery.crashes >= SET_ASIDE_AFTER:
        return move(delivery, State.FAILED, detail=SET_ASIDE)
    exhausted = placed and result.policy is not None and delivery.tries >= result.policy.attempts
    if outcome.verdict is Verdict.REFUSED or exhausted:
        return move(delivery, State.FAILED, detail=detail)
    pause = timedelta(seconds=_pause(delivery, attempt.route, result))
    return move(delivery, State.QUEUED, detail=detail, due=now + pause)


def _pause(delivery: Delivery, route: str, result: Result) -> float:
    if result.outcome.verdict is Verdict.NO_ROOM:
        return 0.02
    if result.outcome.verdict is Verdict.ROUTE_DOWN:
        # Another route may take it at once. But if it keeps upsetting one route, it steps aside,
        # or it would be first in the queue each time that the route comes back.
        faults = sum(
            a.outcome == Verdict.ROUTE_DOWN and a.route == route for a in delivery.attempts
        )
        return 0 if faults < 2 else min(2.0 ** min(faults, 5), 30)
    if result.policy is None:
        return 0
    delay = min(result.policy.delay * 2.0 ** (delivery.tries - 1), result.policy.max_delay)
    return max(delay, result.outcome.wait)


def _wrong_station(delivery: Delivery, outcome: Outcome) -> str:
    """A warning if the machine that answered is not the one in the roster."""
    if not delivery.station_id:
        return ""
    heard = str(outcome.facts.get("remote_id", ""))
    # Machines give their number with or without the country code and the trunk zero.
    expected, got = (re.sub(r"\W", "", id).casefold() for id in (delivery.station_id, heard))
    if expected == got or (expected.isdigit() and expected[-8:] == got[-8:]):
        return ""
    return f"the far end calls itself {heard!r}, but the roster has {delivery.station_id!r}"
