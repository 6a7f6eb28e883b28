"""Downloads for feeds and WIS2: only from announced hosts, with a deadline and a size limit."""

import asyncio
import ssl
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

import aiohttp
from yarl import URL

from relayd.errors import InputError
from relayd.net.tls import client_context
from relayd.sources.web import WebSource

SECONDS = 15  # for one download, with its redirects
MAX_REDIRECTS = 3
CONNECTIONS = 8  # to one host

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


class Downloader:
    def __init__(self, session: aiohttp.ClientSession, origins: tuple[str, ...]) -> None:
        self._session = session
        self._origins = {_origin(URL(each)) for each in origins}

    async def get(
        self, link: str, limit: int, base: str = "", conditions: Mapping[str, str] | None = None
    ) -> Download:
        """Download a link, which may be relative to `base`. Raises DownloadError."""
        url = self._announced(link, base)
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
                if _origin(each) in self._origins:
                    return each
            place = str(url.origin()) if url.scheme and url.host else f"{url.scheme}:"
        except ValueError:
            raise UnannouncedError("its link is no URL") from None
        raise UnannouncedError(f"its link leads to {place[:200]}, which is not among `hosts`")


@asynccontextmanager
async def downloader(source: WebSource) -> AsyncIterator[Downloader]:
    context: ssl.SSLContext = await asyncio.to_thread(client_context, source.ca_file)
    async with aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(ssl=context, limit_per_host=CONNECTIONS),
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
