"""One call, from dialling to hanging up, and what its end means."""

import asyncio
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import takewhile

from relayd import clock
from relayd.channels.base import RANG, Outcome, Verdict
from relayd.channels.voice.ari import LINK_LOST, Ari, AriError, Event
from relayd.channels.voice.settings import VoiceSettings
from relayd.channels.voice.speech import LEAD_SECONDS, as_wav, seconds_of

CONFIRM = "1"
READINGS = 2  # of the script, if no key is pressed
KEY_SECONDS = 5  # to wait for a key after each reading
SPEECH_SECONDS = 5  # of silence, while a sentence is being made, before the recording is played
RECORDING_SECONDS = 5  # of the recording, which a person must hear before the key counts
SLACK_SECONDS = 5  # by which the exchange may be late
NO_KEY = "answered, but nobody pressed 1"
TOO_EARLY = "somebody pressed 1, but hung up before the message"
NO_SIGN = "the trunk gave no sign that the telephone rang"

# The causes of ITU-T Q.850 that are about the number. Any other is the network's.
_CAUSES = {
    1: (Verdict.REFUSED, "no such number"),
    22: (Verdict.REFUSED, "the number has changed"),
    28: (Verdict.REFUSED, "the number is not valid"),
    17: (Verdict.TRY_LATER, "busy"),
    19: (Verdict.TRY_LATER, "no answer"),
    20: (Verdict.TRY_LATER, "the telephone is switched off"),
}
_DECLINED = 603  # in SIP. Its cause is that of a trunk that refuses our login.


@dataclass(frozen=True)
class Speech:
    """What a call can play. A sentence that could not be made is None."""

    script: Sequence[asyncio.Task[bytes | None]]
    thanks: asyncio.Task[bytes | None]
    recording: bytes
    essential: int = 1  # how many sentences a person must hear before the key counts


class _EndedError(Exception):
    """The call is over, without a confirmation."""

    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome


class PhoneCall:
    def __init__(
        self,
        ari: Ari,
        id: str,
        events: asyncio.Queue[Event],
        speech: Speech,
        settings: VoiceSettings,
        got_through: Callable[[], None],
    ) -> None:
        self._ari, self._id, self._events = ari, id, events
        self._speech, self._settings, self._got_through = speech, settings, got_through
        self.rang = False  # the network has put it through
        self.was_silent = False  # the exchange could not play our sound
        self._is_pressed = False
        self._confirmed_at: datetime | None = None
        self._heard_at = math.inf  # when the essential sentences are over, by the loop's clock
        self._dialling: asyncio.Task[object] | None = None
        self._facts: dict[str, str | int] = {}
        self._is_answered = self._is_gone = False
        self._playbacks, self._rings_until = 0, 0.0

    async def make(self, endpoint: str, caller_id: str) -> Outcome:
        """Dial, speak and hang up. If it is cancelled, it hangs up at once."""
        try:
            await self._dial(endpoint, caller_id)
            async with asyncio.timeout(self._settings.call_seconds):
                await self._talk()
        except _EndedError as ended:
            outcome = ended.outcome
        except TimeoutError:
            outcome = self._judge({"cause": 19})
        except AriError as error:
            outcome = self._broken(str(error))
        except asyncio.CancelledError:
            if not self._is_confirmed:
                raise
        else:
            outcome = Outcome(Verdict.TRY_LATER, NO_KEY)
        finally:
            is_confirmed, at = self._is_confirmed, self._confirmed_at or clock.now()
            await self._hang_up()
        if is_confirmed:
            return Outcome(Verdict.ACCEPTED, "confirmed with key 1", at, self._facts)
        detail = TOO_EARLY if self._is_pressed and outcome.detail == NO_KEY else outcome.detail
        rang = {RANG: 1} if self.rang and outcome.verdict is Verdict.ROUTE_DOWN else {}
        return Outcome(outcome.verdict, detail, facts={**outcome.facts, **self._facts, **rang})

    @property
    def _is_confirmed(self) -> bool:
        """A key that is pressed early counts once the person has stayed for the message."""
        return self._is_pressed and asyncio.get_running_loop().time() >= self._heard_at

    async def _dial(self, endpoint: str, caller_id: str) -> None:
        ring = self._settings.ring_seconds
        self._rings_until = asyncio.get_running_loop().time() + ring
        # Asterisk itself ends the call at this limit, even if relayd has died.
        variables = {"TIMEOUT(absolute)": str(ring + self._settings.call_seconds)}
        query: dict[str, str | int] = {"endpoint": endpoint, "timeout": ring}
        query |= {"app": self._ari.application} | ({"callerId": caller_id} if caller_id else {})
        dial = self._ari.request("POST", f"channels/{self._id}", {"variables": variables}, **query)
        self._dialling = asyncio.create_task(dial)
        await asyncio.shield(self._dialling)
        async with asyncio.timeout(ring + SLACK_SECONDS):
            while (await self._next())["type"] != "StasisStart":
                pass
        self.rang = self._is_answered = True
        self._got_through()
        self._facts["answered"] = 1

    async def _talk(self) -> None:
        readings = 0
        while readings < READINGS:
            key = await self._read_script() or await self._key(KEY_SECONDS)
            if self._is_confirmed:
                self._confirmed_at = clock.now()
                if thanks := self._speech.thanks.done() and self._speech.thanks.result():
                    await self._play(as_wav([thanks], lead=0), stops_at_key=False)
                return
            readings = 0 if key else readings + 1

    async def _read_script(self) -> str:
        """Play the sentences as they become ready. Returns the key that cut that short, if any."""
        script, done = self._speech.script, 0
        while left := script[done:]:
            await asyncio.wait(left[:1], timeout=SPEECH_SECONDS)
            made = (each.result() if each.done() else None for each in left)
            ready = [each for each in takewhile(bool, made) if each]
            if not ready:
                self._facts["speech"] = "the fixed recording"
                return await self._play(as_wav([self._speech.recording]), RECORDING_SECONDS)
            lead, needed = 0 if done else LEAD_SECONDS, self._speech.essential - done
            heard = (
                seconds_of(as_wav(ready[:needed], lead)) if 0 < needed <= len(ready) else math.inf
            )
            if key := await self._play(as_wav(ready, lead), heard):
                return key
            done += len(ready)
        return ""

    async def _play(self, wav: bytes, heard: float = math.inf, stops_at_key: bool = True) -> str:
        """Play a sound to its end, or to a key, which is returned.

        After `heard` seconds of it, the essential sentences are over.
        """
        self._playbacks += 1
        id, loop = f"{self._id}-{self._playbacks}", asyncio.get_running_loop()
        with self._ari.sounds.offer(wav) as sound:
            await self._start_playback(id, sound.url)
            before, self._heard_at = self._heard_at, min(self._heard_at, loop.time() + heard)
            key, state = await self._listen(id, seconds_of(wav) + SLACK_SECONDS, stops_at_key)
            if key:
                self._heard_at = self._heard_at if loop.time() >= self._heard_at else before
                with suppress(AriError):  # it has just finished by itself
                    await self._ari.request("DELETE", f"playbacks/{id}")
                return key
            if state != "done" and not sound.fetched and stops_at_key:
                self._heard_at = before
                await self._key(0.5)  # if they have hung up, the events will say so
                self.was_silent = True
                raise _EndedError(Outcome(Verdict.ROUTE_DOWN, cannot_fetch(self._ari)))
        if state == "done" and heard < math.inf:
            self._heard_at = min(self._heard_at, loop.time())
        elif loop.time() < self._heard_at:
            self._heard_at = before
        return CONFIRM if self._is_confirmed else ""

    async def _start_playback(self, id: str, url: str) -> None:
        try:
            path = f"channels/{self._id}/play"
            await self._ari.request("POST", path, media=f"sound:{url}", playbackId=id)
        except AriError as error:
            if error.status not in (404, 409, 412):
                raise
            await self._key(SLACK_SECONDS)  # they have hung up, and the events will say so
            raise _EndedError(Outcome(Verdict.TRY_LATER, NO_KEY)) from None

    async def _listen(self, id: str, seconds: float, stops_at_key: bool) -> tuple[str, str]:
        """Wait for a playback. Returns the key that counts, or else the state in which it ended."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds) as limit:
                while True:
                    if stops_at_key and self._is_pressed and self._heard_at < math.inf:
                        limit.reschedule(self._heard_at + 0.001)
                    match await self._next():
                        case {"type": "ChannelDtmfReceived", "digit": key} if (
                            stops_at_key and key != CONFIRM and not self._is_pressed
                        ):
                            return str(key), ""
                        case {"type": "PlaybackFinished", "playback": dict(it)} if (
                            it.get("id", id) == id
                        ):
                            return "", "failed" if it.get("state") == "failed" else "done"
        return CONFIRM if stops_at_key and self._is_confirmed else "", ""

    async def _key(self, seconds: float) -> str:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while (event := await self._next())["type"] != "ChannelDtmfReceived":
                    pass
                return str(event.get("digit"))
        return ""

    async def _next(self) -> Event:
        """Return the next event, having noted what it proves. Raises _EndedError at the end."""
        match event := await self._events.get():
            case {"type": "ChannelDtmfReceived", "digit": key} if key == CONFIRM:
                self._is_pressed = True
            case {"dialstatus": "RINGING" | "PROGRESS"} | {"channel": {"state": "Ringing"}} if (
                event["type"] != "ChannelDestroyed"
            ):
                self.rang = True
                self._got_through()
            case {"type": "ChannelDestroyed"}:
                self._is_gone = True
                raise _EndedError(self._judge(event))
            case {"type": kind} if kind == LINK_LOST:
                raise _EndedError(self._broken("the connection to the exchange was lost"))
        return event

    def _judge(self, end: Event) -> Outcome:
        """Say what the end of a call means, if nobody has confirmed."""
        cause, sip = end.get("cause"), end.get("tech_cause")
        facts = {key: it for key, it in (("cause", cause), ("sip", sip)) if isinstance(it, int)}
        if self._is_answered:
            verdict, words = Verdict.TRY_LATER, NO_KEY
        elif not self.rang and asyncio.get_running_loop().time() >= self._rings_until:
            # Asterisk calls this "no answer", though the trunk may never have heard of the call.
            verdict, words = Verdict.ROUTE_DOWN, NO_SIGN
        elif facts.get("cause") in _CAUSES:
            verdict, words = _CAUSES[facts["cause"]]
        elif sip == _DECLINED or (self.rang and cause == 21):
            verdict, words = Verdict.TRY_LATER, "the call was declined"
        elif self.rang:
            verdict, words = Verdict.TRY_LATER, "no answer"
        else:
            said = end.get("cause_txt") or f"cause {cause}"
            said = f"{said}, SIP {sip}" if sip else said
            verdict, words = Verdict.ROUTE_DOWN, f"the trunk did not put the call through ({said})"
        return Outcome(verdict, words, facts=facts)

    def _broken(self, why: str) -> Outcome:
        """The exchange has failed. If a person was listening, their key may have been lost."""
        return Outcome(Verdict.UNKNOWN if self._is_answered else Verdict.ROUTE_DOWN, why)

    async def _hang_up(self) -> None:
        """Hang up, even if this is cancelled meanwhile. The requests have their own deadlines."""

        async def hang_up() -> None:
            if self._dialling:  # or else the request to hang up might arrive first
                await asyncio.gather(self._dialling, return_exceptions=True)
            with suppress(AriError):  # then the time limit ends it
                await self._ari.request("DELETE", f"channels/{self._id}")

        task = None if self._is_gone else asyncio.create_task(hang_up())
        while task and not task.done():
            with suppress(asyncio.CancelledError):
                await asyncio.wait([task])


def cannot_fetch(ari: Ari) -> str:
    return (
        f"it cannot fetch the sounds from {ari.sounds.origin}; let it reach that port, and load "
        "res_http_media_cache"
    )
