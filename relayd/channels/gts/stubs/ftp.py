"""A gateway's FTP server on loopback: as much of RFC 959 and RFC 4217 as an upload needs."""

import asyncio
import re
import secrets
import socket
import ssl
import tempfile
from contextlib import suppress
from datetime import timedelta
from ipaddress import ip_address
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from relayd.clock import now
from relayd.stubs import StreamStub

MAX_FILE_BYTES = 1_000_000
PLAIN_REPLIES = {"TYPE": "200 Binary", "PBSZ": "200 Zero", "PROT": "200 Private", "QUIT": "221 Bye"}


class FtpStub(StreamStub):
    """Stores files in `out`. If `secure`, it offers AUTH TLS under a `certificate` of its own."""

    def __init__(self, out: Path, *, secure: bool = False) -> None:
        super().__init__()
        self.password = secrets.token_hex(16)
        self.out = out
        self.tls: ssl.SSLContext | None
        self.tls, self.certificate = _self_signed() if secure else (None, b"")

    @property
    def url(self) -> str:
        return f"{'ftps' if self.tls else 'ftp'}://127.0.0.1:{self.port}/"

    async def talk(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, ValueError):
            await _Session(self, reader, writer).run()


def _self_signed() -> tuple[ssl.SSLContext, bytes]:
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name.from_rfc4514_string(f"CN=Simulated gateway {secrets.token_hex(4)}")
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
        .not_valid_before(now() - timedelta(days=1))
        .not_valid_after(now() + timedelta(days=366))
        .add_extension(
            x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]), False
        )
        .sign(key, hashes.SHA256())
        .public_bytes(Encoding.PEM)
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    with tempfile.NamedTemporaryFile(buffering=0) as file:
        file.write(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
        file.write(certificate)
        context.load_cert_chain(file.name)
    return context, certificate


class _Session:
    def __init__(
        self, stub: FtpStub, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self._stub = stub
        self._reader, self._writer = reader, writer
        self._logged_in = False
        self._renaming = stub.out / "none"

    async def run(self) -> None:
        with socket.create_server(("127.0.0.1", 0)) as passive:
            passive.setblocking(False)
            self._say("220 Simulated gateway")
            while line := await self._reader.readline():
                verb, _, argument = line.decode("latin-1").strip().partition(" ")
                if verb == "AUTH" and self._stub.tls:
                    self._say("234 Go on")
                    await self._writer.start_tls(self._stub.tls)
                else:
                    self._say(await self._answer(verb, argument, passive))

    def _say(self, reply: str) -> None:
        self._writer.write(f"{reply}\r\n".encode())

    async def _answer(self, verb: str, argument: str, passive: socket.socket) -> str:
        if verb == "USER":
            return "331 Password, please"
        if verb == "PASS":
            self._logged_in = argument == self._stub.password
            return "230 Welcome" if self._logged_in else "530 Wrong password"
        if not self._logged_in:
            return "530 Log in first"
        if verb == "EPSV":
            with suppress(BlockingIOError):
                passive.accept()[0].close()  # one that was made for a refused STOR
            return f"229 Passive (|||{passive.getsockname()[1]}|)"
        if verb not in ("SIZE", "STOR", "RNFR", "RNTO"):
            return PLAIN_REPLIES.get(verb, "502 Not implemented")
        if not re.fullmatch(r"\w[\w.]*", argument):
            return "553 Bad name"
        path = self._stub.out / argument
        if verb == "STOR":
            await asyncio.to_thread(path.write_bytes, await self._receive(passive))
            return "226 Stored"
        if verb == "RNTO":
            self._renaming.rename(path)
            return "250 Renamed"
        if not path.exists():
            return "550 No such file"
        if verb == "SIZE":
            return f"213 {path.stat().st_size}"
        self._renaming = path
        return "350 To what?"

    async def _receive(self, passive: socket.socket) -> bytes:
        loop = asyncio.get_running_loop()
        connection, _ = await loop.sock_accept(passive)
        self._say("150 Go on")
        reader = asyncio.StreamReader()
        transport, _ = await loop.connect_accepted_socket(
            lambda: asyncio.StreamReaderProtocol(reader), connection, ssl=self._stub.tls
        )
        try:
            return await reader.readexactly(MAX_FILE_BYTES)
        except asyncio.IncompleteReadError as end:
            return end.partial
        finally:
            transport.close()
