"""The route that hands bulletins over as files (Att. II-15), in any kind of folder.

A file appears under its name whole or not at all, and never takes the place of another.
"""

import asyncio
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from typing import Protocol

from relayd import clock
from relayd.channels.base import Job, Outcome, Verdict
from relayd.channels.gts.route import Circuit, GatewayRoute, explain
from relayd.channels.gts.settings import Endpoint, Gateway
from relayd.formats.wmo import GtsMessage, as_record

LOGIN_DEADLINE = 10
UPLOAD_DEADLINE = 30
MAX_NAMES_TRIED = 1000


class RefusalError(OSError):
    """The other side said no, so what was asked has not happened."""


class LeftoverError(RefusalError):
    """A broken upload left this file, and the server lets nothing be overwritten."""


class MaybeTakenError(RefusalError):
    """Refused in a folder that does not show its files, so perhaps because the name is taken."""


class Folder(Protocol):
    """A gateway's folder, logged in to. Every fault is an OSError."""

    async def exists(self, name: str) -> bool: ...

    async def write(self, name: str, content: bytes) -> None: ...

    async def rename(self, old: str, new: str) -> None: ...


Opener = Callable[[], AbstractAsyncContextManager[Folder]]


class FileRoute(GatewayRoute):
    """Each send logs in afresh: gateways drop a session that idles for three minutes."""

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
        """Nothing stays open between sends."""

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
