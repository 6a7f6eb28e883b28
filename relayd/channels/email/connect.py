"""Opens SMTP sessions with aiosmtplib, and logs in by password or OAuth token.

A secret leaves only over verified TLS. After a refused login relayd pauses, so that the account is
not locked.
"""

import asyncio
import math
import socket
import ssl
from base64 import b64encode
from collections.abc import Callable
from time import monotonic
from typing import cast

import aiosmtplib
from aiohappyeyeballs import start_connection

from relayd.channels.email.greeting import read_greeting
from relayd.channels.email.message import one_line
from relayd.channels.email.session import MAX_DETAIL, LinkError, Session, SetupError, SilenceError
from relayd.channels.email.settings import ServerSettings
from relayd.net import lookup, oauth
from relayd.net.tls import client_context

NEXT_ADDRESS_DELAY = 0.25  # seconds (RFC 8305)
# A slow server is given minutes, so TCP must tell a dead link from it: in about 20 seconds.
LIVENESS = (
    (socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1),
    (socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 10),
    (socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 3),
    (socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 20_000),
)

PASSWORD_METHODS = ("plain", "login", "cram-md5")  # many offer the last, but cannot check it
# Seconds after each refusal in a row. Directories commonly lock at 5 or 10 in half an hour.
PASSWORD_PAUSES = (60, 300, 900)
TOKEN_PAUSES = (5, 15, 60)  # a refused token locks nothing
TRUSTED_FOR = 5  # seconds after a good login, in which others need not go one at a time
MAX_COMMAND = 510  # RFC 4954, 4: a longer response follows the command
CHALLENGE, LOGGED_IN = 334, 235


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
        """Open a session that is ready for mail. Raises LinkError."""
        await self.login.prepare()
        try:
            client = await self._client()
            try:
                banner = await self._greet(client)
                if client.transport is None or not client.is_connected:
                    raise LinkError("connection lost")
            except BaseException:
                if client.transport:
                    cast(asyncio.Transport, client.transport).abort()
                raise
        except (aiosmtplib.SMTPException, OSError, ValueError) as error:
            raise self._explain(error) from None
        greeting = read_greeting(banner, client.esmtp_extensions)
        return Session(cast(asyncio.Transport, client.transport), greeting, on_close)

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

    async def _greet(self, client: aiosmtplib.SMTP) -> str:
        """Get as far as the login, and return the server's first words."""
        async with asyncio.timeout(self._settings.timeout):
            banner = await client.connect()
        secure = self._settings.security == "starttls"
        for step in (_hello, _start_tls, _hello) if secure else (_hello,):
            async with asyncio.timeout(self._settings.timeout):
                await step(client)
        await self.login.log_in(client)
        return banner.message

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


class Login:
    def __init__(self, settings: ServerSettings) -> None:
        self._settings = settings
        self._tokens = settings.token_source()
        self._lock = asyncio.Lock()
        self._worked_at = -math.inf
        self._refusals = 0
        self._refusal = ""
        self._failure: Exception | None = None  # of the last login that went alone
        self._paused_until = -math.inf

    def end_pause(self) -> None:
        """Allow one more try now."""
        self._paused_until = -math.inf

    async def prepare(self) -> None:
        """Fetch a token if one is needed. Raises LinkError if no login can succeed now."""
        self._check_pause()
        await self._token()

    async def log_in(self, client: aiosmtplib.SMTP) -> None:
        if not self._settings.username:
            return
        # The password may have changed, and a burst of wrong ones locks the account.
        before = self._failure
        async with self._lock:
            self._check_pause()
            if self._failure and self._failure is not before:
                raise self._failure  # those in line would each wait as long for the same
            if monotonic() - self._worked_at > TRUSTED_FOR:
                try:
                    await self._try(client)
                except Exception as error:
                    self._failure = error
                    raise
                return
        await self._try(client)

    def hide(self, words: str) -> str:
        """Remove our secrets from a server's words. Some quote the command that they refuse."""
        if self._tokens:
            words = self._tokens.hide(words)
        if self._settings.password:
            password = self._settings.password.get_secret_value()
            for secret in (f"\0{self._settings.username}\0{password}", password):
                words = words.replace(b64encode(secret.encode()).decode(), "***")
            words = words.replace(password, "***")
        return one_line(words).encode(errors="replace").decode()[:MAX_DETAIL]

    async def close(self) -> None:
        if self._tokens:
            await self._tokens.close()

    def _check_pause(self) -> None:
        if (left := self._paused_until - monotonic()) > 0:
            raise SetupError(
                f"{self._refusal}; the next try is in {math.ceil(left)} s, or for a real alert"
            )

    async def _token(self) -> str:
        try:
            return await self._tokens.get() if self._tokens else ""
        except oauth.TokenError as error:
            raise SetupError(str(error)) from None

    async def _try(self, client: aiosmtplib.SMTP) -> None:
        try:
            await (self._by_token(client) if self._tokens else self._by_password(client))
        except aiosmtplib.SMTPAuthenticationError as error:
            words = self.hide(f"{error.code} {error.message}")
            if error.code < 500:
                raise LinkError(words) from None
            pauses = TOKEN_PAUSES if self._tokens else PASSWORD_PAUSES
            self._paused_until = monotonic() + pauses[min(self._refusals, len(pauses) - 1)]
            self._refusals += 1
            self._refusal, self._worked_at = f"login refused: {words}", -math.inf
            raise SetupError(self._refusal) from None
        self._refusals, self._worked_at = 0, monotonic()

    async def _by_password(self, client: aiosmtplib.SMTP) -> None:
        username, password = self._settings.username, self._settings.password
        assert username and password
        # aiosmtplib would try each method in turn, and each refusal counts against the account.
        methods = [each for each in PASSWORD_METHODS if each in client.server_auth_methods]
        if not methods:
            raise _not_offered(client, "password", "set oauth, or remove username")
        client.AUTH_METHODS = (methods[0],)
        async with asyncio.timeout(self._settings.timeout):
            await client.login(username, password.get_secret_value())

    async def _by_token(self, client: aiosmtplib.SMTP) -> None:
        settings = self._settings
        assert self._tokens and settings.username
        if not (mechanism := oauth.mechanism(client.server_auth_methods)):
            raise _not_offered(client, "OAuth", "or use a password")
        # A token can be revoked before its time, so a first refusal earns a new one.
        for _ in range(1 if self._refusals else 2):
            token = await self._token()
            response = oauth.sasl_response(
                mechanism, settings.username, token, settings.host, settings.port
            )
            # Each try has its own deadline: Microsoft 365 takes 5 s to refuse one.
            async with asyncio.timeout(settings.timeout):
                reply = await _authenticate(client, mechanism, response.encode())
            if reply.code == LOGGED_IN:
                return
            if reply.code < 500:
                break
            self._tokens.discard(token)
        raise aiosmtplib.SMTPAuthenticationError(reply.code, reply.message)


async def _authenticate(
    client: aiosmtplib.SMTP, mechanism: str, response: bytes
) -> aiosmtplib.SMTPResponse:
    command = f"AUTH {mechanism}".encode()
    if len(command) + len(response) < MAX_COMMAND:
        reply = await client.execute_command(command, response)
    elif (reply := await client.execute_command(command)).code == CHALLENGE:
        reply = await client.execute_command(response)
    if reply.code == CHALLENGE:
        reply = await client.execute_command(oauth.ABORT[mechanism].encode())
    return reply


def _not_offered(client: aiosmtplib.SMTP, kind: str, cure: str) -> SetupError:
    offered = one_line(" ".join(client.server_auth_methods).upper()[:100]) or "none"
    return SetupError(
        f"the server offers no login by {kind} (it offers: {offered}); have that allowed, {cure}"
    )
