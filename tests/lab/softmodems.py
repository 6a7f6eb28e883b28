"""Pairs of real Class 1 softmodems: any number dialled on `aI` rings `bI`."""

import os
import subprocess
from contextlib import contextmanager
from pathlib import Path

from tests.lab import needs

SCRIPT = Path(__file__).with_name("softmodems.sh")


@contextmanager
def softmodems(pairs=1, line="", seed=1):
    """Yields the folder that holds the ptys a0, b0, a1, ... and their logs.

    `line` makes them poor lines, as softmodems_line.py describes.
    """
    needs.program("iaxmodem")
    needs.root("iaxmodem")
    with needs.open_folder() as folder:
        modems = folder / "m"
        env = os.environ | {"LINE": line, "SEED": str(seed)}
        start = [SCRIPT, "start", modems, str(pairs)]
        subprocess.run(start, env=env, check=True, capture_output=True)
        try:
            yield modems
        finally:
            subprocess.run([SCRIPT, "stop", modems], check=True)
