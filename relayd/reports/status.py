"""The JSON of `send`, `status` and the API: a bulletin, its deliveries and its progress."""

from collections.abc import Callable, Sequence
from typing import Any

from relayd.channels.registry import spec_of
from relayd.clock import iso
from relayd.journal.records import OPEN, Delivery, Entry, State
from relayd.journal.rows import Row
from relayd.journal.tables import Reader


def bulletin(tx: Reader, id: str) -> dict[str, Any]:
    entry = tx.entry(id)
    return {**summary(entry), "deliveries": [delivery(entry, d) for d in tx.deliveries(entry.id)]}


def recent(tx: Reader, limit: int = 20, before: str | None = None) -> list[dict[str, Any]]:
    serial = tx.entry(before).serial if before else None
    entries = tx.entries(limit=limit, before_serial=serial)
    return [{**summary(entry), "counts": tx.counts(entry.id)} for entry in entries]


def summary(entry: Entry) -> dict[str, Any]:
    return {
        "id": entry.id,
        "title": entry.title,
        "mode": entry.mode,
        "level": entry.level,
        "notice": entry.notice,
        "heading": entry.heading,
        "ts0": iso(entry.ts0),
        "accepted_at": iso(entry.accepted_at),
        "source": entry.source,
        "actor": entry.actor,
        "corrects": entry.corrects,
        "warnings": entry.warnings,
    }


def delivery(entry: Entry, each: Delivery) -> dict[str, Any]:
    return {
        "id": each.id,
        "channel": each.channel,
        "country": each.country or None,
        "institution": each.institution or None,
        "address": each.address,
        "level": each.level,
        "arrival": iso(each.arrival),
        "sequence": each.sequence,
        "state": each.state,
        "detail": each.detail,
        "possible_duplicate": each.possible_duplicate,
        "ts0": iso(entry.ts0),
        "ts1": iso(each.ts1),
        "ts2": iso(each.ts2),
        "attempts": [
            {
                "route": attempt.route,
                "host": attempt.host,
                "started": iso(attempt.started),
                "ended": iso(attempt.ended),
                "outcome": attempt.outcome,
                "detail": attempt.detail,
                **attempt.facts,
            }
            for attempt in each.attempts
        ],
    }


Obstacle = Callable[[str, str], str | None]  # why nothing can go to a channel and address


def progress(outline: Sequence[Row], obstacle: Obstacle) -> dict[str, Any]:
    counts: dict[str, dict[str, int]] = {}
    for row in outline:
        states = counts.setdefault(row["channel"], {})
        states[row["state"]] = states.get(row["state"], 0) + 1
    left = [row for row in outline if row["state"] in OPEN]
    # Only targets in the config have routes of their own, so one address speaks for the rest.
    samples = {(r["channel"], spec_of(r["channel"]).targets and r["address"]): r for r in left}
    reasons = [obstacle(row["channel"], row["address"]) for row in samples.values()]
    return {
        "counts": counts,
        "done": not left,
        "calls": [
            {"country": row["country"] or None, "address": row["address"]}
            for row in left
            if spec_of(row["channel"]).calls and row["state"] == State.SENDING
        ],
        "obstacles": [reason for reason in reasons if reason],
        "blocked": bool(reasons) and all(reasons),
    }
