"""The route of the voice channel: one Asterisk, with its trunk."""

import asyncio
import re
import secrets
from collections.abc import Callable, Mapping, Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from datetime import datetime

from relayd import clock
from relayd.channels.base import Job, Outcome, Route, Verdict
from relayd.channels.voice.ari import Ari, AriError
from relayd.channels.voice.call import NO_SIGN, PhoneCall, Speech, cannot_fetch
from relayd.channels.voice.script import Call
from relayd.channels.voice.settings import ExchangeSettings, VoiceSettings
from relayd.channels.voice.speech import Speaker, SpeechError, as_wav

SOUND_TEST_SECONDS = 3

_NUMBER = re.compile(r"\+[0-9]{3,20}")
_TRUNK = re.compile(r"PJSIP/[^/@]+@([\w.-]+)")


class Exchange(Route[Call]):
    interruptible = True

    def __init__(
        self,
        name: str,
        own: ExchangeSettings,
        settings: VoiceSettings,
        speaker: Speaker,
        recordings: Mapping[str, bytes],
        common: Sequence[str],
        wake: Callable[[], None],
    ) -> None:
        """`common` are the sentences of every call, which are made before they are needed."""
        self.name, self.slots, self.exclusive = name, own.lines, bool(own.sounds_port)
        self.settings = (settings, recordings, common)
        self._own, self._voice, self._ari = own, settings, Ari(own)
        self._wake = wake
        self._speaker, self._recordings, self._common = speaker, recordings, common
        self._held: AsyncExitStack | None = None
        self._speaking: set[asyncio.Task[bytes | None]] = set()
        self._got_through: datetime | None = None  # when a call last did
        self._has_fetched = False  # whether the exchange is known to get our sounds

    async def send(self, payload: Call, job: Job) -> Outcome:
        if not _NUMBER.fullmatch(job.address):
            return Outcome(Verdict.REFUSED, "it is not a telephone number; correct the roster")
        endpoint = self._own.endpoint.format(number=job.address, digits=job.address[1:])
        await self._hold_speaker()
        script, language = payload.script(job), payload.message.language
        speech = Speech(
            [self._say(each, language) for each in script],
            self._say(payload.say("thanks"), language),
            self._recordings["drill" if payload.is_drill else "real"],
            len(script) - payload.closing,
        )
        try:
            await self._ari.connect()
        except AriError as error:
            return Outcome(Verdict.ROUTE_DOWN, str(error))
        with self._ari.events_of(job.attempt) as events:
            call = PhoneCall(
                self._ari, job.attempt, events, speech, self._voice, self._note_progress
            )
            outcome = await call.make(endpoint, self._own.caller_id)
        self._has_fetched &= not call.was_silent
        if outcome.verdict is not Verdict.ROUTE_DOWN:
            return outcome
        if await self._is_the_numbers_fault(outcome, job, call):
            return replace(outcome, verdict=Verdict.TRY_LATER)
        if outcome.detail == NO_SIGN and self._voice.exchanges[1:]:
            self.slots = 1  # a probe may not show this fault, and each call would wait it out
        return outcome

    async def probe(self) -> Outcome:
        await self._hold_speaker()
        for sentence in self._common:
            self._say(sentence)
        try:
            await self._ari.connect()
            await self._check_trunk()
            remarks = [await self._check_sounds(), *self._speaker.faults]
        except AriError as error:
            return Outcome(Verdict.ROUTE_DOWN, str(error))
        return Outcome(Verdict.ACCEPTED, "; ".join(["ready", *filter(None, remarks)]))

    async def resume(self, job: Job) -> Outcome:
        """Hang up the call that relayd's death has left without a voice."""
        with suppress(AriError):
            await self._ari.request("DELETE", f"channels/{job.attempt}")
        return await super().resume(job)

    async def close(self) -> None:
        for task in self._speaking:
            task.cancel()
        await asyncio.gather(*self._speaking, return_exceptions=True)
        await self._ari.close()
        if held := self._held:
            self._held = None
            await held.aclose()

    async def _is_the_numbers_fault(self, outcome: Outcome, job: Job, call: PhoneCall) -> bool:
        """Whether a fault that looks like the route's has to use up one of the number's rounds.

        Otherwise one number could be dialled without end.
        """
        if not (call.was_silent or "cause" in outcome.facts):
            return False  # Asterisk itself has failed
        before = [each.at for each in job.earlier if each.detail == outcome.detail and each.at]
        if call.was_silent:
            return bool(before)
        since = before[0] if before else job.started if outcome.detail == NO_SIGN else None
        if since and self._got_through and self._got_through > since:
            return True
        # It may have rung all the same, so it is not repeated on a trunk that counts as alive.
        with suppress(AriError):
            await self._check_trunk()
            return bool(before) and outcome.detail == NO_SIGN
        return False

    def _note_progress(self) -> None:
        """A call has got through, so the trunk works."""
        self._got_through = clock.now()
        if self.slots < self._own.lines:
            self.slots = self._own.lines
            self._wake()

    async def _hold_speaker(self) -> None:
        if self._held is None:
            self._held = AsyncExitStack()
            await self._held.enter_async_context(self._speaker)

    def _say(self, sentence: str, language: str = "") -> asyncio.Task[bytes | None]:
        async def say() -> bytes | None:
            with suppress(SpeechError):
                return await self._speaker.say(sentence, language)
            return None

        self._speaking.add(task := asyncio.create_task(say()))
        task.add_done_callback(self._speaking.discard)
        return task

    async def _check_trunk(self) -> None:
        """Raise AriError if Asterisk takes no request, or says that it cannot use the trunk."""
        trunk = named[1] if (named := _TRUNK.fullmatch(self._own.endpoint)) else ""
        try:
            said = await self._ari.request(
                "GET", f"endpoints/PJSIP/{trunk}" if trunk else "asterisk/info"
            )
        except AriError as error:
            if "Endpoint not found" in str(error):
                raise AriError(f"it has no PJSIP endpoint {trunk}; correct `endpoint`") from None
            if error.status != 404:  # which says only that this part of ARI is not loaded
                raise
        else:
            if said.get("state") == "offline":
                raise AriError(f"its trunk `{trunk}` does not answer")

    async def _check_sounds(self) -> str:
        """Have a moment of silence played into an empty bridge, which rings nobody.

        Raises AriError if Asterisk says that it could not. Returns a remark if that is not known.
        """
        if self._has_fetched:
            return ""
        ari, id = self._ari, f"relayd-{secrets.token_hex(6)}"
        state = ""
        with ari.events_of(id) as events, ari.sounds.offer(as_wav([], lead=0.1)) as sound:
            with suppress(AriError, TimeoutError):
                await ari.request("POST", f"bridges/{id}", type="holding")
                try:
                    source = f"bridge:{id}"
                    await ari.request(
                        "POST", f"applications/{ari.application}/subscription", eventSource=source
                    )
                    await ari.request("POST", f"bridges/{id}/play", media=f"sound:{sound.url}")
                    async with asyncio.timeout(SOUND_TEST_SECONDS):
                        while (event := await events.get())["type"] != "PlaybackFinished":
                            pass
                    state = event["playback"].get("state")
                finally:
                    await ari.request("DELETE", f"bridges/{id}")
            self._has_fetched = sound.fetched
        if state == "failed" and not sound.fetched:
            raise AriError(cannot_fetch(ari))
        return "" if sound.fetched else f"it is not known whether it reaches {ari.sounds.origin}"
