"""OAuth 2 access tokens (RFC 6749), and the SASL logins that carry them to a mail server.

A token is renewed in the background at half its life, so a login waits only for the first one.
No error from here holds a secret.
"""

import asyncio
import json
import math
import re
import ssl
from base64 import b64encode
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote_plus, urlsplit

import structlog

from relayd.net.tls import client_context
from relayd.printable import one_line

REQUEST_SECONDS = 10.0
MAX_REPLY_BYTES = 64 * 1024
ASSUMED_LIFETIME = 600.0  # seconds, where the provider names none
LONGEST_LIFETIME = 86400.0
RETRY_SECONDS = 30.0  # after a renewal has failed

# What a client answers to the challenge in which a server explains a refusal, in base64.
ABORT = {"XOAUTH2": "", "OAUTHBEARER": "AQ=="}

log = structlog.get_logger()


class TokenError(Exception):
    """No token could be had. In words for the operator."""


@dataclass(frozen=True)
class Grant:
    """What a token is asked for with: a refresh token, or else the client's own credentials."""

    token_url: str
    client_id: str
    client_secret: str = field(default="", repr=False)
    refresh_token: str = field(default="", repr=False)
    scope: str = ""
    ca_file: Path | None = None  # trusted beside the system's authorities


# A provider may replace a refresh token at each use. The newest is kept by the configured one,
# so that it outlasts a reload, and serves both a mail server and a mailbox.
_newest_refresh_token: dict[str, str] = {}


class TokenSource:
    """Keeps one valid token at hand, from the first `get` until `close`."""

    def __init__(self, grant: Grant) -> None:
        self._grant = grant
        self._host = urlsplit(grant.token_url).hostname
        self._context: ssl.SSLContext | None = None
        self._token = ""
        self._expires = 0.0
        self._secrets: deque[str] = deque(maxlen=16)  # the latest tokens and logins
        self._request: asyncio.Task[TokenError | None] | None = None
        self._timer: asyncio.TimerHandle | None = None

    async def get(self) -> str:
        """Return a valid token. Raises TokenError."""
        expired = asyncio.get_running_loop().time() >= self._expires
        if expired and (error := await asyncio.shield(self._renew())):
            raise TokenError(str(error))
        return self._token

    def discard(self, token: str) -> None:
        """Forget a token that a server has refused. The next `get` asks for another."""
        if token == self._token:
            self._expires = 0.0

    def hide(self, words: str) -> str:
        """Remove our secrets from a peer's words. Some peers quote what they refuse."""
        for secret in (*self._secrets, self._grant.client_secret, self._grant.refresh_token):
            if secret:
                words = words.replace(secret, "***").replace(quote_plus(secret), "***")
        # A login in base64, whole or cut short. They start with "user=" and "n,a=".
        return re.sub(r"(dXNlcj|bixhP)[\w+/=]+", "***", words)

    async def close(self) -> None:
        if self._request:
            self._request.cancel()
            await asyncio.wait([self._request])
        if self._timer:
            self._timer.cancel()

    def _renew(self) -> asyncio.Task[TokenError | None]:
        if self._request is None or self._request.done():
            self._request = asyncio.create_task(self._fetch())
        return self._request

    async def _fetch(self) -> TokenError | None:
        loop = asyncio.get_running_loop()
        asked, fault = loop.time(), None
        try:
            self._token, lifetime = self._read(*await self._post())
            self._expires, pause = asked + lifetime * 0.95, lifetime / 2
        except TokenError as error:
            fault = TokenError(f"no token from {self._host}: {error}")
            left = self._expires - loop.time()
            pause = min(RETRY_SECONDS, left / 3) if left > 0 else RETRY_SECONDS
            if left > 0:  # otherwise the login fails, and says so
                log.warning("token_not_renewed", detail=str(fault), seconds_left=round(left))
        if self._timer:
            self._timer.cancel()
        self._timer = loop.call_later(max(pause, 0.25), self._renew)
        return fault

    def _form(self) -> dict[str, str]:
        grant = self._grant
        form = {
            "grant_type": "refresh_token" if grant.refresh_token else "client_credentials",
            "client_id": grant.client_id,
            "client_secret": grant.client_secret,
            "refresh_token": _newest_refresh_token.get(grant.refresh_token, grant.refresh_token),
            "scope": grant.scope,
        }
        return {key: value for key, value in form.items() if value}

    def _trust(self) -> ssl.SSLContext:
        context = client_context(None)
        if self._grant.ca_file:
            context.load_verify_locations(self._grant.ca_file)
        return context

    async def _post(self) -> tuple[int, bytes]:
        import aiohttp  # slow to import, and every command reads the settings

        url = self._grant.token_url
        secure = urlsplit(url).scheme == "https"
        try:
            if secure and self._context is None:
                self._context = await asyncio.to_thread(self._trust)
            async with (
                asyncio.timeout(REQUEST_SECONDS),
                aiohttp.ClientSession(trust_env=secure) as session,  # a proxy sees only TLS
                session.post(
                    url,
                    data=self._form(),
                    headers={"Accept": "application/json"},
                    ssl=self._context or True,
                    allow_redirects=False,  # the secret would follow
                ) as response,
            ):
                body = b""
                async for chunk in response.content.iter_any():
                    if len(body := body + chunk) > MAX_REPLY_BYTES:
                        raise TokenError(f"its reply is over {MAX_REPLY_BYTES // 1024} kB")
                return response.status, body
        except TimeoutError:
            raise TokenError(f"no answer in {REQUEST_SECONDS:g} s") from None
        except aiohttp.ClientConnectorCertificateError:
            self._context = None
            raise TokenError("certificate not trusted; check token_url and ca_file") from None
        except aiohttp.ClientConnectorError:
            raise TokenError("cannot connect; check token_url") from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            raise TokenError(f"the request failed ({type(error).__name__})") from None

    def _read(self, status: int, body: bytes) -> tuple[str, float]:
        """Return the token, and the seconds that it lasts."""
        reply: Any = None
        with suppress(ValueError, RecursionError):
            reply = json.loads(body)
        if not isinstance(reply, dict):
            raise TokenError(f"HTTP {status}, and not a token reply; check token_url")
        token, configured = reply.get("access_token"), self._grant.refresh_token
        if status != 200 or not isinstance(token, str) or not re.fullmatch(r"[!-~]+", token):
            said = " ".join(
                str(reply[key]) for key in ("error", "error_description") if key in reply
            )
            words = one_line(self.hide(said)).encode(errors="replace").decode()[:300]
            raise TokenError(f"HTTP {status} {words or 'without a token'}; check the oauth table")
        self._secrets.append(token)
        newest = reply.get("refresh_token")
        if configured and isinstance(newest, str) and newest:
            _newest_refresh_token[configured] = newest
            self._secrets.append(newest)
        lifetime = math.nan
        with suppress(TypeError, ValueError, OverflowError):
            lifetime = float(reply.get("expires_in", ""))  # some providers send a string
        return token, min(lifetime, LONGEST_LIFETIME) if lifetime > 0 else ASSUMED_LIFETIME


def mechanism(offered: Iterable[str]) -> str | None:
    """Return the SASL mechanism to use among those that a server offers, if any takes a token."""
    names = {name.upper() for name in offered}
    return next((name for name in ABORT if name in names), None)


def sasl_response(mechanism: str, username: str, token: str, host: str, port: int) -> str:
    """Return the client's first response, in base64. It is as secret as the token."""
    if mechanism == "XOAUTH2":
        fields = [f"user={username}"]
    else:  # RFC 7628, 3.1
        name = username.replace("=", "=3D").replace(",", "=2C")
        fields = [f"n,a={name},", f"host={host}", f"port={port}"]
    return b64encode("\1".join([*fields, f"auth=Bearer {token}", "", ""]).encode()).decode()
