"""Leaves out the addresses that have asked for other messages than this one."""

from collections.abc import Sequence

import structlog

from relayd.channels.base import Channel
from relayd.dispatch.audience import NobodyError
from relayd.dispatch.prepare import message_of
from relayd.dispatch.submission import Prepared
from relayd.journal.records import Entry
from relayd.journal.tables import Reader
from relayd.roster.model import Contact

log = structlog.get_logger()


def wanting(
    tx: Reader, entry: Entry, contacts: Sequence[Contact], prepared: Prepared
) -> Sequence[Contact]:
    """Whoever had one message of a series gets the rest, and so learns when the alert ends."""
    channels = prepared.setup.channels
    choosy = {name for name, each in channels.items() if type(each).wants is not Channel.wants}
    if not choosy or entry.retracts:
        return contacts
    message = message_of(entry, prepared.bulletin)
    try:
        declined = {
            (each.channel, each.address)
            for each in contacts
            if each.channel in choosy and not channels[each.channel].wants(each.address, message)
        }
    except Exception:  # in doubt, send
        log.exception("channel_wants_failed", bulletin=entry.id)
        return contacts
    for id, _ in reversed(message.alerts.earlier if message.alerts else ()):
        if declined:
            declined -= {(row["channel"], row["address"]) for row in tx.outline(id)}
    if left := [each for each in contacts if (each.channel, each.address) not in declined]:
        return left
    names = ", ".join(sorted(" ".join(each) for each in declined))
    raise NobodyError(f"nobody to send to: by its config, this message is not for {names}")
