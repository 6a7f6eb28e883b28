"""The traces of failed calls: text files in the state folder, of which the newest are kept."""

import re
import threading
from collections.abc import Sequence
from pathlib import Path

FOLDER = "fax-traces"
MAX_FILES = 500
MAX_LINES = 1000

_writing = threading.Lock()


def write(state_dir: Path, attempt: str, lines: Sequence[str]) -> None:
    if len(lines) > MAX_LINES:  # the handshake and the end say the most
        lines = [*lines[: MAX_LINES // 4], "...", *lines[-MAX_LINES * 3 // 4 + 1 :]]
    path = _path(state_dir, attempt)
    with _writing:
        path.parent.mkdir(exist_ok=True)
        path.write_text("".join(f"{line}\n" for line in lines), "utf-8")
        files = sorted(path.parent.glob("*.txt"), key=lambda file: file.stat().st_mtime_ns)
        for old in files[:-MAX_FILES]:
            old.unlink()


def read(state_dir: Path, attempt: str) -> str:
    """Raises OSError."""
    return _path(state_dir, attempt).read_text("utf-8", "replace")


def _path(state_dir: Path, attempt: str) -> Path:
    return state_dir / FOLDER / f"{re.sub(r'[^A-Za-z0-9.-]', '_', attempt)}.txt"
