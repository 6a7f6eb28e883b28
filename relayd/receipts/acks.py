"""Acknowledgements by hand, such as after a telephone call: recording one, and taking it back."""

import re
import secrets
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from difflib import get_close_matches
from functools import lru_cache

from anyascii import anyascii

from relayd import clock
from relayd.bulletin.countries import country_key
from relayd.dispatch.active import update
from relayd.dispatch.events import load_event, named_message, with_resends
from relayd.dispatch.transaction import QueueTransaction
from relayd.errors import InputError
from relayd.journal import queries
from relayd.journal.records import BY_HAND, RECORDED, Ack, Delivery, Entry, State
from relayd.journal.tables import Reader
from relayd.replies import AckReply

MAX_WHO = 300
MAX_NOTE = 1000
SLACK = timedelta(minutes=1)  # people give times to the minute
SCOPES = ("address", "institution", "country")  # from the narrowest

_Addressee = tuple[str, str, str]  # an address, its country and its institution


@dataclass(frozen=True)
class Party:
    """Those whom an operator has named, among the addressees of a message."""

    entry: Entry
    name: str
    scope: str
    addressees: frozenset[_Addressee]

    def copies(self, tx: Reader, entry: Entry) -> list[Delivery]:
        """Return their copies of a message, from its first sending and from its resends."""
        addresses = {address for address, _, _ in self.addressees}
        sent = (d for it in with_resends(tx, entry) for d in tx.deliveries_to(it.id, addresses))
        each = (copy for delivery in sent for copy in delivery.by_recipient())
        return [d for d in each if (d.address, d.country, d.institution) in self.addressees]


def find_party(tx: Reader, id: str, who: str) -> Party:
    """Find a country, an institution or an address among those that a message went to."""
    if len(who) > MAX_WHO:
        raise InputError(f"the name is over {MAX_WHO} characters; give one country or address")
    entry = named_message(tx, id)
    scope, found = _named(queries.addressees(tx, [e.id for e in with_resends(tx, entry)]), who)
    if scope == "country" and len({institution for _, _, institution in found}) == 1:
        scope = "institution"
    return Party(entry, who, scope, frozenset(found))


def acknowledge(
    txn: QueueTransaction, id: str, who: str, actor: str, at: datetime | None = None, note: str = ""
) -> AckReply:
    """Find a party and record its acknowledgement, in one transaction."""
    return record(txn, find_party(txn.journal, id, who), actor, at, note)


def record(
    txn: QueueTransaction, party: Party, actor: str, at: datetime | None = None, note: str = ""
) -> AckReply:
    """Record an acknowledgement. TS2 is the earliest that a delivery has."""
    ack, read = proposed(txn.journal, party, actor, at, note, txn.now)
    after = _change(txn, read, lambda acks, to: [*acks, replace(ack, recipient=to)])
    said = reply(txn.journal, party, ack, after)
    _audit(txn, "ack", actor, said)
    return said


def proposed(
    tx: Reader, party: Party, actor: str, at: datetime | None, note: str, now: datetime
) -> tuple[Ack, list[Delivery]]:
    """Return the acknowledgement that `record` would add, and the copies that it is for."""
    entry = party.entry
    if len(note) > MAX_NOTE:
        raise InputError(f"the note is over {MAX_NOTE} characters; shorten it")
    if at and at > now + SLACK:
        raise InputError(f"the time {at.isoformat()} is in the future; give it in UTC")
    if at and at <= entry.ts0 - SLACK:
        sent = clock.iso(entry.ts0)
        raise InputError(f"the time {at.isoformat()} is before TS0, {sent}; give it in UTC")
    at, note = min(max(at or now, entry.ts0), now), note.encode(errors="replace").decode()
    ack = Ack(secrets.token_hex(6), at, actor, BY_HAND, " ".join(note.split()), scope=party.scope)
    # A fax that failed was not read. But if nothing arrived, they were told in some other way.
    theirs = party.copies(tx, entry)
    have_it = {each.recipient for each in theirs if each.state is State.DELIVERED}
    return ack, [d for d in theirs if d.state is State.DELIVERED or d.recipient not in have_it]


def undo(txn: QueueTransaction, party: Party, actor: str, note: str = "") -> AckReply:
    """Take back what was recorded by hand for a party. It stays in the audit log."""
    entry, acks, theirs = _to_undo(txn.journal, party)

    def undone(found: Sequence[Ack], to: str) -> list[Ack]:
        return [replace(a, undone=True) if a.id in acks and a.recipient == to else a for a in found]

    after = _change(txn, theirs, undone)
    last = replace(max(acks.values(), key=lambda ack: ack.at), undone=True)
    last = replace(last, note=" ".join(note.encode(errors="replace").decode().split()))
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
    entry, times = party.entry, [each.ts2 for each in copies]
    named = {institution for _, _, institution in party.addressees}
    covered = {each.institution for each in copies} - {""}
    if len({country_key(each.country) for each in copies}) > 1:  # an address that they share
        covered = {f"{each.institution} ({each.country})".strip() for each in copies}
    return {
        "id": entry.id,
        "country": copies[0].country,
        "institution": named.pop() if len(named) == 1 else "",
        "institutions": sorted(covered),
        "addresses": list(dict.fromkeys(each.address for each in copies)),
        "ts2": clock.iso(max(filter(None, times))) if all(times) else None,
        "at": clock.iso(ack.at),
        "by": ack.by,
        "note": ack.note,
        "undone": ack.undone,
        "mode": entry.mode,
        "earthquake": None if entry.notice else load_event(tx, entry.id).name,
    }


def _audit(txn: QueueTransaction, kind: str, actor: str, said: AckReply) -> None:
    left_out = ("id", "undone", "mode", "earthquake")
    data = {key: value for key, value in said.items() if key not in left_out}
    txn.journal.record(kind, actor, bulletin=said["id"], data=data)


def _named(sent_to: Collection[_Addressee], who: str) -> tuple[str, list[_Addressee]]:
    """Return what kind of name `who` is, and the addressees that it stands for."""
    name, address, key = fold(who), _address(who), country_key(who)
    for scope, fits in (
        ("address", lambda each: _address(each[0]) == address),
        ("institution", lambda each: fold(each[2]) == name),
        ("institution", lambda each: each[2] and fold(each[2]) + fold(each[1]) == name),
        ("country", lambda each: country_key(each[1]) == key),
    ):
        if name and (found := list(filter(fits, sent_to))):
            if (
                len(countries := {country_key(each[1]) for each in found}) > 1
                and scope != "address"
            ):
                listed = ", ".join(sorted(countries))
                raise InputError(
                    f"{who!r} is in several countries ({listed}); name one, or an address"
                )
            return scope, found
    known = {part.lower(): part for each in sent_to for part in each if part}
    nearest = ", ".join(known[each] for each in get_close_matches(who.lower(), known, cutoff=0))
    raise InputError(
        f"this bulletin went to no country, institution or address {who!r}; the nearest: {nearest}"
    )


@lru_cache(32768)
def fold(name: str) -> str:
    """Return a name in a form to compare: its letters and digits, in lower-case ASCII."""
    return re.sub(r"[\W_]", "", anyascii(name).lower())


def _address(text: str) -> str:
    """Return an address in a form to compare. A number keeps only its digits, without 00."""
    if re.fullmatch(r"[\d\s()+./-]+", text):
        return re.sub(r"\D", "", text).removeprefix("00")
    return text.strip(" <>").lower()
