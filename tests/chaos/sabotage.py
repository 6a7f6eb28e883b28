"""Ways to break the product on purpose. Each has to make one rule of the judge fire."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from relayd.bulletin.model import Status
from relayd.channels.base import Verdict
from relayd.dispatch import transaction
from relayd.dispatch.send import attempts, order
from relayd.events import states
from relayd.journal.fence import Fence
from relayd.status.health import Health
from tests.chaos.judge import Rule


class Sabotage(NamedTuple):
    rule: Rule
    apply: Callable[[], None]


def _on_finish(before=lambda result: result, after=lambda delivery: delivery):
    finish = attempts.finish
    attempts.finish = lambda delivery, result, now: after(finish(delivery, before(result), now))


def _take_busy_for(verdict):
    def misread(result):
        if result.outcome.verdict is not Verdict.TRY_LATER:
            return result
        return replace(result, outcome=replace(result.outcome, verdict=verdict))

    _on_finish(before=misread)


def _hide_duplicates():
    _on_finish(after=lambda delivery: replace(delivery, possible_duplicate=False))


def _call_again():
    def one_more(result):
        policy = result.policy and replace(result.policy, attempts=result.policy.attempts + 1)
        return replace(result, policy=policy)

    _on_finish(before=one_more)


def _ignore_order():
    order.must_wait = transaction.supersedes = lambda *_: False


def _reassure():
    state = states._state
    states._state = lambda message, country, level, _, assumed: state(
        message, country, level, Status.ENDED, assumed
    )


def _keep_quiet():
    Health.problems = lambda self: []


def _remove_fence():
    make = Fence.__init__
    Fence.__init__ = lambda self, holds_lock=None: make(self)


SABOTAGE = {
    "claim-success": Sabotage(Rule.LOST, lambda: _take_busy_for(Verdict.ACCEPTED)),
    "give-up": Sabotage(Rule.LOST, lambda: _take_busy_for(Verdict.REFUSED)),
    "hide-duplicates": Sabotage(Rule.UNMARKED, _hide_duplicates),
    "ignore-order": Sabotage(Rule.ORDER, _ignore_order),
    "call-again": Sabotage(Rule.FOURTH, _call_again),
    "reassure": Sabotage(Rule.UNTRUE, _reassure),
    "keep-quiet": Sabotage(Rule.SILENT, _keep_quiet),
    "no-fence": Sabotage(Rule.ORDER, _remove_fence),
}
