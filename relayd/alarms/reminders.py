"""The one reminder to a threatened recipient that has not acknowledged.

It is a resend of the last message that told the recipient of its alert, so an answer to it counts
like any other. The resend names those whom it reminds, which keeps it from being sent twice.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import cache

from relayd.bulletin.model import Mode
from relayd.channels.language import phrases
from relayd.dispatch.accept.events import join
from relayd.dispatch.accept.prepare import bulletin_of, covering_of, read_submission, with_additions
from relayd.dispatch.accept.settle import plan
from relayd.dispatch.active import Target, move, target
from relayd.dispatch.events import event_from
from relayd.dispatch.products import product_of
from relayd.dispatch.recipients import RecipientStatus, of_event
from relayd.dispatch.setup import Setup
from relayd.dispatch.submission import Audience, Submission
from relayd.dispatch.transaction import QueueTransaction
from relayd.events.model import NEVER, Reach
from relayd.journal import queries
from relayd.journal.records import REMINDER, Delivery, Entry, State
from relayd.journal.tables import Reader
from relayd.roster.model import Contact

LABEL = "REMINDER"
CHANNELS = ("email", "sms")

_Reminded = list[tuple[RecipientStatus, Contact]]


@dataclass
class Due:
    """What is to be done about reminders now."""

    send: dict[str, _Reminded] = field(default_factory=dict)  # by the id of the message
    stop: list[Delivery] = field(default_factory=list)  # queued, and no longer needed
    next_due: datetime = NEVER


def find_due(tx: Reader, setup: Setup, after: float, now: datetime) -> Due:
    """Find the reminders that are due `after` seconds. One is given up like a late delivery."""
    due, wait = Due(), timedelta(seconds=after)
    oldest = now - wait - timedelta(seconds=setup.config.expire_after)
    for id in filter(None, queries.alerting_events(tx, oldest, Mode.REAL)):
        event = _Event(tx, setup, id)
        due.stop += event.needless()
        for recipient, start in event.not_reminded():
            if start + wait > now:
                due.next_due = min(due.next_due, start + wait)
            elif start >= oldest:
                for message, contact in event.addresses(recipient):
                    due.send.setdefault(message, []).append((recipient, contact))
    return due


def send_due(txn: QueueTransaction, setup: Setup, after: float) -> None:
    """Queue the reminders that are due, and cancel those that are no longer needed."""
    due = find_due(txn.journal, setup, after, txn.now)
    waiting = (d for each in due.stop if (d := txn.find(each.id)) and d.state is State.QUEUED)
    txn.change([move(each, State.CANCELLED, detail="no reminder is needed") for each in waiting])
    for id, reminded in due.send.items():
        _resend(txn, setup, txn.journal.entry(id), reminded)


class _Event:
    """One event's recipients that have not acknowledged, and its reminders so far."""

    def __init__(self, tx: Reader, setup: Setup, id: str) -> None:
        self._tx, self._entries = tx, {each.id: each for each in tx.entries_of(id)}
        self._setup, event = setup, event_from(self._entries.values())
        self._histories = histories = tx.histories(id)
        self._cancelled = queries.cancelled(tx, list(self._entries))
        self._reminders = [each for each in self._entries.values() if each.source == REMINDER]
        self._silent = {
            each.name: each
            for each in of_event(tx, event, setup, histories)
            if each.gravity and each.reach is not Reach.ACKNOWLEDGED and self._sent(each)
        }
        self._alert_of = cache(setup.coasts(event.places).of)
        self._has = cache(lambda id: histories.sent_to({id}, (State.QUEUED, State.DELIVERED)))

    def not_reminded(self) -> Iterator[tuple[RecipientStatus, datetime]]:
        """Yield those who have had no reminder of their level, with when they were sent it."""
        for name, recipient in self._silent.items():
            had = (each.additions["reminds"].get(name, 0) for each in self._reminders)
            if max(had, default=0) < recipient.gravity:
                yield recipient, self._sent(recipient)[0].accepted_at

    def addresses(self, recipient: RecipientStatus) -> Iterator[tuple[str, Contact]]:
        """Yield each address under the recipient's alert, after the last message that it had."""
        sent = [each for each in reversed(self._sent(recipient)) if not each.retracts]
        for to in self._setup.members.get(recipient.name, ()):
            is_usable = to.channel in self._setup.channels.keys() & CHANNELS and not to.problem
            alert = self._alert_of(to.country, to.points)
            last = next((each for each in sent if target(to) in self._has(each.id)), None)
            if is_usable and last and alert and alert.gravity >= recipient.gravity:
                yield last.version_id, to

    def needless(self) -> Iterator[Delivery]:
        """Yield the queued reminders whose recipients have answered, or whose level has changed."""
        for entry in self._reminders:
            if not self._histories.sent_to({entry.id}, (State.QUEUED,)):
                continue
            reminds = {} if entry.resends in self._cancelled else entry.additions["reminds"]
            needed = {name for name, it in self._silent.items() if reminds.get(name) == it.gravity}
            for each in self._tx.deliveries(entry.id):
                names = (copy.recipient for copy in each.by_recipient())
                if each.state is State.QUEUED and needed.isdisjoint(names):
                    yield each

    def _sent(self, recipient: RecipientStatus) -> Sequence[Entry]:
        """Return the sendings that count for a recipient, the oldest first."""
        counting = (self._entries[id] for id in recipient.bulletins)
        live = (each for each in counting if self._cancelled.isdisjoint((each.id, each.version_id)))
        return [each for each in live if each.source != REMINDER]


def _resend(txn: QueueTransaction, setup: Setup, message: Entry, reminded: _Reminded) -> None:
    submission = Submission(
        message.raw,
        source=REMINDER,
        mode=None if bulletin_of(message).mode is message.mode else message.mode,
        relayed=message.relayed,
        encoding=message.additions.get("encoding"),
        resends=message.id,
    )
    joined = join(txn.journal, read_submission(submission, setup, txn.now))
    language = product.language if (product := product_of(message)) else ""
    entry = with_additions(
        # A segment's own text need not give these.
        replace(joined.entry, title=message.title, level=message.level),
        label=LABEL,
        notes=[phrases(language, "notes")["reminder"], *message.additions.get("notes", ())],
        reminds={recipient.name: recipient.gravity for recipient, _ in reminded},
    )
    joined = replace(joined, entry=entry, bulletin=replace(joined.bulletin, warnings=()))
    notes: dict[Target, tuple[str, ...]] = {}
    for recipient, to in reminded:
        before = notes.get(target(to), covering_of(message, to.channel, to.address))
        notes[target(to)] = tuple(dict.fromkeys((_in_effect(recipient, txn.now), *before)))
    audience = Audience(tuple(contact for _, contact in reminded), notes)
    planned = plan(txn.journal, joined, audience)
    deliveries = [_as_stated(each, entry.additions["reminds"]) for each in planned.deliveries]
    txn.commit(joined, replace(planned, deliveries=deliveries))


def _as_stated(copy: Delivery, reminded: Collection[str]) -> Delivery:
    """Record that a copy tells the reminded their level, whichever message gave it last."""
    shared = tuple(
        replace(s, carried=s.carried and s.recipient not in reminded) for s in copy.shared
    )
    own = copy.with_caveats(carried=copy.carried and copy.recipient not in reminded)
    return replace(own, shared=shared)


def _in_effect(recipient: RecipientStatus, now: datetime) -> str:
    """Say what holds for a recipient. A level that relayd has only assumed is not told."""
    if recipient.assumed:
        return f"Read the message to know what is in effect for {recipient.name}."
    return f"NOW, at {now:%H:%M} UTC: {str(recipient.level).upper()} for {recipient.name}."
