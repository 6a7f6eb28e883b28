"""On a virtual clock, the pace finds each kind of limit, and wastes little of it."""

import random

import pytest

from relayd.channels.email.limits import Pace, Rate

TRIP = 0.02


class Server:
    def __init__(self, kind, most, span):
        self.kind, self.most, self.span = kind, most, span
        self.taken, self.refusals, self.now = [], 0, 1000.4
        self.tokens, self.filled = most, self.now

    def takes(self):
        now, span = self.now, self.span
        self.tokens = min(self.most, self.tokens + (now - self.filled) * self.most / span)
        self.filled = now
        start = now - span if self.kind == "sliding" else now // span * span
        used = sum(at >= start for at in self.taken[-self.most :])
        if self.tokens < 1 if self.kind == "bucket" else used >= self.most:
            self.refusals += 1
            return False
        self.tokens -= 1
        self.taken.append(now)
        return True

    def seconds_for(self, count, pace, lag=lambda: 0):
        began, count = self.now, count + len(self.taken)
        while left := count - len(self.taken):
            permits = [pace.take(True) for _ in range(min(left, 80, pace.room(True)))]
            self.now += lag() if permits else 0
            answers = [self.takes() for _ in permits]
            self.now += TRIP
            for permit, taken in zip(permits, answers, strict=True):
                if not taken:
                    pace.refused(permit)
                pace.end(permit, taken)
        return self.now - began


def pace_for(server, stated=None):
    return Pace(stated, lambda: server.now)


@pytest.mark.parametrize("kind", ["sliding", "fixed", "bucket"])
def test_a_limit_by_the_second_is_learnt_and_used(kind):
    pace = pace_for(server := Server(kind, 14, 1))
    assert server.seconds_for(620, pace) < 47
    assert not pace.by_the_minute
    assert server.refusals < 100  # 66 of them in the first burst


@pytest.mark.parametrize("seed", range(5))
def test_an_uneven_delay_costs_little_of_a_limit_by_the_second(seed):
    pace, dice = pace_for(server := Server("sliding", 14, 1)), random.Random(seed)
    assert server.seconds_for(620, pace, lambda: dice.choice([0, 0, 0, 0.3])) < 55
    assert not pace.by_the_minute


@pytest.mark.parametrize("kind", ["sliding", "fixed", "bucket"])
@pytest.mark.parametrize("most", [5, 30, 60])
def test_a_limit_by_the_minute_is_learnt_with_few_refusals(kind, most):
    pace = pace_for(server := Server(kind, most, 60))
    assert server.seconds_for(2 * most, pace) < 80
    assert pace.by_the_minute
    # A bucket that gives one back each second looks like a limit by the second for a few bursts.
    assert server.refusals < (5 * most if (kind, most) == ("bucket", 60) else most + 12)


@pytest.mark.parametrize(("stated", "limit"), [(30, (30, 60)), (840, (14, 1))])
def test_a_stated_limit_is_never_passed(stated, limit):
    server = Server("sliding", *limit)
    assert server.seconds_for(3 * limit[0], pace_for(server, stated)) < 2.1 * limit[1]
    assert server.refusals == 0


@pytest.mark.parametrize("learnt", [Rate(3, 1), Rate(5, 60)])
def test_a_learnt_limit_that_is_too_low_costs_an_alert_seconds(learnt):
    pace = pace_for(server := Server("sliding", 1000, 1))
    pace.learnt = learnt
    assert server.seconds_for(200, pace) < 10


def test_a_third_of_a_minute_is_kept_for_alerts():
    pace = Pace(30, lambda: 0)
    assert sum(bool(pace.take(alert=False)) for _ in range(99)) == 20
    assert pace.room(alert=True) == 10
