"""The voice channel: its script, its speech and its exchanges."""

import asyncio
from collections.abc import Callable, Iterable

from relayd.channels.base import Channel, Job, Message, Outcome, RetryPolicy, Verdict
from relayd.channels.voice.exchange import Exchange
from relayd.channels.voice.script import Call, in_language, sentence, usable
from relayd.channels.voice.settings import Script, VoiceSettings
from relayd.channels.voice.speech import (
    Speaker,
    SpeechError,
    as_wav,
    read_recording,
    shipped_recording,
)
from relayd.errors import InputError
from relayd.formats.addresses import is_loopback

MOST_HEARD = 40  # sentences of a preview


class VoiceChannel(Channel[Call]):
    name = "voice"

    def __init__(self, settings: VoiceSettings, centre: str, wake: Callable[[], None]) -> None:
        self._settings, self._centre, self._speaker = settings, centre, Speaker(settings)
        self._sentences, self._faults = usable(settings.script)
        self._recordings = {name: shipped_recording(name) for name in ("real", "drill")}
        try:
            if settings.recording:
                self._recordings["real"] = read_recording(settings.recording)
        except InputError as error:
            self._faults.append(f"voice.recording: {error}. Until then the standard one is played")
        always = ("caller", "read", "key", "thanks")
        self._common = [sentence(self._sentences[name], centre) for name in always]
        self.after = settings.after
        self.retry = RetryPolicy(settings.rounds, settings.retry_delay, settings.retry_delay)
        self.routes = [
            Exchange(name, each, settings, self._speaker, self._recordings, self._common, wake)
            for name, each in settings.named.items()
        ]

    def render(self, message: Message) -> Call:
        sentences = self._sentences
        if message.language:
            sentences = in_language(sentences, self._settings, message.language)
        return Call(message, self._settings, sentences, self._centre)

    def preview(self, message: Message) -> str:
        return "\n".join(self.render(message).script(Job("", "", "", recipient="your coast")))

    def preview_for(self, message: Message, jobs: Iterable[Job]) -> str:
        """The script of the first recipient with each level and state, a sentence on each line."""
        call, alike = self.render(message), dict[object, dict[str, Job]]()
        for job in jobs:
            kind = job.level, job.status, job.assumed
            alike.setdefault(kind, {}).setdefault(job.recipient, job)
        scripts = []
        for first, *others in (list(each.values()) for each in alike.values()):
            more = f", and {len(others)} more with their own names and times" if others else ""
            scripts.append("\n".join([f"[To {first.recipient}{more}]", *call.script(first)]))
        return "\n\n".join(scripts)

    async def listen(self, preview: str, language: str = "") -> bytes:
        """Return a preview as a WAV file, as the telephones would play it."""
        lines = [each for each in preview.splitlines() if each.strip() and each[0] != "["]
        try:
            async with self._speaker:
                return as_wav(
                    [await self._speaker.say(each, language) for each in lines[:MOST_HEARD]]
                )
        except SpeechError as error:
            raise InputError(
                f"speech fails, so the calls would play the fixed recording ({error})"
            ) from None

    async def probe(self) -> dict[str, Outcome]:
        """Let each engine speak. espeak-ng is needed beside piper too, in case that fails."""
        async with self._speaker:
            engines = self._speaker.engines
            said = (each.say(self._common[0]) for each in engines)
            results = await asyncio.gather(*said, return_exceptions=True)
        return {
            each.name: Outcome(Verdict.ACCEPTED, "it speaks")
            if isinstance(result, bytes)
            else Outcome(Verdict.ROUTE_DOWN, str(result).removeprefix(f"{each.name}: "))
            for each, result in zip(engines, results, strict=True)
        }

    def warnings(self, message: Message) -> list[str]:
        return self._faults

    def review(self) -> list[str]:
        settings, found = self._settings, list(self._faults)
        if (file := settings.piper_voice) and not file.is_file():
            found.append(f"voice.piper_voice: there is no file {file}, so espeak-ng speaks")
        english = [
            name for name in Script.model_fields if name not in settings.script.model_fields_set
        ]
        if english and not settings.language.startswith("en"):
            found.append(f"voice.script: these are still in English: {', '.join(english)}")
        found += [
            f"voice exchange {name}: its password travels without TLS; use https://"
            for name, each in settings.named.items()
            if each.address.scheme == "http" and not is_loopback(each.address.host or "")
        ]
        return found
