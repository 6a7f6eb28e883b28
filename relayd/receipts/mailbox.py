"""Watches a mailbox, and hands over each message at least once. No mail is ever changed.

The place in the mailbox is kept in the journal, and moves only after the handler has returned.
No single answer of the server is final: what it does not show or send is asked for again.
"""

import asyncio
import hashlib
import math
import re
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from datetime import date, datetime, timedelta

import structlog

from relayd import clock
from relayd.config.mailbox import MailboxSettings
from relayd.formats.mime import is_report
from relayd.journal import drops
from relayd.journal.drops import Drop
from relayd.journal.journal import Journal
from relayd.journal.tables import Writer
from relayd.net.imap import (
    Folder,
    LoginError,
    MailboxError,
    OAuthError,
    RefusedError,
    ThrottledError,
    open_folder,
)
from relayd.problems import Problems

log = structlog.get_logger()

# Each series of pauses ends by repeating its last.
RECONNECT_SECONDS = (0.2, 1, 2, 4)
# One refusal may be the server's slip. Accounts are often locked after 5 within half an hour.
LOGIN_SECONDS = (2, 120, 900)
OAUTH_SECONDS = (0.2, 2, 10, 30)
# Exchange often asks for five minutes, which is too long to go without looking for a warning.
THROTTLED_SECONDS = 30
LOOK_SECONDS = (0.2, 0.3, 0.5, 0.5, 0.5, 1, 1, 1, 2, 4, math.inf)  # after any sign of new mail
LOOKS_BEFORE_RECONNECT = 5  # for mail that was announced, and does not show
STUCK_SECONDS = 10  # between tries at a message that could not be handled
QUICK_TRIES = 4  # at such a message, before it counts as stuck, or as removed
QUICK_SECONDS = 1.0  # between those
OLD_AT_A_TIME = 10  # of a backlog or a pile of reports, between looks for new mail

# The headers that tell one arrival from another, and that no mail store rewrites.
_LASTING = re.compile(
    rb"^(?:message-id|date|from|to|subject|received|authentication-results):.*(?:\n[ \t].*)*",
    re.I | re.M,
)


@dataclass(frozen=True)
class FetchedMail:
    raw: bytes = field(repr=False)  # only the headers, if `oversize`
    received: datetime  # by the mail server's clock
    backlog: bool  # it was there when the mailbox was first seen
    key: str  # the same for this message after any restart or renumbering
    oversize: bool = False

    @property
    def report(self) -> bool:
        """Whether its headers are those of a bounce, a delivery report or a read receipt."""
        return is_report(self.raw)


Handler = Callable[[FetchedMail], Awaitable[object]]


@dataclass(frozen=True)
class _Place:
    """How far a mailbox is read. UIDs up to `old_end` were there first, and wait for new mail."""

    validity: int
    old: int  # the last UID read among those
    old_end: int
    new: int  # the last UID read after those
    backlog: bool  # whether the old ones are a backlog, or mail that was only renumbered
    day: str  # when mail was last read
    stuck: list[int]  # passed over, and still to be handled

    def past(self, uid: int, handled: bool, read_to: int) -> "_Place":
        stuck = [each for each in self.stuck if each != uid] + ([] if handled else [uid])
        if uid <= self.old_end:
            return replace(self, old=max(self.old, uid), stuck=stuck)
        return replace(self, new=max(self.new, read_to), stuck=stuck, day=_today())

    @property
    def backlog_remains(self) -> bool:
        unread = self.old < self.old_end or any(uid <= self.old_end for uid in self.stuck)
        return self.backlog and unread


async def watch(
    journal: Journal, problems: Problems, settings: MailboxSettings, purpose: str, handle: Handler
) -> None:
    """Await `handle` for each message in order of arrival, until cancelled.

    New mail goes ahead of a backlog, and of a pile of delivery reports. If `handle` raises, the
    rest go on and the message is tried again later. After a crash, or with several hosts, a
    message may come twice with the same key.
    """
    await _Watcher(journal, problems, settings, purpose, handle).run()


def key_of(raw: bytes) -> str:
    """Return a hash of a mail that stays the same when the server renumbers or moves it."""
    head, _, body = raw.replace(b"\r\n", b"\n").partition(b"\n\n")
    return hashlib.sha256(b"\n".join([*_LASTING.findall(head), body.rstrip()])).hexdigest()[:32]


class _Watcher:
    _place: _Place

    def __init__(
        self,
        journal: Journal,
        problems: Problems,
        settings: MailboxSettings,
        purpose: str,
        handle: Handler,
    ) -> None:
        self._journal, self._problems = journal, problems
        self._settings, self._handle = settings, handle
        self._mark = f"mailbox:{purpose}:{settings.name}"
        self._source = settings.name if purpose == "relay" else purpose  # in the counts of drops
        self._failures = 0  # connections lost since one last lasted
        self._refusals = 0  # logins refused in a row
        self._caught_up = False  # whether this connection has read all that there was
        self._suspect: int | None = None  # the UID that was being fetched when the link broke
        self._stuck_due = 0.0
        self._tries: Counter[int] = Counter()  # that failed, at each stuck message
        self._absences: Counter[int] = Counter()  # searches in a row that did not list it
        self._unread: set[int] = set()  # listed on this connection, and not yet taken
        self._newest = 0  # the highest UID listed on this connection

    async def run(self) -> None:
        tokens = self._settings.token_source()
        try:
            while True:
                try:
                    async with open_folder(self._settings, tokens) as folder:
                        self._refusals = 0
                        await self._follow(folder)
                except MailboxError as error:
                    await self._lost(error)
        finally:
            self._report("down", None)
            self._report("stuck", None)
            if tokens:
                await tokens.close()

    async def _lost(self, error: MailboxError) -> None:
        if isinstance(error, LoginError | OAuthError):
            series = LOGIN_SECONDS if isinstance(error, LoginError) else OAUTH_SECONDS
            pause = _pause(series, self._refusals)
            self._refusals += 1
        elif isinstance(error, ThrottledError):
            pause = max(min(error.seconds or math.inf, THROTTLED_SECONDS), RECONNECT_SECONDS[0])
        else:
            pause = _pause(RECONNECT_SECONDS, self._failures)
            self._failures += 1
        # Servers drop connections as a matter of course. It is news if the next one fails too.
        if not self._caught_up or isinstance(error, ThrottledError):
            self._report("down", f"cannot be read: {error}")
        self._caught_up = False
        await asyncio.sleep(pause)

    async def _follow(self, folder: Folder) -> None:
        """Read mail as it comes. Return when only a new connection may show announced mail."""
        await self._find_place(folder)
        later = await self._old_mail(folder)
        log.info("mailbox_open", mailbox=self._settings.name)
        # Searches start at `settled`, since a server may list a message after its successor.
        settled = self._newest = self._place.new
        listed: set[int] = set()
        self._unread, looks, announced = set(), 0, False
        while True:
            new = [uid for uid in await folder.uids(settled) if uid not in listed]
            self._report("down", None)
            if new:
                listed.update(new)
                self._unread.update(new)
                self._newest, looks, announced = max(self._newest, new[-1]), 0, False
                reports = await _piled_reports(folder, new)
                later = sorted(reports.union(later), key=lambda u: (u <= self._place.old_end, u))
                waiting = [uid for uid in new if uid not in reports]
            else:
                waiting, later = later[:OLD_AT_A_TIME], later[OLD_AT_A_TIME:]
            for uid in waiting:
                await self._take(folder, uid)
            await self._retry_stuck(folder)
            if new or waiting:
                continue
            self._caught_up = True
            if announced and looks == LOOKS_BEFORE_RECONNECT:
                return
            pause = _pause(LOOK_SECONDS, looks)
            if pause == math.inf:
                settled, listed = self._newest, set()
            await folder.wait(min(pause, self._stuck_pause()) if self._place.stuck else pause)
            self._failures = 0
            if folder.has_news and not announced:
                looks, announced = 0, True
            else:
                looks += 1
                await folder.reopen()

    async def _old_mail(self, folder: Folder) -> list[int]:
        place = self._place
        if place.old >= place.old_end:
            return []
        # If the last one was removed meanwhile, finding it gone still closes the range.
        uids = {*await folder.uids(place.old), place.old_end}
        return sorted(uid for uid in uids if uid <= place.old_end)

    async def _retry_stuck(self, folder: Folder) -> None:
        """Try the stuck messages again. One that is missing several times counts as removed."""
        if (stuck := self._place.stuck) and clock.uptime() >= self._stuck_due:
            self._stuck_due = clock.uptime() + self._stuck_pause()
            there = set(await folder.uids(min(stuck) - 1))
            for uid in stuck:
                self._absences[uid] = 0 if uid in there else self._absences[uid] + 1
                if self._absences[uid] < QUICK_TRIES:
                    await self._take(folder, uid)
                else:
                    log.info("mail_removed", mailbox=self._settings.name, uid=uid)
                    await self._move_past(uid, dropped=Drop.REMOVED)
        self._report_stuck()

    def _stuck_pause(self) -> float:
        unsettled = (self._absences[u] or self._tries[u] < QUICK_TRIES for u in self._place.stuck)
        return min(QUICK_SECONDS, STUCK_SECONDS) if any(unsettled) else STUCK_SECONDS

    async def _find_place(self, folder: Folder) -> None:
        known = await self._journal.read(lambda tx: tx.mark(self._mark))
        place = _Place(**known) if known else None
        # A mailbox restored from a backup keeps its validity, but gives out old UIDs again.
        restored = place and folder.next_uid and folder.next_uid <= place.new
        if place and place.validity == folder.validity and not restored:
            self._place = place
            return
        uids = [] if folder.count == 0 else await folder.uids()
        backlog = place is None or place.backlog_remains
        if backlog and folder.next_uid and len(uids) < (folder.count or 0):
            uids.append(folder.next_uid - 1)  # what the search has missed is old all the same
        if place and not backlog:
            # Renumbered: all is read again, and known by its key. The last days' mail goes first.
            log.warning("mailbox_renumbered", mailbox=self._settings.name)
            recent = await folder.uids(since=date.fromisoformat(place.day) - timedelta(days=1))
            uids = [uid for uid in uids if not recent or uid < recent[0]]
        end = max(uids, default=0)
        fresh = _Place(folder.validity, 0, end, end, backlog, _today(), [])

        def begin(tx: Writer) -> _Place:
            if tx.mark(self._mark) == known:  # or else another host has just begun
                tx.set_mark(self._mark, asdict(fresh))
            theirs = _Place(**tx.mark(self._mark))
            return theirs if theirs.validity == folder.validity else fresh

        self._place = await self._journal.write(begin)
        self._tries.clear()
        self._absences.clear()

    async def _take(self, folder: Folder, uid: int) -> None:
        try:
            fetched = await folder.fetch(uid) or await folder.fetch(uid)
        except ThrottledError:
            raise
        except MailboxError as error:
            refused = isinstance(error, RefusedError)
            # A damaged message can make a server hang up, and would do so for ever.
            if refused or self._suspect == uid:
                await self._set_aside(uid, error)
            if refused:
                return
            self._suspect = uid
            raise
        if fetched is None:
            await self._set_aside(uid, RefusedError("the server did not send the message"))
            return
        key = await asyncio.to_thread(key_of, fetched.raw)
        seen = f"{self._mark}:{key}"
        if not (known := await self._journal.read(lambda tx: tx.mark(seen))):
            backlog = self._place.backlog and uid <= self._place.old_end
            mail = FetchedMail(fetched.raw, fetched.received, backlog, key, fetched.oversize)
            try:
                await self._handle(mail)
            except Exception as error:  # noqa: BLE001 - one message must not hold up the rest
                await self._set_aside(uid, error)
                return
        await self._move_past(uid, seen, dropped=Drop.REPEAT if known else None)

    async def _set_aside(self, uid: int, error: Exception) -> None:
        self._tries[uid] += 1
        if self._tries[uid] == 1:
            self._stuck_due = 0.0
        elif self._tries[uid] == QUICK_TRIES:
            log.error("mail_not_handled", mailbox=self._settings.name, uid=uid, exc_info=error)
        await self._move_past(uid, handled=False)
        self._report_stuck()

    async def _move_past(
        self, uid: int, seen: str = "", handled: bool = True, dropped: Drop | None = None
    ) -> None:
        self._unread.discard(uid)
        if handled:
            del self._tries[uid], self._absences[uid]
        # The place stays behind all that is unread. What went ahead is known again by its key.
        read_to = min(self._unread, default=self._newest + 1) - 1
        place = self._place = self._place.past(uid, handled, read_to)

        def save(tx: Writer) -> None:
            if seen:
                tx.set_mark(seen, True)
            if dropped:
                example = f"UID {uid} in {self._settings.name}"
                drops.count(tx, self._source, dropped, example, clock.now())
            # Another host may be further on. Going back only means reading some keys again.
            tx.set_mark(self._mark, asdict(place))

        await self._journal.write(save)

    def _report_stuck(self) -> None:
        stuck = sorted(uid for uid in self._place.stuck if self._tries[uid] >= QUICK_TRIES)
        uids = ", ".join(map(str, stuck[:10]))
        words = f"contains mail that relayd cannot handle (UID {uids}); read it, then move it away"
        self._report("stuck", words if uids else None)

    def _report(self, fault: str, words: str | None) -> None:
        text = words and f"the mailbox {self._settings.name} {words}"
        if self._problems.report(f"{self._mark}:{fault}", text) and text:
            log.warning("mailbox_trouble", detail=text)


async def _piled_reports(folder: Folder, uids: list[int]) -> set[int]:
    """Return the reports in a pile of mail, which can wait. A mistake changes only the order."""
    if len(uids) <= OLD_AT_A_TIME:
        return set()
    reports = await folder.reports(uids[0]) & set(uids)
    if 0 < len(reports) < len(uids):
        return reports
    # The search may be broken. The mail after the last report can be found without it.
    for uid in reversed(uids[-OLD_AT_A_TIME:]):
        with suppress(RefusedError):
            if (fetched := await folder.fetch(uid)) and is_report(fetched.raw):
                return {each for each in uids if each <= uid}
    return set()


def _pause(series: tuple[float, ...], turn: int) -> float:
    return series[min(turn, len(series) - 1)]


def _today() -> str:
    return clock.now().date().isoformat()
