"""Two hosts go on from the same delivery without seeing each other."""

from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from relayd.channels.base import Outcome, RetryPolicy, Verdict
from relayd.dispatch.active import move
from relayd.dispatch.send import attempts
from relayd.journal.records import BY_HAND, Ack, Delivery, State
from relayd.journal.replica.merge import merge
from tests.harness import EPOCH

QUEUED = Delivery("b.1", "b", 1, "fax", "+12025550111", EPOCH, EPOCH)
histories = st.lists(st.sampled_from([*Verdict, "running", "cancel"]), max_size=4)


def go_on(delivery, node, history):
    for step in history:
        if delivery.state is not State.QUEUED:
            break
        if step == "cancel":
            return move(delivery, State.CANCELLED)
        delivery = attempts.start(delivery, "line", node, f"{node}1", EPOCH)
        if step != "running":
            delivery = end(delivery, delivery.running, step)
    return delivery


def end(delivery, attempt, verdict):
    result = attempts.Result("b.1", attempt.id, Outcome(verdict, ""), EPOCH, RetryPolicy(3, 1, 1))
    return attempts.finish(delivery, result, EPOCH)


@given(histories, histories)
def test_a_merge_keeps_every_attempt_and_every_success_and_leaves_nothing_stuck(here, there):
    ours, theirs = go_on(QUEUED, "north", here), go_on(QUEUED, "south", there)
    merged = merge(ours, theirs, "north")

    assert {a.id for a in merged.attempts} == {a.id for a in ours.attempts + theirs.attempts}
    states = {ours.state, theirs.state}
    assert (merged.state is State.DELIVERED) == (State.DELIVERED in states) == bool(merged.ts1)
    assert State.CANCELLED not in states or merged.state is not State.QUEUED
    copies = sum(a.outcome in (None, "accepted", "unknown") for a in merged.attempts)
    assert copies < 2 or merged.possible_duplicate
    for attempt in merged.attempts:
        merged = merged if attempt.outcome else end(merged, attempt, Verdict.TRY_LATER)
    assert merged.state is not State.SENDING
    assert merged.running is None


def test_a_success_reported_after_another_host_took_over_is_recorded_and_marked():
    calling = attempts.start(QUEUED, "line", "north", "north1", EPOCH)
    taken_over = go_on(end(calling, calling.running, Verdict.UNKNOWN), "south", [Verdict.REFUSED])
    assert taken_over.state is State.FAILED
    late = end(taken_over, calling.running, Verdict.ACCEPTED)
    assert (late.state, late.possible_duplicate) == (State.DELIVERED, True)


def test_an_attempt_that_its_own_host_withdrew_does_not_come_back():
    calling = attempts.start(QUEUED, "line", "north", "north1", EPOCH)
    withdrawn = end(calling, calling.running, Verdict.NO_ROOM)
    for merged in (merge(withdrawn, calling, "north"), merge(calling, withdrawn, "south")):
        assert (merged.state, merged.attempts) == (State.QUEUED, ())


def acknowledged(*acks):
    return QUEUED.with_acks(
        [
            Ack(id, EPOCH + timedelta(seconds=at), how=BY_HAND, undone=undone)
            for id, at, undone in acks
        ]
    )


@pytest.mark.parametrize(
    ("ours", "theirs", "standing"),
    [
        ([("frozen", 1, False)], [("again", 2, True)], []),
        ([("later", 3, False)], [("mistake", 2, True)], ["later"]),
        ([("mistake", 2, True), ("backdated", 1, False)], [("mistake", 2, True)], ["backdated"]),
        ([("mistake", 2, False)], [("mistake", 2, True), ("backdated", 1, False)], ["backdated"]),
    ],
)
def test_an_undo_also_takes_back_an_earlier_acknowledgement_that_it_could_not_see(
    ours, theirs, standing
):
    sides = acknowledged(*ours), acknowledged(*theirs)
    for merged in (merge(*sides, None), merge(*reversed(sides), None)):
        assert [each.id for each in merged.standing_acks] == standing
        assert bool(merged.ts2) == bool(standing)
