"""A gateway's WMO socket on loopback, which checks each frame as Att. II-15 tells a receiver to."""

import asyncio
import re
import socket
import struct
from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import Self

MAX_MESSAGE_BYTES = 1_000_000


class Fault(StrEnum):
    STALL = "stall"  # reads nothing
    DROP = "drop"  # loses the next message and resets the link, once
    GARBAGE = "garbage"  # talks, which no receiver should
    HANG_UP = "hang_up"  # closes in good order after each message
    TURN_AWAY = "turn_away"  # closes each connection at once


class SocketStub:
    """Keeps each message, from SOH to ETX, in `messages` and as a file in `out`."""

    def __init__(self, out: Path | None = None, fault: Fault | None = None, port: int = 0) -> None:
        self.fault = fault
        self.port = port
        self.messages: list[bytes] = []
        self.connections = 0
        self._out = out
        self._links: dict[asyncio.StreamWriter, asyncio.Task[None]] = {}

    @property
    def url(self) -> str:
        return f"tcp://127.0.0.1:{self.port}"

    async def __aenter__(self) -> Self:
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", self.port)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_: object) -> None:
        self._server.close()
        self.close_links()
        if self._links:
            await asyncio.wait(self._links.values())

    def close_links(self, *, reset: bool = False) -> None:
        for writer in self._links:
            if reset:
                _reset(writer)
            writer.close()

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.connections += 1
        self._links[writer] = asyncio.create_task(self._serve(reader, writer))

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            with suppress(asyncio.IncompleteReadError, ConnectionError):
                if self.fault is Fault.STALL:
                    await writer.wait_closed()
                elif self.fault is not Fault.TURN_AWAY:
                    await self._receive(reader, writer)
        finally:
            writer.close()
            del self._links[writer]

    async def _receive(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        while True:
            if self.fault is Fault.GARBAGE:
                writer.write(b"\xff\x00 this is no GTS message\r\n")
            prefix = await reader.readexactly(10)
            if not re.fullmatch(rb"[0-9]{8}AN", prefix) or int(prefix[:8]) > MAX_MESSAGE_BYTES:
                return
            message = await reader.readexactly(int(prefix[:8]))
            if not (message.startswith(b"\x01") and message.endswith(b"\x03")):
                return
            if self.fault is Fault.DROP:
                self.fault = None
                _reset(writer)
                return
            self.messages.append(message)
            if self._out:
                path = self._out / f"{len(self.messages):04d}.gts"
                await asyncio.to_thread(path.write_bytes, message)
            if self.fault is Fault.HANG_UP:
                return


def _reset(writer: asyncio.StreamWriter) -> None:
    if not writer.is_closing():
        linger = struct.pack("ii", 1, 0)
        writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
        writer.transport.abort()
