"""The JSON of `send`, `status` and the API: a bulletin, its progress and its event."""

from collections.abc import Callable, Mapping, Sequence
from typing import cast

from relayd import clock
from relayd.channels.registry import spec_of
from relayd.clock import iso
from relayd.dispatch import recipients
from relayd.dispatch.accept.prepare import standing_note
from relayd.dispatch.events import (
    entries_of_event,
    event_from,
    load_event,
    other_events,
    with_resends,
)
from relayd.dispatch.in_effect import alerts_of, outdated, without_note
from relayd.dispatch.setup import Setup
from relayd.events.event import Event, earthquake_name, named
from relayd.events.model import Assessment, Facts, place_reply
from relayd.events.states import most_urgent
from relayd.journal.records import OPEN, Ack, AuditRecord, Delivery, Entry, State
from relayd.journal.right_of_way import giving_way
from relayd.journal.rows import Row
from relayd.journal.tables import Reader
from relayd.replies import (
    Acknowledgement,
    AnswerReply,
    AssessmentReply,
    AttemptReply,
    BulletinReply,
    BulletinSummary,
    DeliveryReply,
    EventReply,
    ListedBulletin,
    Progress,
    StandingReply,
    Written,
)
from relayd.status import written
from relayd.status.events import has_no_news


def bulletin(
    tx: Reader, id: str, setup: Setup | None = None, dry_run: bool = False
) -> BulletinReply:
    entry = tx.entry(id)
    sendings = [each.id for each in with_resends(tx, entry)]
    own, *resent = map(tx.deliveries, sendings)
    said = written.by_recipient(written.replies_to(tx, sendings))
    standings = recipients.of_message((d for each in (own, *resent) for d in each), setup)
    receipts = tx.audit(bulletin=entry.id, kind="receipt")
    found = None if entry.notice else load_event(tx, entry.id)
    late = outdated(tx, entry, clock.now())
    alerts = alerts_of(tx, entry, found, clock.now()) if found else None
    return {
        **summary(entry),
        "withdrawn_by": found.withdrawn.get(entry.id) if found else None,
        "earthquake": found.name if found else None,
        "revision": found.revision if found else None,
        "outdated": late.note if late else None,
        "still_stands": standing_note(alerts) if alerts and alerts.standing else None,
        "retry_warnings": retry_warnings(own) if late else [],
        "deliveries": [delivery(entry, each) for each in giving_way(own)],
        "recipients": [standing(each, said) for each in giving_way(standings)],
        "answers": [_answer(each) for each in receipts if each.data.get("type") == "answer"],
        "dry_run": setup.dry_run if setup else dry_run,
    }


def retry_warnings(deliveries: Sequence[Delivery]) -> list[str]:
    """Return what to know before trying again the deliveries of a message that is outdated."""
    ended = (State.FAILED, State.EXPIRED, State.SUPERSEDED)
    return without_note({each.channel for each in deliveries if each.state in ended})


def _answer(record: AuditRecord) -> AnswerReply:
    data = record.data
    answer = AnswerReply(
        delivery=record.delivery, at=iso(record.at), text=data["detail"], why=data["why"]
    )
    return cast(AnswerReply, {**answer, "from": data["from"]})


def event(tx: Reader, id: str, setup: Setup | None = None) -> EventReply:
    """`id` is the event's, or that of one of its messages."""
    entries = entries_of_event(tx, id)[::-1]
    found = event_from(entries)
    others = other_events(tx, entries[-1], entries[-1].accepted_at)
    highest, quake = most_urgent(found.places.values()), found.earthquake
    versions = {each.id for each in found.messages}
    standings = recipients.of_event(tx, found, setup)
    said = written.by_recipient(written.replies_to(tx, [each.id for each in entries]))
    return {
        "id": found.id,
        "revision": found.revision,
        "mode": found.mode,
        "open": found.is_open,
        "provider": found.messages[0].facts.provider,
        "level": highest.level if highest else None,
        "state": highest.status if highest else None,
        "basis": highest.basis if highest else None,
        "no_news": has_no_news(found, clock.now()),
        "unclear": [{"message": m.id, "doubt": m.facts.doubt} for m in found.to_assess],
        "assessments": [assessment(each, found) for each in found.assessments if not each.undoes],
        "earthquake": {**vars(quake), "origin_time": iso(quake.origin_time)} if quake else None,
        "messages": [
            {
                "id": each.id,
                "number": each.number,
                "withdrawn": each.id in found.withdrawn,
                "title": each.title,
                "series": each.series,
                "phase": each.phase,
                "level": each.level,
                "issued_at": iso(each.issued_at),
                "accepted_at": iso(each.accepted_at),
                "corrects": each.corrects,
                "retracts": each.retracts,
                "resent_as": [resend.id for resend in found.resends if resend.resends == each.id],
            }
            for each in entries
            if each.id in versions
        ],
        "places": list(map(place_reply, named(found.places.values()))),
        "recipients": [standing(each, said) for each in giving_way(standings)],
        "also_open": [each.id for each in others if each.is_open],
    }


def assessment(each: Assessment, event: Event) -> AssessmentReply:
    return {
        "id": each.id,
        "message": each.message,
        "at": iso(each.at),
        "by": each.actor,
        "reading": each.words,
        "note": each.note,
        "undone": not each.undoes and each not in event.assessed.get(each.message, ()),
    }


def standing(
    each: recipients.RecipientStatus, said: Mapping[str | None, list[Written]]
) -> StandingReply:
    """Describe a recipient's status. `said` has the replies, by recipient."""
    return {
        "name": each.name,
        "level": each.level,
        "alert_state": each.status,
        "assumed": each.assumed,
        "arrival": iso(each.arrival),
        "reach": each.reach,
        "acknowledged": acknowledgement(each.ack) if each.ack else None,
        "voice": list(each.numbers),
        "replies": said.get(each.name, []),
    }


def acknowledgement(ack: Ack) -> Acknowledgement:
    return {"at": iso(ack.at), "by": ack.by, "how": ack.how}


def recent(
    tx: Reader, limit: int = 20, before: str | None = None, notices: bool = True
) -> list[ListedBulletin]:
    """List the newest entries, or those before one of them, with or without the notices."""
    serial = tx.entry(before).serial if before else None
    only = {} if notices else {"notice": False}
    entries = tx.entries(since=None, limit=limit, before_serial=serial, **only)
    return [
        {**summary(each), "earthquake": _earthquake(each), "counts": tx.counts(each.id)}
        for each in entries
    ]


def _earthquake(entry: Entry) -> str | None:
    quake = Facts.restored(entry.facts).earthquake if entry.facts else None
    return earthquake_name(quake) if quake else None


def summary(entry: Entry) -> BulletinSummary:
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
        "retracts": entry.retracts,
        "resends": entry.resends,
        "event": entry.event_id,
        "warnings": entry.warnings,
    }


def delivery(entry: Entry, each: Delivery) -> DeliveryReply:
    return {
        "id": each.id,
        **each.addressee(),
        "recipient": each.recipient,
        "state": each.state,
        "detail": each.detail,
        "possible_duplicate": each.possible_duplicate,
        "unverified": each.unverified,
        "ts0": iso(entry.ts0),
        "ts1": iso(each.ts1),
        "ts2": iso(each.ts2),
        "acknowledgements": list(map(acknowledgement, each.standing_acks)),
        "shared_with": [share.recipient for share in each.shared],
        "attempts": [
            cast(
                AttemptReply,
                {
                    "route": attempt.route,
                    "host": attempt.host,
                    "started": iso(attempt.started),
                    "ended": iso(attempt.ended),
                    "outcome": attempt.outcome,
                    "detail": attempt.detail,
                    **attempt.facts,
                },
            )
            for attempt in each.attempts
        ],
    }


Obstacle = Callable[[str, str], str | None]  # why nothing can go to a channel and address


def progress(outline: Sequence[Row], obstacle: Obstacle) -> Progress:
    counts: dict[str, dict[str, int]] = {}
    for row in outline:
        states = counts.setdefault(row["channel"], {})
        states[row["state"]] = states.get(row["state"], 0) + 1
    left = [row for row in outline if row["state"] in OPEN]
    # Only targets in the config have routes of their own, so one address speaks for the rest.
    samples = {(r["channel"], spec_of(r["channel"]).targets and r["address"]): r for r in left}
    reasons = {
        f"{channel} {target or ''}".strip(): obstacle(channel, row["address"])
        for (channel, target), row in samples.items()
    }
    return {
        "counts": counts,
        "done": not left,
        "calls": [
            {"country": row["country"] or None, "address": row["address"]}
            for row in left
            if spec_of(row["channel"]).calls and row["state"] == State.SENDING
        ],
        "obstacles": [f"{name}: {reason}" for name, reason in reasons.items() if reason],
        "blocked": bool(reasons) and all(reasons.values()),
    }
