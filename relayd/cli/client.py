"""The commands' end of the control socket. `http.client` takes longer to import than to use."""

import json
import socket
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode

from relayd.cli.common import tell
from relayd.engine import lock
from relayd.errors import InputError, MovedOnError, NotFoundError

TIMEOUT_SECONDS = 45
NOTICE_SECONDS = 3  # without an answer, before the user is told
SILENT_SECONDS = 8  # without an answer to a health check, before the engine counts as hung
TICK_SECONDS = 0.25
OUTDATED = "the daemon is of an earlier release than this command; restart it"


class NoEngineError(InputError):
    """Nothing listens on the socket, or the engine there hangs."""


class NoAnswerError(InputError):
    """A request got no answer, so it may or may not have been carried out."""

    exit_status = 1

    def __init__(self) -> None:
        super().__init__("the daemon did not answer, and may have acted; look at `relayd status`")


class ReplacedError(NoAnswerError):
    """The engine went away in the middle of an exchange. Another may be there now."""


class Client:
    """Asks whichever engine has the control socket of a state folder."""

    def __init__(self, state_dir: Path) -> None:
        self.state_dir = state_dir
        self.seen: lock.Sockets = {}  # the sockets as they were at the last connection
        self.lasting = True  # whether the engine that last answered is a daemon
        self.outdated = False  # whether it is of an earlier release
        self.may_have_acted = False  # whether the last request was sent
        self._hung: lock.Sockets | None = None  # so that a command waits only once

    def get(self, *path: str) -> Any:
        """Ask for the route whose parts after /api/v1 are `path`."""
        return self.request("GET", path)

    def post(self, *path: str, body: Any = None, key: str | None = None) -> Any:
        return self.request("POST", path, json.dumps(body or {}).encode(), key)

    def request(
        self,
        method: str,
        path: Sequence[str],
        body: bytes = b"",
        key: str | None = None,
        query: Mapping[str, str] | None = None,
    ) -> Any:
        """Make one request. Raises NoEngineError, ReplacedError, or the engine's own error."""
        self.may_have_acted = False
        if method != "GET":
            self.check_alive()  # an engine that hangs must not be left with something to do
        target = "/".join(quote(part, safe="", errors="replace") for part in path)
        target += f"?{urlencode(query)}" if query else ""
        lines = [f"{method} /api/v1/{target} HTTP/1.0", "User-Agent: relayd"]
        lines += [f"Content-Length: {len(body)}", *([f"Idempotency-Key: {key}"] if key else [])]
        with self._connect() as sock:
            self.may_have_acted = True
            self._send(sock, "\r\n".join([*lines, "", ""]).encode() + body)
            for _ in range(TIMEOUT_SECONDS // NOTICE_SECONDS):
                if self._answers(sock, NOTICE_SECONDS):
                    break
                self.check_alive()
            else:
                raise NoAnswerError
            status, reply = self._read(sock)
        if status == 409:
            raise MovedOnError(reply.pop("error"), reply)
        if status >= 400:
            hint = f"\n{OUTDATED}, if that may be the cause" if self.outdated else ""
            raise (NotFoundError if status == 404 else InputError)(reply["error"] + hint)
        return reply

    def check_alive(self) -> None:
        """Ask for the engine's health. Raises NoEngineError or ReplacedError."""
        if not self._is_healthy():
            time.sleep(1)  # it may have just woken from a freeze
            if not self._is_healthy():
                raise self._found_hung()

    def _is_healthy(self) -> bool:
        with self._connect() as sock:
            self._send(sock, b"GET /healthz HTTP/1.0\r\n\r\n")
            if not self._answers(sock, NOTICE_SECONDS):
                tell(f"{self._name()} has not answered for {NOTICE_SECONDS} s; waiting for it")
                if not self._answers(sock, SILENT_SECONDS - NOTICE_SECONDS):
                    raise self._found_hung()
            return bool(self._read(sock)[1].get("healthy", True))

    def _name(self) -> str:
        return "the daemon" if lock.daemon_exists(self.state_dir) else "the relayd that is sending"

    def _found_hung(self) -> NoEngineError:
        if lock.daemon_exists(self.state_dir):
            tell("the daemon hangs. systemd restarts a daemon within a minute; or restart it")
        else:
            tell("the command that was sending hangs. Let it go on, or start the daemon")
        self._hung = self.seen
        return NoEngineError(f"{self._name()} hangs; restart it")

    def _connect(self) -> socket.socket:
        self.seen = lock.sockets(self.state_dir)
        if self.seen == self._hung:
            raise NoEngineError(f"{self._name()} hangs; restart it")
        for folder in lock.folders(self.state_dir):
            sock = socket.socket(socket.AF_UNIX)
            sock.settimeout(NOTICE_SECONDS)
            try:
                with lock.socket_address(folder) as address:
                    sock.connect(address)
                return sock
            except OSError as error:
                sock.close()
                if isinstance(error, PermissionError):
                    raise InputError(
                        f"this user may not use {self.state_dir}; join the group of relayd's user"
                    ) from None
        raise NoEngineError(f"no daemon is running on {self.state_dir}; start it with `relayd run`")

    def _send(self, sock: socket.socket, request: bytes) -> None:
        sock.settimeout(SILENT_SECONDS)
        try:
            sock.sendall(request)
        except OSError:
            raise ReplacedError from None

    def _answers(self, sock: socket.socket, seconds: float) -> bool:
        """Wait for an answer to begin. Ticks are counted, since this process may freeze too."""
        sock.settimeout(TICK_SECONDS)
        for _ in range(round(seconds / TICK_SECONDS)):
            try:
                sock.recv(1, socket.MSG_PEEK)
                return True
            except TimeoutError:
                if lock.sockets(self.state_dir) != self.seen:
                    raise ReplacedError from None
            except OSError:
                raise ReplacedError from None
        return False

    def _read(self, sock: socket.socket) -> tuple[int, Any]:
        sock.settimeout(SILENT_SECONDS)
        try:
            with sock.makefile("rb") as stream:
                head, _, content = stream.read().partition(b"\r\n\r\n")
            status, reply = int(head[9:12]), json.loads(content)
        except (OSError, ValueError):
            raise ReplacedError from None
        if status == lock.REPLACED:
            raise ReplacedError
        headers = dict(line.split(b": ", 1) for line in head.split(b"\r\n")[1:])
        self.lasting = headers.get(b"Relayd-Engine") != b"temporary"
        self.outdated = int(headers.get(b"Relayd-Api", 0)) < lock.API_VERSION
        return status, reply
