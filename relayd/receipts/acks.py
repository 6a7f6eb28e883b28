"""Acknowledgements by hand, such as after a telephone call: recording one, and taking it back."""

import hashlib
import secrets
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

from relayd import clock
from relayd.bulletin.countries import country_key
from relayd.dispatch.active import update
from relayd.dispatch.events import load_event
from relayd.dispatch.transaction import QueueTransaction
from relayd.errors import InputError
from relayd.journal.records import BY_HAND, RECORDED, Ack, Delivery, Entry, State
from relayd.journal.tables import Reader
from relayd.receipts.party import SCOPES, Party, find_party
from relayd.replies import AckReply

MAX_NOTE = 1000
SLACK = timedelta(minutes=1)  # people give times to the minute


def acknowledge(
    txn: QueueTransaction, id: str, who: str, actor: str, at: datetime | None = None, note: str = ""
) -> AckReply:
    """Find a party and record its acknowledgement, in one transaction."""
    return record(txn, find_party(txn.journal, id, who), actor, at, note)


def record(
    txn: QueueTransaction,
    party: Party,
    actor: str,
    at: datetime | None = None,
    note: str = "",
    key: str | None = None,
) -> AckReply:
    """Record an acknowledgement, once for each `key`. TS2 is the earliest that a delivery has."""
    ack, read = proposed(txn.journal, party, actor, at, note, txn.now)
    if key:
        # An engine that wakes from a freeze may serve a request that another engine has served
        # meanwhile. That must not bring back what has been taken back since.
        ack = replace(ack, id=hashlib.sha256(key.encode()).hexdigest()[:12])
        theirs = party.copies(txn.journal, party.entry)
        if known := next((a for each in theirs for a in each.all_acks if a.id == ack.id), None):
            return reply(txn.journal, party, known, read)
    after = _change(txn, read, lambda acks, to: [*acks, replace(ack, recipient=to)])
    said = reply(txn.journal, party, ack, after)
    _audit(txn, "ack", actor, said)
    return said


def proposed(
    tx: Reader, party: Party, actor: str, at: datetime | None, note: str, now: datetime
) -> tuple[Ack, list[Delivery]]:
    """Return the acknowledgement that `record` would add, and the copies that it is for."""
    at, note = checked_time(party.entry, at, now), checked_note(note)
    ack = Ack(secrets.token_hex(6), at, actor, BY_HAND, note, scope=party.scope)
    if not (theirs := party.copies(tx, party.entry)):
        raise InputError(
            f"{party.name!r} was sent neither {party.named.id} nor an earlier message that stands, "
            "so it has nothing to acknowledge. Name a later message, or send it this one first, "
            "with `relayd send FILE --group NAME`"
        )
    # A fax that failed was not read. But if nothing arrived, they were told in some other way.
    have_it = {each.recipient for each in theirs if each.state is State.DELIVERED}
    return ack, [d for d in theirs if d.state is State.DELIVERED or d.recipient not in have_it]


def checked_time(entry: Entry, at: datetime | None, now: datetime) -> datetime:
    """Return the time of a call about a message. Raises InputError if it cannot be right."""
    if at and at > now + SLACK:
        raise InputError(f"the time {at.isoformat()} is in the future; give it in UTC")
    if at and at <= entry.ts0 - SLACK:
        sent = clock.iso(entry.ts0)
        raise InputError(f"the time {at.isoformat()} is before TS0, {sent}; give it in UTC")
    return min(max(at or now, entry.ts0), now)


def checked_note(note: str) -> str:
    """Return an operator's note on one line. Raises InputError if it is too long."""
    if len(note) > MAX_NOTE:
        raise InputError(f"the note is over {MAX_NOTE} characters; shorten it")
    return " ".join(note.encode(errors="replace").decode().split())


def undo(txn: QueueTransaction, party: Party, actor: str, note: str = "") -> AckReply:
    """Take back what was recorded by hand for a party. It stays in the audit log."""
    entry, acks, theirs = _to_undo(txn.journal, party)

    def undone(found: Sequence[Ack], to: str) -> list[Ack]:
        return [replace(a, undone=True) if a.id in acks and a.recipient == to else a for a in found]

    after = _change(txn, theirs, undone)
    last = replace(max(acks.values(), key=lambda ack: ack.at), undone=True, note=checked_note(note))
    said = reply(txn.journal, replace(party, entry=entry), last, after)
    _audit(txn, "ack_undone", actor, said)
    return said


def _change(
    txn: QueueTransaction,
    copies: Sequence[Delivery],
    rewrite: Callable[[Sequence[Ack], str], Sequence[Ack]],
) -> list[Delivery]:
    """Rewrite the acknowledgements of these copies, and return the copies as they then are.

    `rewrite` also gets the name of the copy's recipient, where several share the address.
    """
    whole: dict[str, Delivery] = {}
    for each in copies:
        is_whole = not each.shared and each.bulletin not in txn.active.messages
        delivery = whole.get(each.id) or (each if is_whole else txn.delivery(each.id))
        acks = rewrite(delivery.all_acks, each.recipient if each.shared else "")
        whole[each.id] = delivery.with_acks(acks)
    txn.change(map(update, whole.values()))
    wanted = {(each.id, each.recipient) for each in copies}
    after = (each for delivery in whole.values() for each in delivery.by_recipient())
    return [each for each in after if (each.id, each.recipient) in wanted]


def _to_undo(tx: Reader, party: Party) -> tuple[Entry, dict[str, Ack], list[Delivery]]:
    """Find the party's acknowledgements by hand: of the named message, or else of the newest."""
    others = tx.entries_of(party.entry.event_id) if party.entry.event_id else []
    answered = []
    for entry in (party.entry, *(each for each in others if not each.resends)):
        theirs = party.copies(tx, entry)
        standing = [ack for each in theirs for ack in each.standing_acks]
        answered += standing
        if by_hand := [ack for ack in standing if ack.how in (BY_HAND, RECORDED)]:
            # An institution that has answered for itself is no part of a mistake about its country.
            wide = [ack for ack in by_hand if ack.scope in SCOPES[SCOPES.index(party.scope) :]]
            acks = {ack.id: ack for ack in wide or by_hand}
            return entry, acks, [d for d in theirs if any(a.id in acks for a in d.standing_acks)]
    why = f"; its own answer, from {answered[0].by}, cannot be undone" if answered else ""
    raise InputError(f"no acknowledgement by hand is on record for {party.name!r}{why}")


def reply(tx: Reader, party: Party, ack: Ack, copies: Sequence[Delivery]) -> AckReply:
    """Describe an acknowledgement. `copies` are those that it is for, as it leaves them."""
    times = [each.ts2 for each in copies]
    covered = {each.institution for each in copies} - {""}
    if len({country_key(each.country) for each in copies}) > 1:  # an address that they share
        covered = {f"{each.institution} ({each.country})".strip() for each in copies}
    return {
        **describe(tx, party, ack),
        "country": copies[0].country,
        "institutions": sorted(covered),
        "addresses": list(dict.fromkeys(each.address for each in copies)),
        "ts2": clock.iso(max(filter(None, times))) if all(times) else None,
    }


def describe(tx: Reader, party: Party, ack: Ack) -> AckReply:
    """Describe what an operator has recorded about a party, as far as no delivery is concerned."""
    entry = party.entry
    return {
        "id": entry.id,
        "named": party.named.id,
        "call": None,
        "country": party.known[0].country,
        "institution": party.institution,
        "institutions": [],
        "addresses": [party.number] if party.number else [],
        "ts2": None,
        "at": clock.iso(ack.at),
        "by": ack.by,
        "note": ack.note,
        "undone": ack.undone,
        "mode": entry.mode,
        "earthquake": None if entry.notice else load_event(tx, entry.id).name,
    }


def _audit(txn: QueueTransaction, kind: str, actor: str, said: AckReply) -> None:
    left_out = ("id", "named", "call", "undone", "mode", "earthquake")
    data = {key: value for key, value in said.items() if key not in left_out}
    txn.journal.record(kind, actor, bulletin=said["id"], data=data)
