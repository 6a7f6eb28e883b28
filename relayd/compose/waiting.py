"""Drafts from the seismic system, which wait for the officer. Nothing here sends.

They are records of the audit log, so hosts share them and pruning removes them. The newest record
about one of the seismic system's events replaces the earlier ones.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from datetime import datetime, timedelta
from typing import Any

from relayd import clock
from relayd.bulletin.model import Earthquake, Mode
from relayd.bulletin.parse import parse
from relayd.compose.content import NoMessageError, Request
from relayd.compose.drafting import Draft, draft, load_matrix
from relayd.compose.following import History, next_message, read_history
from relayd.compose.quakeml import SeismicEvent
from relayd.config.drafting import DraftingSettings
from relayd.config.products import ProductSettings
from relayd.dispatch.events import as_event_message
from relayd.errors import NotFoundError
from relayd.events.join import EPICENTRE_REVISION_KM, distance_km
from relayd.journal.records import AuditRecord, Entry
from relayd.journal.tables import Reader, Writer

WAITS = timedelta(hours=12)
SAME_MINUTE = timedelta(minutes=1)
MOST_RECORDS = 500
ASSUMED_DEPTH_KM = 10.0
_LEFT, _DISCARDED = "draft", "draft_discarded"
_AT_SEA = "the epicentre was taken to be at sea; if it is far inland, draft by hand"


@dataclass(frozen=True)
class Known:
    """What the journal holds about one of the seismic system's events."""

    waiting: SeismicEvent | None  # as its draft has it, if one waits
    history: History | None  # of our own messages about it


def known_about(tx: Reader, seismic: SeismicEvent, now: datetime) -> Known:
    records, sent = _records(tx, now), _sent(tx, now)
    own = [_seismic(each).earthquake for each in records if each.data["source"] == seismic.id]
    others = [_seismic(each).earthquake for each in records if each.data["source"] != seismic.id]
    # Two earthquakes can be a minute apart, and then each keeps its own messages.
    taken = {e.event_id for e, quake in sent if any(_is_same(quake, each) for each in others)}
    taken -= {e.event_id for e, quake in sent if any(_is_same(quake, each) for each in own)}
    ids = (
        entry.id
        for entry, quake in sent
        if entry.event_id not in taken
        and any(_is_near(quake, each) for each in (seismic.earthquake, *own))
    )
    last = next(ids, None)
    history = read_history(tx, last, now) if last else None
    if history and all(each.retracts for m in history.event.series.values() for each in m):
        history = None
    record = next((each for each in _waiting(tx, now) if each.data["source"] == seismic.id), None)
    return Known(_seismic(record) if record else None, history)


def draft_for(
    settings: DraftingSettings, centre: str, seismic: SeismicEvent, known: Known, now: datetime
) -> tuple[SeismicEvent, Draft]:
    """The draft, and the parameters that it rests on. Raises NoMessageError if none is needed.

    Parameters that call for no message never take a draft or an alert away: a note says so.
    """
    try:
        seismic = _checked(settings, seismic, now)
        return seismic, write(settings, centre, seismic, known.history, now)
    except NoMessageError as error:
        sent = known.history.event.earthquake if known.history else None
        is_open = known.history and known.history.event.is_open
        earlier = known.waiting.earthquake if known.waiting else sent if is_open else None
        if earlier is None:
            raise
        why = str(error).partition(";")[0]
        note = f"this draft has the earlier parameters, and may not be needed: now {why}"
        seismic = SeismicEvent(seismic.id, earlier, (note,))
        return seismic, write(settings, centre, seismic, known.history, now)


def is_news(seismic: SeismicEvent, known: Known) -> bool:
    """False if our last message has these parameters, and no draft says otherwise."""
    sent = known.history.event.earthquake if known.history else None
    return bool(known.waiting or not seismic.exists or not _is_same(sent, seismic.earthquake))


def write(
    settings: DraftingSettings,
    centre: str,
    seismic: SeismicEvent,
    history: History | None,
    now: datetime,
    products: Sequence[ProductSettings] = (),
) -> Draft:
    request = Request(seismic.earthquake)
    if history:
        if not history.event.is_open:  # so the matrix is asked again, whatever has changed
            request = replace(request, inland_km=0)
        drafted = next_message(settings, centre, history, "update", request, now, products)
    else:
        drafted = draft(settings, replace(request, provider=centre), now, products=products)
    return replace(drafted, notes=(*seismic.notes, *drafted.notes, _AT_SEA))


def described(drafted: Draft, now: datetime) -> dict[str, Any]:
    read = parse(drafted.text.encode(), now)
    return asdict(drafted) | {"title": read.title, "mode": read.mode, "level": read.level}


def leave(
    tx: Writer, seismic: SeismicEvent, drafted: Mapping[str, Any], actor: str, now: datetime
) -> dict[str, Any]:
    """`drafted` is as `described` gives it. Returns it as `waiting` lists it."""
    quake = seismic.earthquake
    data = {
        **drafted,
        "source": seismic.id,
        "source_notes": seismic.notes,
        "earthquake": asdict(quake) | {"origin_time": clock.iso(quake.origin_time)},
    }
    return summary(tx.record(_LEFT, actor, at=now, data=data))


def waiting(tx: Reader, now: datetime) -> list[dict[str, Any]]:
    """The drafts that wait, the newest first, as the API gives them."""
    return [summary(each) for each in _waiting(tx, now)]


def find(tx: Reader, id: str, now: datetime) -> tuple[dict[str, Any], SeismicEvent]:
    """The id of a draft that was revised since leads to the revision."""
    source = next((each.data["source"] for each in _records(tx, now) if each.id == id), None)
    for record in _waiting(tx, now):
        if record.data["source"] == source:
            return summary(record), _seismic(record)
    raise NotFoundError(f"no draft {id!r} is waiting; it was sent or discarded, or is too old")


def discard(tx: Writer, id: str, actor: str, now: datetime) -> dict[str, Any]:
    """Only the draft that the officer saw: a revision that came in since goes on waiting."""
    find(tx, id, now)
    tx.record(_DISCARDED, actor, at=now, data={"draft": id})
    return summary(tx.audit(id=id)[0])


def summary(record: AuditRecord) -> dict[str, Any]:
    data = {key: value for key, value in record.data.items() if key != "source_notes"}
    return {"id": record.id, "at": clock.iso(record.at), **data}


def _checked(settings: DraftingSettings, seismic: SeismicEvent, now: datetime) -> SeismicEvent:
    quake = seismic.earthquake
    if not seismic.exists:
        raise NoMessageError("the seismic system says that this earthquake did not happen")
    if quake.origin_time is None or quake.latitude is None or quake.longitude is None:
        raise NoMessageError("the event has no usable time or position")
    if quake.magnitude is None or quake.magnitude < 0:
        raise NoMessageError("the event has no usable magnitude")
    if now - quake.origin_time > WAITS:
        raise NoMessageError(f"the earthquake is over {WAITS // timedelta(hours=1)} hours old")
    if not load_matrix(settings).covers(quake.latitude, quake.longitude):
        raise NoMessageError("the epicentre is outside the basin of the decision matrix")
    if quake.depth_km is None:
        note = f"the event has no depth, so {ASSUMED_DEPTH_KM:g} km was assumed"
        quake = replace(quake, depth_km=ASSUMED_DEPTH_KM)
        return replace(seismic, earthquake=quake, notes=(*seismic.notes, note))
    return seismic


def _records(tx: Reader, now: datetime) -> list[AuditRecord]:
    return tx.audit(kind=_LEFT, since=now - WAITS, limit=MOST_RECORDS)


def _waiting(tx: Reader, now: datetime) -> list[AuditRecord]:
    if not (newest := {each.data["source"]: each for each in _records(tx, now)}):
        return []
    discarded = {each.data["draft"] for each in tx.audit(kind=_DISCARDED, since=now - WAITS)}
    sent = _sent(tx, now)
    # After a message with other parameters it still waits: it may be the one that raises the alert.
    return [
        record
        for record in sorted(newest.values(), key=lambda each: each.at, reverse=True)
        if record.id not in discarded
        and not any(
            entry.accepted_at >= record.at and _is_same(quake, _seismic(record).earthquake)
            for entry, quake in sent
        )
    ]


def _sent(tx: Reader, now: datetime) -> list[tuple[Entry, Earthquake]]:
    """Our own recent real messages, the newest first."""
    entries = tx.entries(
        since=now - WAITS, limit=MOST_RECORDS, mode=Mode.REAL, notice=False, relayed=False
    )
    return [(each, quake) for each in entries if (quake := as_event_message(each).facts.earthquake)]


def _seismic(record: AuditRecord) -> SeismicEvent:
    stored = record.data["earthquake"]
    quake = Earthquake(**stored | {"origin_time": datetime.fromisoformat(stored["origin_time"])})
    return SeismicEvent(record.data["source"], quake, tuple(record.data["source_notes"]))


def _is_near(one: Earthquake, other: Earthquake) -> bool:
    if not (one.origin_time and other.origin_time):
        return False
    apart = one.origin_time.replace(second=0) - other.origin_time.replace(second=0, microsecond=0)
    here, there = ((each.latitude or 0, each.longitude or 0) for each in (one, other))
    return abs(apart) <= SAME_MINUTE and distance_km(here, there) <= EPICENTRE_REVISION_KM


def _is_same(one: Earthquake | None, other: Earthquake) -> bool:
    keys = ("latitude", "longitude", "depth_km", "magnitude")
    if one is None or not _is_near(one, other):
        return False
    return all(getattr(one, key) == getattr(other, key) for key in keys)
