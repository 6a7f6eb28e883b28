"""Read a user's file, up to a limit, write relayd's own, and make hand-over folders."""

import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from relayd.errors import InputError

JOURNAL_NAME = "journal.db"

if TYPE_CHECKING:
    from importlib.resources.abc import Traversable

STANDARD_INPUT = "-"


def read_file(file: "str | Path | Traversable", limit: int) -> bytes:
    try:
        if file == STANDARD_INPUT:
            raw = sys.stdin.buffer.read(limit + 1)
        else:
            with (Path(file) if isinstance(file, str) else file).open("rb") as stream:
                raw = stream.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {file} ({error.strerror}); check the path") from None
    if len(raw) > limit:
        size = f"{limit >> 20} MB" if limit >= 1 << 20 else f"{limit >> 10} kB"
        raise InputError(f"{file} is over the limit of {size}; is it the right file?")
    return raw


def same_file(file: str, other: Path) -> bool:
    try:
        return file != STANDARD_INPUT and other.samefile(file)
    except (OSError, ValueError):
        return False


def replace_file(path: Path, content: bytes) -> None:
    """Write a file of the state folder, whole or not at all, for relayd's user and group."""
    draft = path.with_name(f".{path.name}.{os.urandom(4).hex()}")
    try:
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o660), "wb") as file:
            os.fchmod(file.fileno(), 0o660)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def check_not_lost(folder: Path, state_dir: Path | None) -> tuple[Path | None, str | None]:
    """Raises OSError for a hand-over folder that was seen before, and is gone or not mounted.

    Returns the file that remembers the folder, and the mount point that it names.
    """
    import hashlib  # `send` starts faster without it

    record, mount = None, None
    if state_dir and not folder.is_relative_to(state_dir):
        record = state_dir / f"folder-{hashlib.sha256(os.fsencode(folder)).hexdigest()[:12]}"
        with suppress(OSError):
            mount = os.fsdecode(record.read_bytes().partition(b"\n")[0])
    if mount and not (folder.is_dir() and os.path.ismount(mount)):
        fault = f"{mount} is not mounted" if folder.is_dir() else "there is no such folder"
        raise OSError(
            f"{fault}, and relayd has used {folder} before; create or mount it. "
            f"If it has moved for good, delete {record}"
        )
    return record, mount


def make_once(folder: Path, state_dir: Path | None) -> bool:
    """Make a hand-over folder that relayd has never seen. Returns whether it did.

    One that is lost raises OSError: files in a new one would reach nobody.
    """
    record, mount = check_not_lost(folder, state_dir)
    if made := not folder.exists():
        folder.mkdir(parents=True, exist_ok=True)
    real = folder.resolve()
    now = next(str(each) for each in (real, *real.parents) if os.path.ismount(each))
    if record and len(now) > len(mount or ""):
        with suppress(OSError):  # the journal reports a state folder that cannot be written
            replace_file(record, os.fsencode(f"{now}\n{folder}\n"))
    return made
