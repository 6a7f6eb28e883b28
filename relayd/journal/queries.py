"""Summary queries for alarms, metrics, reports and the console. Each is small or indexed."""

import json
from collections.abc import Collection, Sequence
from datetime import datetime
from typing import Any

from sqlalchemy import Text, bindparam, cast, false, func, or_, select

from relayd.bulletin.model import Level, Mode
from relayd.journal.records import AuditRecord, Delivery, Entry, State
from relayd.journal.right_of_way import giving_way
from relayd.journal.rows import Row, to_audit_record, to_delivery, to_entry
from relayd.journal.schema import IS_OPEN, arrivals, audit, bulletins, deliveries, marks
from relayd.journal.tables import Reader

_d = deliveries.c
# This comes before a first byte, so it is built once.
_LABELLED = select(bulletins.c.event_id).where(
    bulletins.c.event.in_(bindparam("labels")),
    # One that is still going out is recent, whatever has been done to the clock.
    (bulletins.c.accepted_at >= bindparam("since"))
    | select(_d.id).where(_d.bulletin == bulletins.c.id, IS_OPEN).exists(),
)


def marks_under(tx: Reader, name: str) -> dict[str, Any]:
    """The marks called `name:...`, by the rest of their name."""
    query = select(marks).where(marks.c.id > f"{name}:", marks.c.id < f"{name};")
    return {row["id"].partition(":")[2]: row["value"] for row in tx.rows(query)}


def last_setbacks(tx: Reader, since: datetime) -> dict[str, datetime]:
    """When each entry last had a bounce, a retry or a delivery set aside."""
    e = audit.c
    wanted = or_(e.kind.in_(("retry", "set_aside")), e.data["type"].as_string() == "bounce")
    query = select(e.bulletin, e.at).where(e.at >= since, wanted).order_by(e.at)
    return {id: at for id, at in tx.sql.execute(query) if id}


def cancelled(tx: Reader, ids: Collection[str]) -> set[str]:
    """Return those of these entries that are cancelled. A retry takes a cancellation back."""
    e = audit.c
    query = select(e.bulletin, e.kind).where(e.kind.in_(("cancel", "retry")), e.bulletin.in_(ids))
    last = {row["bulletin"]: row["kind"] for row in tx.rows(query.order_by(e.at))}
    return {id for id, kind in last.items() if kind == "cancel"}


def event_ids(
    tx: Reader, since: datetime, mode: Mode, labels: Collection[str], ids: Collection[str]
) -> list[str]:
    """The events that have a message with one of these `Entry.event` labels, or provider's ids."""
    b = bulletins.c
    found = list(tx.sql.scalars(_LABELLED, {"labels": list(labels), "since": since}))
    if ids:
        named = (cast(b.facts, Text).contains(json.dumps(id), autoescape=True) for id in ids)
        query = select(b.event_id).where(b.accepted_at >= since, b.mode == mode, or_(*named))
        found += tx.sql.scalars(query)
    return list(dict.fromkeys(filter(None, found)))


def events_since(tx: Reader, serial: int, limit: int) -> list[str]:
    """The events of the newest `limit` entries from this serial on, the oldest first."""
    b = bulletins.c
    query = select(b.event_id).where(b.serial >= serial, ~b.notice).order_by(b.serial.desc())
    return list(dict.fromkeys(filter(None, reversed(tx.sql.scalars(query.limit(limit)).all()))))


def alerting_events(tx: Reader, since: datetime, mode: Mode) -> list[str]:
    """Return the events with a message since then, less those that have only given information."""
    b, any_time = bulletins.c, bulletins.alias()
    recent = select(b.event_id).where(b.accepted_at >= since, b.mode == mode, ~b.notice)
    query = select(any_time.c.event_id).where(
        any_time.c.event_id.in_(recent), any_time.c.level.is_distinct_from(Level.INFORMATION)
    )
    return sorted(tx.sql.scalars(query.distinct()))


def events_at(tx: Reader, since: datetime, endings: Collection[str]) -> set[str]:
    """Return the events with a message since then whose `Entry.event` label ends like these."""
    b = bulletins.c
    labelled = or_(false(), *(b.event.endswith(each) for each in endings))
    return set(tx.sql.scalars(select(b.event_id).where(b.accepted_at >= since, labelled)))


def count_deliveries(tx: Reader, ids: Collection[str]) -> int:
    return tx.sql.scalar(select(func.count()).where(_d.bulletin.in_(ids))) or 0


def troubled(tx: Reader, bulletin: str) -> dict[tuple[str, str], str]:
    """Return what went wrong with an entry's copies that are not delivered, by their addresses."""
    query = select(_d.channel, _d.address, _d.detail).where(
        _d.bulletin == bulletin, _d.state != State.DELIVERED, _d.detail != ""
    )
    return {(channel, to.casefold()): detail for channel, to, detail in tx.sql.execute(query)}


def queue(tx: Reader) -> dict[tuple[str, str], int]:
    """How many deliveries are open, by channel and state."""
    query = select(_d.channel, _d.state, func.count()).where(IS_OPEN).group_by(_d.channel, _d.state)
    return {(channel, state): count for channel, state, count in tx.sql.execute(query)}


def count_arrivals(tx: Reader, state: str) -> int:
    return tx.sql.scalar(select(func.count()).where(arrivals.c.state == state)) or 0


def alerts_since(tx: Reader, since: datetime) -> list[Entry]:
    """Newest first. Sorted here, as ORDER BY would draw SQLite away from the index on the time."""
    query = select(bulletins).filter_by(mode=Mode.REAL.value, notice=False)
    entries = map(to_entry, tx.rows(query.where(bulletins.c.accepted_at >= since)))
    return sorted((each for each in entries if each.is_alert), key=lambda each: -each.serial)


def delivered(tx: Reader, bulletin: str) -> Sequence[Row]:
    """Only who they went to, since a roster may hold thousands."""
    c = deliveries.c
    query = select(c.id, c.channel, c.address, c.country, c.institution)
    return tx.rows(query.filter_by(bulletin=bulletin, state=State.DELIVERED))


def undelivered(tx: Reader, bulletin: str) -> list[Delivery]:
    """Return the deliveries that failed or expired."""
    ended = or_(_d.state == State.FAILED, _d.state == State.EXPIRED)
    query = select(deliveries).where(_d.bulletin == bulletin, ended)
    return [to_delivery(row) for row in tx.rows(query.order_by(_d.position))]


def calls(tx: Reader) -> list[Delivery]:
    """The calls that are on a line now, of whatever bulletin."""
    query = select(deliveries).where(IS_OPEN, _d.state == State.SENDING, _d.round > 0)
    return [to_delivery(row) for row in tx.rows(query)]


def tried(tx: Reader, ids: Collection[str], channels: Collection[str]) -> list[Delivery]:
    """Return these entries' deliveries on these channels that have had an attempt."""
    query = select(deliveries).where(
        _d.bulletin.in_(ids), _d.channel.in_(channels), func.json_array_length(_d.attempts) > 0
    )
    return list(map(to_delivery, giving_way(tx.rows(query))))


def records_of(tx: Reader, ids: Collection[str], kinds: Collection[str]) -> list[AuditRecord]:
    """Return the audit records of these kinds about these entries, the oldest first."""
    e = audit.c
    query = select(audit).where(e.bulletin.in_(ids), e.kind.in_(kinds))
    return sorted(map(to_audit_record, tx.rows(query)), key=lambda each: each.at)


def written_replies(tx: Reader, ids: Collection[str], limit: int) -> Sequence[Row]:
    """Return the newest replies that people may have written, each with whose copy it answers."""
    e = audit.c
    recipient = func.coalesce(_d.recipient, func.nullif(_d.country, ""), _d.address)
    query = (
        select(e.at, e.bulletin, e.data, recipient.label("recipient"), _d.shared)
        .select_from(audit.outerjoin(deliveries, e.delivery == _d.id))
        .where(e.bulletin.in_(ids), e.data["type"].as_string().in_(("reply", "answer")))
    )
    return tx.rows(query.order_by(e.at.desc()).limit(limit))


CHANNELS = ("email", "gts")  # a GTS gateway may be a mail address


def to_addresses(
    tx: Reader, bulletins: Collection[str], addresses: Collection[str]
) -> list[Delivery]:
    """The addresses are in lower case."""
    return _mailed(tx, bulletins, func.lower(_d.address).in_(addresses))


def with_id(tx: Reader, bulletins: Collection[str], id: str) -> list[Delivery]:
    """Those whose attempts hold this id: that of a batch, or one that a server gave."""
    return _mailed(tx, bulletins, cast(_d.attempts, Text).contains(id, autoescape=True))


def _mailed(tx: Reader, bulletins: Collection[str], condition: Any) -> list[Delivery]:
    query = select(deliveries).where(_d.bulletin.in_(bulletins), _d.channel.in_(CHANNELS))
    found = map(to_delivery, tx.rows(query.where(condition).order_by(_d.bulletin, _d.position)))
    return [each for each in found if each.attempts]
