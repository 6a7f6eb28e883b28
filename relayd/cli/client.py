"""The CLI's end of the control socket. `http.client` would take longer to import than to use."""

import json
import socket
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import quote

from relayd.config.locate import control_socket, dry_state_dir, find_config, state_dir_of
from relayd.errors import InputError, NotFoundError

TIMEOUT_SECONDS = 45


class NoDaemonError(InputError):
    """Nothing listens on the socket, so the request reached nobody."""


class LostDaemonError(InputError):
    """The daemon went away, and may or may not have acted."""

    exit_status = 1


class Client:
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

    def give_up(self, id: str) -> None:
        """The command will wait no longer for routes that are down. A daemon keeps trying."""

    def _connect(self) -> socket.socket:
        sock = socket.socket(socket.AF_UNIX)
        sock.settimeout(TIMEOUT_SECONDS)
        try:
            with control_socket(self.state_dir) as address:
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
        target = "/".join(quote(part, safe="", errors="replace") for part in path)
        lines = [f"{method} /api/v1/{target} HTTP/1.0", "User-Agent: relayd"]
        lines += [f"Content-Length: {len(body)}"] + [f"Idempotency-Key: {key}"] * bool(key)
        with self._connect() as sock:
            try:
                sock.sendall("\r\n".join([*lines, "", ""]).encode() + body)
                with sock.makefile("rb") as stream:
                    head, _, content = stream.read().partition(b"\r\n\r\n")
                status, reply = int(head[9:12]), json.loads(content)
            except (OSError, ValueError):
                raise LostDaemonError(
                    "the daemon did not answer, and may have acted; look at `relayd status`"
                ) from None
        if b"\r\nRelayd-Engine: temporary" in head:
            self.lasting = False
        if status >= 400:
            raise (NotFoundError if status == 404 else InputError)(reply["error"])
        return reply
