"""Runs the code of an earlier commit beside today's, so that both meet the same machine."""

import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.benchmarks.common import Row

ROOT = Path(__file__).parents[2]
RELEASE = "8825f40"
LIMIT = 1.15  # of today's time against the release's


@contextmanager
def code_of(commit=RELEASE):
    """The environment in which `python -m relayd` is that commit's."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit, "relayd"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
        yield {"PYTHONPATH": folder}


def against_release(name, today, released, unit="ms"):
    return [
        Row(name, today, unit),
        Row(f"  at {RELEASE}", released, unit),
        Row("  against that", today / released, at_most=LIMIT),
    ]
