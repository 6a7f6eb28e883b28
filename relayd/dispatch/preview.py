"""The preview: what was understood of a text, what each channel would carry, and to whom."""

from collections.abc import Mapping
from typing import Any

from relayd.bulletin.view import as_json
from relayd.channels.base import Channel
from relayd.clock import iso
from relayd.dispatch.submission import Prepared
from relayd.dispatch.prepare import message_of
from relayd.dispatch.submission import Accepted


def preview(
    prepared: Prepared, accepted: Accepted, channels: Mapping[str, Channel[Any]]
) -> dict[str, Any]:
    message = message_of(accepted.entry, prepared.bulletin)
    used = dict.fromkeys(delivery.channel for delivery in prepared.deliveries)
    return {
        **as_json(prepared.bulletin),
        "heading": accepted.entry.heading,
        "warnings": prepared.entry.warnings,
        "repeat_of": accepted.entry.id if accepted.repeat else None,
        "channels": {name: channels[name].preview(message) for name in used},
        "recipients": [
            {
                "channel": each.channel,
                "country": each.country or None,
                "institution": each.institution or None,
                "address": each.address,
                "level": each.level,
                "arrival": iso(each.arrival),
                "sequence": each.sequence,
                "problem": each.detail or None,
            }
            for each in prepared.deliveries
        ],
    }
