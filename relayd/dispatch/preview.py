"""The preview: what was understood of a text, what each channel would carry, and to whom."""

from collections import Counter
from typing import cast

from relayd.bulletin.view import as_json
from relayd.clock import iso
from relayd.dispatch.prepare import covering_of, message_of
from relayd.dispatch.submission import Accepted, Prepared
from relayd.events.view import place_reply
from relayd.replies import Preview, Understood


def preview(prepared: Prepared, accepted: Accepted) -> Preview:
    """`accepted` is what `settle` makes of it."""
    message = message_of(accepted.entry, prepared.bulletin)
    used = dict.fromkeys(delivery.channel for delivery in accepted.deliveries)
    event = accepted.event
    return {
        **cast(Understood, as_json(prepared.bulletin)),
        "heading": accepted.entry.heading,
        "warnings": (prepared if accepted.repeat else accepted).entry.warnings,
        "repeat_of": accepted.entry.id if accepted.repeat else None,
        "event": {"id": event.id if event.messages[1:] else None, "reason": accepted.event_reason}
        if event
        else None,
        "changes": [
            {"kind": each.kind, "text": each.text, "places": each.places}
            for each in (() if accepted.repeat else accepted.changes)
        ],
        "places": list(map(place_reply, message.alerts.places if message.alerts else ())),
        "channels": {name: _carried(name, prepared, accepted) for name in used},
        "recipients": [
            {
                "channel": each.channel,
                "country": each.country or None,
                "institution": each.institution or None,
                "address": each.address,
                "level": each.level,
                "alert_state": each.status,
                "arrival": iso(each.arrival),
                "sequence": each.sequence,
                "problem": each.detail or None,
            }
            for each in accepted.deliveries
        ],
    }


def _carried(name: str, prepared: Prepared, accepted: Accepted) -> str:
    """What a channel would carry: once for each set of covering notes."""
    entry, channel = accepted.entry, prepared.setup.channels[name]
    addresses = [each.address for each in accepted.deliveries if each.channel == name]
    counts = Counter(covering_of(entry, name, each) for each in addresses)
    return "\n".join(
        f"[To {count} of {len(addresses)} addresses]\n" * (len(counts) > 1)
        + channel.preview(message_of(entry, prepared.bulletin, covering))
        for covering, count in counts.items()
    )
