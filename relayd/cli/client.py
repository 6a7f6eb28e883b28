"""The CLI's end of the control socket. `http.client` would take longer to import than to use."""

import json
import math
import os
import socket
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar
from urllib.parse import quote

from relayd.cli.common import warn
from relayd.config.locate import (
    control_socket,
    dry_state_dir,
    find_config,
    spare_dir,
    standby_dir,
    state_dir_of,
)
from relayd.errors import InputError, NotFoundError
from relayd.files import JOURNAL_NAME

if TYPE_CHECKING:
    from relayd.journal.tables import Reader

TIMEOUT_SECONDS = 45
NOTICE_SECONDS = 3  # without an answer, before the user is told
SILENT_SECONDS = 8  # without an answer to a health check, before the daemon counts as hung
STALLED_SECONDS = 15  # without a turn of its dispatcher, likewise
_LOST = "the daemon did not answer, and may have acted; look at `relayd status`"


class NoDaemonError(InputError):
    """Nothing listens on the socket, so the request reached nobody."""


class LostDaemonError(InputError):
    """The daemon went away, and may or may not have acted."""

    exit_status = 1


class HungDaemonError(LostDaemonError):
    """The daemon is there, and does nothing."""


class NotTakenInError(NotFoundError, LostDaemonError):
    """The daemon does not know it, but the standby journal may."""

    exit_status = 2


class Client:
    _hung: ClassVar[dict[Path, float]] = {}  # when each daemon was last found to hang
    lasting = True  # whether the engine at the other end outlives this command

    def __init__(self, state_dir: Path) -> None:
        self.state_dir = state_dir
        # Starts an engine of our own, for when the one of another command has ended.
        self.take_over: Callable[[], Client] | None = None

    @classmethod
    def of(cls, config_path: Path | None, dry_run: bool = False) -> "Client":
        state_dir = state_dir_of(find_config(config_path))
        return cls(dry_state_dir(state_dir) if dry_run else state_dir)

    def get(self, *path: str) -> Any:
        """`path` is the parts after /api/v1."""
        return self._request("GET", path)

    def post(self, *path: str, body: Any = None, key: str | None = None) -> Any:
        return self._request("POST", path, json.dumps(body or {}).encode(), key)

    def is_running(self) -> bool:
        try:
            self._connect().close()
        except NoDaemonError:
            return False
        return True

    def check_alive(self) -> None:
        """Raises HungDaemonError, NoDaemonError or LostDaemonError."""
        with self._connect() as sock:
            self._check_not_just_hung()
            sock.settimeout(NOTICE_SECONDS)
            try:
                sock.sendall(b"GET /healthz HTTP/1.0\r\n\r\n")
                if not _has_answer(sock):
                    tell(f"the daemon has not answered for {NOTICE_SECONDS} s; waiting for it")
                    sock.settimeout(SILENT_SECONDS - NOTICE_SECONDS)
                stalled = _read_answer(sock)[2]["last_turn_s"] > STALLED_SECONDS
            except TimeoutError:
                stalled = True
            except (OSError, ValueError, KeyError):
                raise LostDaemonError(_LOST) from None
        if stalled:
            tell("the daemon hangs. systemd restarts it within a minute; or restart it yourself")
            self._hung[self.state_dir] = time.monotonic()
            raise HungDaemonError(_LOST)

    def read_journal(self, id: str = "last") -> "AbstractContextManager[Reader]":
        """Without the daemon. It includes what a command has sent while the daemon hung."""
        from relayd.journal.standby import reading_newest

        return reading_newest(self.state_dir, standby_dir(self.state_dir), id)

    def has_standby(self) -> bool:
        """Whether a command has worked beside the daemon, which has not yet taken that in."""
        return os.path.exists(standby_dir(self.state_dir) / JOURNAL_NAME)  # noqa: PTH110 - never raises

    def resolve(self, id: str) -> str:
        """What `last` means to the user. The daemon may know only of an earlier bulletin."""
        if id == "last" and self.has_standby():
            with self.read_journal() as tx:
                return tx.entry(id).id
        return id

    def give_up(self, id: str) -> None:
        """The command will wait no longer for routes that are down. A daemon keeps trying."""

    def _check_not_just_hung(self) -> None:
        """A command of several steps need not wait at each of them."""
        if time.monotonic() - self._hung.get(self.state_dir, -math.inf) < SILENT_SECONDS:
            raise HungDaemonError("the daemon hangs, so nothing was done; restart it")

    def _connect(self) -> socket.socket:
        try:
            return self._connect_in(self.state_dir)
        except NoDaemonError:
            if spare := spare_dir(self.state_dir):
                return self._connect_in(spare)
            raise

    def _connect_in(self, folder: Path) -> socket.socket:
        sock = socket.socket(socket.AF_UNIX)
        sock.settimeout(NOTICE_SECONDS)
        try:
            with control_socket(folder) as address:
                sock.connect(address)
        except OSError as error:
            sock.close()
            if isinstance(error, PermissionError):
                raise InputError(
                    f"this user may not use {self.state_dir}; join the group of relayd's user"
                ) from None
            raise NoDaemonError(
                f"no daemon is running on {self.state_dir}; start it with `relayd run`"
            ) from None
        return sock

    def _request(
        self, method: str, path: tuple[str, ...], body: bytes = b"", key: str | None = None
    ) -> Any:
        if path[0] == "bulletins" and path[1:]:
            path = (path[0], self.resolve(path[1]), *path[2:])
        target = "/".join(quote(part, safe="", errors="replace") for part in path)
        lines = [f"{method} /api/v1/{target} HTTP/1.0", "User-Agent: relayd"]
        lines += [f"Content-Length: {len(body)}"] + [f"Idempotency-Key: {key}"] * bool(key)
        with self._connect() as sock:
            self._check_not_just_hung()
            try:
                sock.settimeout(TIMEOUT_SECONDS)
                sock.sendall("\r\n".join([*lines, "", ""]).encode() + body)
                sock.settimeout(NOTICE_SECONDS)
                deadline = time.monotonic() + TIMEOUT_SECONDS
                while not _has_answer(sock):
                    self.check_alive()
                    if time.monotonic() > deadline:
                        raise TimeoutError
                sock.settimeout(TIMEOUT_SECONDS)
                status, head, reply = _read_answer(sock)
            except (OSError, ValueError, NoDaemonError):
                raise LostDaemonError(_LOST) from None
        if b"\r\nRelayd-Engine: temporary" in head:
            self.lasting = False
        if status == 404 and self.has_standby():
            raise NotTakenInError(
                f"{reply['error']}. If a `send` is still at work on it, wait until that ends"
            )
        if status >= 400:
            raise (NotFoundError if status == 404 else InputError)(reply["error"])
        return reply


def _has_answer(sock: socket.socket) -> bool:
    """Within the socket's timeout."""
    try:
        sock.recv(1, socket.MSG_PEEK)
    except TimeoutError:
        return False
    return True


def _read_answer(sock: socket.socket) -> tuple[int, bytes, Any]:
    with sock.makefile("rb") as stream:
        head, _, content = stream.read().partition(b"\r\n\r\n")
    return int(head[9:12]), head, json.loads(content)


def tell(text: str) -> None:
    """A warning that cannot fail: the terminal may be gone, and the send must go on."""
    with suppress(OSError):
        warn(text)
