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

from relayd.alarms.problems import Problems
from relayd.bulletin.model import MAX_BYTES, Bulletin, Mode
from relayd.config.relay import RelaySettings
from relayd.dispatch.prepare import prepare, read
from relayd.dispatch.queue import Queue
from relayd.dispatch.submission import Setup
from relayd.dispatch.transaction import QueueTransaction
from relayd.errors import InputError
from relayd.intake.relay import segments
from relayd.intake.relay.age import staleness
from relayd.intake.relay.audience import audience
from relayd.intake.relay.copies import copy_of
from relayd.intake.relay.faults import rule_faults
from relayd.intake.relay.rules import heading_in
from relayd.intake.relay.screen import speaks_of_tsunami
from relayd.journal import arrivals
from relayd.journal.arrivals import Arrival, Disposition
from relayd.journal.tables import Writer

log = structlog.get_logger()

UNTRUSTED_A_DAY = 100  # kept from one source; rows are never deleted
REPORT_SECONDS = 600  # for which a single mishap stands as a problem
SEGMENT_SECONDS = 60  # after which a missing segment is reported

_NIL = re.compile(r"(?i)\s*+(?:(?:TSU|TIB)[A-Z0-9]{3}\s++)?NIL[\s=]*+")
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
    return hashlib.sha256(repr((source, key)).encode()).hexdigest()[:16]


def log_arrival(arrival: Arrival) -> None:
    summary = dict(arrival.summary())
    log.info("arrived", alert_level=summary.pop("level"), **summary)  # `level` is the log's own


class RelayIntake:
    def __init__(self, queue: Queue, problems: Problems, settings: RelaySettings) -> None:
        self.queue, self.problems, self._first_settings = queue, problems, settings
        self._reported: dict[str, str] = {}  # the key of each problem, and its source
        self._timers: dict[str, asyncio.TimerHandle] = {}

    @property
    def settings(self) -> RelaySettings:
        return self.queue.setup.config.relay or self._first_settings

    async def take(self, incoming: Incoming) -> Arrival | None:
        """None if it was not kept, because its source has brought too much that is not trusted."""
        queue, setup = self.queue, self.queue.setup
        arrival, bulletin = await asyncio.to_thread(self._examine, incoming, queue.now())
        quota = "" if arrival.trusted else _quota(incoming, arrival)

        def settle(txn: QueueTransaction) -> Arrival | None:
            if known := arrivals.find(txn.journal, arrival.id):
                return known
            if quota and not _take_room(txn.journal, quota, txn.now):
                return None
            if not arrival.trusted or bulletin is None or arrival.state is not Disposition.HELD:
                return arrivals.save(txn.journal, arrival)
            if segments.is_segment(arrival):
                return _pass_on_segment(txn, setup, arrival)
            return arrivals.save(txn.journal, _pass_on(txn, setup, arrival))

        try:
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

    def report(self, source: str, fault: str, words: str | None) -> None:
        """Show a lasting fault of a source; None when it is over."""
        self._reported[key := f"relay:{source}:{fault}"] = source
        if self.problems.report(key, words and f"relay {source}: {words}") and words:
            log.warning("relay_trouble", source=source, detail=words)

    def report_once(self, source: str, fault: str, words: str) -> None:
        """Show a single mishap for long enough to raise an alarm."""
        self.report(source, fault, words)
        self._later(f"{source}:{fault}", REPORT_SECONDS, lambda: self.report(source, fault, None))

    def clear_problems(self, source: str | None = None) -> None:
        """Those of one source, or else all."""
        for key, its_source in self._reported.items():
            if source in (None, its_source):
                self.problems.clear(key)
        while source is None and self._timers:
            self._timers.popitem()[1].cancel()

    def _later(self, key: str, seconds: float, call: Callable[[], None] | None) -> None:
        """In place of any call that waits under this key."""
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
                fingerprint="" if distrust else copy_of(arrival.raw).fingerprint,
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
    if bulletin is None:
        return fault
    if bulletin.heading is None:
        return "it has no WMO heading"
    if not heading_in(bulletin.heading, headings):
        return f"the heading {bulletin.heading} is not among the announced `headings`"
    return ""


def _pass_on(txn: QueueTransaction, setup: Setup, arrival: Arrival, whole: bytes = b"") -> Arrival:
    """`whole` is all that has come of the bulletin, if the arrival is a segment of one."""
    found = audience(txn.journal, setup, arrival, txn.now, whole)
    if found.original and found.echo:
        reason = "it is our own bulletin"
        return replace(
            arrival, state=Disposition.IGNORED, bulletin=found.original.id, reason=reason
        )
    if found.original and not found.contacts and not found.withheld:
        reason = f"it went out as {found.original.id}"
        return replace(
            arrival, state=Disposition.DUPLICATE, bulletin=found.original.id, reason=reason
        )
    if arrival.reason:
        return arrival
    if not found.contacts:
        if reason := found.withheld or found.unclaimed:
            return replace(arrival, reason=reason)
        if faults := rule_faults(setup):
            return replace(arrival, reason=f"nobody would get it, and {faults[0]}")
        return replace(arrival, state=Disposition.IGNORED, reason=_NO_RULE)
    try:
        # Who is left depends on the journal, so it cannot be prepared beforehand.
        accepted = txn.accept(prepare(found.submission, setup, txn.now))
    except InputError as error:
        return replace(arrival, reason=str(error))
    state = Disposition.HELD if found.withheld else Disposition.RELAYED
    return replace(arrival, state=state, bulletin=accepted.entry.id, reason=found.withheld)


def _pass_on_segment(txn: QueueTransaction, setup: Setup, arrival: Arrival) -> Arrival:
    """Whoever this segment adds to the audience is sent the others too, in their order."""
    known = segments.known_with(txn.journal, arrival)
    first, whole = known[0], segments.join(known)
    waits = first.state is Disposition.HELD and first.reason
    if not arrival.reason and (waits or not segments.is_first(first)):
        arrival = replace(arrival, reason=_NO_FIRST)  # only the first says whether it is a drill
    for each in [arrival] if arrival.reason else known:
        bulletin = segments.read_as_part(each, whole, txn.now)
        if each.id == arrival.id:
            arrival = replace(arrival, mode=bulletin.mode, level=bulletin.level)
            arrival = arrivals.save(txn.journal, _pass_on(txn, setup, arrival, whole))
        elif each.state is not Disposition.HELD or each.reason == _NO_FIRST:
            again = replace(each, state=Disposition.HELD, reason="", mode=bulletin.mode)
            again = _pass_on(txn, setup, replace(again, level=bulletin.level), whole)
            if each.reason in (_NO_FIRST, _NO_RULE):
                arrivals.save(txn.journal, again)
    return arrival


def _clear_fragments(txn: QueueTransaction, whole: Arrival) -> None:
    """What a broken link left need not wait for a person once the whole has come."""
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
    """The daily quota that an untrusted arrival counts against. None crowds another out.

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
    today = now.date().isoformat()
    count = tx.mark(quota, {}).get(today, 0)
    if room := bool(count < UNTRUSTED_A_DAY):
        tx.set_mark(quota, {today: count + 1})
    return room
