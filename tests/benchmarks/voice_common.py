"""What the voice benchmarks share. They need root, Asterisk, espeak-ng and `relayd[piper]`.

Whisper and the model hub's client live in a virtual environment of their own, which is made in
the user's cache at the first run. RELAYD_LISTENER_VENV names another place for it.
"""

import os
import subprocess
import sys
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from tests.benchmarks.cte2 import COUNTRY

COUNTRIES = sorted(set(COUNTRY.values()))  # the 31 of the demo roster
NUMBER = {country: f"+130355501{n:02}" for n, country in enumerate(COUNTRIES)}
LINES = 8
PACKAGES = ("torch==2.13.0", "transformers>=5,<6", "scipy")
FETCH_VOICE = """
from huggingface_hub import hf_hub_download
name = "en/en_US/ljspeech/medium/en_US-ljspeech-medium.onnx"
hf_hub_download("rhasspy/piper-voices", name + ".json")
print(hf_hub_download("rhasspy/piper-voices", name))
"""


@cache
def listener_python():
    caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = Path(os.environ.get("RELAYD_LISTENER_VENV") or caches / "relayd" / "listener")
    python = folder / "bin" / "python"
    if not (folder / "complete").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *PACKAGES], check=True)
        (folder / "complete").touch()
    return python


@cache
def piper_voice():
    """The path of the voice. Call it first outside a lab, where there is a network."""
    if not find_spec("piper"):
        sys.exit("piper is not installed; run: .venv/bin/pip install -e '.[piper]'")
    return subprocess.check_output([listener_python(), "-c", FETCH_VOICE], text=True).strip()


def voice_section(lab, folder, engine="piper", settings=""):
    voice = f'piper_voice = "{piper_voice()}"\n' if engine == "piper" else ""
    return f"\n[voice]\n{voice}{settings}\n{lab.voice_table(folder, LINES)}"


def roster(numbers):
    """`numbers` gives each country's telephone numbers."""
    rows = (f"{country},Duty,{';'.join(its)}" for country, its in numbers.items())
    return "\n".join(["country,institution,voice", *rows, ""])


def wave_time(minutes):
    """HHMM, that many minutes after 14:30."""
    return "{:02}{:02}".format(*divmod(14 * 60 + 30 + minutes, 60))
