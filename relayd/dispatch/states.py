"""The state machine of a delivery. A move that is not listed raises."""

from typing import Any

from relayd.journal.records import Delivery, State, changed

# DELIVERED can follow any state, because a host that was given up for dead may report a success.
MOVES = {
    State.QUEUED: {
        State.SENDING,
        State.DELIVERED,
        State.FAILED,  # given up with no route
        State.SUPERSEDED,
        State.EXPIRED,
        State.CANCELLED,
    },
    State.SENDING: {State.QUEUED, State.DELIVERED, State.FAILED, State.CANCELLED},
    State.DELIVERED: {State.FAILED, State.QUEUED},  # a bounce; a link that broke just after
    State.FAILED: {State.QUEUED, State.DELIVERED},
    State.EXPIRED: {State.QUEUED, State.DELIVERED},
    State.SUPERSEDED: {State.QUEUED, State.DELIVERED},
    State.CANCELLED: {State.DELIVERED},
}


def move(delivery: Delivery, state: State, **changes: Any) -> Delivery:
    if state is not delivery.state and state not in MOVES[delivery.state]:
        raise ValueError(f"delivery {delivery.id} cannot go from {delivery.state} to {state}")
    return changed(delivery, state=state, version=delivery.version + 1, **changes)


def update(delivery: Delivery, **changes: Any) -> Delivery:
    return move(delivery, delivery.state, **changes)
