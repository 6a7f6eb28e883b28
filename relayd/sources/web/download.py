"""Downloads for feeds and WIS2: only from announced hosts, with a deadline and a size limit.

A host's connections go to the newest links, so none of those waits for an older one that hangs.
"""

import asyncio
import math
import ssl
from bisect import insort
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field

import aiohttp
from yarl import URL

from relayd.errors import InputError
from relayd.net.tls import client_context
from relayd.sources.web import WebSource

SECONDS = 15  # for one download, with its redirects
MAX_REDIRECTS = 3
CONNECTIONS = 32  # to one host
MAX_HUNG = 10_000  # links that are remembered to have hung

_REDIRECTS = (301, 302, 303, 307, 308)


class DownloadError(InputError):
    """A failed download that may work later. It names no path or query, where a key might be."""


class UnannouncedError(DownloadError):
    """The link leads to a host that the config does not name. Nothing was sent there."""


@dataclass(frozen=True)
class Download:
    body: bytes | None = field(repr=False)  # None if it has not changed
    url: str = ""  # after any redirects
    conditions: Mapping[str, str] = field(default_factory=dict)  # headers for asking again


@dataclass(eq=False)
class _Request:
    rank: tuple[bool, float]
    may_run: asyncio.Event = field(default_factory=asyncio.Event)
    running: asyncio.Timeout | None = None


class _Host:
    """Runs the requests of the highest rank. One that is outranked stops, and starts anew later."""

    def __init__(self) -> None:
        self._requests: list[_Request] = []  # the highest rank last

    async def run(
        self, rank: tuple[bool, float], call: Callable[[], Awaitable[Download]]
    ) -> Download:
        insort(self._requests, request := _Request(rank), key=lambda each: each.rank)
        try:
            self._share_out()
            await asyncio.sleep(0)  # a feed's entries come together, and the oldest first
            while True:
                while not request.may_run.is_set():
                    await request.may_run.wait()
                with suppress(TimeoutError):
                    async with asyncio.timeout(None) as request.running:
                        return await call()
                request.running = None
        finally:
            self._requests.remove(request)
            self._share_out()

    def _share_out(self) -> None:
        for each in self._requests[-CONNECTIONS:]:
            each.may_run.set()
        # Requests come one at a time, so only one can have lost its connection.
        for each in self._requests[-CONNECTIONS - 1 : -CONNECTIONS]:
            each.may_run.clear()
            if each.running and not each.running.expired():
                each.running.reschedule(0)


class Downloader:
    def __init__(self, session: aiohttp.ClientSession, origins: tuple[str, ...]) -> None:
        self._session = session
        self._hosts = {_origin(URL(each)): _Host() for each in origins}
        self._hung: dict[tuple[URL, float], None] = {}

    async def get(
        self,
        link: str,
        limit: int,
        base: str = "",
        conditions: Mapping[str, str] | None = None,
        order: float = math.inf,
    ) -> Download:
        """Download a link, which may be relative to `base`. Raises DownloadError.

        A newer link has a higher `order`. One without any, such as a feed's own, goes first.
        """
        url = self._announced(link, base)
        # Links that have hung go last, or they would keep older ones from ever being tried.
        rank = order == math.inf or (url, order) not in self._hung, order
        host = self._hosts[_origin(url)]
        return await host.run(rank, lambda: self._request(url, limit, conditions, order))

    async def _request(
        self, link: URL, limit: int, conditions: Mapping[str, str] | None, order: float
    ) -> Download:
        url = link
        try:
            async with asyncio.timeout(SECONDS):
                for _ in range(MAX_REDIRECTS + 1):
                    request = self._session.get(url, headers=conditions, allow_redirects=False)
                    async with request as reply:
                        if reply.status not in _REDIRECTS:
                            return await _read(reply, limit, bool(conditions))
                        url = self._announced(reply.headers.get("Location", ""), str(url))
            fault = "it redirects too often"
        except TimeoutError:
            fault = f"no whole answer in {SECONDS} s"
            self._hung[link, order] = None
            if len(self._hung) > MAX_HUNG:
                del self._hung[next(iter(self._hung))]
        except aiohttp.ClientConnectorCertificateError:
            fault = "its certificate is not trusted; check ca_file"
        except aiohttp.ClientConnectorError:
            fault = "cannot connect"
        except (aiohttp.ClientError, OSError, ValueError) as error:
            fault = f"the request failed ({type(error).__name__})"
        raise DownloadError(f"{url.host}: {fault}")

    def _announced(self, link: str, base: str) -> URL:
        """Return the link as a URL, if its host is announced. Request this very object."""
        try:
            url = URL(base).join(URL(link))
            # Servers that have moved to TLS often still write their links with http.
            secure = url.with_scheme("https") if url.scheme == "http" else url
            for each in (url, secure):
                if _origin(each) in self._hosts:
                    return each
            place = str(url.origin()) if url.scheme and url.host else f"{url.scheme}:"
        except ValueError:
            raise UnannouncedError("its link is no URL") from None
        raise UnannouncedError(f"its link leads to {place[:200]}, which is not among `hosts`")


@asynccontextmanager
async def downloader(source: WebSource) -> AsyncIterator[Downloader]:
    context: ssl.SSLContext = await asyncio.to_thread(client_context, source.ca_file)
    async with aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(ssl=context, limit=0),
        cookie_jar=aiohttp.DummyCookieJar(),
        headers={"User-Agent": "relayd", "Cache-Control": "no-cache"},
    ) as session:
        yield Downloader(session, source.origins)


def _origin(url: URL) -> tuple[str, str | None, int | None]:
    return url.scheme, url.raw_host, url.port


async def _read(reply: aiohttp.ClientResponse, limit: int, conditional: bool) -> Download:
    if reply.status == 304 and conditional:
        return Download(None)
    if reply.status != 200:
        raise DownloadError(f"{reply.url.host}: it answered HTTP {reply.status}")
    body = bytearray()
    async for chunk in reply.content.iter_chunked(65536):
        body += chunk
        if len(body) > limit:
            raise DownloadError(f"{reply.url.host}: the file is over {limit // 1024} kB")
    # Last-Modified has whole seconds, and would hide a second alert within the same one.
    tag = reply.headers.get("ETag")
    return Download(bytes(body), str(reply.url), {"If-None-Match": tag} if tag else {})
