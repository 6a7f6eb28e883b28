"""The route that hands bulletins over as files (Att. II-15), and the folder on this machine.

A file appears under its name whole or not at all, and never takes the place of another. A mount
that hangs holds up neither the daemon nor its exit.
"""

import asyncio
import os
import threading
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import Protocol, Self, TypeVar

import structlog

from relayd import clock
from relayd.channels.base import Job, Outcome, Verdict
from relayd.channels.gts.route import Circuit, GatewayRoute, explain
from relayd.channels.gts.settings import Endpoint, Gateway
from relayd.files import make_once, sync_folder, write_new
from relayd.formats.wmo import GtsMessage, as_record
from relayd.threads import start_thread

LOGIN_DEADLINE = 10
UPLOAD_DEADLINE = 30
MAX_NAMES_TRIED = 1000

MAX_THREADS = 4

Result = TypeVar("Result")
log = structlog.get_logger()


class RefusalError(OSError):
    """The other side said no, so what was asked has not happened."""


class LeftoverError(RefusalError):
    """A broken upload left this file, and the server lets nothing be overwritten."""


class MaybeTakenError(RefusalError):
    """A refusal in a folder that does not show its files. The name may be taken."""


class Folder(Protocol):
    """A gateway's folder, logged in to. Every fault is an OSError."""

    async def exists(self, name: str) -> bool: ...

    async def write(self, name: str, content: bytes) -> None: ...

    async def rename(self, old: str, new: str) -> None: ...


Opener = Callable[[], AbstractAsyncContextManager[Folder]]


class FileRoute(GatewayRoute):
    """A route that uploads files. Each send logs in anew, since gateways drop idle sessions."""

    def __init__(self, name: str, circuit: Circuit, endpoint: Endpoint, opener: Opener) -> None:
        super().__init__(name, circuit, endpoint)
        self._open = opener
        self._place = endpoint.host or endpoint.path

    async def probe(self) -> Outcome:
        try:
            async with asyncio.timeout(LOGIN_DEADLINE), self._open():
                return Outcome(Verdict.ACCEPTED, f"{self._place}: the folder is there")
        except OSError as error:
            return self._down(error)

    async def send(self, payload: GtsMessage, job: Job) -> Outcome:
        async with AsyncExitStack() as session:
            try:
                async with asyncio.timeout(LOGIN_DEADLINE):
                    folder = await session.enter_async_context(self._open())
            except OSError as error:
                return self._down(error)
            return await self._upload(folder, payload)

    async def close(self) -> None:
        """Do nothing: no connection stays open between sends."""

    def _down(self, error: OSError) -> Outcome:
        words = explain(error)
        if password := self.circuit.gateway.login(self.endpoint)[1]:
            words = words.replace(password, "***")  # some servers quote the command they refuse
        return Outcome(Verdict.ROUTE_DOWN, f"{self._place}: {words}")

    async def _upload(self, folder: Folder, telegram: GtsMessage) -> Outcome:
        sequence = await self.circuit.sequence.take()
        content = _content(telegram, self.circuit.gateway, sequence)
        number, renaming = None, False
        try:
            async with asyncio.timeout(UPLOAD_DEADLINE):
                for tried in range(MAX_NAMES_TRIED):
                    name, number = await self._name(telegram, tried)
                    if await _begin(folder, name, content):
                        break
                else:
                    number = None
                    raise RefusalError(
                        f"{MAX_NAMES_TRIED} names in a row are taken; is the gateway reading?"
                    )
                renaming = True
                await folder.rename(f"{name}.tmp", name)
        except OSError as error:
            if renaming and not isinstance(error, RefusalError):
                detail = f"{name} was written, but its renaming is unconfirmed: {explain(error)}"
                return Outcome(Verdict.UNKNOWN, detail)
            self.circuit.sequence.give_back(sequence)
            if number and not isinstance(error, MaybeTakenError):
                self.circuit.files.give_back(number)
            return self._down(error)
        facts: dict[str, str | int] = {"file": name, "sequence": sequence, "bytes": len(content)}
        return Outcome(Verdict.ACCEPTED, f"stored as {name}", clock.now(), facts)

    async def _name(self, telegram: GtsMessage, tried: int) -> tuple[str, str | None]:
        """The next name to try, and the file counter's number in it."""
        centre = self.circuit.centre
        if self.circuit.gateway.file_names == "accumulated":
            number = await self.circuit.files.take()
            return f"{centre}{number}.ua", number
        heading = str(telegram.heading).replace(" ", "")
        copy = f"_{tried + 1}" if tried else ""
        return f"A_{heading}_C_{centre}_{telegram.accepted_at:%Y%m%d%H%M%S}{copy}.txt", None


async def _begin(folder: Folder, name: str, content: bytes) -> bool:
    """Write NAME.tmp, unless the name is taken."""
    if await folder.exists(name):
        return False
    try:
        await folder.write(f"{name}.tmp", content)
    except LeftoverError:
        return False
    return True


def _content(telegram: GtsMessage, gateway: Gateway, sequence: str) -> bytes:
    usual = "record" if gateway.file_names == "accumulated" else "bulletin"
    match gateway.file_content or usual:
        case "record":
            return as_record(telegram.envelope(sequence))
        case "envelope":
            return telegram.envelope(sequence)
        case "bulletin":
            return telegram.bulletin()
        case _:
            return telegram.text()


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
        try:
            future = start_thread(work, self._threads)
        except OSError as error:  # hung calls hold every thread, so this one was never made
            raise RefusalError(str(error)) from None
        return await asyncio.wrap_future(future)


def _write(path: Path, content: bytes) -> None:
    path.unlink(missing_ok=True)  # left by a crash; and a link there must not be followed
    write_new(path, content)


def _rename(old: Path, new: Path) -> None:
    # A hard link would refuse to overwrite, but gateways that watch a folder wait for a rename.
    if os.path.lexists(new):
        old.unlink()
        raise RefusalError(f"another program has just written {new.name}")
    old.rename(new)
    sync_folder(new.parent)
