"""Speech for the calls: each sentence is made once, by the first engine that works.

Sound here is 16-bit mono samples at 8 kHz, which Asterisk plays without converting them.
"""

import asyncio
import io
import json
import sys
import wave
from collections.abc import Iterable
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from typing import Self

import structlog

from relayd.channels.voice.settings import VoiceSettings, code_of
from relayd.errors import InputError
from relayd.files import read_file

log = structlog.get_logger()

RATE, WIDTH = 8000, 2
MOST_KEPT = 300  # sentences of each engine, of some 60 kB each
MAX_RECORDING_BYTES = 1024 * 1024  # about a minute
QUEUE_SECONDS = 8  # for which a sentence may wait for an engine, before the next one is asked
SPEAK_SECONDS = 20  # for one sentence, with the loading of the voice
REST_SECONDS = 30  # for which an engine that has hung or died is left alone
LEAD_SECONDS, PAUSE_SECONDS = 0.5, 0.25  # a call's first moment is lost on the way to the ear


class SpeechError(Exception):
    """A sentence could not be spoken. The message says why."""


def as_wav(sentences: Iterable[bytes], lead: float = LEAD_SECONDS) -> bytes:
    """Join spoken sentences into a WAV file, after `lead` seconds of silence."""
    with wave.open(file := io.BytesIO(), "wb") as sound:
        sound.setparams((1, WIDTH, RATE, 0, "NONE", ""))
        sound.writeframes(_silence(lead) + _silence(PAUSE_SECONDS).join(sentences))
    return file.getvalue()


def seconds_of(wav: bytes) -> float:
    return len(wav) / (RATE * WIDTH)


def _silence(seconds: float) -> bytes:
    return bytes(WIDTH * int(RATE * seconds))


def shipped_recording(name: str) -> bytes:
    """Return the samples of the fixed recording `real` or `drill`."""
    return _samples(files("relayd.channels.voice").joinpath(f"{name}.wav").read_bytes())


def read_recording(path: Path) -> bytes:
    """Return the samples of the centre's own recording. Raises InputError."""
    try:
        return _samples(read_file(path, MAX_RECORDING_BYTES))
    except (wave.Error, EOFError, RuntimeError):  # the last is for a chunk of a wrong size
        cure = f"convert it with: sox {path.name} -r 8000 -c 1 -b 16 new.wav"
        raise InputError(f"{path} is not a WAV of 8 kHz, mono, 16 bit; {cure}") from None


def _samples(content: bytes) -> bytes:
    with wave.open(io.BytesIO(content)) as sound:
        if sound.getparams()[:3] != (1, WIDTH, RATE) or not sound.getnframes():
            raise wave.Error
        return bytes(sound.readframes(sound.getnframes()))


def _language_of(piper_voice: Path) -> str:
    """Return the language of a piper voice, as its settings give it; empty if they do not."""
    try:
        about = json.loads(read_file(Path(f"{piper_voice}.json"), MAX_RECORDING_BYTES))
        return code_of(about["espeak"]["voice"])
    except (InputError, ValueError, LookupError, TypeError, AttributeError):
        return ""


class Engine:
    """One synthesiser process, which is started when it is first needed."""

    def __init__(self, name: str, voice: str) -> None:
        self.name, self._voice = name, voice
        self.fault = ""  # of the last sentence
        self._process: asyncio.subprocess.Process | None = None
        self._turn = asyncio.Lock()
        self._made: dict[str, asyncio.Task[bytes | SpeechError]] = {}  # the oldest use first
        self._rests_until = 0.0

    async def say(self, text: str) -> bytes:
        known = self._made.pop(text, None)
        task = self._made[text] = known or asyncio.create_task(self._say(text))
        for old in [key for key, it in self._made.items() if it.done()][:-MOST_KEPT]:
            del self._made[old]
        await asyncio.wait([task])  # which leaves it running for the other calls
        made = SpeechError("it was stopped") if task.cancelled() else task.result()
        if isinstance(made, SpeechError):
            if self._made.get(text) is task:
                del self._made[text]
            raise SpeechError(f"{self.name}: {made}")
        return made

    async def close(self) -> None:
        tasks, self._made = self._made.values(), {}
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await self._end_process()

    async def _say(self, text: str) -> bytes | SpeechError:
        try:
            await asyncio.wait_for(self._turn.acquire(), QUEUE_SECONDS)
        except TimeoutError:
            return SpeechError("it is too busy")
        try:
            samples = await self._ask(text)
        except SpeechError as error:
            if self.fault != str(error):
                log.warning("speech_failed", engine=self.name, detail=str(error))
            self.fault = str(error)
            return error
        finally:
            self._turn.release()
        self.fault = ""
        return samples

    async def _ask(self, text: str) -> bytes:
        loop = asyncio.get_running_loop()
        if loop.time() < self._rests_until:
            raise SpeechError(self.fault)
        try:
            async with asyncio.timeout(SPEAK_SECONDS):
                process = await self._started()
                assert process.stdin and process.stdout
                process.stdin.write(json.dumps(text).encode() + b"\n")
                answer = json.loads(await process.stdout.readuntil(b"\n"))
                if "fault" in answer:
                    raise SpeechError(answer["fault"])
                return await process.stdout.readexactly(answer["size"])
        except (OSError, EOFError) as error:
            self._rests_until = loop.time() + REST_SECONDS
            await self._end_process()
            why = "gave no answer in time" if isinstance(error, TimeoutError) else "has died"
            raise SpeechError(f"its process {why}") from None

    async def _started(self) -> asyncio.subprocess.Process:
        if self._process is None or self._process.returncode is not None:
            program = Path(__file__).with_name("synthesiser.py")
            self._process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", program, self.name, self._voice),
                stdin=asyncio.subprocess.PIPE,  # it ends with this, however relayd ends
                stdout=asyncio.subprocess.PIPE,
                stderr=asyncio.subprocess.DEVNULL,
                start_new_session=True,  # Ctrl-C lets the calls finish, so it must not end speech
            )
        return self._process

    async def _end_process(self) -> None:
        if process := self._process:
            self._process = None
            with suppress(ProcessLookupError):
                process.kill()
            await process.communicate()


class Speaker:
    """The engines of a voice channel. Their processes live while anyone has entered it."""

    def __init__(self, settings: VoiceSettings) -> None:
        self.engines = [Engine("piper", str(settings.piper_voice))] if settings.piper_voice else []
        self.engines.append(Engine("espeak-ng", settings.language))
        self._users = 0
        self._piper = _language_of(settings.piper_voice) if settings.piper_voice else ""
        self._espeak = {code_of(settings.language): self.engines[-1]}  # by language

    def engines_for(self, language: str) -> list[Engine]:
        """Return the engines that speak a national product's language; without one, the usual."""
        if not language:
            return self.engines
        espeak = self._espeak.setdefault(language, Engine("espeak-ng", language))
        return [self.engines[0], espeak] if self._piper == language else [espeak]

    @property
    def _all(self) -> list[Engine]:
        return list(dict.fromkeys([*self.engines, *self._espeak.values()]))

    async def __aenter__(self) -> Self:
        self._users += 1
        return self

    async def __aexit__(self, *_: object) -> None:
        self._users -= 1
        if not self._users:
            await asyncio.gather(*(each.close() for each in self._all))

    @property
    def faults(self) -> list[str]:
        return [f"{each.name}: {each.fault}" for each in self._all if each.fault]

    async def say(self, text: str, language: str = "") -> bytes:
        """Return a sentence's samples. Raises SpeechError if no engine can speak it."""
        faults = []
        for engine in self.engines_for(language):
            try:
                return await engine.say(text)
            except SpeechError as error:
                faults.append(str(error))
        raise SpeechError("; ".join(faults))
