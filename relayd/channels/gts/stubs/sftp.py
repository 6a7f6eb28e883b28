"""A gateway's SFTP server on loopback, confined to one folder, with a key made for the occasion."""

import secrets
import warnings
from pathlib import Path
from typing import Self

with warnings.catch_warnings(action="ignore"):  # its notes on DSA would break into the JSON log
    import asyncssh


class _Login(asyncssh.SSHServer):
    def __init__(self, password: str, connections: list[asyncssh.SSHServerConnection]) -> None:
        self._password = password
        self._connections = connections

    def connection_made(self, conn: asyncssh.SSHServerConnection) -> None:
        self._connections.append(conn)

    def password_auth_supported(self) -> bool:
        return True

    def validate_password(self, username: str, password: str) -> bool:
        return secrets.compare_digest(password.encode(), self._password.encode())


class SftpStub:
    def __init__(self, out: Path) -> None:
        self.password = secrets.token_hex(16)
        self._out = out
        self._key = asyncssh.generate_private_key("ssh-ed25519")
        self.host_key = self._key.export_public_key().decode().strip()
        self._connections: list[asyncssh.SSHServerConnection] = []

    async def __aenter__(self) -> Self:
        self._server = await asyncssh.listen(
            "127.0.0.1",
            0,
            config=None,
            server_host_keys=[self._key],
            server_factory=lambda: _Login(self.password, self._connections),
            sftp_factory=lambda channel: asyncssh.SFTPServer(channel, chroot=bytes(self._out)),
            gss_host=None,
        )
        self.url = f"sftp://127.0.0.1:{self._server.get_port()}/"
        return self

    async def __aexit__(self, *_: object) -> None:
        self._server.close()
        for connection in self._connections:
            connection.close()
            await connection.wait_closed()
