"""Converts records to database rows and back."""

from collections.abc import Mapping
from dataclasses import fields
from datetime import datetime
from functools import lru_cache
from operator import attrgetter
from typing import Any

from relayd.bulletin.model import Level, Mode, Status
from relayd.bulletin.parse import parse
from relayd.journal.records import Attempt, AuditRecord, Delivery, Entry, State

Row = Mapping[Any, Any]

# The fields whose column has another name, which it keeps from format 1.
COLUMNS = {
    "bare_heading": "gts_heading",
    "drill": "series",
    "series": "product",
    "country_rank": "place",
    "number_rank": "round",
}
_FIELDS = {
    kind: tuple(each.name for each in fields(kind))
    for kind in (Entry, Delivery, Attempt, AuditRecord)
}
_NAMES = {kind: tuple(COLUMNS.get(n, n) for n in names) for kind, names in _FIELDS.items()}
_GETTERS = {kind: attrgetter(*names) for kind, names in _FIELDS.items()}


def to_row(record: Entry | Delivery | Attempt | AuditRecord) -> dict[str, Any]:
    if isinstance(record, Delivery):
        row = vars(record).copy()
        for field in ("country_rank", "number_rank"):
            row[COLUMNS[field]] = row.pop(field)
        row["attempts"] = list(map(to_row, record.attempts))
        return row
    if isinstance(record, Attempt):
        return vars(record) | {
            "started": record.started.isoformat(),
            "ended": record.ended and record.ended.isoformat(),
            "facts": dict(record.facts),
        }
    kind = type(record)
    return dict(zip(_NAMES[kind], _GETTERS[kind](record), strict=True))


def _values(kind: Any, row: Row) -> dict[str, Any]:
    return {field: row[name] for field, name in zip(_FIELDS[kind], _NAMES[kind], strict=True)}


def to_entry(row: Row) -> Entry:
    values = _values(Entry, row)
    values.update(
        mode=Mode(row["mode"]),
        level=row["level"] and Level(row["level"]),
        warnings=tuple(row["warnings"]),
        attachments=tuple(row["attachments"]),
        series=row["product"]
        or ("" if row["notice"] else _series_of(row["raw"], row["accepted_at"])),
        additions=row["additions"] or {},
    )
    return Entry(**values)


@lru_cache(256)
def _series_of(raw: bytes, accepted_at: datetime) -> str:
    """Format 1 stored none. Without it, a later message could not end this one's alert."""
    try:
        return parse(raw, accepted_at).series
    except Exception:  # noqa: BLE001 - the record has to open all the same
        return ""


def to_delivery(row: Row) -> Delivery:
    values = _values(Delivery, row)
    values.update(
        state=State(row["state"]),
        recipient=row["recipient"] or row["country"] or row["institution"] or row["address"],
        status=row["status"] and Status(row["status"]),
        carried=bool(row["carried"]),
        level=row["level"] and Level(row["level"]),
        attempts=tuple(map(_to_attempt, row["attempts"])),
    )
    return Delivery(**values)


def _to_attempt(row: Row) -> Attempt:
    values = _values(Attempt, row)
    values["started"] = datetime.fromisoformat(row["started"])
    values["ended"] = row["ended"] and datetime.fromisoformat(row["ended"])
    return Attempt(**values)


def to_audit_record(row: Row) -> AuditRecord:
    return AuditRecord(**_values(AuditRecord, row))
