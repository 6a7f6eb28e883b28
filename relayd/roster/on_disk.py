"""Tells whether the roster's file has changed since it was read."""

import asyncio
import hashlib
import threading
from contextlib import suppress
from pathlib import Path

from relayd.threads import in_own_thread

DIFFERS = (
    "the roster on disk differs from the one in use, so messages do not use its changes yet; run "
    "`relayd reload`"
)
IN_USE = "roster"  # the name under which an engine's journal keeps the `digest`
_PATIENCE = 0.1  # seconds; a mount that hangs must not hold up a message


class RosterFile:
    """The file as it was when the roster in use was read from it. Making one blocks."""

    def __init__(self, path: Path | None = None) -> None:
        self._path, self._one_thread = path, threading.Semaphore()
        self._stamp: object = None
        self.digest = self._latest = self._read()
        self.content = b""  # what the roster was read from; empty if the last good one stands in

    @property
    def warnings(self) -> list[str]:
        """What the last `look` has found."""
        return [] if self._latest == self.digest else [DIFFERS]

    async def look(self) -> list[str]:
        """Look at the file again, and return the `warnings`."""
        if self._path:
            with suppress(OSError):  # a timeout is one too
                async with asyncio.timeout(_PATIENCE):
                    await in_own_thread(self._update, self._one_thread)
        return self.warnings

    def _update(self) -> None:
        self._latest = self._read()

    def _read(self) -> str:
        """Return the digest of the file's bytes; empty if there is none to read."""
        if self._path is None:
            return ""
        try:
            stat = self._path.stat()
            if (stamp := (stat.st_ino, stat.st_size, stat.st_ctime_ns)) == self._stamp:
                return self._latest
            if not self._path.is_file():
                return ""
            with self._path.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
        except OSError:
            self._stamp = None
            return ""
        self._stamp = stamp
        return digest
