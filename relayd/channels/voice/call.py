"""One call, from dialling to hanging up, and what its end means."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import takewhile

from relayd import clock
from relayd.channels.base import Outcome, Verdict
from relayd.channels.voice.ari import LINK_LOST, Ari, AriError, Event
from relayd.channels.voice.settings import VoiceSettings
from relayd.channels.voice.speech import RATE, WIDTH, as_wav

CONFIRM = "1"
READINGS = 2  # of the script, if no key is pressed
KEY_SECONDS = 5  # to wait for a key after each reading
SPEECH_SECONDS = 5  # of silence, while a sentence is being made, before the recording is played
SLACK_SECONDS = 5  # by which the exchange may be late
NO_KEY = "answered, but nobody pressed 1"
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
        self._confirmed: datetime | None = None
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
            if not self._confirmed:
                raise
        else:
            outcome = Outcome(Verdict.TRY_LATER, NO_KEY)
        finally:
            await self._hang_up()
        if self._confirmed:
            return Outcome(Verdict.ACCEPTED, "confirmed with key 1", self._confirmed, self._facts)
        return Outcome(outcome.verdict, outcome.detail, facts={**outcome.facts, **self._facts})

    async def _dial(self, endpoint: str, caller_id: str) -> None:
        ring = self._settings.ring_seconds
        self._rings_until = asyncio.get_running_loop().time() + ring
        # Asterisk itself ends the call at this limit, even if relayd has died.
        variables = {"TIMEOUT(absolute)": str(ring + self._settings.call_seconds)}
        query: dict[str, str | int] = {"endpoint": endpoint, "timeout": ring}
        query |= {"app": self._ari.application} | ({"callerId": caller_id} if caller_id else {})
        await self._ari.request("POST", f"channels/{self._id}", {"variables": variables}, **query)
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
            if key == CONFIRM:
                if thanks := self._speech.thanks.done() and self._speech.thanks.result():
                    await self._play(as_wav([thanks], lead=0), stops_at_key=False)
                return
            readings = 0 if key else readings + 1

    async def _read_script(self) -> str:
        """Play the sentences as they become ready. Returns the key that cut that short, if any."""
        left, is_first = list(self._speech.script), True
        while left:
            await asyncio.wait(left[:1], timeout=SPEECH_SECONDS)
            made = (each.result() if each.done() else None for each in left)
            ready = [each for each in takewhile(bool, made) if each]
            if not ready:
                self._facts["speech"] = "the fixed recording"
                return await self._play(as_wav([self._speech.recording]))
            if key := await self._play(as_wav(ready) if is_first else as_wav(ready, lead=0)):
                return key
            left, is_first = left[len(ready) :], False
        return ""

    async def _play(self, wav: bytes, stops_at_key: bool = True) -> str:
        """Play a sound to its end, or to a key, which is returned."""
        self._playbacks += 1
        id, seconds = f"{self._id}-{self._playbacks}", len(wav) / (RATE * WIDTH)
        with self._ari.sounds.offer(wav) as sound:
            try:
                media = f"sound:{sound.url}"
                await self._ari.request(
                    "POST", f"channels/{self._id}/play", media=media, playbackId=id
                )
            except AriError as error:
                if error.status not in (404, 409, 412):
                    raise
                await self._key(SLACK_SECONDS)  # they have hung up, and the events will say so
                raise _EndedError(Outcome(Verdict.TRY_LATER, NO_KEY)) from None
            has_failed = True
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds + SLACK_SECONDS):
                    while True:
                        match await self._next():
                            case {"type": "ChannelDtmfReceived", "digit": key} if stops_at_key:
                                with suppress(AriError):  # it has just finished by itself
                                    await self._ari.request("DELETE", f"playbacks/{id}")
                                return str(key)
                            case {"type": "PlaybackFinished", "playback": dict(it)} if (
                                it.get("id", id) == id
                            ):
                                has_failed = it.get("state") == "failed"
                                break
            if has_failed and not sound.fetched and not await self._key(0.5):
                self.was_silent = True
                raise _EndedError(Outcome(Verdict.ROUTE_DOWN, cannot_fetch(self._ari)))
        return CONFIRM if self._confirmed else ""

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
                self._confirmed = self._confirmed or clock.now()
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
        if not self._is_gone:
            with suppress(AriError):  # then the time limit ends it
                await self._ari.request("DELETE", f"channels/{self._id}")


def cannot_fetch(ari: Ari) -> str:
    return (
        f"it cannot fetch the sounds from {ari.sounds.origin}; let it reach that port, and load "
        "res_http_media_cache"
    )
