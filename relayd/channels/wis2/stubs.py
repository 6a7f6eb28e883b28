"""As much of an MQTT 5 broker as a publisher needs, on loopback. It keeps what it is sent."""

import asyncio
from contextlib import suppress
from pathlib import Path

from relayd.stubs import StreamStub, keep

CONNECT, PUBLISH, PINGREQ = 1, 3, 12
CONNACK, PINGRESP = b"\x20\x03\x00\x00\x00", b"\xd0\x00"


class BrokerStub(StreamStub):
    def __init__(self, folder: Path | None = None) -> None:
        super().__init__()
        self.messages: list[tuple[str, bytes]] = []  # topic and payload, if there is no folder
        self._folder = folder

    @property
    def url(self) -> str:
        return f"mqtt://127.0.0.1:{self.port}"

    async def take(self, topic: str, payload: bytes) -> int | None:
        """Take a published message. Return the PUBACK's reason code, or None to hang up."""
        if self._folder:
            name = topic.split("/")[0]
            await asyncio.to_thread(keep, self._folder, lambda n: f"{name}_{n}.json", payload)
        else:
            self.messages.append((topic, payload))
        return 0

    async def talk(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, EOFError):
            while answer := await self._answer(reader):
                writer.write(answer)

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
