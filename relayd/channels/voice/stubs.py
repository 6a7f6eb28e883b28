"""An exchange on loopback that speaks ARI, and writes what each telephone heard to a WAV file.

Whoever answers listens until the speech has ended, and then presses 1.
"""

import asyncio
import io
import re
import wave
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path

import aiohttp
from aiohttp import web

from relayd.stubs import keep
from relayd.stubs.http import serve
from relayd.stubs.phones import Phones, Ring

QUIET_SECONDS = 1.5  # after which the speech counts as ended
_CAUSES = {Ring.BUSY: 17, Ring.NO_ANSWER: 19}


@dataclass
class _Channel:
    id: str
    link: web.WebSocketResponse
    sounds: asyncio.Queue[tuple[str, str]] = field(default_factory=asyncio.Queue)

    async def tell(self, kind: str, **more: object) -> None:
        with suppress(ConnectionError):
            await self.link.send_json({"type": kind, "channel": {"id": self.id}, **more})


class _Exchange:
    def __init__(self, folder: Path, phones: Phones) -> None:
        self._folder, self._phones = folder, phones
        self._links: dict[str, web.WebSocketResponse] = {}
        self.calls: dict[str, tuple[_Channel, asyncio.Task[None]]] = {}

    async def events(self, request: web.Request) -> web.WebSocketResponse:
        link = self._links[request.query["app"]] = web.WebSocketResponse()
        await link.prepare(request)
        async for _ in link:
            pass
        return link

    async def originate(self, request: web.Request) -> web.Response:
        channel = _Channel(request.match_info["id"], self._links[request.query["app"]])
        number = re.sub(r"\D", "", request.query["endpoint"])
        self.calls[channel.id] = channel, asyncio.create_task(self._ring(channel, number))
        return web.json_response({"id": channel.id})

    async def play(self, request: web.Request) -> web.Response:
        sound = request.query["playbackId"], request.query["media"].removeprefix("sound:")
        self._call(request)[0].sounds.put_nowait(sound)
        return web.json_response({"id": sound[0]}, status=201)

    async def hang_up(self, request: web.Request) -> web.Response:
        self._call(request)[1].cancel()
        return web.Response(status=204)

    def _call(self, request: web.Request) -> tuple[_Channel, asyncio.Task[None]]:
        if request.match_info["id"] not in self.calls:
            raise web.HTTPNotFound
        return self.calls[request.match_info["id"]]

    async def _ring(self, channel: _Channel, number: str) -> None:
        ring = self._phones.ring(number)
        try:
            await asyncio.sleep(self._phones.call_seconds / 2)
            if ring is Ring.ANSWER:
                await channel.tell("StasisStart")
                heard = [await self._hear(channel, 60)]
                with suppress(TimeoutError):
                    while True:
                        heard.append(await self._hear(channel, QUIET_SECONDS))
                name = lambda n: f"+{number}_{n}.wav"  # noqa: E731
                await asyncio.to_thread(keep, self._folder, name, _joined(heard))
                await channel.tell("ChannelDtmfReceived", digit="1")
        finally:
            del self.calls[channel.id]
            await channel.tell("ChannelDestroyed", cause=_CAUSES.get(ring, 16))

    async def _hear(self, channel: _Channel, seconds: float) -> bytes:
        id, url = await asyncio.wait_for(channel.sounds.get(), seconds)
        async with aiohttp.request("GET", url, raise_for_status=True) as answer:
            sound = await answer.read()
        playback = {"id": id, "target_uri": f"channel:{channel.id}", "state": "done"}
        await channel.tell("PlaybackFinished", playback=playback)
        return sound


def _joined(sounds: list[bytes]) -> bytes:
    with wave.open(file := io.BytesIO(), "wb") as whole:
        whole.setparams((1, 2, 8000, 0, "NONE", ""))
        for each in sounds:
            with wave.open(io.BytesIO(each)) as part:
                whole.writeframes(part.readframes(part.getnframes()))
    return file.getvalue()


async def start_stub(stack: AsyncExitStack, folder: Path, phones: Phones) -> str:
    """Start the stub, and return the URL of its ARI."""
    exchange, app = _Exchange(folder, phones), web.Application()

    async def end_calls(_: web.Application) -> None:
        tasks = [task for _, task in exchange.calls.values()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    app.on_shutdown.append(end_calls)
    app.router.add_get("/ari/events", exchange.events)
    app.router.add_post("/ari/channels/{id}", exchange.originate)
    app.router.add_post("/ari/channels/{id}/play", exchange.play)
    app.router.add_delete("/ari/channels/{id}", exchange.hang_up)
    return f"http://127.0.0.1:{await stack.enter_async_context(serve(app))}/ari"
