"""The public folder: a file for each alert, and the Atom and RSS feeds that list them.

A reader never sees half a file, and an alert's file never changes. A feed entry's id and its link
are the same URL, because some hubs fetch the one and some the other.
"""

import asyncio
import fcntl
import os
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime
from typing import Self, TypeVar
from xml.etree.ElementTree import Element, ParseError, SubElement, fromstring, tostring

from relayd import clock
from relayd.channels.base import Attachment
from relayd.channels.cap.settings import ALERT_NAME, ATOM, MEDIA_TYPE, RSS, CapSettings
from relayd.channels.cap.writer import NAMESPACE, add
from relayd.channels.spec import Context
from relayd.files import drafted, make_once, replace_file
from relayd.threads import in_own_thread

FEED_ENTRIES = 100
DEADLINE_SECONDS = 15
MAX_THREADS = 8
FILE_MODE = 0o644  # for the web server, whatever the daemon's umask

Result = TypeVar("Result")


@dataclass(frozen=True)
class Entry:
    url: str
    title: str
    summary: str
    sent: datetime
    identifier: str
    cites: frozenset[str]  # the identifiers of the alerts that it replaces

    @classmethod
    def of(cls, url: str, content: bytes) -> Self:
        alert = fromstring(content)

        def texts(path: str) -> list[str]:
            return [each.text or "" for each in alert.iterfind(path, {"": NAMESPACE})]

        (sent,), (title, *others) = texts("sent"), texts("info/headline")
        (identifier,), cited = texts("identifier"), "".join(texts("references")).split()
        cites = frozenset(each.partition(",")[2].partition(",")[0] for each in cited)
        time = datetime.fromisoformat(sent).astimezone(UTC)
        return cls(url, title, "\n".join([title, *others]), time, identifier, cites)


class FolderError(Exception):
    """The folder cannot be used. The text names it, and the cure."""


class Folder:
    def __init__(self, settings: CapSettings, context: Context) -> None:
        self._path, self._base_url = settings.folder, settings.base_url
        self._centre_name, self._state_dir = context.centre_name, context.state_dir
        self._seen = False
        self._entries: dict[str, Entry] = {}  # those in the last feed, by file name
        self._threads = threading.Semaphore(MAX_THREADS)

    async def check(self) -> None:
        await self._run(lambda: None)

    async def put(self, alert: Attachment) -> bytes:
        """Write an alert's file and return what it holds, which may be an earlier signing."""
        return await self._run(lambda: self._put(alert))

    async def write_feeds(self, newest: str = "", only_if_absent: bool = False) -> None:
        """Write both feeds, with the file of this name at the top."""
        await self._run(lambda: self._write_feeds(newest, only_if_absent))

    async def _run(self, work: Callable[[], Result]) -> Result:
        def checked() -> Result:
            self._check()
            return work()

        try:
            async with asyncio.timeout(DEADLINE_SECONDS):
                return await in_own_thread(checked, self._threads)
        except TimeoutError:
            raise FolderError(f"{self._path} does not answer; check the mount") from None
        except OSError as error:
            raise FolderError(f"cannot write to {self._path}: {error.strerror or error}") from None

    def _check(self) -> None:
        if self._seen and not self._path.is_dir():
            raise OSError("there is no such folder; create or mount it")
        if make_once(self._path, self._state_dir):
            self._path.chmod(self._path.stat().st_mode | 0o055)
        if not (self._path.is_dir() and os.access(self._path, os.R_OK | os.W_OK | os.X_OK)):
            raise OSError("it is no writable folder; check its owner and ReadWritePaths")
        self._seen = True

    def _put(self, alert: Attachment) -> bytes:
        path = self._path / alert.name
        if not path.exists():
            with drafted(path, alert.content, FILE_MODE) as draft:
                try:
                    os.link(draft, path)  # unlike a rename, this never replaces a file
                except OSError:
                    if not path.exists():  # a file system without links
                        draft.rename(path)
        return path.read_bytes()

    def _write_feeds(self, newest: str, only_if_absent: bool) -> None:
        """Write the feeds from the files, so that a crash or another host leaves no gap."""
        if only_if_absent and all((self._path / name).exists() for name in (ATOM, RSS)):
            return
        folder = os.open(self._path, os.O_RDONLY)
        try:
            with suppress(OSError):  # some mounts cannot lock a folder
                fcntl.flock(folder, fcntl.LOCK_EX)
            entries = _later_first(self._listed(newest))
            for name, write in ((ATOM, _atom), (RSS, _rss)):
                content = write(entries, self._base_url, self._centre_name, clock.now())
                replace_file(self._path / name, content, FILE_MODE)
        finally:
            os.close(folder)

    def _listed(self, newest: str) -> list[Entry]:
        """Return the entries in the order of publication, the last first.

        The clock may have been set back, so the present feed keeps its order. Times place only
        the files that it lacks.
        """
        listed: list[str] = []
        with suppress(FileNotFoundError, ParseError):
            ids = fromstring((self._path / ATOM).read_bytes()).iterfind("{*}entry/{*}id")
            listed = [(each.text or "").rpartition("/")[2] for each in ids]
        names = {path.name for path in self._path.iterdir() if ALERT_NAME.fullmatch(path.name)}
        lacking = sorted(names.difference(listed), reverse=True)[:FEED_ENTRIES]
        latest = max(listed, default="")
        order = [newest, *(each for each in lacking if each > latest), *listed, *lacking]
        found: dict[str, Entry] = {}
        for name in dict.fromkeys(order):
            if name in names and len(found) < FEED_ENTRIES:
                with suppress(FileNotFoundError, ParseError, ValueError):  # removed, or not ours
                    found[name] = self._entries.get(name) or Entry.of(
                        self._base_url + name, (self._path / name).read_bytes()
                    )
        self._entries = found
        return list(found.values())


def _later_first(entries: Sequence[Entry]) -> list[Entry]:
    """Put each alert above those that it replaces, also for a reader that sorts by time."""
    ordered: list[Entry] = []
    for entry in entries:
        cited = (n for n, each in enumerate(ordered) if each.identifier in entry.cites)
        ordered.insert(next(cited, len(ordered)), entry)
    times: dict[str, datetime] = {}
    for entry in reversed(ordered):
        before = max((times[each] for each in entry.cites & times.keys()), default=entry.sent)
        is_early = entry.sent < before
        times[entry.identifier] = before + timedelta(seconds=1) if is_early else entry.sent
    return [replace(each, sent=times[each.identifier]) for each in ordered]


def _atom(entries: Sequence[Entry], base_url: str, centre_name: str, now: datetime) -> bytes:
    feed = Element("feed", xmlns="http://www.w3.org/2005/Atom")
    add(feed, "id", base_url + ATOM)
    add(feed, "title", _title(centre_name))
    add(feed, "updated", now.isoformat(timespec="seconds"))
    add(SubElement(feed, "author"), "name", centre_name or base_url)
    SubElement(feed, "link", rel="self", href=base_url + ATOM)
    for each in entries:
        entry = SubElement(feed, "entry")
        add(entry, "id", each.url)
        add(entry, "title", each.title)
        add(entry, "updated", each.sent.isoformat())
        add(entry, "summary", each.summary)
        SubElement(entry, "link", rel="alternate", type=MEDIA_TYPE, href=each.url)
    return bytes(tostring(feed, "utf-8", xml_declaration=True))


def _rss(entries: Sequence[Entry], base_url: str, centre_name: str, now: datetime) -> bytes:
    feed = Element("rss", version="2.0")
    channel = SubElement(feed, "channel")
    add(channel, "title", _title(centre_name))
    add(channel, "link", base_url)
    add(channel, "description", "Tsunami messages in CAP 1.2, the newest first")
    add(channel, "lastBuildDate", format_datetime(now, usegmt=True))
    for each in entries:
        item = SubElement(channel, "item")
        add(item, "title", each.title)
        add(item, "link", each.url)
        add(item, "description", each.summary)
        add(item, "category", "Geo")
        add(item, "guid", each.url)
        add(item, "pubDate", format_datetime(each.sent, usegmt=True))
    return bytes(tostring(feed, "utf-8", xml_declaration=True))


def _title(centre_name: str) -> str:
    return f"{centre_name}: CAP alerts"
