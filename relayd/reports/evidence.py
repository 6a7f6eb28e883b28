"""Gathers all that the journal holds about a bulletin, an event or a drill, in one read."""

from dataclasses import asdict, dataclass
from datetime import datetime
from functools import cached_property
from typing import Any

from relayd.clock import iso
from relayd.dispatch import recipients
from relayd.dispatch.events import event_from, with_resends
from relayd.errors import InputError, NotFoundError
from relayd.events.event import Event, named
from relayd.events.model import THREATS, Assessment, Place
from relayd.journal import arrivals, queries
from relayd.journal.records import OPEN, AuditRecord, Delivery, Entry, State
from relayd.journal.tables import Reader
from relayd.reports import answers, imports
from relayd.reports.model import AnswerRow, EventReport, PlaceHistory
from relayd.status.places import places

SCOPES = ("bulletin", "event", "series")  # "series" is the released name for a whole drill
MAX_MESSAGES = 200


@dataclass(frozen=True)
class Sending:
    """One version of a message, and what became of it and of its resends."""

    entry: Entry
    deliveries: list[Delivery]
    audit: list[AuditRecord]
    arrivals: list[arrivals.Arrival]  # at a relay: each copy that came in
    imported: list[AuditRecord]  # the receivers' answers that stand
    reminders: list[Delivery]  # of a communication test
    receipts: list[AuditRecord]  # of it and of those reminders

    @cached_property
    def answers(self) -> list[AnswerRow]:
        return answers.judge(self.entry, self.deliveries, self.imported)

    @cached_property
    def tse(self) -> datetime | None:
        """When dissemination was over; None while it goes on."""
        if any(each.state in OPEN for each in self.deliveries):
            return None
        ends = [a.ended or a.started for each in self.deliveries for a in each.attempts]
        ends += [each.expires for each in self.deliveries if each.state is State.EXPIRED]
        ends += [e.at for e in self.audit if e.kind == "cancel" and e.data.get("deliveries")]
        return max(ends, default=self.entry.accepted_at)

    def after(self, moment: datetime) -> float:
        """Seconds since TS0."""
        return round((moment - self.entry.ts0).total_seconds(), 3)


@dataclass(frozen=True)
class Evidence:
    scope: str
    id: str  # the bulletin that was asked for, or the drill
    sendings: list[Sending]  # oldest first
    notices: list[Entry]  # a test's announcement and reminders, which count in no figure
    event: EventReport | None  # as far as the last of the messages, if they are of one event


def gather(tx: Reader, id: str, scope: str = "bulletin") -> Evidence:
    scope, id, entries = _select(tx, id, scope)
    ids = {entry.id for entry in entries}
    entries = [entry for entry in entries if entry.resends not in ids]
    messages = [entry for entry in entries if not entry.notice] or entries
    sendings = [sending_of(tx, entry) for entry in messages]
    notices, last, event = [e for e in entries if e not in messages], messages[-1], None
    if last.event_id and all(each.event_id == last.event_id for each in messages):
        whole = event_from(tx.entries_of(last.event_id))
        event = event_report(tx, whole.up_to(sum(m.serial <= last.serial for m in whole.messages)))
    return Evidence(scope, id, sendings, notices, event)


def sending_of(tx: Reader, entry: Entry) -> Sending:
    ids = [each.id for each in with_resends(tx, entry)]
    notices = tx.entries(drill=entry.drill, notice=True) if entry.drill else []
    reminders = [each.id for each in notices if each.serial > entry.serial]
    return Sending(
        entry,
        [each for id in ids for each in tx.deliveries(id)],
        [record for id in ids for record in tx.audit(bulletin=id) if record.kind != imports.KIND],
        [each for id in ids for each in arrivals.of_bulletin(tx, id)],
        imports.standing(tx, entry.id),
        [each for id in reminders for each in tx.deliveries(id)],
        [each for id in (*ids, *reminders) for each in tx.audit(bulletin=id, kind="receipt")],
    )


def extent(tx: Reader, id: str, scope: str) -> tuple[str, str, int]:
    """Return the id that a report is of, its first message's id, and its count of deliveries."""
    _, id, entries = _select(tx, id, scope)
    ids = {each.id for entry in entries for each in with_resends(tx, entry)}
    first = next((each for each in entries if not each.notice), entries[0])
    return id, first.id, queries.count_deliveries(tx, ids)


def one_message(tx: Reader, id: str) -> str:
    """The id of the message that answers are for. A communication test has only one."""
    entries = _select(tx, id, "bulletin")[2]
    ids = [entry.id for entry in entries if not entry.notice] or [entries[-1].id]
    if len(ids) > 1:
        raise InputError(f"answers are for one message, and {id} has several: {', '.join(ids)}")
    return ids[0]


def _select(tx: Reader, id: str, scope: str) -> tuple[str, str, list[Entry]]:
    if scope not in SCOPES:
        raise InputError(f"scope: give one of {', '.join(SCOPES)}")
    try:
        entry = tx.entry(id)
    except NotFoundError:
        if not tx.entries(drill=id, limit=1):
            raise
        scope, name = "series", id
    else:
        if entry.is_assessment:  # it is part of its message's story
            entry = tx.entry(entry.additions["assessment"]["message"])
        if scope == "bulletin":
            return scope, entry.id, [entry]
        name = (entry.event_id if scope == "event" else entry.drill) or ""
        if not name and scope == "event":  # a notice
            return scope, entry.id, [entry]
        if not name:
            raise InputError(f"{entry.id} is part of no exercise or test; report on its event")
        id = entry.id if scope == "event" else name
    only: dict[str, Any] = {"event_id" if scope == "event" else "drill": name}
    entries = tx.entries(limit=MAX_MESSAGES + 1, **only)
    if len(entries) > MAX_MESSAGES:
        raise InputError(
            f"this {scope} has over {MAX_MESSAGES} messages; make a report for one message at a "
            "time"
        )
    return scope, id, [each for each in entries[::-1] if not each.is_assessment]


def event_report(tx: Reader, event: Event) -> EventReport:
    """Report the event as it stood after each message, so a mistake and its retraction show."""
    steps = [event.up_to(count + 1) for count in range(len(event.messages))]
    standing = [each for each in steps if each.messages[-1].id not in event.withdrawn]
    widest = max(standing[::-1], key=lambda step: sum(s.gravity for s in step.places.values()))
    quake = event.earthquake
    return {
        "id": event.id,
        "earthquake": asdict(quake) | {"origin_time": iso(quake.origin_time)} if quake else None,
        "widest": widest.messages[-1].id,
        "places": places(widest, recipients.of_event(tx, widest, None), None),
        "history": _histories(event),
    }


def _histories(event: Event) -> list[PlaceHistory]:
    """Return each change of each place that was ever threatened, by a message or an officer."""
    histories: dict[Place, PlaceHistory] = {}
    last: dict[Place, object] = {}
    for count, at, id in _moments(event):
        places = event.at_step(count).places
        for state in named(places.values()):
            if state.level in THREATS:
                new: PlaceHistory = {"country": state.country, "point": state.point, "changes": []}
                histories.setdefault(state.place, new)
        for place, history in histories.items():
            now = places.get(place)
            said = (now.level, now.status, now.basis) if now else (None, None, None)
            if last.get(place) != said:
                level, status, basis = last[place] = said
                history["changes"].append(
                    {
                        "bulletin": id,
                        "at": iso(at),
                        "level": level,
                        "state": status,
                        "basis": basis,
                        "assumed": bool(now and now.assumed),
                    }
                )
    return list(histories.values())


def _moments(event: Event) -> list[tuple[int, datetime, str]]:
    """Return the count of steps, the time and the message of each state that the event was in."""
    found: dict[tuple[datetime, str], int] = {}
    for count, step in enumerate(event.steps, 1):
        # Levels that were given with a message share its time, so relayd's reading never held.
        if isinstance(step, Assessment):
            found[step.at, step.message] = count
        else:
            found[step.accepted_at, step.id] = count
    return [(count, at, id) for (at, id), count in found.items()]
