"""One turn of the dispatcher: record what has ended, tidy up, and claim what goes next.

The claims are committed before anything is sent, so a crash leaves evidence of every attempt.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime

from relayd.bulletin.model import Mode
from relayd.channels.base import Outcome, Verdict
from relayd.dispatch.active import move
from relayd.dispatch.hosts import Peers
from relayd.dispatch.ringing import gist, rings
from relayd.dispatch.send import attempts
from relayd.dispatch.send.attempts import Result
from relayd.dispatch.send.order import Offer, calls_to_drop, choose
from relayd.dispatch.suspension import stop_waiting
from relayd.dispatch.transaction import QueueTransaction
from relayd.journal.records import INTERRUPTED, Delivery, Entry, State

_HUNG_UP = "hung up: "  # before the reason why a call was not needed as it was
_GAVE_WAY = Outcome(Verdict.UNKNOWN, "hung up, because a real alert needed the line")


@dataclass(frozen=True)
class TurnInput:
    """What this engine brings to a turn."""

    host: str
    run: str
    results: Sequence[Result]
    doubts: Sequence[tuple[Sequence[str], str]]  # deliveries that a link may have lost, and why
    offers: Sequence[Offer]
    routes: Collection[tuple[str, str]]  # channel and name of all its routes, up or down
    droppable: Collection[str]  # the attempts that it can hang up
    now: Callable[[], datetime]  # this host's clock, which times its attempts
    check_expiry: bool
    head_start: bool = False  # it offers only the channels that go first, and does no more


@dataclass
class Claims:
    pause: float  # seconds until more is due
    starts: list[tuple[Entry, Delivery]] = field(default_factory=list)
    resumes: list[tuple[Entry, Delivery]] = field(default_factory=list)
    batches: dict[str, int] = field(default_factory=dict)  # as in `Choice`
    drops: dict[str, Outcome] = field(default_factory=dict)  # attempts, and how each has then ended


def record_ends(txn: QueueTransaction, turn: TurnInput) -> None:
    for result in turn.results:
        if found := txn.find(result.delivery):
            txn.finish(found, result)
    for ids, reason in turn.doubts:
        txn.doubt(ids, reason)


def take_turn(txn: QueueTransaction, turn: TurnInput, peers: Peers) -> Claims:
    active = txn.active
    record_ends(txn, turn)
    resumes = _take_over(txn, turn, peers)
    if turn.check_expiry:
        _expire(txn)
    stop_waiting(txn.journal, active)
    txn.supersede()
    needless = {} if turn.head_start else txn.stop_calls()

    messages = active.messages.values()
    choice = choose(messages, turn.offers, txn.now, peers.leave)
    pause = (choice.next_due - txn.now).total_seconds()
    claims = Claims(pause, resumes=resumes, batches=choice.batches)
    for attempt in needless.keys() & turn.droppable:
        claims.drops[attempt] = Outcome(Verdict.TRY_LATER, _HUNG_UP + needless[attempt])
    for delivery, offer in choice.starts:
        # Somebody may have heard a call to its end, and pressed the key just as we hung up.
        if peers.partitioned or any(a.detail.startswith(_HUNG_UP) for a in delivery.attempts):
            delivery = replace(delivery, possible_duplicate=True)
        delivery = attempts.start(delivery, offer.route, turn.host, turn.run, turn.now())
        active.put(delivery)
        claims.starts.append(sent := txn.as_sent(delivery))
        if rings(delivery):
            active.spoken[delivery.id] = gist(*sent)

    for channel in {call.channel for call in choice.unserved} if turn.droppable else ():
        calls = [(m.entry, d) for m in messages for d in m.sending.values() if d.channel == channel]
        drills = [
            call
            for entry, call in calls
            if entry.mode is not Mode.REAL and call.running and call.running.id in turn.droppable
        ]
        unserved = [call for call in choice.unserved if call.channel == channel]
        dropped = calls_to_drop(unserved, drills, busy={call.address for _, call in calls})
        claims.drops |= {call.running.id: _GAVE_WAY for call in dropped if call.running}
    return claims


def _expire(txn: QueueTransaction) -> None:
    for message in txn.active.messages.values():
        for delivery in message.waiting():
            if delivery.expires <= txn.now:
                detail = f"not sent in time. {delivery.detail or 'No route was free and up'}"
                txn.active.put(move(delivery, State.EXPIRED, detail=detail))


def _take_over(
    txn: QueueTransaction, turn: TurnInput, peers: Peers
) -> list[tuple[Entry, Delivery]]:
    """Take over the attempts of an engine that is gone. A route of ours is asked how they ended."""
    resumes = []
    for message in txn.active.messages.values():
        for delivery in list(message.sending.values()):
            attempt = delivery.running
            if attempt is None or attempt.run == turn.run or peers.alive(attempt.run):
                continue
            # Asking may be the very thing that kills the daemon.
            may_ask = int(attempt.facts.get(INTERRUPTED, 0)) < attempts.SUSPECT_AFTER
            if may_ask and (delivery.channel, attempt.route) in turn.routes:
                txn.active.put(delivery := attempts.adopt(delivery, turn.run))
                resumes.append((message.entry, delivery))
            else:
                outcome = Outcome(Verdict.UNKNOWN, f"{attempt.host} stopped during this attempt")
                result = Result(delivery.id, attempt.id, outcome, turn.now(), None)
                txn.finish(delivery, result)
    return resumes
