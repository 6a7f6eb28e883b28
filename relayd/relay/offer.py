"""What relayd offers to send after an assessment: to those whom it adds, and the corrected CAP."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from relayd.channels.registry import spec_of
from relayd.dispatch.accept.assessment import as_assessed
from relayd.dispatch.accept.events import join
from relayd.dispatch.accept.prepare import bulletin_of, read_submission
from relayd.dispatch.accept.settle import plan
from relayd.dispatch.active import Target, target
from relayd.dispatch.assess import Asked, Assessed, assess
from relayd.dispatch.events import as_event_message, with_resends
from relayd.dispatch.setup import Setup
from relayd.dispatch.submission import Accepted, Audience, Submission
from relayd.dispatch.transaction import QueueTransaction
from relayd.errors import InputError
from relayd.events.event import Event
from relayd.events.model import Alerts
from relayd.journal.records import Entry, State
from relayd.journal.tables import Reader
from relayd.relay import rules
from relayd.relay.audience import Notes, everyone
from relayd.roster.model import Contact


@dataclass(frozen=True)
class Offer:
    adds: Notes  # who lacks the message, or was told a lower level
    publish: Sequence[Contact] = ()  # where the alert states that stand published are wrong


def offer(tx: Reader, setup: Setup, assessed: Assessed) -> Offer:
    entry, event = assessed.entry, assessed.after
    if entry.id in event.withdrawn or not any(a.message == entry.id for a in event.assessments):
        return Offer({})
    told: dict[Target, int] = {}  # the gravity that each address has been sent
    for sending in with_resends(tx, tx.entry(entry.id)):
        for copy in tx.deliveries(sending.id):
            if copy.state is not State.CANCELLED:
                told[target(copy)] = max(copy.gravity, told.get(target(copy), 0))
    listed = [each for each in everyone(setup) if not each.problem]
    adds = {to: notes for to, notes in _owed(tx, setup, assessed).items() if target(to) not in told}
    coasts = setup.coasts(event.states.get(entry.series, {}))
    for each in listed:
        alert = None if spec_of(each.channel).targets else coasts.of(each.country, each.points)
        is_raised = alert and alert.by_officer and alert.gravity > told.get(target(each), 0)
        if is_raised and (target(each) in told or not entry.relayed):  # else the rules decide
            adds.setdefault(each, ())
    once = {target(each): each for each in reversed(listed) if each in adds}
    return Offer({to: adds[to] for to in reversed(once.values())}, _wrong(tx, setup, assessed))


def send(
    txn: QueueTransaction, setup: Setup, asked: Asked, source: str, adds: bool, publish: bool
) -> Accepted:
    """Send an assessed message again, as `offer` proposes."""
    tx = txn.journal
    entry = (assessed := assess(tx, asked, txn.now)).entry
    found = offer(tx, setup, assessed)
    notes = {**dict.fromkeys(found.publish if publish else (), ()), **(found.adds if adds else {})}
    if not notes:
        raise InputError(f"nobody lacks the officer's reading of {entry.id}; nothing was sent")
    submission = Submission(
        entry.raw,
        source=source,
        actor=asked.actor,
        mode=None if bulletin_of(entry).mode is entry.mode else entry.mode,
        relayed=entry.relayed,
        encoding=entry.additions.get("encoding"),
        resends=entry.id,
    )
    joined = join(tx, read_submission(submission, setup, txn.now))
    covering = {target(to): tuple(dict.fromkeys(each)) for to, each in notes.items() if each}
    return txn.commit(joined, plan(tx, joined, Audience(tuple(notes), covering)))


def _owed(tx: Reader, setup: Setup, assessed: Assessed) -> dict[Contact, Sequence[str]]:
    """Return who is owed a relayed message: by the rules, or for its event's earlier messages."""
    entry, event = assessed.entry, assessed.after
    if not entry.relayed:
        return {}
    count = [each.id for each in event.messages].index(entry.id) + 1
    then = replace(event, messages=event.messages[:count])
    as_read = _named(setup, entry, replace(then, assessments=()))
    found = {to: notes for to, notes in _named(setup, entry, then).items() if to not in as_read}
    if any(each.moved_from for each in event.assessed.get(entry.id, ())):
        earlier = {each.id for each in then.messages[:-1] if each.series == entry.series}
        had = tx.histories(event.id).sent_to(earlier)
        found = {each: () for each in everyone(setup) if target(each) in had} | found
    return found


def _named(setup: Setup, entry: Entry, event: Event) -> dict[Contact, Sequence[str]]:
    bulletin = replace(bulletin_of(entry), mode=entry.mode)
    if event.reading(entry.id):
        bulletin = as_assessed(bulletin, event, entry.series)
    source = entry.source.removeprefix("relay ") if entry.source.startswith("relay ") else None
    situation = rules.Situation(bulletin, event, setup.coasts)
    return dict(rules.recipients(setup.rules, source, situation, everyone(setup)))


def _wrong(tx: Reader, setup: Setup, assessed: Assessed) -> list[Contact]:
    """Return the places of publication whose last copy of the series differs from what holds."""
    entry, event = assessed.entry, assessed.after
    newest = tx.entry(event.series[entry.series][-1].id)
    now = event.alerts(replace(as_event_message(newest), series=entry.series), newest.level)
    sendings = sorted((*event.messages, *event.resends), key=lambda each: -each.serial)
    public = [each for each in setup.targets() if _carries_states(each.channel, setup)]
    last: dict[Target, Entry] = {}
    for sending in (each for each in sendings if each.series == entry.series and public):
        if len(last) < len(public):
            for copy in tx.deliveries_to(sending.id, {each.address for each in public}):
                last.setdefault(target(copy), tx.entry(sending.id))

    def is_wrong(sent: Entry | None) -> bool:
        stored = sent and sent.additions.get("alerts")
        then = Alerts.restored(stored) if stored else now
        return (then.says, then.unclear, then.event) != (now.says, now.unclear, now.event)

    return [each for each in public if is_wrong(last.get(target(each)))]


def _carries_states(channel: str, setup: Setup) -> bool:
    """Whether a channel publishes the alert states, and not only the text."""
    return channel in setup.channels and spec_of(channel).publishes and spec_of(channel).notes
