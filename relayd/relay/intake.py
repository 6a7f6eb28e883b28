"""The relay's intake: it judges, records and accepts each arrival in one transaction.

So a copy that comes twice, to two hosts or on both sides of a crash, goes out once.
"""

import asyncio
import hashlib
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial

import structlog

from relayd.bulletin.model import MAX_BYTES, Bulletin, Mode
from relayd.config.relay import RelaySettings, WebSource
from relayd.dispatch.accept.events import join
from relayd.dispatch.accept.prepare import read
from relayd.dispatch.accept.settle import plan, subscribers
from relayd.dispatch.queue import Queue
from relayd.dispatch.setup import Setup
from relayd.dispatch.submission import Prepared
from relayd.dispatch.transaction import QueueTransaction
from relayd.errors import InputError
from relayd.journal import arrivals, drops, queries
from relayd.journal.arrivals import Arrival, Disposition
from relayd.journal.drops import Drop
from relayd.journal.tables import Writer
from relayd.problems import Problems
from relayd.relay import segments
from relayd.relay.audience import MEMORY, fate_of, read_arrival, route
from relayd.relay.copies import copy_of
from relayd.relay.faults import rule_faults
from relayd.relay.rules import heading_in
from relayd.relay.trust import cap_objection, speaks_of_tsunami, staleness

log = structlog.get_logger()

UNTRUSTED_A_DAY = 100  # kept from one source; rows are never deleted
REPORT_SECONDS = 600  # for which a single mishap stands as a problem
SEGMENT_SECONDS = 60  # after which a missing segment is reported

_NIL = re.compile(r"(?i)\s*+(?:(?:TSU|TIB)[A-Z0-9]{3}\s++)?NIL[\s=]*+")
_NO_TSUNAMI = "it does not mention a tsunami, and updates no alert that was passed on"
_NO_RULE = "no rule gives it to anyone"
_NO_FIRST = "it is a later segment of a bulletin whose first (PAA) has not been passed on"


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
    cap_senders: tuple[str, ...] = ()  # those whose CAP needs no heading
    doubt: str = ""  # why a person should look, although its sender is trusted
    own: bool = False  # mail that we sent
    subject: str = ""
    labelled: Mode | None = None  # the drill that its subject declares
    dated: datetime | None = None  # a mail's Date
    hops: tuple[Mapping[str, str | None], ...] = ()
    way_back: tuple[str, ...] = ()


def arrival_id(source: str, key: str) -> str:
    """Return an arrival's id, which is the same if its source hands it over again."""
    return hashlib.sha256(repr((source, key)).encode()).hexdigest()[:16]


def log_arrival(arrival: Arrival) -> None:
    summary = dict(arrival.summary())
    log.info("arrived", alert_level=summary.pop("level"), **summary)  # `level` is the log's own


class RelayIntake:
    """Takes each text from the sources, and shows their faults."""

    def __init__(self, queue: Queue, problems: Problems, settings: RelaySettings) -> None:
        self.queue, self.problems, self._first_settings = queue, problems, settings
        self._timers: dict[str, asyncio.TimerHandle] = {}

    @property
    def settings(self) -> RelaySettings:
        return self.queue.setup.config.relay or self._first_settings

    async def take_file(self, source: WebSource, incoming: Incoming) -> Arrival | None:
        """Take a file from a feed or a broker. Its CAP sender, signature or heading must fit."""
        now, doubt = self.queue.now(), incoming.doubt
        try:
            bulletin = await asyncio.to_thread(read, incoming.raw, now)
        except InputError as error:
            return await self.take(replace(incoming, doubt=doubt or str(error)), now)
        if not (cap := bulletin.cap):
            distrust = "" if source.headings else "it is not CAP, and no `headings` are announced"
            incoming = replace(incoming, distrust=distrust, headings=source.headings)
            return await self.take(incoming, now)

        distrust = await asyncio.to_thread(cap_objection, source, cap, incoming.raw)
        # These sources carry every hazard, and a Cancel need not say which.
        if not cap.names_tsunami and not await self.queue.journal.read(
            lambda tx: queries.event_ids(tx, now - MEMORY, bulletin.mode, (), cap.references)
        ):
            doubt = doubt or _NO_TSUNAMI
        incoming = replace(incoming, sender=cap.sender or incoming.sender, distrust=distrust)
        return await self.take(replace(incoming, doubt=doubt), now)

    async def take(self, incoming: Incoming, now: datetime | None = None) -> Arrival | None:
        """Judge a text, record it, and pass it on if it may go.

        Returns None if it was not kept, because its source has brought too much that is not
        trusted. A caller that has `read` the text gives the same `now`, so it is not parsed again.
        """
        queue, setup, now = self.queue, self.queue.setup, now or self.queue.now()
        arrival, bulletin = await asyncio.to_thread(self._examine, incoming, now)
        may_go = arrival.trusted and bulletin is not None and arrival.state is Disposition.HELD
        prepared: Prepared | None = None
        quota = "" if arrival.trusted else _quota(incoming, arrival)

        def settle(txn: QueueTransaction) -> Arrival | None:
            if known := arrivals.find(txn.journal, arrival.id):
                drops.count(txn.journal, arrival.source, Drop.REPEAT, known.id, txn.now)
                return known
            if quota and not _take_room(txn.journal, quota, txn.now):
                example = f"{arrival.sender}: {arrival.reason}"
                drops.count(txn.journal, arrival.source, Drop.FLOOD, example, txn.now)
                return None
            if not may_go:
                return arrivals.save(txn.journal, arrival)
            if prepared is None:
                return _pass_on_segment(txn, setup, arrival, now)
            return arrivals.save(txn.journal, _pass_on(txn, prepared, arrival))

        try:
            # A segment is read with the others of its bulletin, which only the journal knows.
            if may_go and not segments.is_segment(arrival):
                prepared = await asyncio.to_thread(read_arrival, arrival, setup, now)
            kept = await queue.transact(settle)
        except Exception as error:  # a fault of ours must not lose the text, or those behind it
            log.exception("relay_failed", source=incoming.source)
            reason = f"relayd failed on it ({error!r}); its text can go out by `relayd send`"
            failed = replace(arrival, state=Disposition.HELD, reason=reason[:1000])
            kept = await queue.transact(lambda txn: arrivals.save(txn.journal, failed))
        if kept:
            log_arrival(kept)
            queue.announce()
        if kept and kept.heading and kept.fingerprint and not incoming.doubt:
            await queue.transact(lambda txn: _clear_fragments(txn, kept))
            if segments.is_segment(kept):
                await self._expect_segments(kept)
        if quota:
            flood = f"over {UNTRUSTED_A_DAY} messages that are not trusted came today"
            cure = "the rest are not kept. Check its announced senders and headings"
            self.report(incoming.source, "flood", None if kept else f"{flood}; {cure}")
        return kept

    async def drop(self, source: str, why: Drop, example: str, number: int = 1) -> None:
        """Count what a source does not give to `take`. `example` names the last of it."""
        now = self.queue.now()
        await self.queue.journal.write(
            lambda tx: drops.count(tx, source, why, example, now, number)
        )

    def report(self, source: str, fault: str, words: str | None) -> None:
        """Show a lasting fault of a source; None when it is over."""
        key = f"relay:{source}:{fault}"
        if self.problems.report(key, words and f"relay {source}: {words}") and words:
            log.warning("relay_trouble", source=source, detail=words)

    def report_once(self, source: str, fault: str, words: str) -> None:
        """Show a single mishap for long enough to raise an alarm."""
        self.report(source, fault, words)
        self._later(f"{source}:{fault}", REPORT_SECONDS, lambda: self.report(source, fault, None))

    def _later(self, key: str, seconds: float, call: Callable[[], None] | None) -> None:
        """Make a call after `seconds`, in place of any call that waits under this key."""
        if timer := self._timers.pop(key, None):
            timer.cancel()
        if call:
            self._timers[key] = asyncio.get_running_loop().call_later(seconds, call)

    async def _expect_segments(self, arrival: Arrival) -> None:
        known = await self.queue.journal.read(lambda tx: segments.known_with(tx, arrival))
        heading = segments.bare_heading(arrival)
        words = f"segments of {heading} are missing; ask the GTS centre to repeat them"
        missing = partial(self.report_once, arrival.source, "segments", words)
        self._later(heading, SEGMENT_SECONDS, None if segments.are_all(known) else missing)

    def _examine(self, incoming: Incoming, now: datetime) -> tuple[Arrival, Bulletin | None]:
        """Read and judge a text. The arrival is held for now, with a reason if it may not go."""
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
        cap = bulletin.cap if bulletin else None
        is_announced = cap and cap.sender.casefold() in map(str.casefold, incoming.cap_senders)
        if incoming.headings is not None and not is_announced:
            distrust = distrust or _unannounced(bulletin, incoming.headings, doubt)
        if bulletin:
            if incoming.labelled and bulletin.mode is Mode.REAL:
                doubt = doubt or f"its subject says {incoming.labelled}, but its text looks real"
            max_age = self.settings.max_age
            doubt = doubt or staleness(bulletin, arrival.at, incoming.dated, now, max_age)
            arrival = replace(
                arrival,
                fingerprint="" if distrust else copy_of(arrival.raw, now, None).fingerprint,
                title=bulletin.title,
                heading=str(bulletin.heading) if bulletin.heading else None,
                mode=bulletin.mode,
                level=bulletin.level,
            )
        arrival = replace(arrival, trusted=not distrust, reason=(distrust or doubt)[:1000])
        if bulletin and not incoming.doubt and _NIL.fullmatch(bulletin.text):
            reason = "it says NIL, which means that there is no bulletin"
            arrival = replace(arrival, state=Disposition.IGNORED, reason=reason, fingerprint="")
        if cap and (reason := cap.no_alert or cap.other_hazard):
            arrival = replace(arrival, state=Disposition.IGNORED, reason=reason)
        if incoming.own:
            arrival = replace(arrival, state=Disposition.IGNORED, reason="it is our own mail")
        return arrival, bulletin


def _unannounced(bulletin: Bulletin | None, headings: tuple[str, ...], fault: str) -> str:
    """Say why a text's heading is not an announced one; empty if it is."""
    if bulletin is None:
        return fault
    if bulletin.heading is None:
        return "it has no WMO heading"
    if not heading_in(bulletin.heading, headings):
        return f"the heading {bulletin.heading} is not among the announced `headings`"
    return ""


def _pass_on(txn: QueueTransaction, prepared: Prepared, arrival: Arrival) -> Arrival:
    """Join, route and queue an arrival. Return it with what has become of it."""
    joined = join(txn.journal, prepared)
    found = route(txn.journal, joined, arrival)
    if (original := found.copy_of) and found.echo:
        reason = "it is our own bulletin"
        return replace(arrival, state=Disposition.IGNORED, bulletin=original.id, reason=reason)
    if original and not found.withheld and not subscribers(txn.journal, joined, found.contacts):
        reason = fate_of(txn.journal, original) or f"it went out as {original.id}"
        return replace(arrival, state=Disposition.DUPLICATE, bulletin=original.id, reason=reason)
    if arrival.reason:
        return arrival
    if not found.contacts:
        if reason := found.withheld or found.unclaimed:
            return replace(arrival, reason=reason)
        if faults := rule_faults(prepared.setup):
            return replace(arrival, reason=f"nobody would get it, and {faults[0]}")
        return replace(arrival, state=Disposition.IGNORED, reason=_NO_RULE)
    try:
        accepted = txn.commit(joined, plan(txn.journal, joined, found))
    except InputError as error:
        return replace(arrival, reason=str(error))
    state = Disposition.HELD if found.withheld else Disposition.RELAYED
    return replace(arrival, state=state, bulletin=accepted.entry.id, reason=found.withheld)


def _pass_on_segment(
    txn: QueueTransaction, setup: Setup, arrival: Arrival, now: datetime
) -> Arrival:
    """Pass on a segment. Whoever it adds to the audience is sent the others too, in their order."""
    known = segments.known_with(txn.journal, arrival)
    first, whole = known[0], segments.join(known)
    waits = first.state is Disposition.HELD and first.reason
    if not arrival.reason and (waits or not segments.is_first(first)):
        arrival = replace(arrival, reason=_NO_FIRST)  # only the first says whether it is a drill
    for each in [arrival] if arrival.reason else known:
        prepared = read_arrival(each, setup, now, whole)
        part = replace(each, mode=prepared.entry.mode, level=prepared.entry.level)
        if each.id == arrival.id:
            arrival = arrivals.save(txn.journal, _pass_on(txn, prepared, part))
        elif each.state is not Disposition.HELD or each.reason == _NO_FIRST:
            again = _pass_on(txn, prepared, replace(part, state=Disposition.HELD, reason=""))
            if each.reason in (_NO_FIRST, _NO_RULE):
                arrivals.save(txn.journal, again)
    return arrival


def _clear_fragments(txn: QueueTransaction, whole: Arrival) -> None:
    """Mark held fragments as duplicates when the complete message arrives."""
    if whole.state is Disposition.HELD:
        return
    for each in arrivals.held(txn.journal):
        if not (each.trusted and each.fingerprint and each.heading == whole.heading):
            continue
        if _letters(whole, txn.now).startswith(_letters(each, txn.now)):
            reason = f"the whole message came as {whole.id}"
            settled = replace(each, state=Disposition.DUPLICATE, reason=reason)
            arrivals.save(txn.journal, replace(settled, bulletin=whole.bulletin))


def _letters(arrival: Arrival, now: datetime) -> str:
    return "".join(read(arrival.raw, now).ascii.upper().split())


def _quota(incoming: Incoming, arrival: Arrival) -> str:
    """Return the daily quota that an untrusted arrival counts against. Each kind has its own.

    A near miss from an announced peer has no quota, so it is always kept.
    """
    near_miss = bool(arrival.level) or speaks_of_tsunami(arrival.raw)
    if incoming.own:
        who = "own"
    elif incoming.distrust:
        who = "stranger:near" if near_miss else "stranger"
    elif near_miss:
        return ""
    else:
        who = "peer"
    return f"relay:untrusted:{incoming.source}:{who}"


def _take_room(tx: Writer, quota: str, now: datetime) -> bool:
    """Count one arrival against a daily quota. Return False if the quota is used up."""
    today = now.date().isoformat()
    count = tx.mark(quota, {}).get(today, 0)
    if room := bool(count < UNTRUSTED_A_DAY):
        tx.set_mark(quota, {today: count + 1})
    return room
