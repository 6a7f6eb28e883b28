"""As much of an MQTT 5 broker as a publisher needs, on loopback. It keeps what it is sent.

Like a wis2box, it announces a file that is handed over.
"""

import asyncio
import json
from contextlib import suppress
from pathlib import Path

from relayd.stubs import StreamStub, keep

CONNECT, PUBLISH, SUBSCRIBE, PINGREQ = 1, 3, 8, 12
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
        if kind == SUBSCRIBE:
            return b"\x90\x04" + body[:2] + b"\x00\x01"
        if kind != PUBLISH:
            return {CONNECT: CONNACK, PINGREQ: PINGRESP}.get(kind)
        end = 2 + int.from_bytes(body[:2])
        packet_id, properties = body[end : end + 2], body[end + 2]
        topic, payload = body[2:end].decode(), body[end + 3 + properties :]
        if (code := await self.take(topic, payload)) is None:
            return None
        puback = b"\x40\x03" + packet_id + bytes([code])
        return puback + _announcement(payload) if topic.startswith("wis2box/") else puback


def _announcement(handed_over: bytes) -> bytes:
    """Return a PUBLISH packet with QoS 0, whose length takes two bytes."""
    topic = b"origin/a/wis2/xx-example/data/core/weather/advisories-warnings"
    link = f"https://wis2box.example/data/{json.loads(handed_over)['filename']}"
    said = json.dumps({"id": "stub", "links": [{"rel": "canonical", "href": link}]})
    body = len(topic).to_bytes(2) + topic + b"\x00" + said.encode()
    return bytes([PUBLISH << 4, len(body) & 0x7F | 0x80, len(body) >> 7]) + body


async def _length(reader: asyncio.StreamReader) -> int:
    length = 0
    for shift in (0, 7, 14, 21):
        (byte,) = await reader.readexactly(1)
        length |= (byte & 0x7F) << shift
        if byte < 0x80:
            break
    return length
