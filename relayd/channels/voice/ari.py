"""A client of Asterisk's REST interface (ARI): requests, and the events of each call."""

import asyncio
import json
import secrets
from base64 import b64encode
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import aiohttp

from relayd.channels.voice.settings import ExchangeSettings
from relayd.channels.voice.sounds import SoundServer
from relayd.net import lookup
from relayd.net.http import cause_of
from relayd.net.tls import client_context
from relayd.printable import one_line

REQUEST_SECONDS = 4
PING_SECONDS = 10
LINK_LOST = "LinkLost"  # the type of the last event, if the events stop coming

Event = dict[str, Any]


class AriError(Exception):
    """The exchange cannot be reached, or has refused a request. The message holds no secret."""

    def __init__(self, words: str, status: int = 0) -> None:
        super().__init__(words)
        self.status = status


class Ari:
    def __init__(self, settings: ExchangeSettings) -> None:
        self._settings, self._url = settings, settings.address
        # Its own name, or another host or a probe would take its events away.
        self.application = f"relayd-{secrets.token_hex(6)}"
        self.sounds = SoundServer(settings.sounds_host, settings.sounds_port)
        self._session: aiohttp.ClientSession | None = None
        self._connecting: asyncio.Task[AriError | None] | None = None
        self._reading: asyncio.Task[None] | None = None
        self._listeners: dict[str, asyncio.Queue[Event]] = {}

    async def connect(self) -> None:
        """Subscribe to the events and serve the sounds, unless that is done. Raises AriError."""
        if self._reading and not self._reading.done():
            return
        if self._connecting is None or self._connecting.done():
            self._connecting = asyncio.create_task(self._connect())
        if fault := await asyncio.shield(self._connecting):
            raise fault

    @contextmanager
    def events_of(self, id: str) -> Iterator[asyncio.Queue[Event]]:
        """Collect the events of a channel or a bridge, and of what is played there."""
        self._listeners[id] = asyncio.Queue()
        try:
            yield self._listeners[id]
        finally:
            del self._listeners[id]

    async def request(self, method: str, path: str, body: object = None, **query: str | int) -> Any:
        """Make a request, and return its answer's JSON, if it has any. Raises AriError."""
        try:
            async with (
                asyncio.timeout(REQUEST_SECONDS),
                (await self._client()).request(
                    method, self._url / path, params=query, json=body, allow_redirects=False
                ) as answer,
            ):
                content = await answer.read()
        except (aiohttp.ClientError, OSError) as error:
            raise AriError(f"cannot reach it: {cause_of(error)}") from None
        said = _parsed(content)
        if answer.status >= 300:
            raise _refusal(answer.status, said)
        return said

    async def close(self) -> None:
        tasks = [each for each in (self._connecting, self._reading) if each]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await self.sounds.close()
        if session := self._session:
            self._session = None
            await session.close()

    async def _client(self) -> aiohttp.ClientSession:
        settings, is_tls = self._settings, self._url.scheme == "https"
        if self._session is None:
            tls = await asyncio.to_thread(client_context, settings.ca_file) if is_tls else True
            login = b64encode(
                f"{settings.username}:{settings.password.get_secret_value()}".encode()
            )
            # A new connection for each request: on one that had died, a call might go unnoticed.
            self._session = self._session or aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(ssl=tls, force_close=True, limit=0),
                headers={"Authorization": f"Basic {login.decode()}"},
            )
        return self._session

    async def _connect(self) -> AriError | None:
        try:
            await lookup.resolve(self._url.raw_host or "", self._url.port or 0)
            async with asyncio.timeout(REQUEST_SECONDS):
                link = await (await self._client()).ws_connect(
                    self._url / "events",
                    params={"app": self.application},
                    heartbeat=PING_SECONDS,
                    timeout=aiohttp.ClientWSTimeout(ws_close=1),
                )
        except aiohttp.WSServerHandshakeError as error:
            return _refusal(error.status, {})
        except (aiohttp.ClientError, OSError) as error:
            return AriError(f"cannot reach it: {cause_of(error)}")
        try:
            await self.sounds.listen(link.get_extra_info("sockname", ("",))[0] or "127.0.0.1")
        except OSError as error:
            await link.close()
            return AriError(f"cannot serve the sounds ({error.strerror}); change sounds_port")
        self._reading = asyncio.create_task(self._read(link))
        return None

    async def _read(self, link: aiohttp.ClientWebSocketResponse) -> None:
        try:
            async for message in link:
                event = _parsed(message.data) if message.type is aiohttp.WSMsgType.TEXT else {}
                if "type" in event and (queue := self._listeners.get(_subject(event))):
                    queue.put_nowait(event)
        finally:
            for queue in self._listeners.values():
                queue.put_nowait({"type": LINK_LOST})
            await link.close()


def _parsed(content: bytes | str) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        if isinstance(said := json.loads(content), dict):
            return said
    return {}


def _subject(event: Event) -> str:
    """Return the id of the channel or bridge that an event is about."""
    match event:
        case {"playback": {"target_uri": str(target)}}:
            return target.partition(":")[2]
        case {"channel": {"id": str(id)}} | {"peer": {"id": str(id)}}:
            return id
    return ""


def _refusal(status: int, said: dict[str, Any]) -> AriError:
    if status in (401, 403):
        return AriError(
            f"it refuses the login (HTTP {status}); check username and password", status
        )
    words = one_line(str(said.get("message") or said.get("error") or ""), 200)
    cure = "" if words or status != 404 else "check the url, and that ARI is enabled"
    return AriError(f"HTTP {status}: {words or cure}".rstrip(": "), status)
