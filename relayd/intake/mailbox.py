"""Watch a mailbox, and hand over each message at least once. No mail is ever changed.

The place in the mailbox is kept in the journal, and moves only after the handler has returned.
"""

import asyncio
import hashlib
import re
from collections.abc import Awaitable, Callable
from dataclasses import asdict, dataclass, field, replace
from datetime import date, datetime, timedelta

import structlog

from relayd import clock
from relayd.alarms.problems import Problems
from relayd.config.mailbox import MailboxSettings
from relayd.intake.imap import Folder, LoginError, MailboxError, RefusedError, open_folder
from relayd.journal.journal import Journal
from relayd.journal.tables import Writer

log = structlog.get_logger()

RECONNECT_SECONDS = (0.2, 1, 2, 5)
LOGIN_SECONDS = 60  # after a refused login
STUCK_SECONDS = 10  # between tries at a message that could not be handled
OLD_AT_A_TIME = 10  # between looks for new mail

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


Handler = Callable[[FetchedMail], Awaitable[object]]


@dataclass(frozen=True)
class _Place:
    """UIDs up to `old_end` were there before we came. They are read when nothing new waits."""

    validity: int
    old: int  # the last UID read among those
    old_end: int
    new: int  # the last UID read after those
    backlog: bool  # whether the old ones are a backlog, or mail that was only renumbered
    day: str  # when mail was last read
    stuck: list[int]  # passed over, and still to be handled

    def past(self, uid: int, handled: bool) -> "_Place":
        stuck = [each for each in self.stuck if each != uid] + [uid] * (not handled)
        if uid <= self.old_end:
            return replace(self, old=max(self.old, uid), stuck=stuck)
        return replace(self, new=max(self.new, uid), stuck=stuck, day=_today())

    @property
    def backlog_remains(self) -> bool:
        unread = self.old < self.old_end or any(uid <= self.old_end for uid in self.stuck)
        return self.backlog and unread


async def watch(
    journal: Journal, problems: Problems, settings: MailboxSettings, purpose: str, handle: Handler
) -> None:
    """Await `handle` for each message in order of arrival, until cancelled.

    New mail goes ahead of a backlog. If `handle` raises, the rest go on and the message is tried
    again later. After a crash, or with several hosts, a message may come twice with the same key.
    """
    await _Watcher(journal, problems, settings, purpose, handle).run()


async def probe(settings: MailboxSettings) -> str | None:
    """What is wrong with the mailbox, if anything. Reads no mail."""
    try:
        async with open_folder(settings):
            return None
    except MailboxError as error:
        return str(error)


def key_of(raw: bytes) -> str:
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
        self._failures = 0  # connections lost since one last lasted
        self._caught_up = False  # whether this connection has read all that there was
        self._suspect: int | None = None  # the UID that was being fetched when the link broke
        self._stuck_due = 0.0

    async def run(self) -> None:
        try:
            while True:
                try:
                    async with open_folder(self._settings) as folder:
                        await self._follow(folder)
                except MailboxError as error:
                    await self._lost(error)
        finally:
            self._report("down", None)
            self._report("stuck", None)

    async def _lost(self, error: MailboxError) -> None:
        pause = RECONNECT_SECONDS[min(self._failures, len(RECONNECT_SECONDS) - 1)]
        self._failures += 1
        # Servers drop connections as a matter of course. It is news if the next one fails too.
        if not self._caught_up:
            self._report("down", f"cannot be read: {error}")
        self._caught_up = False
        await asyncio.sleep(LOGIN_SECONDS if isinstance(error, LoginError) else pause)

    async def _follow(self, folder: Folder) -> None:
        await self._find_place(folder)
        old: list[int] = []
        if self._place.old < self._place.old_end:
            old = [u for u in await folder.uids(self._place.old) if u <= self._place.old_end]
            # If the last one was removed meanwhile, finding it gone still closes the range.
            old = sorted({*old, self._place.old_end})
        log.info("mailbox_open", mailbox=self._settings.name)
        while True:
            waiting = await folder.uids(self._place.new)
            self._report("down", None)
            if not waiting:
                waiting, old = old[:OLD_AT_A_TIME], old[OLD_AT_A_TIME:]
            if not waiting and self._place.stuck and clock.uptime() >= self._stuck_due:
                waiting, self._stuck_due = self._place.stuck, clock.uptime() + STUCK_SECONDS
            for uid in waiting:
                await self._take(folder, uid)
            self._report_stuck()
            if not waiting:
                self._caught_up = True
                await folder.wait()
                self._failures = 0

    async def _find_place(self, folder: Folder) -> None:
        known = await self._journal.read(lambda tx: tx.mark(self._mark))
        place = _Place(**known) if known else None
        # A mailbox restored from a backup keeps its validity, but gives out old UIDs again.
        restored = place and folder.next_uid and folder.next_uid <= place.new
        if place and place.validity == folder.validity and not restored:
            self._place = place
            return
        uids = await folder.uids()
        backlog = place is None or place.backlog_remains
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

    async def _take(self, folder: Folder, uid: int) -> None:
        try:
            fetched = await folder.fetch(uid)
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
            await self._move_past(uid)
            return
        key = await asyncio.to_thread(key_of, fetched.raw)
        seen = f"{self._mark}:{key}"
        if not await self._journal.read(lambda tx: tx.mark(seen)):
            backlog = self._place.backlog and uid <= self._place.old_end
            mail = FetchedMail(fetched.raw, fetched.received, backlog, key, fetched.oversize)
            try:
                await self._handle(mail)
            except Exception as error:  # noqa: BLE001 - one message must not hold up the rest
                await self._set_aside(uid, error)
                return
        await self._move_past(uid, seen)

    async def _set_aside(self, uid: int, error: Exception) -> None:
        if uid not in self._place.stuck:
            log.error("mail_not_handled", mailbox=self._settings.name, uid=uid, exc_info=error)
        await self._move_past(uid, handled=False)

    async def _move_past(self, uid: int, seen: str = "", handled: bool = True) -> None:
        place = self._place = self._place.past(uid, handled)

        def save(tx: Writer) -> None:
            if seen:
                tx.set_mark(seen, True)
            # Another host may be further on. Going back only means reading some keys again.
            tx.set_mark(self._mark, asdict(place))

        await self._journal.write(save)

    def _report_stuck(self) -> None:
        uids = ", ".join(map(str, sorted(self._place.stuck)[:10]))
        words = f"holds mail that relayd cannot handle (UID {uids}); read it, then move it away"
        self._report("stuck", words if uids else None)

    def _report(self, fault: str, words: str | None) -> None:
        text = words and f"the mailbox {self._settings.name} {words}"
        if self._problems.report(f"{self._mark}:{fault}", text) and text:
            log.warning("mailbox_trouble", detail=text)


def _today() -> str:
    return clock.now().date().isoformat()
