"""Joins a message to its event. An event is the entries that share its id."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta

from relayd.bulletin.cap import OWN_SERIES
from relayd.bulletin.model import Bulletin, Mode
from relayd.channels.language import phrases
from relayd.dispatch.accept.assessment import as_assessed, assessment_entry
from relayd.dispatch.accept.prepare import bulletin_of, with_additions
from relayd.dispatch.accept.products import in_its_series
from relayd.dispatch.accept.target import check_revision, check_target, original_of
from relayd.dispatch.events import (
    EVENT_WINDOW,
    as_assessment,
    as_event_message,
    entries_of_event,
    event_from,
    first_entry,
    load_event,
    new_event_id,
)
from relayd.dispatch.in_effect import alerts_of
from relayd.dispatch.products import in_figures, product_name
from relayd.dispatch.submission import Joined, Prepared, Submission
from relayd.errors import InputError
from relayd.events.changes import SLIPS, Change, changes
from relayd.events.event import Event
from relayd.events.join import ORIGIN_REVISION, Choice, choose_event
from relayd.events.rulings import rulings
from relayd.journal import queries
from relayd.journal.records import Entry
from relayd.journal.tables import Reader, Writer

MOST_JOINED = 200  # entries from another journal, among which events are joined in one go
SAME_TEXT_WINDOW = timedelta(hours=3)  # after that, a text without a date may be a new message


def join(tx: Reader, prepared: Prepared) -> Joined:
    """Put a message in its event and series, and work out what is then in effect. Only reads."""
    return join_together(tx, [prepared])[0]


def join_together(tx: Reader, products: Sequence[Prepared]) -> list[Joined]:
    """Join the products of one message to the event of the first.

    Each sees the event with all of them, so that the end of one does not say that another stands.
    """
    placed: list[Joined] = []
    for each in products:
        placed.append(_place(tx, each, placed, is_alone=len(products) == 1))
    if (event := placed[-1].event) is None:
        return placed
    return [
        replace(each, event=event, entry=_with_alerts(tx, each.entry, event, each.changes))
        for each in placed
    ]


def _place(tx: Reader, prepared: Prepared, placed: Sequence[Joined], is_alone: bool) -> Joined:
    """Put a message in its event, after those that are `placed` but not yet in the journal."""
    submission, bulletin, entry = prepared.submission, prepared.bulletin, prepared.entry
    serial = placed[-1].entry.serial + 2 if placed else next_serial(tx, entry.accepted_at)
    entry = replace(entry, serial=serial)
    if original := original_of(tx, entry, submission):
        entry = _link(entry, submission, original)
    joined = Joined(**vars(prepared), original=original, is_alone=is_alone)
    if entry.notice:
        return replace(joined, entry=entry)
    entry, choice = _choose_event(tx, entry, prepared, original)
    if placed:
        check_same_mode(entry, placed[0].entry, "be sent with")
        if choice.event and (original or submission.event):
            _check_same_event(choice.event, placed[0])
        choice = Choice(placed[0].before, placed[0].event_reason)
    if submission.product:
        others = tx.entries_of(choice.event.id) if choice.event else []
        entry = in_its_series(entry, prepared, original, [*(p.entry for p in placed), *others])
    if sent := _sent_before(tx, entry, submission, choice.event):
        entry = _as_resend(entry, sent)
        bulletin = replace(bulletin_of(sent), mode=entry.mode) if product_name(sent) else bulletin
        choice = Choice(load_event(tx, sent.id), f"it is the text of {sent.id}")
    before = choice.event or Event(new_event_id(entry), entry.mode)
    if placed:
        _check_same_event(before, placed[0])
        if any(each.entry.series == entry.series for each in placed):
            raise InputError(
                "two of these texts are of the same product; send one text for each product"
            )
    else:
        check_revision(tx, before, submission.based_on, entry if is_alone else None)
    entry, fits_better = check_target(tx, entry, submission, before, original)
    message = as_event_message(entry)
    after = ((placed and placed[-1].event) or before).with_message(message)
    entry, assessment = replace(entry, event_id=before.id), None
    if submission.levels:
        assessment = _assessment(entry, prepared, after)
        after = after.with_assessment(as_assessment(assessment))
    if after.reading(entry.version_id):
        bulletin = as_assessed(bulletin, after, entry.series)
        entry = replace(entry, level=bulletin.level)
    # A segment is not the whole, and a resend changes nothing.
    changed = [] if submission.context or sent else changes(before, after)
    if bulletin.cap and not bulletin.areas and before.messages:
        # A CAP Cancel need not name any place, and its reader has to know which are meant.
        ends = [f"What this changes: {each.text}." for each in changed if each.kind not in SLIPS]
        entry = with_additions(entry, notes=[*entry.additions["notes"], *ends])
    joined = replace(joined, entry=entry, event=after, event_reason=choice.reason, changes=changed)
    joined = replace(joined, before=before, fits_better=fits_better)
    return replace(joined, bulletin=bulletin, assessment=assessment)


def _check_same_event(event: Event, first: Joined) -> None:
    if event.id != first.entry.event_id:
        raise InputError(f"only one of these texts is of the event {event.id}; send each by itself")


def next_serial(tx: Reader, now: datetime) -> int:
    return max(tx.last_serial() + 1, int(now.timestamp() * 1e6))


def _assessment(entry: Entry, prepared: Prepared, event: Event) -> Entry:
    """Return the record of the levels that the submitter has given for a new message."""
    if entry.resends:
        raise InputError(
            f"this text has been sent as {entry.resends}, so --level comes too late; "
            f"use `relayd assess {entry.resends}`"
        )
    coasts = prepared.setup.coasts(event.states[entry.series])
    levels = rulings(prepared.submission.levels, coasts, prepared.submission.waves)
    return assessment_entry(entry, entry.serial + 1, entry.accepted_at, entry.actor, levels)


def _link(entry: Entry, submission: Submission, original: Entry) -> Entry:
    """Link an entry to the message that it corrects, amends or withdraws, and say so in a note."""
    action = "withdraw" if submission.retracts else "correct" if submission.correct else "amend"
    check_same_mode(entry, original, action)
    if submission.retracts:
        if original.notice:
            raise InputError(f"{original.id} is a notice, not a bulletin; it cannot be withdrawn")
        entry = replace(entry, retracts=original.id)
    else:
        entry = replace(entry, corrects=original.id)
    which = f"message {original.number}" if original.number is not None else "the message"
    issued = original.issued_at or original.accepted_at
    note = f"This message {action}s {which} of {issued:%H:%M UTC, %d %b %Y}."
    if (product := submission.product) and product.language:
        which = in_figures(original, product.time_zone)
        note = phrases(product.language, "notes")[action].format(which=which)
    notes = [note, *entry.additions.get("notes", ())]
    if entry.additions.get("marked"):
        notes[:2] = notes[1], notes[0]  # a drill's mark comes first
    return with_additions(entry, notes=notes)


def _choose_event(
    tx: Reader, entry: Entry, prepared: Prepared, original: Entry | None
) -> tuple[Entry, Choice]:
    """Choose the event by the strongest evidence. The entry comes back with its series in it."""
    submission = prepared.submission
    if original and not original.notice:
        choice = Choice(load_event(tx, original.id), f"it refers to {original.id}")
        entry = replace(entry, series=original.series)
    elif submission.event:
        entry, event = in_event(tx, entry, submission.event)
        choice = Choice(event, "the submitter named it")
    elif submission.new_event:
        choice = Choice(None, "the submitter asked for a new event")
        entry = with_additions(entry, new_event=True)
    else:
        choice = find_event(tx, entry)
    if choice.event and not original:
        entry = _follow_references(entry, prepared.bulletin, choice.event)
    return entry, choice


def in_event(tx: Reader, entry: Entry, id: str) -> tuple[Entry, Event]:
    """Return an entry with its series in the event that a person has named, and that event."""
    entries = entries_of_event(tx, id)
    newest = next(each for each in entries if not each.notice)
    check_same_mode(entry, newest, "join the event of")
    if not as_event_message(entry).facts.provider:
        entry = replace(entry, series=newest.series)
    return entry, event_from(entries)


def _sent_before(
    tx: Reader, entry: Entry, submission: Submission, event: Event | None
) -> Entry | None:
    """Return the version of a message that an entry only sends again. In doubt it is none."""
    if submission.resends:
        return tx.entry(submission.resends)
    if submission.new_event or submission.drill or not entry.digest:
        return None
    since = entry.accepted_at - (EVENT_WINDOW if entry.issued_at else SAME_TEXT_WINDOW)
    for sent in tx.entries(digest=entry.digest, since=since, resends=None, limit=1):
        its = load_event(tx, sent.id)
        is_named = submission.original or submission.event
        if sent.id in its.withdrawn or (is_named and event and event.id != its.id):
            return None
        if submission.original:
            first = its.first_version.get
            pairs = (entry.corrects, sent.corrects), (entry.retracts, sent.retracts)
            # To go back to the text before the last correction is a new correction.
            is_same = all(first(ours or "") == first(theirs or "") for ours, theirs in pairs)
            return sent if is_same and its.versions(sent.id)[-1].id == sent.id else None
        # The same words without a date may well announce an alert anew, after its end.
        return sent if entry.issued_at or its.series[sent.series][-1].id == sent.id else None
    return None


def _as_resend(entry: Entry, sent: Entry) -> Entry:
    """Make an entry a resend. It keeps the label and the notes that say what its message is."""
    entry = with_additions(entry, resent_serial=sent.serial)
    if kept := {
        key: sent.additions[key] for key in ("product", "drafted") if key in sent.additions
    }:
        # Its words alone may not say what its draft said.
        read = ("level", "phase", "number", "issued_at", "event", "facts")
        entry = replace(with_additions(entry, **kept), **{key: getattr(sent, key) for key in read})
    if sent.corrects or sent.retracts:
        entry = with_additions(entry, **{k: sent.additions[k] for k in ("label", "notes")})
    entry = replace(entry, corrects=sent.corrects, retracts=sent.retracts)
    return replace(entry, resends=sent.id, series=sent.series, correction=sent.correction)


def _with_alerts(tx: Reader, entry: Entry, event: Event, changed: Sequence[Change]) -> Entry:
    """Add to an entry what is in effect after it, and a warning for each likely slip."""
    alerts = alerts_of(tx, entry, event, entry.accepted_at)
    slips = [each.text for each in changed if each.kind in SLIPS]
    if alerts.standing:
        where = ", ".join(filter(None, alerts.standing)) or "an area that it does not name"
        verb = "may still stand" if alerts.may_stand == alerts.standing else "still stands"
        slips.append(f"an alert of another earthquake or product {verb} for {where}")
    entry = with_additions(entry, alerts=alerts.stored())
    return replace(entry, warnings=(*entry.warnings, *slips))


def _follow_references(entry: Entry, bulletin: Bulletin, event: Event) -> Entry:
    """Link a CAP alert to the messages that it says it updates, corrects or withdraws."""
    if not (alert := bulletin.cap):
        return entry
    by_id = {id: each for each in event.messages for id in each.facts.event_ids[:1]}
    if mistake := by_id.get(alert.retracts):
        entry = with_additions(entry, label="RETRACTION")
        return replace(entry, retracts=mistake.id, series=mistake.series)
    if wrong := by_id.get(alert.corrects):
        return replace(entry, corrects=wrong.id, correction=True, series=wrong.series)
    # The products of a US centre share their identifiers, so one id may be in several series.
    cited = (each for each in event.messages if {*each.facts.event_ids[:1]} & {*alert.references})
    series = {each.series for each in cited}
    is_placed = len(series) != 1 or not bulletin.product.startswith(OWN_SERIES)
    return entry if is_placed else replace(entry, series=series.pop())


def find_event(tx: Reader, entry: Entry) -> Choice:
    """Return the recent event that an entry's own text points to, among the entries before it."""
    message = as_event_message(entry)
    ids = candidate_events(tx, entry, EVENT_WINDOW, message.facts.event_ids)
    earlier = ([each for each in tx.entries_of(id) if each.serial < entry.serial] for id in ids)
    events = map(event_from, filter(None, earlier))
    return choose_event(message, (each for each in events if each.messages))


def candidate_events(
    tx: Reader, entry: Entry, window: timedelta, ids: Sequence[str] = ()
) -> list[str]:
    """Return the ids of events with this provider and about this origin time, or one of `ids`."""
    facts, labels = as_event_message(entry).facts, []
    if entry.event and facts.earthquake and (origin := facts.earthquake.origin_time):
        minutes = int(ORIGIN_REVISION.total_seconds() // 60)
        times = (origin + timedelta(minutes=n) for n in range(-minutes, minutes + 1))
        labels = [f"{facts.provider}|{time:%Y-%m-%dT%H:%MZ}|{entry.mode}" for time in times]
    return queries.event_ids(tx, entry.accepted_at - window, entry.mode, labels, ids)


def join_events(tx: Writer, since_serial: int) -> list[str]:
    """Join the events that one host would not have kept apart, had it seen all their messages.

    For entries that came from another journal. Every host arrives at the same result, and doing
    it twice changes nothing. Returns the ids of the entries that it moved.
    """
    moved: list[str] = []
    for id in queries.events_since(tx, since_serial, MOST_JOINED):
        if (first := first_entry(tx, id)) is None:
            continue
        # If these differ, it is joined already, and a host that did not know has added to it.
        target = first.event_id
        if target == id and first.serial >= since_serial and not first.additions.get("new_event"):
            with suppress(InputError):  # a text of format 1 that cannot be read stays by itself
                if (choice := find_event(tx, first)).event:
                    target = choice.event.id
                    detail = f"{id} is now part of {target}: {choice.reason}"
                    tx.record("events_joined", bulletin=first.id, data={"detail": detail})
        for entry in tx.entries(event_id=id) if target != id else ():
            tx.add_entry(replace(entry, event_id=target))
            moved.append(entry.id)
    return moved


def check_same_mode(entry: Entry, other: Entry, action: str) -> None:
    """Raise InputError if one of two entries is a drill and the other is not of its kind."""
    if other.mode is not entry.mode:
        this, that = (_KINDS[each.mode] for each in (entry, other))
        raise InputError(
            f"{this} cannot {action} {that} ({other.id}); name a message of the same kind, or "
            "send the text with --mode if relayd has misread it"
        )


_KINDS = {Mode.REAL: "a real message", Mode.EXERCISE: "an exercise", Mode.TEST: "a test"}
