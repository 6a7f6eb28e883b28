"""Summary queries for alarms, metrics, reports and the console. Each is small or indexed."""

import json
from collections.abc import Collection, Sequence
from datetime import datetime
from typing import Any

from sqlalchemy import Text, and_, bindparam, cast, func, or_, select

from relayd.bulletin.model import Mode
from relayd.journal.records import OPEN, Delivery, Entry, State
from relayd.journal.rows import Row, to_delivery, to_entry
from relayd.journal.schema import IS_CALL, IS_OPEN, arrivals, audit, bulletins, deliveries, marks
from relayd.journal.tables import Reader

_d = deliveries.c
# As `Delivery.recipient`, also in the rows of format 1.
_RECIPIENT = func.coalesce(
    *(func.nullif(_d[name], "") for name in ("recipient", "country", "institution", "address"))
)
# These come before a first byte, so they are built once.
_LABELLED = select(bulletins.c.event_id).where(
    bulletins.c.event.in_(bindparam("labels")),
    # One that is still going out is recent, whatever has been done to the clock.
    (bulletins.c.accepted_at >= bindparam("since"))
    | select(_d.id).where(_d.bulletin == bulletins.c.id, IS_OPEN).exists(),
)
_ANSWERED_CALLS = (
    select(bulletins.c.serial, _d.channel, _RECIPIENT.label("recipient"), _d.level, _d.status)
    .join_from(bulletins, deliveries, _d.bulletin == bulletins.c.id)
    .where(bulletins.c.event_id == bindparam("event_id"), IS_CALL)
    .where(_d.state == State.DELIVERED, _d.carried.is_not(True))
    .order_by(bulletins.c.serial)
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


def is_cancelled(tx: Reader, bulletin: str) -> bool:
    """A retry takes a cancellation back."""
    e = audit.c
    query = select(e.kind).where(e.bulletin == bulletin, e.kind.in_(("cancel", "retry")))
    return bool(tx.sql.scalar(query.order_by(e.at.desc()).limit(1)) == "cancel")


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


def entries_of_events(tx: Reader, ids: Collection[str]) -> list[Entry]:
    return list(map(to_entry, tx.rows(select(bulletins).where(bulletins.c.event_id.in_(ids)))))


def by_recipient(tx: Reader, ids: Collection[str]) -> Sequence[Row]:
    """These bulletins' deliveries, summed up for each recipient, channel, state and level."""
    keys = (
        _RECIPIENT.label("recipient"),
        *(_d[name] for name in ("bulletin", "country", "channel", "state", "level", "status")),
        _d.carried,
    )
    earliest = (func.min(_d[name]).label(name) for name in ("arrival", "ts1", "ts2"))
    query = select(*keys, func.count().label("number"), *earliest)
    return tx.rows(query.where(_d.bulletin.in_(ids)).group_by(*keys))


def answered_calls(tx: Reader, event_id: str) -> Sequence[Row]:
    """The event's delivered calls that stated the recipient's own level, the oldest first."""
    return tx.rows(_ANSWERED_CALLS, event_id=event_id)


def failures(tx: Reader, bulletin: str, later: Collection[str], limit: int) -> Sequence[Row]:
    """What failed, unless its institution has acknowledged or a `later` entry has got there.

    Those that are being tried again come last.
    """
    again = and_(_d.state.in_(OPEN), _d.detail != "")
    failed = or_(_d.state.in_((State.FAILED, State.EXPIRED)), again)
    # Joined into one value, since SQLite scans for each row that is NOT IN a list of pairs.
    target = _d.channel + " " + _d.address
    owner = func.coalesce(func.nullif(_d.country + _d.institution, ""), _d.address)
    reached = select(target).where(_d.bulletin.in_(later), _d.state == State.DELIVERED)
    answered = select(owner).where(_d.bulletin.in_([bulletin, *later]), _d.ts2.is_not(None))
    query = select(
        _d.state,
        _d.channel,
        _d.address,
        _d.country,
        _d.institution,
        _d.detail,
        _RECIPIENT.label("recipient"),
    ).where(
        _d.bulletin == bulletin,
        failed,
        target.not_in(reached.correlate(None)),
        owner.not_in(answered.correlate(None)),
    )
    return tx.rows(query.order_by(again, _d.position).limit(limit))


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


def to_recipient(tx: Reader, bulletin: str, name: str, limit: int) -> list[Delivery]:
    query = select(deliveries).where(_d.bulletin == bulletin, _RECIPIENT.is_not_distinct_from(name))
    return [to_delivery(row) for row in tx.rows(query.order_by(_d.position).limit(limit))]


def undelivered(tx: Reader, bulletin: str, limit: int | None = None) -> list[Delivery]:
    """Return the deliveries that failed or expired."""
    ended = or_(_d.state == State.FAILED, _d.state == State.EXPIRED)
    query = select(deliveries).where(_d.bulletin == bulletin, ended)
    return [to_delivery(row) for row in tx.rows(query.order_by(_d.position).limit(limit))]


def calls(tx: Reader) -> list[Delivery]:
    """The calls that are on a line now, of whatever bulletin."""
    query = select(deliveries).where(IS_OPEN, _d.state == State.SENDING, _d.round > 0)
    return [to_delivery(row) for row in tx.rows(query)]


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
