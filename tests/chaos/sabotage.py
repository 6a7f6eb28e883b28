"""Ways to break the product on purpose. Each has to make one rule of the judge fire."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from relayd.bulletin.model import Status
from relayd.channels.base import Route, Verdict
from relayd.channels.voice.ari import Ari
from relayd.channels.voice.call import NO_KEY
from relayd.channels.voice.exchange import Exchange
from relayd.channels.webhook.channel import WebhookChannel
from relayd.dispatch import in_effect, transaction
from relayd.dispatch.accept import events as joining
from relayd.dispatch.ringing import Calls
from relayd.dispatch.send import attempts, order
from relayd.dispatch.submission import Submission
from relayd.events import event, states
from relayd.journal.fence import Fence
from relayd.receipts import acks, party
from relayd.status.health import Health
from tests.chaos.rules import Rule


class Sabotage(NamedTuple):
    rule: Rule
    apply: Callable[[], None]
    needs_voice: bool = False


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


def _leave_out_late_note():
    transaction.as_of_now = lambda tx, entry, now: entry


def _note_the_old_states():
    note = in_effect._note
    in_effect._note = lambda entry, event, newest, _: note(
        entry, event, newest, event.up_to(1).alerts(event.messages[0], None)
    )


def _filter_out_guesses():
    wants = WebhookChannel.wants
    WebhookChannel.wants = lambda self, address, message: (
        wants(self, address, message) and not (message.bulletin.unsure or message.alerts.assumed)
    )


def _ring_no_assumed_coast():
    is_owed = Calls.is_owed_alert
    Calls.is_owed_alert = lambda self, name, *more: (
        not any(it.assumed and it.country == name.upper() for it in self._event.places.values())
        and is_owed(self, name, *more)
    )


def _take_guess_for_fact():
    state = states._state
    states._state = lambda *arguments, assumed=False: state(*arguments[:4], False)


def _take_doubt_for_end():
    apply = event.apply

    def ending(before, message):
        if not message.facts.unsure:
            return apply(before, message)
        return {place: replace(it, status=Status.CANCELLED) for place, it in before.items()}

    event.apply = ending


def _ignore_revision():
    joining.check_revision = transaction.check_revision = lambda *_: None


def _join_newest_event():
    in_event = joining.in_event
    joining.in_event = lambda tx, entry, _: in_event(tx, entry, "last")


def _acknowledge_newest_message():
    named = party.named_message
    party.named_message = lambda tx, _: named(tx, "last")
    acks.undo = lambda *_: {}  # or the mistake would be taken back where it has landed


def _only_say_undone():
    change = acks._change
    acks._change = lambda txn, copies, rewrite: change(
        txn, copies, lambda found, to: [replace(it, undone=False) for it in rewrite(found, to)]
    )


def _ring_no_more_after_undo():
    transaction.QueueTransaction._resume_calls = lambda *_, **__: 0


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
GUESS_SABOTAGE = {
    "filter-guess": Sabotage(Rule.GUESS_REMOVES, _filter_out_guesses),
    "no-call-for-guess": Sabotage(Rule.GUESS_REMOVES, _ring_no_assumed_coast, needs_voice=True),
    "guess-as-fact": Sabotage(Rule.GUESS_TOLD, _take_guess_for_fact),
    "doubt-as-end": Sabotage(Rule.GUESS_REASSURES, _take_doubt_for_end),
}
ACTION_SABOTAGE = {
    "no-late-note": Sabotage(Rule.LATE, _leave_out_late_note),
    "old-late-note": Sabotage(Rule.LATE, _note_the_old_states),
    "ignore-revision": Sabotage(Rule.STALE, _ignore_revision),
    "newest-event": Sabotage(Rule.ELSEWHERE, _join_newest_event),
    "ack-newest": Sabotage(Rule.ELSEWHERE, _acknowledge_newest_message),
    "keep-ack": Sabotage(Rule.NOT_UNDONE, _only_say_undone),
    "no-call-after-undo": Sabotage(Rule.NOT_UNDONE, _ring_no_more_after_undo, needs_voice=True),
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
EVERY_SABOTAGE = SABOTAGE | GUESS_SABOTAGE | ACTION_SABOTAGE | VOICE_SABOTAGE
