"""Read a user's file, up to a limit, write relayd's own, and make hand-over folders."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from relayd.errors import InputError

JOURNAL_NAME = "journal.db"
STANDBY = f"standby/{JOURNAL_NAME}"  # where an earlier release sent while its daemon hung

if TYPE_CHECKING:
    from importlib.resources.abc import Traversable

STANDARD_INPUT = "-"


def read_file(file: "str | Path | Traversable", limit: int) -> bytes:
    """Read a file, or standard input for "-". Raises InputError if it is over `limit` bytes."""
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


def write_file(path: Path, content: bytes, overwrite: bool = True) -> None:
    """Write a file that a user has asked for. Raises InputError."""
    try:
        with path.open("wb" if overwrite else "xb") as file:
            file.write(content)
    except OSError as error:
        raise InputError(f"cannot write {path} ({error.strerror}); choose another name") from None


def same_file(file: str, other: Path) -> bool:
    try:
        return file != STANDARD_INPUT and other.samefile(file)
    except (OSError, ValueError):
        return False


def replace_file(path: Path, content: bytes, mode: int = 0o660) -> None:
    """Write a file whole or not at all, so that it survives a power cut."""
    with drafted(path, content, mode) as draft:
        draft.replace(path)


@contextmanager
def drafted(path: Path, content: bytes, mode: int) -> Iterator[Path]:
    """Write a hidden file beside `path`, for the caller to rename or link. Then sync the folder."""
    draft = path.with_name(f".{os.urandom(8).hex()}.part")
    try:
        write_new(draft, content, mode)
        yield draft
    finally:
        draft.unlink(missing_ok=True)
    sync_folder(path.parent)


def write_new(path: Path, content: bytes, mode: int | None = None) -> None:
    """Create a file and sync it. It gets exactly `mode`; without one, the umask decides."""
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
    with os.fdopen(os.open(path, flags, 0o666 if mode is None else mode), "wb") as file:
        if mode is not None:
            with suppress(OSError):  # some mounts have no modes
                os.fchmod(file.fileno(), mode)
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def sync_folder(folder: Path) -> None:
    """Put a folder's list of names on disk, where that is possible."""
    with suppress(OSError):  # a drop folder may be unreadable, and some mounts cannot sync one
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def check_not_lost(folder: Path, state_dir: Path | None) -> tuple[Path | None, str | None]:
    """Raise OSError if a hand-over folder was seen before, and is now gone or not mounted.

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
