"""As much of an MQTT 5 broker as a publisher needs, on loopback. It keeps what it is sent."""

import asyncio
from contextlib import suppress
from pathlib import Path
from typing import Self

from relayd.stubs.tray import keep

CONNECT, PUBLISH, PINGREQ = 1, 3, 12
CONNACK, PINGRESP = b"\x20\x03\x00\x00\x00", b"\xd0\x00"


class BrokerStub:
    def __init__(self, folder: Path | None = None) -> None:
        self.messages: list[tuple[str, bytes]] = []  # topic and payload, if there is no folder
        self._folder = folder
        self._links: set[asyncio.StreamWriter] = set()

    async def __aenter__(self) -> Self:
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.url = f"mqtt://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_: object) -> None:
        self._server.close()
        self.hang_up()

    def hang_up(self) -> None:
        for link in self._links:
            link.close()

    async def take(self, topic: str, payload: bytes) -> int | None:
        """Returns the PUBACK's reason code, or None to hang up without one."""
        if self._folder:
            await asyncio.to_thread(keep, self._folder, topic.split("/")[0], ".json", payload)
        else:
            self.messages.append((topic, payload))
        return 0

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._links.add(writer)
        with suppress(OSError, EOFError, asyncio.CancelledError):
            while answer := await self._answer(reader):
                writer.write(answer)
        self._links.discard(writer)
        writer.close()

    async def _answer(self, reader: asyncio.StreamReader) -> bytes | None:
        kind = (await reader.readexactly(1))[0] >> 4
        body = await reader.readexactly(await _length(reader))
        if kind != PUBLISH:
            return {CONNECT: CONNACK, PINGREQ: PINGRESP}.get(kind)
        end = 2 + int.from_bytes(body[:2])
        packet_id, properties = body[end : end + 2], body[end + 2]
        code = await self.take(body[2:end].decode(), body[end + 3 + properties :])
        return None if code is None else b"\x40\x03" + packet_id + bytes([code])


async def _length(reader: asyncio.StreamReader) -> int:
    length = 0
    for shift in (0, 7, 14, 21):
        (byte,) = await reader.readexactly(1)
        length |= (byte & 0x7F) << shift
        if byte < 0x80:
            break
    return length
