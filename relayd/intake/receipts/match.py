"""Matches a returned mail to its delivery. Where that is in doubt, there is no match."""

import re
from collections.abc import Collection
from contextlib import suppress
from datetime import datetime, timedelta

from relayd.bulletin.text import to_ascii
from relayd.errors import NotFoundError
from relayd.intake.receipts.parse import Kind, Receipt
from relayd.journal.records import Delivery
from relayd.journal.tables import Reader

SUBJECT_WINDOW = timedelta(days=1)  # titles recur from one event to the next
MAX_ENTRIES = 500  # in that window

_PREFIXES = re.compile(r"^(?:(?:[^:\[\]]{1,30}:|\[[^\]]{0,40}\])\s*){1,10}")


def find_delivery(tx: Reader, receipt: Receipt, received: datetime) -> Delivery | None:
    for reference in receipt.references:
        with suppress(NotFoundError):
            if _was_mailed(delivery := tx.delivery(reference.partition("@")[0])):
                return delivery
    if receipt.bulletin:  # some providers replace the Message-ID, but leave our own header
        bulletins = [receipt.bulletin]
    elif receipt.references:
        return None  # it answers some other mail
    else:
        bulletins = _by_subject(tx, receipt.subject, received)
    addresses = {address for finding in receipt.findings for address in finding.addresses}
    found = [
        delivery
        for bulletin in bulletins
        for delivery in tx.deliveries(bulletin)
        if _was_mailed(delivery) and delivery.address.lower() in (addresses or {receipt.sender})
    ]
    return found[0] if len(found) == 1 else None


def is_our_own(receipt: Receipt, delivery: Delivery, ours: Collection[str]) -> bool:
    """What the centre's own people write in a thread is no word from the recipient."""
    address, sender = delivery.address.lower(), receipt.sender
    if receipt.kind not in (Kind.REPLY, Kind.READ) or sender == address:
        return False
    ours = [each.lower() for each in ours]
    return sender in ours or _domain(sender) in {*map(_domain, ours)} - {_domain(address)}


def _was_mailed(delivery: Delivery) -> bool:
    return delivery.channel in ("email", "gts") and bool(delivery.attempts)


def _by_subject(tx: Reader, subject: str, received: datetime) -> list[str]:
    """The bare title is no answer: it may be the bulletin itself, passed on by a machine."""
    subject = _fold(subject)
    if not (prefixes := _PREFIXES.match(subject)) or received.year < 2000:
        return []
    return [
        entry.id
        for entry in tx.entries(since=received - SUBJECT_WINDOW, limit=MAX_ENTRIES)
        if (title := _fold(entry.title))
        and subject.endswith(title)
        and 0 < len(subject) - len(title) <= prefixes.end()
        and entry.accepted_at - timedelta(seconds=2) <= received
    ]


def _fold(text: str) -> str:
    return " ".join(to_ascii(text).lower().split())


def _domain(address: str) -> str:
    return address.rpartition("@")[2]
