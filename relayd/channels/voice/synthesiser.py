"""A program that turns sentences into telephone sound, with piper or espeak-ng.

It runs beside the daemon, so that speech can neither block nor crash it, and imports nothing of
relayd. Its arguments are the engine and the voice. Each line of its input is a sentence in JSON.
Each answer is a line of JSON with the `size` of the samples that follow, or with a `fault`.
"""

import audioop
import io
import json
import os
import subprocess
import sys
import wave
from collections.abc import Callable
from pathlib import Path

RATE, WIDTH = 8000, 2
LOUDEST = 26_000  # of 32,767: loud, with room left for the telephone's codec

Engine = Callable[[str], tuple[bytes, int]]  # a sentence's 16-bit samples, and their rate


def piper(voice_file: str) -> Engine:
    try:
        import onnxruntime
        from piper import PiperConfig, PiperVoice
    except ImportError:
        cure = f"{sys.executable} -m pip install 'relayd[piper]'"
        raise RuntimeError(f"it is not installed; install it with: {cure}") from None
    config = PiperConfig.from_dict(json.loads(Path(f"{voice_file}.json").read_bytes()))
    # By default it would take every core, and keep the memory of the longest sentence.
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.enable_cpu_mem_arena = 1, False
    options.enable_mem_pattern = False  # no two sentences are alike, and it costs 80 MB
    voice = PiperVoice(onnxruntime.InferenceSession(voice_file, options), config)

    def speak(text: str) -> tuple[bytes, int]:
        pause = bytes(WIDTH * (config.sample_rate // 5))
        return pause.join(it.audio_int16_bytes for it in voice.synthesize(text)), config.sample_rate

    return speak


def espeak(language: str) -> Engine:
    def speak(text: str) -> tuple[bytes, int]:
        command = ["espeak-ng", "--stdin", "--stdout", "-b", "1", "-s", "150", "-v", language]
        try:
            done = subprocess.run(command, input=text.encode(), capture_output=True, timeout=10)
        except FileNotFoundError:
            raise RuntimeError("it is not installed; install the package espeak-ng") from None
        if done.returncode or not done.stdout:
            raise RuntimeError(done.stderr.decode(errors="replace").strip() or "it gave no sound")
        with wave.open(io.BytesIO(done.stdout)) as sound:
            return sound.readframes(len(done.stdout)), sound.getframerate()

    return speak


def for_telephone(samples: bytes, rate: int) -> bytes:
    # The weights damp the high tones, which would else come back as noise.
    samples = audioop.ratecv(samples, WIDTH, 1, rate, RATE, None, 2, 1)[0]
    return audioop.mul(samples, WIDTH, LOUDEST / max(audioop.max(samples, WIDTH), 1000))


def main(name: str, voice: str) -> None:
    os.nice(5)  # the bulletin itself goes first
    # A library that prints must not be taken for an answer.
    out, engine = os.fdopen(os.dup(1), "wb"), None
    os.dup2(2, 1)
    for line in sys.stdin.buffer:
        answer: dict[str, object]
        try:
            engine = engine or {"piper": piper, "espeak-ng": espeak}[name](voice)
            samples = for_telephone(*engine(json.loads(line)))
            answer = {"size": len(samples)}
        except Exception as error:  # noqa: BLE001 - the daemon reports it, and goes on without
            samples, answer = b"", {"fault": str(error)[:300] or type(error).__name__}
        out.write(json.dumps(answer).encode() + b"\n" + samples)
        out.flush()


if __name__ == "__main__":
    main(*sys.argv[1:])
