"""Calls by a person that nobody took: recording one, and taking it back.

They are only audit records, which the call list counts. No delivery changes, and no alarm clears.
"""

import secrets
from dataclasses import replace
from datetime import datetime

from relayd.errors import InputError
from relayd.journal.records import Ack, AuditRecord
from relayd.journal.tables import Reader, Writer
from relayd.printable import some_of
from relayd.receipts.acks import checked_note, checked_time, describe
from relayd.receipts.party import Party
from relayd.replies import AckReply
from relayd.status.calls import NO_ANSWER, NO_ANSWER_UNDONE, calls_by_hand

MOST_NAMED = 8


def proposed(
    tx: Reader, party: Party, actor: str, at: datetime | None, note: str, now: datetime
) -> AckReply:
    """Describe the call that `record` would add."""
    if party.recipients[1:] and not party.number:
        raise InputError(
            f"{party.name!r} stands for several recipients "
            f"({some_of(party.recipients, MOST_NAMED)}); name the one that you rang, or its number"
        )
    party = replace(party, entry=party.named)
    call = Ack("", checked_time(party.entry, at, now), actor, note=checked_note(note))
    return {**describe(tx, party, call), "call": secrets.token_hex(6)}


def record(
    tx: Writer, party: Party, actor: str, at: datetime | None, note: str, now: datetime
) -> AckReply:
    """Record that a person rang, and nobody answered."""
    said = proposed(tx, party, actor, at, note, now)
    data = {
        "call": said["call"],
        "recipients": party.recipients,
        "country": said["country"],
        "institution": said["institution"],
        "address": party.number,
        "at": said["at"],
        "note": said["note"],
    }
    tx.record(NO_ANSWER, actor, bulletin=said["id"], at=now, data=data)
    return said


def undo(
    tx: Writer, party: Party, actor: str, id: str | None, note: str, now: datetime
) -> AckReply:
    """Take back one call: the one with this id, or else the actor's newest, or else the newest."""
    call, note = _to_undo(tx, party, actor, id), checked_note(note)
    data = {**call.data, "note": note}
    tx.record(NO_ANSWER_UNDONE, actor, bulletin=call.bulletin, at=now, data=data)
    party = replace(party, entry=tx.entry(call.bulletin or ""), number=data["address"])
    undone = Ack("", datetime.fromisoformat(data["at"]), call.actor, note=note, undone=True)
    return {**describe(tx, party, undone), "call": data["call"]}


def _to_undo(tx: Reader, party: Party, actor: str, id: str | None) -> AuditRecord:
    entries = tx.entries_of(party.named.event_id) if party.named.event_id else [party.named]
    theirs = [
        each
        for each in calls_by_hand(tx, [entry.id for entry in entries])
        if id in (None, each.data["call"])
        and party.number in ("", each.data["address"] or party.number)
        and not set(each.data["recipients"]).isdisjoint(party.recipients)
    ]
    if not theirs:
        raise InputError(
            f"no such unanswered call to {party.name!r} is on record for this event; it may have "
            "been taken back already. `relayd calls` shows those that stand"
        )
    return ([each for each in theirs if each.actor == actor] or theirs)[-1]
