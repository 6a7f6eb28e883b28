"""Logs in to a mail server, by password or OAuth token, without getting the account locked."""

import asyncio
import math
from base64 import b64encode

import aiosmtplib

from relayd.channels.email.message import one_line
from relayd.channels.email.session import MAX_DETAIL, LinkError, SetupError
from relayd.channels.email.settings import ServerSettings
from relayd.formats import oauth

PASSWORD_METHODS = ("plain", "login", "cram-md5")  # many offer the last, but cannot check it
# Seconds after each refusal in a row. Directories commonly lock at 5 or 10 in half an hour.
PASSWORD_PAUSES = (60, 300, 900)
TOKEN_PAUSES = (5, 15, 60)  # a refused token locks nothing
TRUSTED_FOR = 5  # seconds after a good login, in which others need not go one at a time
MAX_COMMAND = 510  # RFC 4954, 4: a longer response follows the command
CHALLENGE, LOGGED_IN = 334, 235


class Login:
    def __init__(self, settings: ServerSettings) -> None:
        self._settings = settings
        self._tokens = settings.token_source()
        self._lock = asyncio.Lock()
        self._worked_at = -math.inf
        self._refusals = 0
        self._refusal = ""
        self._paused_until = -math.inf

    def end_pause(self) -> None:
        """Allow one more try now."""
        self._paused_until = -math.inf

    async def prepare(self) -> None:
        """Raises LinkError if there is no point in connecting."""
        self._check_pause()
        await self._token()

    async def log_in(self, client: aiosmtplib.SMTP) -> None:
        if not self._settings.username:
            return
        # The password may have changed, and a burst of wrong ones locks the account.
        async with self._lock:
            self._check_pause()
            if _now() - self._worked_at > TRUSTED_FOR:
                await self._try(client)
                return
        await self._try(client)

    def hide(self, words: str) -> str:
        """A server's words without our secrets. Some quote the command that they refuse."""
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
        if (left := self._paused_until - _now()) > 0:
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
            self._paused_until = _now() + pauses[min(self._refusals, len(pauses) - 1)]
            self._refusals += 1
            self._refusal, self._worked_at = f"login refused: {words}", -math.inf
            raise SetupError(self._refusal) from None
        self._refusals, self._worked_at = 0, _now()

    async def _by_password(self, client: aiosmtplib.SMTP) -> None:
        username, password = self._settings.username, self._settings.password
        assert username and password
        # aiosmtplib would try each method in turn, and each refusal counts against the account.
        methods = [each for each in PASSWORD_METHODS if each in client.server_auth_methods]
        if not methods:
            raise _not_offered(client, "password", "set oauth, or remove username")
        client.AUTH_METHODS = (methods[0],)
        await client.login(username, password.get_secret_value())

    async def _by_token(self, client: aiosmtplib.SMTP) -> None:
        settings = self._settings
        assert self._tokens and settings.username
        if not (mechanism := oauth.mechanism(client.server_auth_methods)):
            raise _not_offered(client, "OAuth", "or use a password")
        command = f"AUTH {mechanism}".encode()
        # A token can be revoked before its time, so a first refusal earns a new one.
        for _ in range(1 if self._refusals else 2):
            token = await self._token()
            response = oauth.sasl_response(
                mechanism, settings.username, token, settings.host, settings.port
            ).encode()
            if len(command) + len(response) < MAX_COMMAND:
                reply = await client.execute_command(command, response)
            elif (reply := await client.execute_command(command)).code == CHALLENGE:
                reply = await client.execute_command(response)
            if reply.code == CHALLENGE:
                reply = await client.execute_command(oauth.ABORT[mechanism].encode())
            if reply.code == LOGGED_IN:
                return
            if reply.code < 500:
                break
            self._tokens.discard(token)
        raise aiosmtplib.SMTPAuthenticationError(reply.code, reply.message)


def _not_offered(client: aiosmtplib.SMTP, kind: str, cure: str) -> SetupError:
    offered = one_line(" ".join(client.server_auth_methods).upper()[:100]) or "none"
    return SetupError(
        f"the server offers no login by {kind} (it offers: {offered}); have that allowed, {cure}"
    )


def _now() -> float:
    return asyncio.get_running_loop().time()
