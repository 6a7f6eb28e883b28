"""On a virtual clock, the pace keeps to each kind of limit, and wastes little of it."""

import random

import pytest

from relayd.channels.email.pace import Pace

TRIP = 0.02


class Server:
    def __init__(self, kind, most, span):
        self.kind, self.most, self.span = kind, most, span
        self.taken, self.refusals, self.now = [], 0, 1000.4
        self.seemed_scarce = False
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
                    self.seemed_scarce |= pace.is_scarce
                pace.end(permit, taken)
        return self.now - began


def pace_for(server, stated=None):
    return Pace(stated, lambda: server.now)


@pytest.mark.parametrize("kind", ["sliding", "fixed", "bucket"])
def test_a_limit_by_the_second_is_used_to_the_full(kind):
    pace = pace_for(server := Server(kind, 14, 1))
    assert server.seconds_for(620, pace) < 47
    assert not server.seemed_scarce
    # 66 are in the first burst. A bucket that has filled makes the limit seem higher than it is.
    assert server.refusals < (250 if kind == "bucket" else 100)


@pytest.mark.parametrize("seed", range(5))
def test_an_uneven_delay_costs_little_of_a_limit_by_the_second(seed):
    pace, dice = pace_for(server := Server("sliding", 14, 1)), random.Random(seed)
    assert server.seconds_for(620, pace, lambda: dice.choice([0, 0, 0, 0.3])) < 55
    assert not server.seemed_scarce


@pytest.mark.parametrize("kind", ["sliding", "fixed", "bucket"])
@pytest.mark.parametrize("most", [5, 30, 60])
def test_a_limit_by_the_minute_shows_with_few_refusals(kind, most):
    pace = pace_for(server := Server(kind, most, 60))
    assert server.seconds_for(2 * most, pace) < 80
    assert server.seemed_scarce
    assert server.refusals < (170 if kind == "bucket" else most + 15)


@pytest.mark.parametrize(("stated", "limit"), [(30, (30, 60)), (840, (14, 1))])
def test_a_stated_limit_is_never_passed(stated, limit):
    server = Server("sliding", *limit)
    assert server.seconds_for(3 * limit[0], pace_for(server, stated)) < 2.1 * limit[1]
    assert server.refusals == 0


def test_a_limit_that_is_lifted_costs_an_alert_seconds():
    pace = pace_for(server := Server("sliding", 5, 60))
    server.seconds_for(6, pace)
    server.most, server.span = 1000, 1
    assert server.seconds_for(200, pace) < 10


def test_a_third_of_a_minute_is_kept_for_alerts():
    pace = Pace(30, lambda: 0)
    assert sum(bool(pace.take(alert=False)) for _ in range(99)) == 20
    assert pace.room(alert=True) == 10
