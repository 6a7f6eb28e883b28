"""Describes a settled message without sending it: what it does, to which event, and to whom."""

from typing import cast

from relayd.bulletin.model import as_json
from relayd.channels.base import Message
from relayd.dispatch.accept.prepare import covering_of, message_of
from relayd.dispatch.accept.target import action_of
from relayd.dispatch.products import product_name
from relayd.dispatch.send.sender import job_for
from relayd.dispatch.submission import Accepted, Joined, Prepared
from relayd.events.event import named
from relayd.events.model import place_reply
from relayd.journal.records import Delivery
from relayd.replies import EventChoice, Preview, Understood


def preview(prepared: Prepared, accepted: Accepted) -> Preview:
    """Describe a message. `accepted` is what `settle` makes of it."""
    joined = accepted.joined
    entry, before = joined.entry if joined else accepted.entry, joined.before if joined else None
    used = dict.fromkeys(each.channel for each in accepted.deliveries)
    on = prepared.setup.channels
    changes = joined.changes if joined and not accepted.repeat else ()
    bulletin = joined.bulletin if joined and product_name(entry) else prepared.bulletin
    states = joined.event.states.get(entry.series, {}) if joined and joined.event else {}
    return {
        **cast(Understood, as_json(bulletin)),
        "action": action_of(entry, before),
        "original": joined.original.id if joined and joined.original else entry.resends,
        "heading": accepted.entry.heading,
        "notes": [],
        "warnings": (prepared if accepted.repeat else accepted).entry.warnings,
        "repeat_of": accepted.entry.id if accepted.repeat else None,
        "event": event_choice(joined) if joined else None,
        "changes": [{"kind": c.kind, "text": c.text, "places": c.places} for c in changes],
        "places": list(map(place_reply, named(states.values()))),
        "channels": {name: _carried(name, prepared, accepted) for name in used if name in on},
        "recipients": [
            {**each.addressee(), "problem": each.detail or None} for each in accepted.deliveries
        ],
        "sent_as": product_name(entry) or None,
        "attachments": [each["name"] for each in entry.attachments],
        "also": [],
    }


def event_choice(joined: Joined) -> EventChoice | None:
    """Name a message's event as it stands before it; None for a notice."""
    before, after, other = joined.before, joined.event, joined.fits_better
    if not (before and after):
        return None
    return {
        "id": before.id if before.messages else None,
        "earthquake": (before if before.earthquake else after).name,
        "reason": joined.event_reason,
        "revision": before.revision,
        "fits_better": {"id": other.id, "earthquake": other.name} if other else None,
    }


def as_sent(prepared: Prepared, accepted: Accepted, covering: tuple[str, ...] = ()) -> Message:
    """Return the message as the channels would get it now."""
    entry = accepted.late.entry if accepted.late else accepted.entry
    return message_of(entry, None if product_name(entry) else prepared.bulletin, covering)


def _carried(name: str, prepared: Prepared, accepted: Accepted) -> str:
    """Return what a channel would carry, once for each set of covering notes."""
    channel = prepared.setup.channels[name]
    deliveries = [each for each in accepted.deliveries if each.channel == name]
    by_notes: dict[tuple[str, ...], list[Delivery]] = {}
    for each in deliveries:
        by_notes.setdefault(covering_of(accepted.entry, name, each.address), []).append(each)
    return "\n".join(
        (f"[To {len(theirs)} of {len(deliveries)} addresses]\n" if len(by_notes) > 1 else "")
        + channel.preview_for(
            as_sent(prepared, accepted, notes), (job_for(accepted.entry, each) for each in theirs)
        )
        for notes, theirs in by_notes.items()
    )
