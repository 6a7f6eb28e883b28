"""Checks that an action lands on what was meant: the event, the message and the revision."""

import re
from dataclasses import replace
from datetime import timedelta

from relayd.bulletin.model import Phase
from relayd.clock import iso
from relayd.dispatch.accept.prepare import bulletin_of
from relayd.dispatch.events import EVENT_WINDOW, as_event_message, load_event, named_message
from relayd.dispatch.submission import Submission
from relayd.errors import InputError, MovedOnError
from relayd.events.changes import SLIPS, changes, differences
from relayd.events.event import Event
from relayd.events.join import ORIGIN_REVISION, better_fit
from relayd.events.model import EventMessage
from relayd.journal import queries
from relayd.journal.records import Entry
from relayd.journal.tables import Reader
from relayd.replies import LaterMessage

MOST_TOLD = 10  # of the messages that someone has not seen

_CLOSING = {Phase.END: "end", Phase.CANCELLATION: "cancellation"}
_WITHDRAWS = re.compile(
    r"(?:OUR|NATIONAL|PASSED\s+ON)\s+MESSAGE\s+(\d{3})\b"
)  # as in retraction.j2


def action_of(entry: Entry, before: Event | None) -> str:
    """Name what an entry does to its event, in the words of a confirmation."""
    if entry.is_assessment:
        return "assessment"
    if entry.resends:
        return "resend"
    if entry.retracts:
        return "retraction"
    if entry.correction:
        return "amendment" if entry.additions.get("label") == "AMENDMENT" else "correction"
    closing = next((name for phase, name in _CLOSING.items() if phase == entry.phase), None)
    return closing or ("update" if before and before.messages else "new message")


def check_revision(
    tx: Reader, event: Event, based_on: str | None, sending: Entry | None = None
) -> None:
    """Raise MovedOnError, with what has changed and by whom, unless the event is as it was seen."""
    if based_on is None or based_on == event.revision:
        return
    counts = range(len(event.steps))
    seen = next((n for n in counts if event.at_step(n).revision == based_on), None)
    unseen = [(n, tx.entry(event.steps[n].id)) for n in counts[seen:][-MOST_TOLD:]]
    if seen is not None and sending and all(_is_twin(e, sending, event) for _, e in unseen):
        return
    since = [_later_message(event, count, entry) for count, entry in unseen]
    lines = [f"{event.mode.upper()} event {event.id} ({event.name}) has moved on. Nothing was done"]
    if not event.messages:
        lines = [f"this text starts a new event, which has no revision {based_on}; name its event"]
    elif seen is None:
        lines[0] = f"{based_on} is not a revision of {event.id} ({event.name}). Nothing was done"
    for each in since:
        who = f"{each['at'][11:19]} UTC, by {each['actor'] or each['source'] or 'relayd'}"
        lines.append(f"{who}: {each['action']}, {each['title']} ({each['id']})")
        lines += [f"  {change}" for change in each["changes"]]
    if event.messages:
        lines.append(
            f"Its revision is now {event.revision}. Look at the event, and start again. Give that "
            "revision only if your message is still right"
        )
    facts = {"event": event.id if event.messages else None, "revision": event.revision}
    raise MovedOnError("\n".join(lines), {**facts, "since": since})


def _is_twin(sent: Entry, new: Entry, event: Event) -> bool:
    """Whether these are the two products of one message: one officer, one number, same levels."""
    one, other = ((each.actor.partition(",")[0], each.number) for each in (sent, new))
    if one != other or sent.number is None or sent.series == new.series or sent.relayed:
        return False
    states = event.with_message(as_event_message(new)).states
    theirs, ours = states.get(sent.series, {}), states.get(new.series, {})
    both = [place for place in theirs.keys() & ours.keys() if not place[1]]
    return bool(both) and all(theirs[place].gravity == ours[place].gravity for place in both)


def _later_message(event: Event, count: int, entry: Entry) -> LaterMessage:
    before, after = event.at_step(count), event.at_step(count + 1)
    if entry.notice:
        found = [each.text for each in differences(before.places, after.places)]
    elif entry.series in before.series:
        found = [each.text for each in changes(before, after) if each.kind not in SLIPS]
    else:  # all that the first message of a series says is a change
        said = [f"{s.name}: {s.words}" for s in after.states[entry.series].values() if not s.point]
        found = [", ".join(said)] if said else []
    return {
        "id": entry.id,
        "action": action_of(entry, before),
        "title": entry.title,
        "actor": entry.actor,
        "source": entry.source,
        "at": iso(entry.accepted_at),
        "changes": found,
    }


def original_of(tx: Reader, entry: Entry, submission: Submission) -> Entry | None:
    """Return the message that a submission corrects, amends or withdraws.

    A correction bears the number of its message, which says more than `last` does.
    """
    if not submission.original:
        return None
    original = named_message(tx, submission.original)
    if submission.original == "last" and not (submission.retracts or original.notice):
        meant = _other_message(entry, load_event(tx, original.id), original)
        return tx.entry(meant.id) if meant else original
    return original


def check_target(
    tx: Reader, entry: Entry, submission: Submission, event: Event, original: Entry | None
) -> tuple[Entry, Event | None]:
    """Refuse what cannot be meant for the event or message that the submitter has named.

    Returns the entry with a warning for each doubt, and the event that its text fits better.
    """
    named = submission.original or submission.event
    if entry.resends:
        return entry, None
    if original and (by := event.withdrawn.get(original.id)):
        verb = "withdraw" if submission.retracts else "correct"
        cure = "" if submission.retracts else "; send the right text as a new message"
        raise InputError(f"{original.id} was withdrawn by {by}; there is nothing to {verb}{cure}")
    doubts = []
    if other := _fits_better(tx, entry, event) if named else None:
        doubts.append(
            f"this text fits the event {other.id} ({other.name}) better than "
            f"{event.id} ({event.name})"
        )
    elif original and (meant := _other_message(entry, event, original)):
        doubts.append(f"this text is about message {meant.number} ({meant.id}), not {original.id}")
    if doubts and named == "last":
        raise InputError(
            f"{doubts[0]}, which is what `last` means now. Nothing was sent; "
            "give the id in place of `last`"
        )
    if other and submission.by_a_person and submission.not_event != other.id:
        raise InputError(f"{doubts[0]}; if you mean it, say so with `not_event`")
    again = [m for m in event.messages if m.id in event.withdrawn and m.digest == entry.digest]
    if again and entry.digest:
        by = event.withdrawn[again[-1].id]
        newest = event.with_message(as_event_message(entry)).series[entry.series][-1]
        effect = "if you send it, it is in effect again"
        if newest.id != entry.id:
            effect = f"the later message {newest.id} stays in effect"
        doubts.append(f"this text was withdrawn by {by}; {effect}")
    return replace(entry, warnings=(*doubts, *entry.warnings)), other


def _fits_better(tx: Reader, entry: Entry, target: Event) -> Event | None:
    message = as_event_message(entry)
    since, quake = entry.accepted_at - EVENT_WINDOW, message.facts.earthquake
    ids = set(queries.event_ids(tx, since, entry.mode, (), message.facts.event_ids))
    if quake and (origin := quake.origin_time):
        minutes = ORIGIN_REVISION // timedelta(minutes=1)
        times = (origin + timedelta(minutes=n) for n in range(-minutes, minutes + 1))
        ids |= queries.events_at(tx, since, [f"|{t:%Y-%m-%dT%H:%MZ}|{entry.mode}" for t in times])
    return better_fit(message, target, (load_event(tx, id) for id in sorted(ids - {target.id})))


def _other_message(entry: Entry, event: Event, original: Entry) -> EventMessage | None:
    """Return another message of the series that a correction or retraction has the number of."""
    number = entry.number
    if entry.retracts:
        found = _WITHDRAWS.search(bulletin_of(entry).ascii)
        number = int(found[1]) if found else None
    if number is None or number == original.number:
        return None
    fellows = event.series.get(original.series, ())
    return next((each for each in fellows if each.number == number), None)
