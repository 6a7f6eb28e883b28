"""Open SMTP sessions with aiosmtplib. A secret leaves only over verified TLS."""

import asyncio
import socket
import ssl
from collections.abc import Awaitable, Callable
from typing import cast

import aiosmtplib
from aiohappyeyeballs import start_connection

from relayd.channels.email.login import Login
from relayd.channels.email.session import LinkError, Session, SetupError, SilenceError
from relayd.channels.email.settings import ServerSettings
from relayd.formats import lookup
from relayd.formats.tls import client_context

NEXT_ADDRESS_DELAY = 0.25  # seconds (RFC 8305)
# A slow server is given minutes, so TCP must tell a dead link from it: in about 20 seconds.
LIVENESS = (
    (socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1),
    (socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 10),
    (socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 3),
    (socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 20_000),
)


class Connector:
    def __init__(self, settings: ServerSettings, sender_domain: str) -> None:
        self._settings = settings
        # Strict servers want a name with a dot, and `getfqdn` would wait for the DNS.
        host = socket.gethostname()
        self._own_name = host if "." in host and host.isascii() else sender_domain
        self._context: ssl.SSLContext | None = None
        self._context_lock = asyncio.Lock()
        self.login = Login(settings)

    async def open(self, on_close: Callable[[Session], None]) -> Session:
        """A session that is ready for mail. Raises LinkError."""
        await self.login.prepare()
        try:
            client = await self._client()
            try:
                await self._greet(client)
                if client.transport is None or not client.is_connected:
                    raise LinkError("connection lost")
            except BaseException:
                if client.transport:
                    cast(asyncio.Transport, client.transport).abort()
                raise
        except (aiosmtplib.SMTPException, OSError, ValueError) as error:
            raise self._explain(error) from None
        return Session(cast(asyncio.Transport, client.transport), client.esmtp_extensions, on_close)

    async def _client(self) -> aiosmtplib.SMTP:
        settings = self._settings
        try:
            addresses = await lookup.resolve(settings.host, settings.port)
        except socket.gaierror as error:
            raise LinkError(f"cannot look up {settings.host}: {error.strerror}") from None
        async with asyncio.timeout(settings.timeout):
            async with self._context_lock:
                if settings.security != "none" and self._context is None:
                    self._context = await asyncio.to_thread(client_context, settings.ca_file)
            context = self._context
            sock = await start_connection(addresses, happy_eyeballs_delay=NEXT_ADDRESS_DELAY)
        for level, option, value in LIVENESS:
            sock.setsockopt(level, option, value)
        return aiosmtplib.SMTP(
            sock=sock,
            hostname=settings.host,
            local_hostname=self._own_name,
            use_tls=settings.security == "tls",
            start_tls=False,
            tls_context=context,
            timeout=None,  # its deadlines use `wait_for`, which may swallow a cancellation
        )

    async def _greet(self, client: aiosmtplib.SMTP) -> None:
        steps: list[Callable[[aiosmtplib.SMTP], Awaitable[object]]]
        steps = [aiosmtplib.SMTP.connect, _hello]
        if self._settings.security == "starttls":
            steps += [_start_tls, _hello]
        for step in (*steps, self.login.log_in):
            async with asyncio.timeout(self._settings.timeout):
                await step(client)

    def _explain(self, error: Exception) -> LinkError:
        cause = error.__cause__ or error
        if isinstance(cause, ssl.SSLCertVerificationError):
            self._context = None  # read the authorities again, in case they get mended
            return SetupError(f"certificate not trusted: {cause.verify_message}; check ca_file")
        if isinstance(cause, ssl.SSLError):
            return LinkError(f"TLS failed: {cause.reason or cause}; check port and security")
        if isinstance(error, TimeoutError):
            return SilenceError(f"no answer in {self._settings.timeout:g} s")
        if isinstance(error, aiosmtplib.SMTPResponseException):
            words = self.login.hide(f"{error.code} {error.message}".removeprefix("-1 "))
            if isinstance(error, aiosmtplib.SMTPAuthenticationError) and error.code >= 500:
                return SetupError(f"login refused: {words}")
            return LinkError(words)
        if isinstance(error, ConnectionRefusedError):
            return LinkError("connection refused; check host and port")
        return LinkError(self.login.hide(str(error)))


async def _hello(client: aiosmtplib.SMTP) -> None:
    try:
        await client.ehlo()
    except aiosmtplib.SMTPHeloError as error:
        if error.code < 500 or not client.is_connected:
            raise
        await client.helo()


async def _start_tls(client: aiosmtplib.SMTP) -> None:
    if not client.supports_extension("starttls"):
        raise SetupError("the server offers no STARTTLS; check port and security")
    await client.starttls()
