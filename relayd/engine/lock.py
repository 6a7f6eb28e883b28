"""The engine's lock: whoever bound the control socket last is the host's one engine.

So the lock can be taken from a process that is frozen, needs no space on the disk, and always
leads a command to the engine. Light to import, since `relayd send` must start fast.
"""

import fcntl
import os
import socket
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from relayd.errors import InputError
from relayd.files import STANDBY

SOCKET_NAME = "control.sock"
RUNTIME_DIR = Path("/run/relayd")  # the systemd unit makes it
API_VERSION = 5  # raise it when a command comes to need a key or a route that is new
REPLACED = 421  # the HTTP status of an engine that no longer has the lock

Sockets = dict[Path, tuple[int, int]]  # by folder: the inode and the time of its control socket


class EarlierReleaseError(InputError):
    """A relayd of an earlier release has the state folder. It would not notice a take-over."""


class EngineLock:
    """One process's hold on a state folder. Only one daemon may have it, beside any commands."""

    def __init__(self, state_dir: Path, is_daemon: bool) -> None:
        self.state_dir, self.is_daemon = state_dir, is_daemon
        self.address = ""  # of the socket, as its connections show it; new at each `take`
        self.fault: str | None = None  # why the socket is not in the state folder
        self._taken: Sockets | None = None
        self._standby: object = None  # as it was at the last `take`
        self._socket: socket.socket | None = None
        self._folder = _open_folder(state_dir)
        try:
            self._register()
        except BaseException:
            os.close(self._folder)
            raise

    def take(self) -> socket.socket:
        """Become the engine, whoever it was before. Returns the listening socket."""
        try:
            self.state_dir.mkdir(mode=0o770, parents=True, exist_ok=True)
            sock, self.fault = self._listen(self.state_dir), None
        except OSError as error:
            fault = f"state_dir: cannot write to {self.state_dir} ({error.strerror})"
            if not (spare := spare_dir(self.state_dir, make=True)):
                raise InputError(f"{fault}; let this user write there") from None
            sock = self._listen(spare)
            self.fault = f"{fault}, so the control socket is in {spare}; mend that, and restart"
        self._socket, self._standby = sock, _standby_in(self.state_dir)
        return sock

    def is_held(self) -> bool:
        """Whether this process is still the engine. Any thread may ask."""
        # A command of an earlier release takes over by writing a standby journal.
        same_standby = _standby_in(self.state_dir) in (None, self._standby)
        return same_standby and sockets(self.state_dir) == self._taken

    def close(self) -> None:
        # A socket in the spare folder stays, to tell a frozen engine that it was replaced.
        if self.is_held() and not self.fault:
            with suppress(OSError):
                (self.state_dir / SOCKET_NAME).unlink()
        if self._socket:
            self._socket.close()
        os.close(self._folder)

    def _register(self) -> None:
        """Lock the folder itself: such locks need no disk space, and end with the process."""
        running = f"another relayd is already running on {self.state_dir}; stop it first"
        try:
            fcntl.flock(self._folder, fcntl.LOCK_SH | fcntl.LOCK_NB)  # theirs is exclusive
        except BlockingIOError:
            raise EarlierReleaseError(f"{running}. That relayd is an earlier release") from None
        if self.is_daemon:
            fcntl.fcntl(self._folder, fcntl.F_OFD_SETLK, _whole_file(fcntl.F_RDLCK))
            if _has_other_daemon(self._folder):
                raise InputError(f"{running}. A second daemon needs a state_dir of its own")

    def _listen(self, folder: Path) -> socket.socket:
        """Bind under a new name and rename it, so that there is never a moment without a socket."""
        draft, sock = f".{os.urandom(5).hex()}", socket.socket(socket.AF_UNIX)
        try:
            with socket_address(folder, draft) as address:
                sock.bind(address)
            (folder / draft).chmod(0o660)  # nobody can connect before it listens
            sock.listen(128)
            ours = _identity(folder / draft)
            for other in sockets(self.state_dir).keys() - {folder}:
                with suppress(OSError):
                    (other / SOCKET_NAME).unlink()
            (folder / draft).replace(folder / SOCKET_NAME)
        except OSError:
            sock.close()
            with suppress(OSError):
                (folder / draft).unlink()
            raise
        self.address, self._taken = address, sockets(self.state_dir) | {folder: ours}
        return sock


def folders(state_dir: Path) -> list[Path]:
    """List where an engine may have put its files: the spare folder, if any, comes first."""
    return list(filter(None, (spare_dir(state_dir), state_dir)))


def sockets(state_dir: Path) -> Sockets:
    """Identify the control sockets. The result changes whenever the engine does."""
    found = {}
    for folder in folders(state_dir):
        with suppress(OSError):
            found[folder] = _identity(folder / SOCKET_NAME)
    return found


def daemon_exists(state_dir: Path) -> bool:
    """Whether a daemon's process has this state folder, though it may hang."""
    with suppress(OSError):
        folder = os.open(state_dir, os.O_RDONLY | os.O_DIRECTORY)
        try:
            fcntl.flock(folder, fcntl.LOCK_SH | fcntl.LOCK_NB)
            return _has_other_daemon(folder)
        except BlockingIOError:
            return True  # of an earlier release
        finally:
            os.close(folder)
    return False


def spare_dir(state_dir: Path, *, make: bool = False) -> Path | None:
    """Find the folder that stands in for a state folder that cannot be written."""
    name = f"relayd-{zlib.crc32(os.fsencode(state_dir)):08x}"
    shared = RUNTIME_DIR / name
    own = Path(os.environ.get("TMPDIR") or "/tmp") / f"{name}-{os.geteuid()}"
    for folder, mode in ((shared, 0o2770), (own, 0o700)):
        with suppress(OSError):
            if make and not folder.exists():
                folder.mkdir(mode)
                folder.chmod(mode)  # whatever the umask
            # Anyone may have made a folder of that name in /tmp.
            if folder.lstat().st_uid == os.geteuid() or folder is shared:
                return folder
    return None


@contextmanager
def socket_address(folder: Path, name: str = SOCKET_NAME) -> Iterator[str]:
    """Give a socket's address. One may be only 107 bytes long, so a deep folder gets an alias."""
    path = str(folder / name)
    if len(os.fsencode(path)) < 100:
        yield path
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{descriptor}/{name}"
    finally:
        os.close(descriptor)


def _open_folder(state_dir: Path) -> int:
    try:
        state_dir.mkdir(mode=0o770, parents=True, exist_ok=True)
        return os.open(state_dir, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        if not (spare := spare_dir(state_dir, make=True)):
            raise InputError(
                f"state_dir: cannot use {state_dir} ({error.strerror}); "
                "choose a folder of this user"
            ) from None
        return os.open(spare, os.O_RDONLY | os.O_DIRECTORY)  # the journal will report it


def _identity(path: Path) -> tuple[int, int]:
    found = path.stat()
    return found.st_ino, found.st_mtime_ns


def _standby_in(state_dir: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        return _identity(state_dir / STANDBY)
    return None


def _whole_file(kind: int) -> bytes:
    return struct.pack("hhqqi4x", kind, os.SEEK_SET, 0, 0, 0)  # a `struct flock`


def _has_other_daemon(folder: int) -> bool:
    """A daemon keeps a read lock on the folder, which others can see without taking one."""
    found = fcntl.fcntl(folder, fcntl.F_OFD_GETLK, _whole_file(fcntl.F_WRLCK))
    return bool(struct.unpack_from("h", found)[0] != fcntl.F_UNLCK)
