"""A folder on this machine. A mount that hangs holds up neither the daemon nor its exit."""

import asyncio
import os
import threading
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Future
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Self, TypeVar

import structlog

from relayd.channels.gts.files import RefusalError
from relayd.files import make_once

MAX_THREADS = 4

Result = TypeVar("Result")
log = structlog.get_logger()


class LocalFolder:
    def __init__(self, path: Path, state_dir: Path | None) -> None:
        self._path, self._state_dir = path, state_dir
        self._seen = False
        self._threads = threading.Semaphore(MAX_THREADS)

    @asynccontextmanager
    async def open(self) -> AsyncIterator[Self]:
        await self._in_thread(self._check)
        yield self

    async def exists(self, name: str) -> bool:
        return await self._in_thread(lambda: os.path.lexists(self._path / name))

    async def write(self, name: str, content: bytes) -> None:
        await self._in_thread(lambda: _write(self._path / name, content))

    async def rename(self, old: str, new: str) -> None:
        await self._in_thread(lambda: _rename(self._path / old, self._path / new))

    def _check(self) -> None:
        if self._seen and not self._path.is_dir():
            raise RefusalError("there is no such folder; create or mount it")
        if make_once(self._path, self._state_dir):
            log.warning("gts_folder_created", folder=str(self._path))
        if not self._path.is_dir():
            raise RefusalError("it is a file; name a folder")
        self._seen = True
        if not os.access(self._path, os.W_OK | os.X_OK):
            raise RefusalError("the folder is not writable; check its owner and ReadWritePaths")

    async def _in_thread(self, work: Callable[[], Result]) -> Result:
        """Not the loop's own pool: hung calls would fill it, and Python waits for it at exit."""
        if not self._threads.acquire(blocking=False):
            raise RefusalError("the file system does not answer; check the mount")
        future: Future[Result] = Future()
        future.set_running_or_notify_cancel()

        def run() -> None:
            try:
                future.set_result(work())
            except OSError as error:
                future.set_exception(error)
            finally:
                self._threads.release()

        threading.Thread(target=run, name="gts-folder", daemon=True).start()
        return await asyncio.wrap_future(future)


def _write(path: Path, content: bytes) -> None:
    path.unlink(missing_ok=True)  # left by a crash; and a link there must not be followed
    with path.open("xb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _rename(old: Path, new: Path) -> None:
    # A hard link would refuse to overwrite, but gateways that watch a folder wait for a rename.
    if os.path.lexists(new):
        old.unlink()
        raise RefusalError(f"another program has just written {new.name}")
    old.rename(new)
    with suppress(OSError):  # a drop folder may be unreadable, and some mounts cannot sync one
        folder = os.open(new.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
