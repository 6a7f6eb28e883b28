"""Gathers all that the journal holds about a bulletin, an event or a drill, in one read."""

from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

from relayd.errors import InputError, NotFoundError
from relayd.journal import arrivals
from relayd.journal.records import OPEN, AuditRecord, Delivery, Entry, State
from relayd.journal.tables import Reader
from relayd.reports import answers
from relayd.reports.replies import AnswerRow

SCOPES = ("bulletin", "event", "series")  # "series" is the released name for a whole drill
MAX_MESSAGES = 200


@dataclass(frozen=True)
class Sending:
    """One message, and what became of it."""

    entry: Entry
    deliveries: list[Delivery]
    audit: list[AuditRecord]
    arrivals: list[arrivals.Arrival]  # at a relay: each copy that came in
    imported: AuditRecord | None  # the receivers' answers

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


def gather(tx: Reader, id: str, scope: str = "bulletin") -> Evidence:
    scope, id, entries = _select(tx, id, scope)
    messages = [entry for entry in entries if not entry.notice] or entries
    sendings = [
        Sending(
            entry,
            tx.deliveries(entry.id),
            [record for record in tx.audit(bulletin=entry.id) if record.kind != answers.KIND],
            list(arrivals.of_bulletin(tx, entry.id)),
            answers.latest(tx, entry.id),
        )
        for entry in messages
    ]
    return Evidence(scope, id, sendings, [entry for entry in entries if entry not in messages])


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
        if scope == "bulletin":
            return scope, entry.id, [entry]
        name = (entry.event if scope == "event" else entry.drill) or ""
        if not name and scope == "event":  # a test, or a text that names no earthquake
            return scope, entry.id, [entry]
        if not name:
            raise InputError(f"{entry.id} is part of no exercise or test; report on its event")
        id = entry.id if scope == "event" else name
    field = "event" if scope == "event" else "drill"
    entries = tx.entries(limit=MAX_MESSAGES + 1, since=None, before_serial=None, **{field: name})
    if len(entries) > MAX_MESSAGES:
        raise InputError(f"this {field} has over {MAX_MESSAGES} messages; report on them singly")
    return scope, id, entries[::-1]
