"""Takes files from a folder, never half written, and sets refused ones aside with the reason."""

import asyncio
import errno
import fcntl
import hashlib
import os
import signal
import stat
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import structlog

from relayd import clock
from relayd.errors import InputError
from relayd.files import check_not_lost, make_once
from relayd.problems import Problems
from relayd.threads import in_own_thread

log = structlog.get_logger()

# Polling works on network file systems too, where change notices do not arrive.
POLL_SECONDS = 0.2
QUIET_SECONDS = 1  # unchanged for this long, and open for writing nowhere
BLIND_QUIET_SECONDS = 5  # where the kernel will not say who has the file open
EMPTY_SECONDS = 10  # an empty file may be about to be filled
OPEN_SECONDS = 30  # unchanged but still open: the operator is told
UNFINISHED = (".tmp", ".temp", ".part", ".partial", ".filepart", ".crdownload", ".swp", "~")

Signature = tuple[int, int, int]  # modification time, inode, size


@dataclass(frozen=True)
class File:
    name: str
    content: bytes
    arrived: datetime
    key: str  # the same if this very file is taken again after a crash


async def watch(
    folder: Path,
    take: Callable[[File], Awaitable[None]],
    max_bytes: int,
    problems: Problems,
    refused: Callable[[str, str], Awaitable[None]] | None = None,
    is_whole: Callable[[bytes], bool] | None = None,
    state_dir: Path | None = None,
) -> None:
    """Await `take` for each finished file in the folder, until cancelled.

    Files then move to `taken/`, or to `refused/` if `take` raises InputError. A closed file whose
    content `is_whole` is taken at once, and moved once it has been quiet.
    """
    await asyncio.to_thread(make_once, folder, state_dir)
    mounted = await asyncio.to_thread(os.path.ismount, folder)
    seen: dict[tuple[Signature, str], float] = {}
    stuck: dict[tuple[Signature, str], str] = {}  # dealt with, but still there
    early: dict[tuple[Signature, str], bool] = {}  # whether it was taken at first sight

    async def take_early(path: Path, signature: Signature) -> bool:
        with suppress(InputError):  # it is refused once it has been quiet
            file = await asyncio.to_thread(_read, path, signature, 0, max_bytes)
            if file and is_whole and is_whole(file.content):
                await take(file)
                return True
        return False

    while True:
        if mounted:  # without its share, the folder would still be there, and stay empty
            await asyncio.to_thread(make_once, folder, state_dir)
        now = clock.uptime()
        seen = {each: seen.get(each, now) for each in await asyncio.to_thread(_list, folder)}
        stuck = {each: why for each, why in stuck.items() if each in seen}
        early = {each: taken for each, taken in early.items() if each in seen}
        faults = list(stuck.values())
        for (signature, name), since in sorted(seen.items()):
            if is_whole and (signature, name) not in early:
                early[signature, name] = await take_early(folder / name, signature)
            if now - since < QUIET_SECONDS or (signature, name) in stuck:
                continue
            path, reason = folder / name, ""
            try:
                file = await asyncio.to_thread(_read, path, signature, now - since, max_bytes)
                if file is None:
                    if now - since > OPEN_SECONDS:
                        faults.append(f"{path} is not sent until its writer closes it")
                    continue
                if not early.get((signature, name)):
                    await take(file)
            except InputError as error:
                log.error("file_refused", file=str(path), detail=(reason := str(error)))
                if refused:
                    await refused(os.fsencode(name).decode(errors="replace"), reason)
            try:
                await asyncio.to_thread(_put_away, path, signature, reason)
            except OSError as error:
                stuck[signature, name] = f"cannot move {path} ({error.strerror}); remove it by hand"
        problems.report(f"folder:{folder}", faults[0] if faults else None)
        await asyncio.sleep(POLL_SECONDS)


async def probe_folder(folder: Path, state_dir: Path) -> str:
    """Say whether a watched folder can be listed. Raises OSError if not. Changes nothing."""

    def look() -> str:
        check_not_lost(folder, state_dir)
        try:
            return f"files waiting: {len(_list(folder))}"
        except FileNotFoundError:
            return "it is not there yet; the daemon will try to make it"

    return await in_own_thread(look)


def _signature(status: os.stat_result) -> Signature:
    return status.st_mtime_ns, status.st_ino, status.st_size


def _list(folder: Path) -> list[tuple[Signature, str]]:
    found = []
    for path in folder.iterdir():
        if path.name.startswith((".", "~$")) or path.name.lower().endswith(UNFINISHED):
            continue
        try:
            status = path.lstat()
        except FileNotFoundError:
            continue
        if not stat.S_ISDIR(status.st_mode):
            found.append((_signature(status), path.name))
    return found


def _read(path: Path, signature: Signature, quiet: float, max_bytes: int) -> File | None:
    """Read a file, or return None while it may still be growing."""
    try:
        if not stat.S_ISREG(path.lstat().st_mode):
            raise InputError("it is a link or a special file; put the file itself here")
        descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f"cannot read it ({error.strerror}); let relayd's user read it") from None
    with os.fdopen(descriptor, "rb") as file:
        writing = _is_being_written(descriptor)
        if writing or (writing is None and quiet < BLIND_QUIET_SECONDS):
            return None
        content = file.read(max_bytes + 1)
        status = os.fstat(descriptor)
    if _signature(status) != signature or (not content and quiet < EMPTY_SECONDS):
        return None
    if len(content) > max_bytes:
        raise InputError(f"it is over the limit of {max_bytes // 1024} kB; is it the right file?")
    key = hashlib.sha256(repr((os.fsencode(path), signature, content)).encode()).hexdigest()
    name = os.fsencode(path.name).decode(errors="replace")
    return File(name, content, datetime.fromtimestamp(status.st_ctime, UTC), f"file:{key}")


def _is_being_written(descriptor: int) -> bool | None:
    """Return whether a file is open for writing, or None if the kernel will not tell.

    Linux grants a read lease only on a file that nobody writes to. Asking for one takes owning the
    file or CAP_LEASE, on a local file system.
    """
    try:
        # The signal of a broken lease is SIGIO unless changed, and that would end the process.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except AttributeError:
        return None
    except OSError as error:
        return True if error.errno == errno.EAGAIN and _is_local(descriptor) else None
    return False


def _is_local(descriptor: int) -> bool:
    """Return False for NFS and SMB, which refuse a lease with the same error as a writer does."""
    device = os.fstat(descriptor).st_dev
    for line in Path("/proc/self/mountinfo").read_text(errors="replace").splitlines():
        if line.split()[2] == f"{os.major(device)}:{os.minor(device)}":
            return not line.partition(" - ")[2].startswith(("nfs", "cifs", "smb"))
    return True


def _put_away(path: Path, signature: Signature, reason: str) -> None:
    folder = path.parent / ("refused" if reason else "taken")
    folder.mkdir(exist_ok=True)
    name = os.fsdecode(os.fsencode(path.name)[-150:])
    target = folder / f"{clock.now():%Y%m%d-%H%M%S-%f}-{name}"
    try:
        if _signature(path.lstat()) != signature:
            return  # a new file has taken its name meanwhile
        path.rename(target)
    except FileNotFoundError:
        return
    if reason:
        Path(f"{target}.reason").write_text(f"{reason}\n", encoding="utf-8", errors="replace")
