"""Join two versions of a delivery that hosts changed while they could not see each other. Pure."""

from dataclasses import replace

from relayd.journal.records import OPEN, Attempt, Delivery, State


def merge(ours: Delivery, theirs: Delivery, node: str) -> Delivery:
    """No attempt is dropped, a success stands, and so does a cancellation."""
    if ours == theirs:
        return ours
    attempts = _attempts(ours, theirs, node)
    running = any(attempt.outcome is None for attempt in attempts)

    def weight(side: Delivery, other: Delivery) -> tuple[bool, int]:
        # A side that knows of the same successes and has moved on knows better: a bounce, say.
        return side.state is State.DELIVERED and bool(
            _accepted(side) - _accepted(other)
        ), side.version

    base = ours if weight(ours, theirs) > weight(theirs, ours) else theirs
    stopping = any(side.stopping or side.state is State.CANCELLED for side in (ours, theirs))
    state = base.state
    if state is not State.DELIVERED and running:
        state = State.SENDING
    elif state in OPEN:
        state = State.CANCELLED if stopping else State.QUEUED
    copies = sum(attempt.outcome in (None, "accepted", "unknown") for attempt in attempts)
    return replace(
        base,
        state=state,
        attempts=attempts,
        stopping=stopping,
        possible_duplicate=ours.possible_duplicate or theirs.possible_duplicate or copies > 1,
        ts1=base.ts1 and min(filter(None, (ours.ts1, theirs.ts1))),
        ts2=min(filter(None, (ours.ts2, theirs.ts2)), default=None),
        version=max(ours.version, theirs.version) + 1,
    )


def _accepted(delivery: Delivery) -> set[str]:
    return {attempt.id for attempt in delivery.attempts if attempt.outcome == "accepted"}


def _attempts(ours: Delivery, theirs: Delivery, node: str) -> tuple[Attempt, ...]:
    """Of each attempt, the account of the side that made it. Only that side knows that it runs."""
    accounts = [(a, a.run.startswith(node)) for a in ours.attempts]
    accounts += [(a, not a.run.startswith(node)) for a in theirs.attempts]
    accounts.sort(key=lambda each: (each[0].outcome == "accepted", each[1], bool(each[0].outcome)))
    best = {
        attempt.id: attempt for attempt, first_hand in accounts if first_hand or attempt.outcome
    }
    return tuple(sorted(best.values(), key=lambda attempt: (attempt.started, attempt.id)))
