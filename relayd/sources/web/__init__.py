"""The ways in that download what is announced: a CAP feed, and a WIS2 broker."""

import re
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, SecretStr, field_validator, model_validator

from relayd.config.broker import BrokerSection
from relayd.config.section import ConfigPath, Line, Seconds, Section, Several
from relayd.errors import InputError, how_to_install
from relayd.files import read_file
from relayd.formats.addresses import wire_host
from relayd.sources import HeadingPattern, Name, SourceSpec, StandIns

MAX_CERTIFICATE_BYTES = 256 * 1024


def _origin(url: str) -> str:
    """Return the scheme, host and port of a web address."""
    cure = "write it as https://HOST/PATH"
    try:
        parts = urlsplit(url)
        port = parts.port
    except ValueError:
        raise ValueError(cure) from None
    if parts.scheme not in ("https", "http") or not parts.hostname or port == 0:
        raise ValueError(cure)
    host = wire_host(parts.hostname)
    return f"{parts.scheme}://{f'[{host}]' if ':' in host else host}{f':{port}' if port else ''}"


def _web_host(text: str) -> str:
    url = text if "://" in text else f"https://{text}"
    if re.fullmatch(r"[^/]+//[^/*?#@]+/?", url):
        with suppress(ValueError):
            return _origin(url)
    raise ValueError("write a host alone, such as cache.example or https://cache.example:8443")


def _topic(text: str) -> str:
    *first, last = levels = text.split("/")
    if "#" in first or any(len(each) > 1 and {"#", "+"} & set(each) for each in levels):
        raise ValueError("+ stands for one whole level, and # for the rest, only at the end")
    if not last:
        raise ValueError("end it with a level, or with /# for all that is below")
    return text


def _certificates(path: Path) -> list[bytes]:
    """Return each certificate in the file, as PEM."""
    from cryptography import x509
    from cryptography.hazmat.primitives.serialization import Encoding

    try:
        raw = read_file(path, MAX_CERTIFICATE_BYTES)
    except InputError as error:
        raise ValueError(f"certificates: {error}") from None
    try:
        if b"-----BEGIN" in raw:
            found = x509.load_pem_x509_certificates(raw)
        else:
            found = [x509.load_der_x509_certificate(raw)]
    except (ValueError, x509.InvalidVersion):
        raise ValueError(f"certificates: {path} contains no certificate in PEM or DER") from None
    return [each.public_bytes(Encoding.PEM) for each in found]


class WebSource(Section):
    """What feeds and WIS2 brokers share: whom to fetch from, and what to trust."""

    name: Name = Field(description="The name of this source in rules and in the journal.")
    hosts: Several[Annotated[Line, AfterValidator(_web_host)]] = Field(
        default=(),
        description="The hosts from which relayd may fetch a link. A feed's own host is always "
        "allowed.",
    )
    ca_file: ConfigPath | None = Field(
        default=None,
        description="A PEM file of the certificate authorities to trust, in place of the system's.",
    )
    senders: Several[Name] = Field(
        default=(),
        description="The CAP senders that you trust. By default, relayd trusts any sender.",
    )
    certificates: Several[ConfigPath] = Field(
        default=(),
        description="The files of the certificates that you trust. If you give any, an alert must "
        "be signed with one of them.",
    )
    headings: Several[HeadingPattern] = Field(
        default=(),
        description="The headings of the text bulletins that you trust. If you give none, relayd "
        "trusts only CAP.",
    )
    # Kept here, so that a reload notices a certificate that was replaced in its file.
    _pinned: tuple[bytes, ...] = ()

    @property
    def origins(self) -> tuple[str, ...]:
        return self.hosts

    @property
    def pinned(self) -> tuple[bytes, ...]:
        return self._pinned

    @model_validator(mode="after")
    def _read_certificates(self) -> Self:
        self._pinned = tuple(each for path in self.certificates for each in _certificates(path))
        if self._pinned and not find_spec("signxml"):
            raise ValueError(f"certificates: this needs signxml; {how_to_install('signing')}")
        return self


class RelayFeed(WebSource):
    url: SecretStr = Field(description="The URL of an Atom or RSS feed, or of one CAP file.")
    interval: Annotated[Seconds, Field(gt=0)] = Field(
        default=10, description="The seconds between two polls."
    )

    @property
    def address(self) -> str:
        return self.url.get_secret_value()

    @property
    def host(self) -> str:
        return self.origins[0].partition("://")[2]

    @property
    def origins(self) -> tuple[str, ...]:
        return _origin(self.address), *self.hosts

    @field_validator("url")
    @classmethod
    def _is_a_web_address(cls, url: SecretStr) -> SecretStr:
        _origin(url.get_secret_value())
        return url


class RelayBroker(WebSource, BrokerSection):
    topics: Several[Annotated[Name, AfterValidator(_topic)]] = Field(
        min_length=1, description="The topics to subscribe to. The signs + and # are wildcards."
    )
    client_id: Line = Field(
        default="",
        description="The name of relayd's session on the broker. By default, each host has a name "
        "of its own.",
    )
    gateways: Several[Name] = Field(
        default=(),
        description="The names of your GTS gateways that must get nothing that came from this "
        "broker.",
    )

    @property
    def host(self) -> str:
        return str(self.broker)

    @model_validator(mode="after")
    def _can_fetch(self) -> Self:
        if not self.hosts:
            raise ValueError("hosts: list the caches, and the provider's own server, to fetch from")
        return self


async def _stand_in(real: WebSource, run: StandIns) -> RelayFeed:
    """Serve a folder as a feed, for a broker too. None of the real `hosts` is fetched from."""
    from relayd.stubs.http import feed_stub

    folder = run.folder(real.name, "CAP files or bulletins")
    url = await run.stack.enter_async_context(feed_stub(folder))
    trust = real.model_dump(include={"name", "senders", "certificates", "headings"})
    return RelayFeed.model_validate({"url": url, "interval": 0.5, **trust})


FEED = SourceSpec(
    key="relay.feeds",
    label="feed",
    settings=RelayFeed,
    module="relayd.sources.web.feeds",
    stand_in=_stand_in,
)
BROKER = SourceSpec(
    key="relay.brokers",
    label="broker",
    settings=RelayBroker,
    module="relayd.sources.web.brokers",
    stand_in=_stand_in,
)
