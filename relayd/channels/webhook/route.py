"""The route to one endpoint: a POST that is signed as Standard Webhooks specifies."""

import asyncio
import hmac
import ssl
from base64 import b64encode
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime

import aiohttp

from relayd import clock
from relayd.channels.base import Job, Outcome, Route, Verdict
from relayd.channels.webhook.settings import EndpointSettings
from relayd.formats import lookup
from relayd.formats.tls import client_context

CONNECT_SECONDS = 10
LONGEST_WAIT = 300  # for Retry-After; the later messages of the series wait behind this one
# Other statuses, 401 and 404 too, are often those of an endpoint that is being restarted.
_FOR_GOOD = {400, 410, 413, 415, 422}


class EndpointRoute(Route[bytes]):
    slots = 4

    def __init__(self, name: str, endpoint: EndpointSettings, timeout: float) -> None:
        self.name, self.settings = name, (endpoint, timeout)
        self._endpoint, self._url, self._timeout = endpoint, endpoint.address, timeout
        self._tls: ssl.SSLContext | None = None

    def serves(self, address: str) -> bool:
        return address.casefold() == self.name.casefold()

    async def send(self, payload: bytes, job: Job) -> Outcome:
        """On a new connection: with an idle one that has died, nobody knows what has arrived."""
        began = False

        async def begin(*_: object) -> None:
            nonlocal began
            began = True

        trace = aiohttp.TraceConfig()
        trace.on_connection_create_end.append(begin)
        limits = aiohttp.ClientTimeout(total=self._timeout, connect=CONNECT_SECONDS)
        try:
            await self._look_up()
            async with (
                aiohttp.ClientSession(timeout=limits, trace_configs=[trace]) as session,
                session.post(
                    self._url,
                    data=payload,
                    headers=self._headers(job.delivery, payload),
                    allow_redirects=False,
                    ssl=await self._context() or True,
                ) as answer,
            ):
                return _outcome(answer)
        except (aiohttp.ClientError, OSError) as error:
            if began:
                return Outcome(Verdict.UNKNOWN, f"no answer: {_cause(error)}")
            return Outcome(Verdict.ROUTE_DOWN, f"cannot connect: {_cause(error)}")

    async def probe(self) -> Outcome:
        """It only connects, since any request might sound a siren."""
        try:
            await self._look_up()
            async with asyncio.timeout(CONNECT_SECONDS):
                _, link = await asyncio.open_connection(
                    self._url.raw_host,
                    self._url.port,
                    ssl=await self._context(),
                    happy_eyeballs_delay=0.25,
                )
        except (OSError, UnicodeError) as error:
            return Outcome(Verdict.ROUTE_DOWN, f"cannot connect: {_cause(error)}")
        link.close()
        return Outcome(Verdict.ACCEPTED, "it takes connections")

    async def close(self) -> None:
        pass

    async def _look_up(self) -> None:
        await lookup.resolve(self._url.raw_host or "", self._url.port or 0)

    async def _context(self) -> ssl.SSLContext | None:
        if self._tls is None and self._url.scheme == "https":
            self._tls = await asyncio.to_thread(client_context, self._endpoint.ca_file)
        return self._tls

    def _headers(self, id: str, body: bytes) -> dict[str, str]:
        time = str(int(clock.now().timestamp()))
        signed = f"{id}.{time}.".encode() + body
        digests = (hmac.digest(key, signed, "sha256") for key in self._endpoint.keys)
        return {
            "Content-Type": "application/json",
            "User-Agent": "relayd",
            "Idempotency-Key": id,
            "webhook-id": id,
            "webhook-timestamp": time,
            "webhook-signature": " ".join(f"v1,{b64encode(each).decode()}" for each in digests),
        }


def _outcome(answer: aiohttp.ClientResponse) -> Outcome:
    """The answer's body is not kept: it may repeat the URL."""
    status, words = answer.status, f"HTTP {answer.status}"
    if 200 <= status < 300:
        return Outcome(Verdict.ACCEPTED, words)
    if 300 <= status < 400:
        return Outcome(Verdict.REFUSED, f"{words}: relayd follows no redirect; correct the url")
    if status in _FOR_GOOD:
        return Outcome(Verdict.REFUSED, words)
    wait = min(_seconds(answer.headers.get("Retry-After", "")), LONGEST_WAIT)
    # A proxy that gave up on the endpoint may have passed the message on.
    verdict = Verdict.UNKNOWN if status in (502, 504) else Verdict.TRY_LATER
    return Outcome(verdict, f"{words}, retry after {wait:.0f} s" if wait else words, wait=wait)


def _seconds(retry_after: str) -> float:
    if retry_after.isascii() and retry_after.isdigit():
        return float(retry_after)
    with suppress(ValueError, OverflowError):
        time: datetime = parsedate_to_datetime(retry_after)
        return max(0, (time.replace(tzinfo=time.tzinfo or UTC) - clock.now()).total_seconds())
    return 0


def _cause(error: Exception) -> str:
    """Not aiohttp's own words, which may quote the URL."""
    cause = getattr(error, "certificate_error", None) or getattr(error, "os_error", error)
    if isinstance(cause, TimeoutError):
        return "timed out"
    if isinstance(cause, FileNotFoundError):
        return "ca_file is missing"
    if isinstance(cause, aiohttp.ClientError):
        is_http = not isinstance(cause, aiohttp.ClientResponseError)
        return "the connection was lost" if is_http else "it did not speak HTTP"
    return str(cause)
