"""What happened around a message besides its copies: replies, alarms, and coasts without anyone."""

from collections.abc import Sequence

from relayd.clock import iso
from relayd.reports.evidence import Sending
from relayd.reports.model import AlarmRow, EventReport, ReplyRow
from relayd.status.places import UNADDRESSED

_WRITTEN = ("reply", "answer", "auto_reply")


def replies(sending: Sending) -> list[ReplyRow]:
    """Return what people have written back, and what their mailboxes have answered for them."""
    copies = {each.id: each for each in (*sending.deliveries, *sending.reminders)}
    rows: list[ReplyRow] = []
    for record in sending.receipts:
        data, copy = record.data, copies.get(record.delivery or "")
        if data.get("type") in _WRITTEN and data.get("detail"):
            rows.append(
                {
                    "bulletin": sending.entry.id,
                    "country": copy.country or None if copy else None,
                    "institution": copy.institution or None if copy else None,
                    "by": data.get("from", ""),
                    "at": iso(record.at),
                    "kind": data["type"],
                    "text": data["detail"],
                }
            )
    return rows


def alarms(sending: Sending, later: Sequence[Sending]) -> list[AlarmRow]:
    """Return the alarms that a message raised. A `later` one may be named when one is over."""
    records = sorted((r for s in (sending, *later) for r in s.audit), key=lambda each: each.at)
    own, rows, standing = {each.id for each in sending.audit}, [], dict[str, AlarmRow]()
    for record in records:
        row = standing.get(key := record.data.get("key", ""))
        if record.kind == "alarm" and record.id in own:
            standing[key] = {
                "bulletin": sending.entry.id,
                "at": iso(record.at),
                "text": record.data["text"],
                "taken_by": None,
                "taken_at": None,
                "ended_at": None,
                "recovered": False,
            }
            rows.append(standing[key])
        elif row and record.kind in ("take", "take_undone"):
            is_taken = record.kind == "take"
            row["taken_by"], row["taken_at"] = (
                (record.actor, iso(record.at)) if is_taken else (None, None)
            )
        elif row and record.kind == "alarm_cleared":
            row["ended_at"], row["recovered"] = iso(record.at), bool(record.data.get("recovered"))
            del standing[key]
    return rows


def without_recipient(event: EventReport | None, sendings: Sequence[Sending]) -> list[str]:
    """Name the threatened countries that were sent nothing, and the coasts that nobody has."""
    places = event["places"] if event else ()
    found = [p["country"] for p in places if p["reach"] == UNADDRESSED and not p["point"]]
    # Only the roster of that night knew whose a forecast point was, so its alarm is the evidence.
    for record in (r for each in sendings for r in each.audit if r.kind == "alarm"):
        if record.data["key"].startswith("unclaimed:"):
            found += record.data["text"].partition(": ")[2].partition(". Warn ")[0].split(", ")
    return list(dict.fromkeys(found))
