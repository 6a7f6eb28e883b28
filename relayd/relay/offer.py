"""What relayd offers to send after an assessment: to those whom it adds, and the corrected CAP."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

from relayd.channels.registry import spec_of
from relayd.dispatch.accept.assessment import as_assessed
from relayd.dispatch.accept.events import join
from relayd.dispatch.accept.prepare import bulletin_of, message_of, read_submission, with_additions
from relayd.dispatch.accept.settle import has_filter, plan
from relayd.dispatch.active import Target, target
from relayd.dispatch.assess import Asked, Assessed, assess
from relayd.dispatch.events import as_event_message, with_resends
from relayd.dispatch.recipients import first_that_counts
from relayd.dispatch.ringing import rings, to_ring
from relayd.dispatch.setup import Setup
from relayd.dispatch.submission import Accepted, Audience, Submission
from relayd.dispatch.transaction import QueueTransaction
from relayd.errors import InputError
from relayd.events.event import Event
from relayd.events.model import Alerts
from relayd.journal import arrivals
from relayd.journal.records import Entry, State
from relayd.journal.statuses import COPIES, Histories
from relayd.journal.tables import Reader
from relayd.relay import fax, rules
from relayd.relay.audience import Notes, as_far_as, everyone
from relayd.roster.model import Contact

_NOT_SENT = (None, State.CANCELLED, State.SUPERSEDED)


@dataclass(frozen=True)
class Offer:
    adds: Notes  # who lacks the message, or was told a lower level
    publish: Sequence[Contact] = ()  # where the alert states that stand published are wrong


class _Copy(NamedTuple):
    slot: int  # its place in the event's histories
    gravity: int  # of the recipient's level


def offer(tx: Reader, setup: Setup, assessed: Assessed) -> Offer:
    """Compare what each address was last sent of a message's series with what holds now."""
    entry, event = assessed.entry, assessed.after
    is_there = tx.entry(entry.id).event_id == event.id  # or else its move is only a preview
    if entry.id in event.withdrawn or not (event.assessments and is_there):
        return Offer({})
    histories = tx.histories(event.id)
    last = _last_copies(event, entry.series, histories)
    newest = tx.entry(event.series[entry.series][-1].id)
    now = event.alerts(as_event_message(newest), newest.level)
    traces = {each.id for each in event.assessments if each.took_out}
    others, publish = [], []
    is_fax = entry.is_cover
    listed = (each for each in everyone(setup) if not is_fax or fax.may_carry(each.channel))
    for contact in (each for each in listed if not each.problem):
        spec, copy = spec_of(contact.channel), last.get(target(contact))
        if not (copy and spec.publishes and spec.notes):  # the GTS carries the text alone
            others.append(contact)
            continue
        sent, *since = histories.entries[copy.slot :]
        if _differs(tx.entry(sent), now) or not traces.isdisjoint(since):
            publish.append(contact)

    have_it = histories.sent_to({each.id for each in with_resends(tx, entry)})
    message = message_of(with_additions(entry, alerts=now.stored()))
    coasts, named = setup.coasts(event.states[entry.series]), _named(tx, setup, entry, event)
    is_moved = any(each.moved_from for each in event.assessed.get(entry.id, ()))

    has_eased = cache(lambda slot: _has_eased(tx.entry(histories.entries[slot]), now))

    def is_owed(contact: Contact) -> bool:
        to, channel = target(contact), setup.channels.get(contact.channel)
        alert = coasts.of(contact.country, contact.points)
        ruled_in = alert.message if alert and alert.gravity and alert.by_officer else None
        if to in last:
            rise = (alert.gravity if alert else 0) - last[to].gravity
            # A fax has no text to send again, so this is also how its end or lowering is told.
            is_lowered = is_fax and (rise < 0 or (not alert and has_eased(last[to].slot)))
            is_news = rise > 0 or is_lowered
            return is_news or ((is_moved or ruled_in == entry.id) and to not in have_it)
        # Of our own message, only an endpoint with a filter is left out without anyone's choice.
        is_choosy = channel is not None and has_filter(channel)
        is_named = contact in named if entry.relayed else is_choosy or bool(ruled_in)
        return is_named and (channel is None or channel.wants(contact.address, message))

    # Calls follow their own rule, for anyone who has the message or is to get it.
    owed = [each for each in others if not rings(each) and is_owed(each)]
    told = {(c.country, c.institution) for c in others if target(c) in last or c in named}
    told |= {(each.country, each.institution) for each in owed}
    numbers = [c for c in others if rings(c) and ((c.country, c.institution) in told or is_owed(c))]
    owed += to_ring(tx, setup, entry, event, numbers).contacts if event.reading(entry.id) else ()
    adds = {target(each): each for each in owed}
    return Offer({each: named.get(each, ()) for each in adds.values()}, publish)


def send(
    txn: QueueTransaction, setup: Setup, asked: Asked, source: str, adds: bool, publish: bool
) -> Accepted:
    """Send an assessed message again, as `offer` proposes."""
    tx = txn.journal
    entry = (assessed := assess(tx, asked, txn.now)).entry
    found = offer(tx, setup, assessed)
    notes = {**dict.fromkeys(found.publish if publish else (), ()), **(found.adds if adds else {})}
    if not notes:
        raise InputError(
            f"nobody needs another message after the assessment of {entry.id}; nothing was sent"
        )
    submission = Submission(
        entry.raw,
        source=source,
        actor=asked.actor,
        mode=None if bulletin_of(entry).mode is entry.mode else entry.mode,
        relayed=entry.relayed,
        encoding=entry.additions.get("encoding"),
        resends=entry.id,
    )
    if entry.is_cover:
        # Pages that give an alert do not go with the word that it is over.
        pages = () if assessed.after.is_over else message_of(entry).attachments
        prepared = read_submission(fax.sent_again(entry, pages, submission), setup, txn.now)
        joined = join(tx, fax.as_cover(prepared, entry.additions["fax"]))
    else:
        joined = join(tx, read_submission(submission, setup, txn.now))
    # What relayd had to say of the text was said at its first sending.
    joined = replace(joined, bulletin=replace(joined.bulletin, warnings=()))
    covering = {target(to): tuple(dict.fromkeys(each)) for to, each in notes.items() if each}
    return txn.commit(joined, plan(tx, joined, Audience(tuple(notes), covering)))


def _last_copies(event: Event, series: str, histories: Histories) -> dict[Target, _Copy]:
    """Return the last copy of a series that each address has been sent."""
    ids = {each.id for each in (*event.messages, *event.resends) if each.series == series}
    slots = [slot for slot, id in enumerate(histories.entries) if id in ids][::-1]
    first, found = first_that_counts(event, histories.entries), dict[Target, _Copy]()
    for each in histories.addresses:
        copies = ((slot, COPIES[each.history[slot]]) for slot in slots if slot < len(each.history))
        for slot, copy in copies:
            if copy.state not in _NOT_SENT:
                to = each.channel, each.address.casefold()
                own = _Copy(slot, (copy.gravity or 0) if slot >= first else 0)
                found[to] = max(own, found.get(to, own))
                break
    return found


def _named(tx: Reader, setup: Setup, entry: Entry, event: Event) -> Notes:
    """Return whom the rules now name for a relayed message, less the ways back to its sources."""
    if not entry.relayed:
        return {}
    bulletin, then = replace(bulletin_of(entry), mode=entry.mode), as_far_as(event, entry.id)
    if event.reading(entry.id):
        bulletin = as_assessed(bulletin, then, entry.series)
    source = entry.source.removeprefix("relay ") if entry.source.startswith("relay ") else None
    situation = rules.Situation(bulletin, then, setup.coasts)
    back = {name.casefold() for a in arrivals.of_bulletin(tx, entry.id) for name in a.way_back}
    listed = [each for each in everyone(setup) if each.address.casefold() not in back]
    return rules.recipients(setup.rules, source, situation, listed)


def _has_eased(sent: Entry, now: Alerts) -> bool:
    """Whether any place has a lower alert now than an entry has told, as a neighbour must know."""
    then = Alerts.restored(stored) if (stored := sent.additions.get("alerts")) else now
    gravities = {each.place: each.gravity for each in now.places}
    return any(gravities.get(each.place, 0) < each.gravity for each in then.places)


def _differs(sent: Entry, now: Alerts) -> bool:
    """Whether an entry has published something else than what holds now."""
    then = Alerts.restored(stored) if (stored := sent.additions.get("alerts")) else now
    return (then.says, then.unclear, then.event) != (now.says, now.unclear, now.event)
