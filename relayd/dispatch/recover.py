"""Recovery: an engine's first transaction takes up the work that earlier engines left."""

from dataclasses import replace
from functools import partial

import structlog

from relayd.bulletin.heading import Heading
from relayd.dispatch.accept.prepare import bulletin_of
from relayd.dispatch.accept.settle import next_heading, used_bbbs
from relayd.dispatch.active import OpenMessage
from relayd.dispatch.transaction import QueueTransaction
from relayd.journal import schema
from relayd.journal.arrivals import Disposition, find
from relayd.journal.records import OPEN, Delivery, Entry, State
from relayd.journal.replica.merge import merge
from relayd.journal.rows import to_delivery, to_entry
from relayd.journal.tables import Reader
from relayd.journal.unsaved import Rows

log = structlog.get_logger()


def recover(txn: QueueTransaction, unsaved: list[Rows]) -> None:
    """Load the open work, and take in the unsaved records. Safe to repeat."""
    txn.active.as_of_now.clear()
    txn.load()
    for rows in unsaved:
        _take_in(txn, rows)
    txn.journal.on_commit.append(unsaved.clear)
    for message in sorted(txn.active.messages.values(), key=lambda each: each.entry.serial):
        if message.waiting() and not any(each.attempts for each in message.deliveries.values()):
            _settle_again(txn, message)


def _take_in(txn: QueueTransaction, rows: Rows) -> None:
    tx = txn.journal
    entries = [to_entry(row) for row in rows[schema.bulletins] if not tx.entries(id=row["id"])]
    for entry in entries:
        tx.add_entry(entry)
    taken = []
    for theirs in map(to_delivery, rows[schema.deliveries]):
        if theirs.bulletin in txn.active.messages or tx.entries(id=theirs.bulletin):
            ours = txn.message(theirs.bulletin).deliveries.get(theirs.id)
            txn.active.put(_merge(ours, theirs) if ours else theirs)
            taken.append(theirs.id)
    txn.join_events({entry.id: entry.serial for entry in entries})
    tx.put(schema.audit, rows[schema.audit])
    # Now, since the rest of this transaction may stop calls for an acknowledgement that was undone.
    txn.change(map(txn.delivery, taken))
    for row in rows[schema.arrivals]:
        if (known := find(tx, row["id"])) is None or known.state is Disposition.HELD:
            tx.put(schema.arrivals, [row])
    for row in rows[schema.marks]:
        name, value = row["id"], row["value"]
        tx.set_mark(name, max(value, tx.mark(name, -1)) if name.startswith("counter:") else value)
    ids = [entry.id for entry in entries]
    tx.on_commit.append(lambda: log.warning("standby_taken_in", bulletins=ids))


def _merge(ours: Delivery, theirs: Delivery) -> Delivery:
    """Join two versions. A claim that a frozen engine committed too late reopens nothing."""
    merged, later = merge(ours, theirs, None), max(theirs, ours, key=lambda each: each.version)
    if later.state in OPEN or merged.state is not State.SENDING:
        return merged
    ended = tuple(each for each in merged.attempts if each.outcome)
    return replace(merged, state=later.state, attempts=ended)


def _settle_again(txn: QueueTransaction, message: OpenMessage) -> None:
    """Cancel an unsent entry that was accepted again, or else make sure that its heading is free.

    An engine that froze while it committed has kept this entry from the next engine. That one may
    have accepted the same request, or have given the heading to another bulletin.
    """
    entry, tx = message.entry, txn.journal
    if twin := _twin_of(tx, entry):
        txn.cancel(entry.id, "", f"the same request was accepted again as {twin.id}")
    elif entry.bare_heading and not (entry.relayed and bulletin_of(entry).heading):
        used = used_bbbs(tx, entry.bare_heading, entry)
        if (heading := Heading.parse(entry.heading or "")) and heading.bbb in used:
            message.entry = replace(entry, heading=str(next_heading(heading, used)))
            tx.add_entry(message.entry)


def _twin_of(tx: Reader, entry: Entry) -> Entry | None:
    """Find a later entry of this host with the same key, or the same text and addresses."""
    later = partial(tx.entries, node=entry.node, since=entry.accepted_at)
    twins = later(key=entry.key, raw=entry.raw) if entry.key else []
    if not (entry.notice or entry.corrects or entry.retracts):
        # An officer who cancels a second copy does not mean to stop the first.
        same = later(fingerprint=entry.fingerprint)
        twins += [each for each in same if not tx.audit(bulletin=each.id, kind="cancel")]
    return next((each for each in twins if each.serial > entry.serial), None)
