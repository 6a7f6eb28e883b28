"""Two telephone exchanges that speak Asterisk's ARI, with the people at the far end.

An exchange keeps its own record of each call. Once relayd is gone, nobody at the far end hangs up,
so only relayd or the call's time limit can end it.
"""

import asyncio
import re
import time
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field
from enum import StrEnum

import aiohttp
from aiohttp import web

from relayd.stubs.http import serve
from tests.chaos.judge_voice import Dial
from tests.chaos.speech import RECORDINGS, sentences_in

OUTAGE_SECONDS = 1.0  # of a dead trunk, or of an exchange that restarts
BUSY, NO_ANSWER, NORMAL, OUT_OF_ORDER = 17, 19, 16, 38  # causes of ITU-T Q.850


class Person(StrEnum):
    """What happens at a telephone in one call."""

    CONFIRMS = "confirms"
    REPEATS = "presses 2, and then 1"
    BUSY = "busy"
    AWAY = "no answer"
    HANGS_UP = "hangs up without a key"
    WRONG_KEY = "presses 2, and then hangs up"
    WAITS = "stays on the line without a key"


_KEYS = {Person.CONFIRMS: "1", Person.REPEATS: "21", Person.WRONG_KEY: "2"}


@dataclass
class _Channel:
    id: str
    link: web.WebSocketResponse
    dial: Dial
    sounds: asyncio.Queue = field(default_factory=asyncio.Queue)
    task: asyncio.Task | None = None

    async def tell(self, kind, **more):
        with suppress(ConnectionError):
            await self.link.send_json({"type": kind, "channel": {"id": self.id}, **more})


class Telephones:
    """What the exchanges share: the people, the faults that are due, and the record."""

    def __init__(self, dials: list[Dial]):
        self.dials = dials
        self.people: dict[str, list[Person]] = {}  # a number confirms once its script has run out
        self.faults: dict[str, list[str]] = {}  # by step. One strikes whichever exchange is next
        self.seconds = 0.02  # for which a telephone rings, and for which a sound plays
        self.exchanges = [Exchange(name, self) for name in ("pbx 1", "pbx 2")]

    @property
    def are_quiet(self) -> bool:
        return not any(each.channels for each in self.exchanges)

    def fault_at(self, step: str) -> str | None:
        return waiting.pop(0) if (waiting := self.faults.get(step)) else None

    def person_at(self, number: str) -> Person:
        return script.pop(0) if (script := self.people.get(number)) else Person.CONFIRMS


class Exchange:
    def __init__(self, name: str, telephones: Telephones):
        self.name, self._telephones = name, telephones
        self.channels: dict[str, _Channel] = {}
        self._links: dict[str, tuple[web.WebSocketResponse, asyncio.Transport]] = {}
        self._trunk_is_back = self._is_back = 0.0

    async def open(self, stack: AsyncExitStack):
        app = web.Application(middlewares=[self._unless_restarting])
        app.add_routes(
            [
                web.get("/ari/events", self._events),
                web.get("/ari/endpoints/PJSIP/trunk", self._trunk),
                web.post("/ari/channels/{id}", self._originate),
                web.post("/ari/channels/{id}/play", self._play),
                web.delete("/ari/channels/{id}", self._hang_up),
            ]
        )
        self._http = await stack.enter_async_context(aiohttp.ClientSession())
        self.url = f"http://127.0.0.1:{await stack.enter_async_context(serve(app))}/ari"
        stack.callback(self._restart)

    @web.middleware
    async def _unless_restarting(self, request, handler):
        if time.monotonic() < self._is_back:
            raise web.HTTPServiceUnavailable
        try:
            return await handler(request)
        except ConnectionError:  # a kill
            raise web.HTTPBadRequest from None

    async def _events(self, request):
        link, application = web.WebSocketResponse(), request.query["app"]
        self._links[application] = link, request.transport
        try:
            await link.prepare(request)
            async for _ in link:
                pass
        finally:
            if self._links.get(application, [None])[0] is link:
                del self._links[application]
        return link

    async def _trunk(self, request):
        is_dead = time.monotonic() < self._trunk_is_back
        return web.json_response({"state": "offline" if is_dead else "online"})

    async def _originate(self, request):
        limit = (await request.json())["variables"].get("TIMEOUT(absolute)")
        id, query = request.match_info["id"], request.query
        if query["app"] not in self._links:
            raise web.HTTPBadRequest
        if (fault := self._telephones.fault_at("dial")) == "refuse":
            raise web.HTTPInternalServerError
        if fault == "dead trunk":
            self._trunk_is_back = time.monotonic() + OUTAGE_SECONDS
        number = re.fullmatch(r"PJSIP/(\+\d+)@trunk", query["endpoint"])[1]
        dial = Dial(id, number, time.monotonic(), limit and float(limit), exchange=self.name)
        self._telephones.dials.append(dial)
        self.channels[id] = channel = _Channel(id, self._links[query["app"]][0], dial)
        channel.task = asyncio.create_task(self._call(channel, fault, float(query["timeout"])))
        channel.task.add_done_callback(lambda _: self._end(channel, "the exchange"))
        if fault == "lose reply" and request.transport:
            request.transport.abort()
        return web.json_response({"id": id})

    async def _play(self, request):
        sound = request.query["playbackId"], request.query["media"].removeprefix("sound:")
        self._channel(request).sounds.put_nowait(sound)
        return web.json_response({"id": sound[0]}, status=201)

    async def _hang_up(self, request):
        self._end(channel := self._channel(request), "relayd")
        channel.task.cancel()
        await channel.tell("ChannelDestroyed", cause=NORMAL)
        return web.Response(status=204)

    def _channel(self, request) -> _Channel:
        if request.match_info["id"] not in self.channels:
            raise web.HTTPNotFound
        return self.channels[request.match_info["id"]]

    def _end(self, channel: _Channel, by: str):
        if self.channels.pop(channel.id, None):
            channel.dial.ended, channel.dial.ended_by = time.monotonic(), by

    def _drop_links(self):
        for _, transport in self._links.values():
            if transport:
                transport.abort()

    def _restart(self):
        self._is_back = time.monotonic() + OUTAGE_SECONDS
        self._drop_links()
        for channel in self.channels.values():
            channel.task.cancel()

    async def _reach(self, step: str) -> str | None:
        """Let a fault strike that is due at this step. Returns it."""
        if (fault := self._telephones.fault_at(step)) == "drop":
            self._drop_links()
        elif fault == "restart":
            self._restart()
        await asyncio.sleep(0)
        return fault

    async def _call(self, channel: _Channel, fault: str | None, ring_seconds: float):
        cause, by = NORMAL, "its time limit"
        with suppress(TimeoutError):
            async with asyncio.timeout(channel.dial.limit):
                if fault == "silence":  # of the trunk
                    await asyncio.sleep(ring_seconds)
                    cause = NO_ANSWER
                elif time.monotonic() < self._trunk_is_back:
                    cause = OUT_OF_ORDER
                else:
                    cause = await self._ring(channel)
                by = "the far end"
        self._end(channel, by)
        await channel.tell("ChannelDestroyed", cause=cause)

    async def _ring(self, channel: _Channel) -> int:
        """Returns the cause of the call's end."""
        person = self._telephones.person_at(channel.dial.number)
        channel.dial.got_through = True
        if person is Person.BUSY:
            return BUSY
        channel.dial.rang = True
        await channel.tell("Dial", dialstatus="RINGING")
        await asyncio.sleep(self._telephones.seconds)
        await self._reach("ringing")
        if person is Person.AWAY:
            return NO_ANSWER
        await channel.tell("StasisStart")
        await self._reach("answer")
        for key in _KEYS.get(person, ""):
            await self._hear_script(channel)
            if await self._reach("key") == "silence":
                break
            channel.dial.keys += key
            await channel.tell("ChannelDtmfReceived", digit=key)
        if person in (Person.HANGS_UP, Person.WRONG_KEY):
            await self._hear_script(channel)
            return NORMAL
        while True:
            await self._hear(channel)

    async def _hear_script(self, channel: _Channel):
        """Listen up to the words that ask for a key. In a drill, its mark follows them."""
        heard = []
        while not (
            any(each in RECORDINGS for each in heard)
            or (
                any(each.startswith("Press 1") for each in heard)
                and ("only an exercise" not in heard[0] or heard[-1] == heard[0])
            )
        ):
            heard += await self._hear(channel)

    async def _hear(self, channel: _Channel) -> list[str]:
        id, url = await channel.sounds.get()
        heard = []
        if await self._reach("sound") != "refuse":
            with suppress(aiohttp.ClientError):
                async with self._http.get(url, raise_for_status=True) as answer:
                    heard = sentences_in(await answer.read())
        channel.dial.heard += [(time.monotonic(), each) for each in heard]
        await asyncio.sleep(self._telephones.seconds)
        state = "done" if heard else "failed"
        playback = {"id": id, "target_uri": f"channel:{channel.id}", "state": state}
        await channel.tell("PlaybackFinished", playback=playback)
        return heard
