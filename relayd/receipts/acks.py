"""Records that a recipient has confirmed a bulletin in some other way, such as by telephone."""

import re
from collections.abc import Collection
from datetime import datetime, timedelta
from difflib import get_close_matches

from anyascii import anyascii

from relayd import clock
from relayd.bulletin.countries import country_key
from relayd.dispatch.transaction import QueueTransaction
from relayd.errors import InputError
from relayd.journal.records import Delivery, State
from relayd.replies import AckReply

MAX_WHO = 300
MAX_NOTE = 1000
SLACK = timedelta(minutes=1)  # people give times to the minute


def acknowledge(
    txn: QueueTransaction, id: str, who: str, actor: str, at: datetime | None = None, note: str = ""
) -> AckReply:
    """Set TS2 for a country, an institution or an address. TS2 is the earliest acknowledgement."""
    if len(who) > MAX_WHO:
        raise InputError(f"the name is over {MAX_WHO} characters; give one country or address")
    if len(note) > MAX_NOTE:
        raise InputError(f"the note is over {MAX_NOTE} characters; shorten it")
    message = txn.message(id)
    entry = message.entry
    if at and at > txn.now + SLACK:
        raise InputError(f"the time {at.isoformat()} is in the future; give it in UTC")
    if at and at <= entry.ts0 - SLACK:
        sent = clock.iso(entry.ts0)
        raise InputError(f"the time {at.isoformat()} is before TS0, {sent}; give it in UTC")
    at = min(max(at or txn.now, entry.ts0), txn.now)

    theirs = _named(message.deliveries.values(), who)
    # A fax that failed was not read. But if nothing arrived, they were told in some other way.
    read = [each for each in theirs if each.state is State.DELIVERED] or theirs
    for delivery in read:
        txn.acknowledge(delivery.id, at)
    institutions = {each.institution for each in theirs}
    reply: AckReply = {
        "id": entry.id,
        "country": theirs[0].country,
        "institution": institutions.pop() if len(institutions) == 1 else "",
        "addresses": [each.address for each in read],
        "ts2": clock.iso(min(at, *(each.ts2 or at for each in read))),
        "note": " ".join(note.encode(errors="replace").decode().split()),
    }
    data = {key: value for key, value in reply.items() if key != "id"}
    txn.journal.record("ack", actor, bulletin=entry.id, data=data)
    return reply


def _named(deliveries: Collection[Delivery], who: str) -> list[Delivery]:
    found = []
    if name := fold(who):
        found = (
            [each for each in deliveries if _address(each.address) == _address(who)]
            or [each for each in deliveries if fold(each.institution) == name]
            or [each for each in deliveries if country_key(each.country) == country_key(who)]
        )
    if not found:
        known = {
            n.lower(): n for d in deliveries for n in (d.country, d.institution, d.address) if n
        }
        nearest = ", ".join(known[n] for n in get_close_matches(who.lower(), known, cutoff=0))
        raise InputError(
            f"this bulletin went to no country, institution or address {who!r}; "
            f"the nearest: {nearest}"
        )
    if len(countries := {country_key(each.country) for each in found}) > 1:
        listed = ", ".join(sorted(countries))
        raise InputError(f"{who!r} is in several countries ({listed}); name one, or an address")
    return found


def fold(name: str) -> str:
    """Return a name in a form to compare: its letters and digits, in lower-case ASCII."""
    return re.sub(r"[\W_]", "", anyascii(name).lower())


def _address(text: str) -> str:
    """Return an address in a form to compare. A number keeps only its digits, without 00."""
    if re.fullmatch(r"[\d\s()+./-]+", text):
        return re.sub(r"\D", "", text).removeprefix("00")
    return text.strip(" <>").lower()
