"""A stand-in for espeak-ng that writes its text into the sound, and the reading of that sound.

Each bit is one sample, above zero or below it. The sign survives relayd's filter and its change of
volume, and the silence between the sentences parts them.
"""

import io
import sys
import wave
from array import array
from itertools import groupby
from pathlib import Path

from relayd.channels.voice.speech import shipped_recording

RECORDINGS = {name: shipped_recording(name) for name in ("real", "drill")}

# It imports next to nothing, since it is started for each sentence.
_PROGRAM = """\
import sys
bits = "".join(f"{{byte:08b}}" for byte in sys.stdin.buffer.read())
sys.stdout.buffer.write({header!r} + b"".join(b"\\0@" if b == "1" else b"\\0\\xc0" for b in bits))
"""


def install(folder: Path):
    """Put the program in a new folder, which is to go first on the daemon's PATH."""
    with wave.open(file := io.BytesIO(), "wb") as sound:
        sound.setparams((1, 2, 8000, 0, "NONE", ""))
        sound.writeframes(bytes(1 << 20))  # espeak-ng too gives a length that is too great
    folder.mkdir()
    program = folder / "espeak-ng"
    program.write_text(f"#!{sys.executable} -IS\n" + _PROGRAM.format(header=file.getvalue()[:44]))
    program.chmod(0o755)


def sentences_in(wav: bytes) -> list[str]:
    """Return what a sound says. A fixed recording is given by its name."""
    with wave.open(io.BytesIO(wav)) as sound:
        samples = sound.readframes(sound.getnframes())
    if names := [name for name, recording in RECORDINGS.items() if samples.endswith(recording)]:
        return names
    runs = (run for is_sound, run in groupby(array("h", samples), bool) if is_sound)
    spoken = ("".join("01"[sample > 0] for sample in run) for run in runs)
    return [int(bits, 2).to_bytes(len(bits) // 8).decode() for bits in spoken]
