"""Works out what an officer's assessment of a sent message would do. Only reads."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime

from relayd.dispatch.accept.assessment import assessment_entry
from relayd.dispatch.accept.events import in_event, next_serial
from relayd.dispatch.accept.target import check_revision
from relayd.dispatch.events import (
    all_sendings,
    as_assessment,
    event_from,
    load_event,
    named_message,
    new_event_id,
)
from relayd.errors import InputError
from relayd.events.changes import differences
from relayd.events.coasts import Coasts
from relayd.events.event import Event
from relayd.events.model import LevelChange
from relayd.events.rulings import rulings
from relayd.events.states import States
from relayd.journal.records import Entry
from relayd.journal.tables import Reader

MAX_NOTE = 1000
RAISES = ("added", "raised")


@dataclass(frozen=True)
class Asked:
    """What an officer says of a message. With nothing, the message is only looked at."""

    id: str
    actor: str = ""
    levels: Mapping[str, LevelChange] = field(default_factory=dict)
    event: str | None = None  # the one that it belongs to
    new_event: bool = False
    undo: bool = False
    note: str = ""
    based_on: str | None = None
    coasts: Callable[[States], Coasts] = Coasts  # the setup's, which knows the centre's own points


@dataclass(frozen=True)
class Assessed:
    entry: Entry  # the message, in the event that it is then in
    seen: Event  # the event that it is in now
    before: Event  # the event that it is then in, as that is now
    after: Event
    assessment: Entry | None = None
    moved: Sequence[Entry] = ()
    trace: Entry | None = None  # of a move, for the event that is left
    left: Event | None = None  # that event, without what is moved

    @property
    def based_on(self) -> str:
        """The revision of each event that it changes."""
        return "+".join(each.revision for each in (self.seen, self.before)[: 1 + bool(self.moved)])


def assess(tx: Reader, asked: Asked, now: datetime) -> Assessed:
    """Return the record of an assessment, and the event that it leaves. Raises InputError."""
    entry = named_message(tx, asked.id)
    if entry.notice:
        raise InputError(f"{entry.id} is not a bulletin, so it has no levels; name a bulletin")
    seen = load_event(tx, entry.id)
    here, plus, there_too = (asked.based_on or "").partition("+")
    check_revision(tx, seen, asked.based_on and here)
    if not (asked.undo or asked.levels or asked.event or asked.new_event):
        if asked.note:
            raise InputError("a note goes with an assessment; give a level or an event too")
        return Assessed(entry, seen, seen, seen)
    if by := seen.withdrawn.get(entry.id):
        raise InputError(f"{entry.id} was withdrawn by {by}; there is nothing to assess")
    undone = _to_undo(tx, seen, entry) if asked.undo else None
    if undone:
        entry = tx.entry(as_assessment(undone).message)
    elif (newest := seen.versions(entry.id)[-1]).id != entry.id and newest.correction:
        raise InputError(f"{entry.id} has been corrected; assess its correction {newest.id}")
    moved = _moved_back(tx, undone) if undone else _moved(tx, entry, seen, asked)
    entry = next((each for each in moved if each.id == entry.id), entry)
    there = tx.entries_of(entry.event_id or "") if moved else []
    before = event_from(there) if there else Event(entry.event_id or "", entry.mode)
    before, after = (before, event_from([*there, *moved])) if moved else (seen, seen)
    if plus and moved:
        check_revision(tx, before, there_too)
    levels = rulings(asked.levels, asked.coasts(after.states.get(entry.series, {})))
    move = None
    if moved and not undone:
        was = {each.id: tx.entry(each.id).series for each in moved}
        move = {"moved_from": seen.id, "moved": was}
    note = " ".join(asked.note.encode(errors="replace").decode().split())
    said = levels, move, undone.id if undone else None, note
    record = assessment_entry(entry, next_serial(tx, now), now, asked.actor, *said)
    after = after.with_assessment(as_assessment(record))
    trace, left = _trace(tx, seen, moved, record) if moved else (None, None)
    return Assessed(entry, seen, before, after, record, moved, trace, left)


def _trace(
    tx: Reader, event: Event, moved: Sequence[Entry], of: Entry
) -> tuple[Entry | None, Event | None]:
    """Return the record of a move for the event that is left, and that event."""
    gone, message = {each.id for each in moved}, tx.entry(as_assessment(of).message)
    staying = [each for each in tx.entries_of(event.id) if each.id not in gone]
    left = event_from(staying) if staying else None
    if not (left and (series := left.series.get(message.series))):
        return None, left
    restores = any(each.kind in RAISES for each in differences(event.places, left.places))
    said = {"took_out": message.id, "restores": restores}
    newest = tx.entry(series[-1].id)
    return assessment_entry(newest, of.serial + 1, of.accepted_at, of.actor, move=said), left


def _to_undo(tx: Reader, event: Event, entry: Entry) -> Entry:
    """Return the last assessment that stands, of any version of a message."""
    all_versions = (a for each in event.versions(entry.id) for a in event.assessed.get(each.id, ()))
    if not (standing := [each for each in all_versions if not each.took_out]):
        raise InputError(f"{entry.id} has no assessment to take back; `relayd event` lists them")
    return tx.entry(max(standing, key=lambda each: each.serial).id)


def _moved(tx: Reader, entry: Entry, event: Event, asked: Asked) -> list[Entry]:
    """Return the entries that go to another event, as they will be there."""
    if not (asked.event or asked.new_event):
        return []
    entries, going = tx.entries_of(event.id), {each.id for each in all_sendings(tx, entry.id)}
    # An event has the id of its first message, so it cannot stay behind without that.
    if is_first := any(new_event_id(each) == event.id for each in entries if each.id in going):
        going = {each.id for each in entries}
    if asked.event:
        placed, target = in_event(tx, entry, asked.event)
        id, series = target.id, placed.series
    else:
        id, series = new_event_id(tx.entry(event.first_version[entry.id])), entry.series
    if id == event.id:
        if asked.new_event and is_first:
            raise InputError(f"{entry.id} is the first message of its event; move the later ones")
        raise InputError(f"{entry.id} is in the event {id} already; name another")
    for each in reversed(entries):  # and what is about them
        about = as_assessment(each).message if each.notice else each.retracts or each.resends
        going |= {each.id} if about in going else set()
    moved = []
    for each in (each for each in entries if each.id in going):
        # So that hosts which merge their journals do not join it again.
        additions = {**each.additions, "new_event": True} if asked.new_event else each.additions
        own = series if each.series == entry.series else each.series
        moved.append(replace(each, event_id=id, series=own, additions=additions))
    return moved


def _moved_back(tx: Reader, assessment: Entry) -> list[Entry]:
    """Return the entries that an assessment has moved, and what is about them, as they were."""
    its = assessment.additions["assessment"]
    if not (id := its["moved_from"]):
        return []
    series, back = dict(its["moved"]), []
    for each in reversed(tx.entries_of(assessment.event_id or "")):
        about = as_assessment(each).message if each.notice else None
        about = about or each.retracts or each.resends or each.corrects
        if each.id in series or about in series:
            own = series.setdefault(each.id, "" if each.notice else series.get(about, ""))
            back.append(replace(each, event_id=id, series=own))
    return back
