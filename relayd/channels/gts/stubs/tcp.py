"""A gateway's WMO socket on loopback, which checks each frame as Att. II-15 tells a receiver to."""

import asyncio
import re
from contextlib import suppress
from itertools import count
from pathlib import Path

from relayd.stubs import StreamStub

MAX_MESSAGE_BYTES = 1_000_000


class SocketStub(StreamStub):
    """Keeps each message, from SOH to ETX, as a file in `out`."""

    def __init__(self, out: Path) -> None:
        super().__init__()
        self._out, self._numbers = out, count(1)

    @property
    def url(self) -> str:
        return f"tcp://127.0.0.1:{self.port}"

    async def __aexit__(self, *_: object) -> None:
        self._server.close()
        for writer in self.links:
            writer.close()
        if self._tasks:  # not cancelled: what TCP has acknowledged must still be kept
            await asyncio.wait(self._tasks)

    async def talk(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        while message := await read_message(reader):
            await self.keep(message)

    async def keep(self, message: bytes) -> None:
        await asyncio.to_thread((self._out / f"{next(self._numbers):04d}.gts").write_bytes, message)


async def read_message(reader: asyncio.StreamReader) -> bytes | None:
    """Read the next frame's message. Returns None if the link has ended, or the frame is wrong."""
    with suppress(asyncio.IncompleteReadError, ConnectionError):
        prefix = await reader.readexactly(10)
        if re.fullmatch(rb"[0-9]{8}AN", prefix) and int(prefix[:8]) <= MAX_MESSAGE_BYTES:
            message = await reader.readexactly(int(prefix[:8]))
            if message.startswith(b"\x01") and message.endswith(b"\x03"):
                return message
    return None
