"""Ways to break the product on purpose. Each has to make one rule of the judge fire."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from relayd.bulletin.model import Status
from relayd.channels.base import Route, Verdict
from relayd.channels.voice.ari import Ari
from relayd.channels.voice.call import NO_KEY
from relayd.channels.voice.exchange import Exchange
from relayd.dispatch import transaction
from relayd.dispatch.ringing import Calls
from relayd.dispatch.send import attempts, order
from relayd.dispatch.submission import Submission
from relayd.events import states
from relayd.journal.fence import Fence
from relayd.status.health import Health
from tests.chaos.rules import Rule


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


def _take_answer_for_key():
    def misread(result):
        if result.outcome.detail != NO_KEY:
            return result
        return replace(result, outcome=replace(result.outcome, verdict=Verdict.ACCEPTED))

    _on_finish(before=misread)


def _ignore_raised_level():
    is_owed = Calls.is_owed_alert
    Calls.is_owed_alert = lambda self, name, *more: not self.to(name) and is_owed(self, name, *more)


def _ignore_acknowledgements():
    Calls._has_acknowledged = lambda *_: False


def _speak_as_planned():
    transaction.QueueTransaction.as_sent = lambda self, delivery: (
        self.active.messages[delivery.bulletin].entry,
        delivery,
    )


def _keep_end_quiet():
    Calls.is_owed_end = lambda *_: False


def _set_no_time_limit():
    request = Ari.request
    Ari.request = lambda self, method, path, body=None, **query: request(
        self, method, path, body and {"variables": {}}, **query
    )


def _leave_calls_open():
    Exchange.resume = Route.resume


def _ring_for_drills():
    Submission.asks_for_calls = True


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
VOICE_SABOTAGE = {
    "answer-for-key": Sabotage(Rule.NO_KEY, _take_answer_for_key),
    "ignore-raise": Sabotage(Rule.UNRUNG, _ignore_raised_level),
    "ring-on": Sabotage(Rule.NEEDLESS, _ignore_acknowledgements),
    "old-level": Sabotage(Rule.OUTDATED, _speak_as_planned),
    "quiet-end": Sabotage(Rule.UNTOLD, _keep_end_quiet),
    "no-time-limit": Sabotage(Rule.LINGERS, _set_no_time_limit),
    "no-hang-up": Sabotage(Rule.LINGERS, _leave_calls_open),
    "ring-drills": Sabotage(Rule.DRILL, _ring_for_drills),
}
