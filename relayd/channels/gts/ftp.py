"""A folder on an FTP server. With ftps, the login and the files travel only over verified TLS."""

import asyncio
import ssl
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress

import aioftp
from aioftp.common import SSLSessionBoundContext

from relayd.channels.gts.files import LeftoverError, RefusalError
from relayd.channels.gts.settings import Endpoint, Gateway
from relayd.net.tls import client_context

IMPLICIT_TLS_PORT = 990
EPSV_SECONDS = 3  # to reach the port that EPSV names
MAX_REPLY_LINES = 10_000  # in one session; asyncio limits each to 64 kB


class Client(aioftp.Client):
    _lines = 0

    async def parse_line(self) -> tuple[aioftp.Code, str]:
        self._lines += 1
        if self._lines > MAX_REPLY_LINES:
            raise ConnectionError("the server's reply does not end")
        code, rest = await super().parse_line()
        return code, rest[:500]


class FtpFolder:
    def __init__(self, client: Client) -> None:
        self._client = client

    async def exists(self, name: str) -> bool:
        with _as_os_errors(f"looking for {name}"):
            code, _ = await self._client.command(f"SIZE {name}", ("2xx", "4xx", "5xx"))
        return code == "213"

    async def write(self, name: str, content: bytes) -> None:
        # Not aioftp's upload: it starts TLS on the data link before STOR, and vsftpd only after.
        control = self._client.stream.writer
        with _as_os_errors(f"writing {name}"):
            # Never to an address that the server names.
            data = await self._connect_data(control.get_extra_info("peername")[0])
            try:
                await self._begin_storing(name)
                if tls := control.get_extra_info("ssl_object"):
                    # Servers ask for the control link's session, as proof that both are ours.
                    same = SSLSessionBoundContext(ssl.PROTOCOL_TLS_CLIENT, tls.context, tls.session)
                    await data.start_tls(same, server_hostname=tls.server_hostname)
                data.write(content)
                data.close()
                await self._client.command(None, "2xx", "1xx")
            finally:
                data.transport.abort()
            # A server takes a data link that broke for the end of the file.
            code, size = await self._client.command(f"SIZE {name}", ("2xx", "4xx", "5xx"))
            if code == "213" and size[-1].strip() != str(len(content)):
                raise RefusalError(f"the server stored{size[-1]} of {len(content)} bytes")

    async def rename(self, old: str, new: str) -> None:
        with _as_os_errors(f"renaming {old}"):
            await self._client.rename(old, new)

    async def _connect_data(self, host: str) -> asyncio.StreamWriter:
        code, lines = await self._client.command("EPSV", ("229", "5xx"))
        if code == "229":
            port = self._client.parse_epsv_response(lines[-1])[1]
            if ":" in host:  # IPv6 has no PASV to fall back on
                return (await asyncio.open_connection(host, port))[1]
            with suppress(OSError):  # a firewall that reads along may open ports only for PASV
                async with asyncio.timeout(EPSV_SECONDS):
                    return (await asyncio.open_connection(host, port))[1]
        _, lines = await self._client.command("PASV", "227")
        port = self._client.parse_pasv_response(lines[-1])[1]
        return (await asyncio.open_connection(host, port))[1]

    async def _begin_storing(self, name: str) -> None:
        try:
            await self._client.command(f"STOR {name}", "1xx")
        except aioftp.StatusCodeError as error:
            if error.received_codes[-1].startswith("5") and await self.exists(name):
                raise LeftoverError from None
            raise


@asynccontextmanager
async def open_folder(gateway: Gateway, endpoint: Endpoint) -> AsyncIterator[FtpFolder]:
    secure = endpoint.scheme == "ftps"
    tls = await asyncio.to_thread(client_context, gateway.ca_file) if secure else None
    implicit = endpoint.port == IMPLICIT_TLS_PORT
    username, password = gateway.login(endpoint)
    # Latin-1 reads any greeting, and passes our own UTF-8 through byte for byte.
    client = Client(ssl=tls if implicit else None, encoding="latin-1")
    try:
        with _as_os_errors("logging in"):
            await client.connect(endpoint.host, endpoint.port)
            if tls and not implicit:
                await client.command("AUTH TLS", "234")
                await client.stream.start_tls(tls, endpoint.host)
            await client.login(_utf8(username or "anonymous"), _utf8(password))
            if tls:
                await client.command("PBSZ 0", "200")
                await client.command("PROT P", "200")
            await client.command("TYPE I", "200")
        if path := endpoint.path.removeprefix("/"):  # from the login folder, as in RFC 1738
            with _as_os_errors(f"opening {path}"):
                await client.command(f"CWD {_utf8(path)}", "2xx")
        yield FtpFolder(client)
        client.stream.writer.write(b"QUIT\r\n")  # the answer is not worth waiting for
    finally:
        client.close()


def _utf8(text: str) -> str:
    return text.encode().decode("latin-1")


@contextmanager
def _as_os_errors(step: str) -> Iterator[None]:
    try:
        yield
    except aioftp.StatusCodeError as error:
        reply = f"{step}: {error.received_codes[-1]}{' '.join(error.info)}"
        refused = error.received_codes[-1].startswith(("4", "5"))
        raise (RefusalError if refused else ConnectionError)(reply) from None
    except OSError:
        raise  # a bad certificate is a ValueError too
    except (aioftp.AIOFTPException, ValueError, IndexError, OverflowError):
        raise ConnectionError(f"{step}: the server's reply is not FTP") from None
