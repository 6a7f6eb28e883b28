"""The replica's side of pulling and pushing rows, and of merging what two hosts have changed.

Each turn that changes the database gives its rows the next revision. A host pulls the rows whose
revision it has not seen, and pushes those of its own that have none.
"""

from collections.abc import Sequence
from dataclasses import replace

from sqlalchemy import Table, bindparam, select, update

from relayd.journal import schema, statuses
from relayd.journal.records import OPEN, Ack, Attempt, Delivery, State
from relayd.journal.rows import Row, to_delivery, to_row, upsert
from relayd.journal.tables import Reader, Writer

Rows = dict[Table, Sequence[Row]]

CHUNK = 500


def take_in(tx: Writer, pulled: Rows, node: str, ours_is_newer: bool) -> Rows:
    """Store what was pulled, joined with our own unpushed changes. Returns what is news.

    A delivery is news only once its entry is here. That may come with a later revision, or never.
    """
    stored: Rows = {}
    entries = {row["id"] for row in pulled.get(schema.bulletins, ())}
    early = _open_deliveries(tx, _missing(tx, entries))
    for table, rows in pulled.items():
        ours: dict[str, Row] = {}
        for start in range(0, len(rows), CHUNK):
            ids = [row["id"] for row in rows[start : start + CHUNK]]
            found = tx.rows(select(table).where(table.c.id.in_(ids)))
            ours |= {row["id"]: row for row in found if row["revision"] is None}
        stored[table] = [
            _join(table, ours[row["id"]], row, node, ours_is_newer) if row["id"] in ours else row
            for row in rows
        ]
        upsert(tx.sql, table, stored[table])
    statuses.update(tx.sql, map(to_delivery, stored.get(schema.deliveries, ())), entries)
    deliveries = [*early, *stored.get(schema.deliveries, ())]
    missing = _missing(tx, {row["bulletin"] for row in deliveries})
    return stored | {schema.deliveries: [r for r in deliveries if r["bulletin"] not in missing]}


def _missing(tx: Reader, entries: set[str]) -> set[str]:
    """Return those of these entries that this host does not have."""
    return {id for id in entries if not tx.rows(select(schema.bulletins.c.id).filter_by(id=id))}


def _open_deliveries(tx: Reader, entries: set[str]) -> list[Row]:
    query = select(schema.deliveries).where(schema.IS_OPEN)
    return [row for id in entries for row in tx.rows(query.filter_by(bulletin=id))]


def _join(table: Table, ours: Row, theirs: Row, node: str, ours_is_newer: bool) -> Row:
    if dict(ours) == {**theirs, "revision": None}:
        return theirs
    if table is schema.deliveries:
        return {**to_row(merge(to_delivery(ours), to_delivery(theirs), node)), "revision": None}
    if table is schema.marks and ours["id"].startswith("counter:"):
        return ours if ours["value"] > theirs["value"] else theirs
    if table is schema.arrivals and ours["bulletin"] and not theirs["bulletin"]:
        return ours  # we released it
    return ours if ours_is_newer else theirs


def unpushed(tx: Reader, limit: int | None) -> Rows:
    """Up to `limit` rows. Entries come before their deliveries, which nobody may see first."""
    found: Rows = {}
    for table in schema.SHARED:
        if rows := tx.rows(select(table).where(table.c.revision.is_(None)).limit(limit)):
            found[table] = rows
            if limit is not None and not (limit := limit - len(rows)):
                break
    return found


def mark_pushed(tx: Writer, pushed: Rows, revision: int) -> None:
    for table, rows in pushed.items():
        statement = update(table).where(table.c.id == bindparam("row")).values(revision=revision)
        tx.sql.execute(statement, [{"row": row["id"]} for row in rows])


def mark_all_unpushed(tx: Writer) -> None:
    for table in schema.SHARED:
        tx.sql.execute(update(table).where(table.c.revision.is_not(None)).values(revision=None))


def merge(ours: Delivery, theirs: Delivery, node: str | None) -> Delivery:
    """Join two versions of a delivery that hosts changed while they could not see each other.

    No attempt is dropped, a success stands, and so does a cancellation.
    `node` is this host's, or None if both versions are its own.
    """
    if ours == theirs:
        return ours
    attempts = _attempts(ours, theirs, node)
    running = any(attempt.outcome is None for attempt in attempts)

    def weight(side: Delivery, other: Delivery) -> tuple[bool, int]:
        # A side that knows of the same successes and has moved on knows better: a bounce, say.
        return side.state is State.DELIVERED and bool(
            _accepted(side) - _accepted(other)
        ), side.version

    base = ours if weight(ours, theirs) > weight(theirs, ours) else theirs
    stopping = any(side.stopping or side.state is State.CANCELLED for side in (ours, theirs))
    state = base.state
    if state is not State.DELIVERED and running:
        state = State.SENDING
    elif state in OPEN:
        state = State.CANCELLED if stopping else State.QUEUED
    copies = sum(attempt.outcome in (None, "accepted", "unknown") for attempt in attempts)
    return replace(
        base.with_acks(_acks(ours, theirs)),
        state=state,
        attempts=attempts,
        stopping=stopping,
        possible_duplicate=ours.possible_duplicate or theirs.possible_duplicate or copies > 1,
        ts1=base.ts1 and min(filter(None, (ours.ts1, theirs.ts1))),
        version=max(ours.version, theirs.version) + 1,
    )


def _acks(ours: Delivery, theirs: Delivery) -> list[Ack]:
    """Keep each acknowledgement of either side. One that a side has undone stays undone."""
    mine, others = ours.all_acks, theirs.all_acks
    both = [*_undone_by(others, mine), *_undone_by(mine, others)]
    both.sort(key=lambda a: (not a.undone, a.at, a.id))
    once = {(each.id, each.recipient): each for each in reversed(both)}
    return sorted(once.values(), key=lambda each: (each.at, each.id, each.recipient))


def _undone_by(others: Sequence[Ack], acks: Sequence[Ack]) -> list[Ack]:
    """Apply the other side's undoings to the earlier acknowledgements by hand that it never saw.

    An undo takes back all of those that stand. One was out of its sight if a daemon froze in that
    commit, and the officer then ran `relayd ack` again.
    """
    unseen = [each for each in others if each.undone and each not in acks]

    def is_covered(ack: Ack) -> bool:
        return all(each.id != ack.id for each in others) and any(
            (each.how, each.recipient, each.scope) == (ack.how, ack.recipient, ack.scope)
            and each.at >= ack.at
            for each in unseen
        )

    return [replace(each, undone=True) if is_covered(each) else each for each in acks]


def _accepted(delivery: Delivery) -> set[str]:
    return {attempt.id for attempt in delivery.attempts if attempt.outcome == "accepted"}


def _attempts(ours: Delivery, theirs: Delivery, node: str | None) -> tuple[Attempt, ...]:
    """Choose of each attempt the account of the side that made it, which knows whether it runs."""
    accounts = [(a, node is None or a.run.startswith(node)) for a in ours.attempts]
    accounts += [(a, node is None or not a.run.startswith(node)) for a in theirs.attempts]
    accounts.sort(key=lambda each: (each[0].outcome == "accepted", each[1], bool(each[0].outcome)))
    best = {
        attempt.id: attempt for attempt, first_hand in accounts if first_hand or attempt.outcome
    }
    return tuple(sorted(best.values(), key=lambda attempt: (attempt.started, attempt.id)))
