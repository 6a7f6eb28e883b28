"""The public folder. A reader never sees half a file, and an alert's file never changes."""

import asyncio
import fcntl
import os
import secrets
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar
from xml.etree.ElementTree import ParseError

from relayd import clock
from relayd.channels.base import Attachment
from relayd.channels.cap import feeds
from relayd.channels.cap.settings import ALERT_NAME, ATOM, RSS, CapSettings
from relayd.channels.spec import Context
from relayd.files import make_once
from relayd.threads import in_own_thread

FEED_ENTRIES = 100
DEADLINE_SECONDS = 15
MAX_THREADS = 8

Result = TypeVar("Result")


class FolderError(Exception):
    """The folder cannot be used. The text names it, and the cure."""


class Folder:
    def __init__(self, settings: CapSettings, context: Context) -> None:
        self._path, self._base_url = settings.folder, settings.base_url
        self._centre_name, self._state_dir = context.centre_name, context.state_dir
        self._seen = False
        self._entries: dict[str, feeds.Entry] = {}  # those in the last feed, by file name
        self._threads = threading.Semaphore(MAX_THREADS)

    async def check(self) -> None:
        await self._run(lambda: None)

    async def put(self, alert: Attachment) -> bytes:
        """Returns what the file holds. If it was there already, that may be an earlier signing."""
        return await self._run(lambda: self._put(alert))

    async def write_feeds(self, only_if_absent: bool = False) -> None:
        await self._run(lambda: self._write_feeds(only_if_absent))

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
            with self._draft(alert.content) as draft:
                try:
                    os.link(draft, path)  # unlike a rename, this never replaces a file
                except OSError:
                    if not path.exists():  # a file system without links
                        draft.rename(path)
        return path.read_bytes()

    def _write_feeds(self, only_if_absent: bool) -> None:
        """From the files themselves, so that a crash or another host's alert leaves no gap."""
        if only_if_absent and all((self._path / name).exists() for name in (ATOM, RSS)):
            return
        with self._opened() as folder:
            with suppress(OSError):  # some mounts cannot lock a folder
                fcntl.flock(folder, fcntl.LOCK_EX)
            entries = self._newest()
            for name, write in ((ATOM, feeds.atom), (RSS, feeds.rss)):
                content = write(entries, self._base_url, self._centre_name, clock.now())
                with self._draft(content) as draft:
                    draft.replace(self._path / name)

    def _newest(self) -> list[feeds.Entry]:
        names = (path.name for path in self._path.iterdir() if ALERT_NAME.fullmatch(path.name))
        found = []
        for name in sorted(names)[-FEED_ENTRIES:]:
            path = self._path / name
            with suppress(FileNotFoundError, ParseError, ValueError):  # removed, or not ours
                entry = self._entries.get(name) or feeds.Entry.of(
                    self._base_url + name, path.read_bytes()
                )
                found.append((entry.sent, path.stat().st_mtime_ns, name, entry))
        self._entries = {name: entry for *_, name, entry in sorted(found, reverse=True)}
        return list(self._entries.values())

    @contextmanager
    def _draft(self, content: bytes) -> Iterator[Path]:
        """A hidden file that is on disk. The name that the caller gives it is synced too."""
        path = self._path / f".{secrets.token_hex(8)}.part"
        try:
            with path.open("xb") as file:
                with suppress(OSError):  # for the web server, whatever the daemon's umask
                    os.fchmod(file.fileno(), 0o644)
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            yield path
        finally:
            path.unlink(missing_ok=True)
        with suppress(OSError), self._opened() as folder:  # some mounts cannot sync one
            os.fsync(folder)

    @contextmanager
    def _opened(self) -> Iterator[int]:
        folder = os.open(self._path, os.O_RDONLY)
        try:
            yield folder
        finally:
            os.close(folder)
