"""A folder on an SFTP server whose host key is known. Only the config decides how we log in."""

import asyncio
import posixpath
import stat
import warnings
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path

from relayd.bulletin.decode import decode
from relayd.channels.gts.files import LeftoverError, MaybeTakenError, RefusalError
from relayd.channels.gts.settings import Endpoint, Gateway
from relayd.errors import InputError

with warnings.catch_warnings(action="ignore"):  # its notes on DSA would break into the JSON log
    import asyncssh

MAX_KEY_FILE_BYTES = 4_000_000
WRITE_BYTES = 32_768  # what every server must take at once
# How servers turn down what an account may not do.
DENIED = (asyncssh.SFTPPermissionDenied, asyncssh.SFTPOpUnsupported, asyncssh.SFTPFailure)
MISSING = (asyncssh.SFTPNoSuchFile, asyncssh.SFTPNoSuchPath)


class SftpFolder:
    def __init__(self, client: asyncssh.SFTPClient, path: str) -> None:
        self._client = client
        self._path = path
        self._blind = False  # a drop folder, which does not show what it holds

    async def check(self) -> None:
        """Refuses only what the server shows to be no folder. Otherwise the upload will tell."""
        try:
            mode = (await self._client.stat(self._path)).permissions
            if mode is None or not stat.S_ISREG(mode):
                return
        except DENIED:
            self._blind = True
            return
        except MISSING:
            try:
                await self._client.stat(".")
            except DENIED + MISSING:  # it says that of everything
                self._blind = True
                return
        raise RefusalError(f"there is no folder {self._path}; write /~/ for the home folder")

    async def exists(self, name: str) -> bool:
        with _as_os_errors(f"looking for {name}"):
            try:
                await self._client.lstat(self._at(name))
            except MISSING:
                return False
            except DENIED:
                self._blind = True
                return False  # the rename still refuses to overwrite
            return True

    async def write(self, name: str, content: bytes) -> None:
        with _as_os_errors(f"writing {name}", self._refusal):
            # No `async with`: after a timeout it would wait for a silent server to close the file.
            try:
                # With a block size, asyncssh writes from tasks that a timeout leaves behind.
                file = await self._client.open(self._at(name), "wb", block_size=0)
            except (asyncssh.SFTPPermissionDenied, asyncssh.SFTPFailure):
                if await self.exists(name):
                    raise LeftoverError from None
                raise
            for start in range(0, len(content), WRITE_BYTES):
                await file.write(content[start : start + WRITE_BYTES], start)
            await file.close()

    async def rename(self, old: str, new: str) -> None:
        with _as_os_errors(f"renaming {old}", self._refusal):
            try:
                await self._client.rename(self._at(old), self._at(new))
            except DENIED:
                if self._blind:  # the next try takes a new name, so these would pile up
                    with suppress(asyncssh.SFTPError):
                        await self._client.remove(self._at(old))
                raise

    @property
    def _refusal(self) -> type[RefusalError]:
        return MaybeTakenError if self._blind else RefusalError

    def _at(self, name: str) -> str:
        return posixpath.join(self._path, name)


@asynccontextmanager
async def open_folder(gateway: Gateway, endpoint: Endpoint) -> AsyncIterator[SftpFolder]:
    options = await asyncio.to_thread(_options, gateway, endpoint)
    with _as_os_errors("logging in"):
        connection = await asyncssh.connect(
            endpoint.host, endpoint.port, config=None, options=options
        )
    try:
        path = (endpoint.path or "/~") + "/"
        path = posixpath.normpath("." + path[2:] if path.startswith("/~/") else path)
        with _as_os_errors(f"opening {path}"):
            folder = SftpFolder(await connection.start_sftp_client(), path)
            await folder.check()
        yield folder
    finally:
        connection.close()


def _options(gateway: Gateway, endpoint: Endpoint) -> asyncssh.SSHClientConnectionOptions:
    """Reads the key files each time, so that a mended one takes effect without a reload."""
    username, password = gateway.login(endpoint)
    passphrase = gateway.key_passphrase.get_secret_value() if gateway.key_passphrase else None
    keys = []
    try:
        if gateway.key_file:
            keys.append(asyncssh.import_private_key(_read(gateway.key_file), passphrase))
    except (ValueError, InputError) as error:
        raise RefusalError(f"key_file: {error}; give the private key and its passphrase") from None
    try:
        listed = "".join(f"* {key}\n" for key in gateway.host_key)
        known_hosts = asyncssh.import_known_hosts(
            _read(gateway.known_hosts) if gateway.known_hosts else listed
        )
    except (ValueError, InputError) as error:
        raise RefusalError(f"known_hosts: {error}; write it with ssh-keyscan") from None
    return asyncssh.SSHClientConnectionOptions(
        config=None,
        known_hosts=known_hosts,
        x509_trusted_certs=None,
        username=username,
        password=password or None,
        client_keys=keys or None,
        agent_path=None,
        gss_host=None,
    )


def _read(path: Path) -> str:
    """As any editor or shell saved it: PowerShell's `ssh-keyscan >` writes UTF-16."""
    with path.open("rb") as file:
        raw = file.read(MAX_KEY_FILE_BYTES + 1)
    if len(raw) > MAX_KEY_FILE_BYTES:
        raise ValueError(f"it is over {MAX_KEY_FILE_BYTES:,} bytes")
    text = "\n".join(decode(raw)[0].splitlines()) + "\n"
    return text.encode("ascii", "replace").decode()  # only comments hold other letters


@contextmanager
def _as_os_errors(step: str, refused: type[RefusalError] = RefusalError) -> Iterator[None]:
    try:
        yield
    except asyncssh.HostKeyNotVerifiable:
        raise RefusalError(
            "the server's key is not the known one; confirm it with the gateway's operator, "
            "then update host_key or known_hosts"
        ) from None
    except (
        asyncssh.SFTPConnectionLost,
        asyncssh.SFTPNoConnection,
        asyncssh.SFTPBadMessage,
    ) as lost:
        raise ConnectionError(f"{step}: {lost.reason}") from None
    except (asyncssh.SFTPError, asyncssh.PermissionDenied) as refusal:
        raise refused(f"{step}: {refusal.reason}") from None
    except (asyncssh.Error, ValueError, EOFError) as error:
        raise ConnectionError(f"{step}: {error}") from None
