"""The relay's intake: it judges, records and accepts each arrival in one transaction.

So a copy that comes twice, to two hosts or on both sides of a crash, goes out once.
"""

import asyncio
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime

import structlog

from relayd.alarms.problems import Problems
from relayd.bulletin.model import MAX_BYTES, Bulletin, Mode
from relayd.config.relay import RelaySettings
from relayd.dispatch.prepare import prepare, read
from relayd.dispatch.queue import Queue
from relayd.dispatch.submission import Setup
from relayd.dispatch.transaction import QueueTransaction
from relayd.errors import InputError
from relayd.intake.relay.age import staleness
from relayd.intake.relay.audience import audience, remember_places, submission
from relayd.intake.relay.copies import copy_of
from relayd.intake.relay.faults import rule_faults
from relayd.intake.relay.rules import heading_in
from relayd.journal import arrivals
from relayd.journal.arrivals import Arrival, Disposition
from relayd.journal.tables import Writer

log = structlog.get_logger()

UNTRUSTED_A_DAY = 100  # kept from one source; rows are never deleted


@dataclass(frozen=True)
class Incoming:
    """A text, and what its source can say for it."""

    key: str  # the same if this very copy is handed over again
    source: str
    kind: str
    sender: str
    at: datetime
    raw: bytes = field(repr=False)
    distrust: str = ""  # why its sender is not trusted
    headings: tuple[str, ...] | None = None  # those that are announced, if it needs one
    doubt: str = ""  # why a person should look, although its sender is trusted
    own: bool = False  # mail that we sent
    subject: str = ""
    labelled: Mode | None = None  # the drill that its subject declares
    dated: datetime | None = None  # a mail's Date
    hops: tuple[Mapping[str, str | None], ...] = ()
    way_back: tuple[str, ...] = ()


def arrival_id(source: str, key: str) -> str:
    return hashlib.sha256(repr((source, key)).encode()).hexdigest()[:16]


def log_arrival(arrival: Arrival) -> None:
    summary = arrival.summary()
    log.info("arrived", alert_level=summary.pop("level"), **summary)  # `level` is the log's own


class RelayIntake:
    def __init__(self, queue: Queue, problems: Problems, settings: RelaySettings) -> None:
        self.queue, self.problems, self.settings = queue, problems, settings
        self._reported: set[str] = set()

    async def take(self, incoming: Incoming) -> Arrival | None:
        """None if it was not kept, because its source has brought too much that is not trusted."""
        queue, setup = self.queue, self.queue.setup
        arrival, bulletin = await asyncio.to_thread(self._examine, incoming, queue.now())

        def settle(txn: QueueTransaction) -> Arrival | None:
            if known := arrivals.find(txn.journal, arrival.id):
                return known
            if not arrival.trusted:
                room = _take_room(txn.journal, incoming, txn.now)
                return arrivals.save(txn.journal, arrival) if room else None
            if bulletin is None or incoming.own:
                return arrivals.save(txn.journal, arrival)
            return arrivals.save(txn.journal, _pass_on(txn, setup, arrival, bulletin))

        kept = await queue.transact(settle)
        if kept:
            log_arrival(kept)
            queue.announce()
        if kept and kept.state is Disposition.RELAYED and kept.heading:
            await queue.transact(lambda txn: _clear_fragments(txn, setup, kept))
        if not arrival.trusted:
            flood = f"over {UNTRUSTED_A_DAY} messages that are not trusted came today"
            cure = "the rest are not kept. Check its announced senders and headings"
            self.report(incoming.source, "flood", None if kept else f"{flood}; {cure}")
        return kept

    def report(self, source: str, fault: str, words: str | None) -> None:
        """Show a lasting fault of a source; None when it is over."""
        self._reported.add(key := f"relay:{source}:{fault}")
        if self.problems.report(key, words and f"relay {source}: {words}") and words:
            log.warning("relay_trouble", source=source, detail=words)

    def clear_problems(self) -> None:
        for key in self._reported:
            self.problems.clear(key)

    def _examine(self, incoming: Incoming, now: datetime) -> tuple[Arrival, Bulletin | None]:
        """The arrival as it is kept unless it goes out; with a reason if it may not."""
        arrival = Arrival(
            id=arrival_id(incoming.source, incoming.key),
            at=min(incoming.at, now),
            source=incoming.source,
            state=Disposition.HELD,
            raw=incoming.raw[: MAX_BYTES + 1],  # so that a cut text stays over the limit
            kind=incoming.kind,
            sender=incoming.sender[:320],
            title=incoming.subject[:200],
            hops=incoming.hops,
            way_back=incoming.way_back,
        )
        distrust, doubt = incoming.distrust, incoming.doubt
        try:
            bulletin = read(arrival.raw, now)
        except InputError as error:
            bulletin, doubt = None, doubt or str(error)
        if incoming.headings is not None:
            distrust = distrust or _unannounced(bulletin, incoming.headings, doubt)
        if bulletin:
            if incoming.labelled and bulletin.mode is Mode.REAL:
                doubt = doubt or f"its subject says {incoming.labelled}, but its text looks real"
            max_age = self.settings.max_age
            doubt = doubt or staleness(bulletin, arrival.at, incoming.dated, now, max_age)
            arrival = replace(
                arrival,
                fingerprint="" if distrust else copy_of(arrival.raw).fingerprint,
                title=bulletin.title,
                heading=str(bulletin.heading) if bulletin.heading else None,
                mode=bulletin.mode,
                level=bulletin.level,
            )
        arrival = replace(arrival, trusted=not distrust, reason=(distrust or doubt)[:1000])
        if incoming.own:
            arrival = replace(arrival, state=Disposition.IGNORED, reason="it is our own mail")
        return arrival, bulletin


def _unannounced(bulletin: Bulletin | None, headings: tuple[str, ...], fault: str) -> str:
    if bulletin is None:
        return fault
    if bulletin.heading is None:
        return "it has no WMO heading"
    if not heading_in(bulletin.heading, headings):
        return f"the heading {bulletin.heading} is not among the announced `headings`"
    return ""


def _pass_on(txn: QueueTransaction, setup: Setup, arrival: Arrival, bulletin: Bulletin) -> Arrival:
    found = audience(txn.journal, setup, arrival, bulletin, txn.now)
    if found.original and found.echo:
        reason = "it is our own bulletin"
        return replace(
            arrival, state=Disposition.IGNORED, bulletin=found.original.id, reason=reason
        )
    if found.original and not found.contacts:
        reason = f"it went out as {found.original.id}"
        return replace(
            arrival, state=Disposition.DUPLICATE, bulletin=found.original.id, reason=reason
        )
    if arrival.reason:
        return arrival
    remember_places(txn.journal, arrival, bulletin)
    if not found.contacts:
        if faults := rule_faults(setup):
            return replace(arrival, reason=f"nobody would get it, and {faults[0]}")
        return replace(arrival, state=Disposition.IGNORED, reason="no rule gives it to anyone")
    try:
        # Who is left depends on the journal, so it cannot be prepared beforehand.
        accepted = txn.accept(prepare(submission(arrival, found.contacts), setup, txn.now))
    except InputError as error:
        return replace(arrival, reason=str(error))
    return replace(arrival, state=Disposition.RELAYED, bulletin=accepted.entry.id)


def _clear_fragments(txn: QueueTransaction, setup: Setup, whole: Arrival) -> None:
    """What a broken link left need not wait for a person once the whole has come."""
    for each in arrivals.held(txn.journal):
        if each.trusted and each.fingerprint and each.heading == whole.heading:
            arrivals.save(txn.journal, _pass_on(txn, setup, each, read(each.raw, txn.now)))


def _take_room(tx: Writer, incoming: Incoming, now: datetime) -> bool:
    """Strangers, an allowed peer's other headings and our own mail do not crowd each other out."""
    who = "own" if incoming.own else "stranger" if incoming.distrust else "peer"
    name, today = f"relay:untrusted:{incoming.source}:{who}", now.date().isoformat()
    count = tx.mark(name, {}).get(today, 0)
    if room := bool(count < UNTRUSTED_A_DAY):
        tx.set_mark(name, {today: count + 1})
    return room
