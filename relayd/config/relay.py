"""The `[relay]` section: where bulletins come from, whom to trust, and who gets which."""

import re
from collections import Counter
from contextlib import suppress
from difflib import get_close_matches
from importlib.util import find_spec
from ipaddress import IPv4Network, IPv6Network, ip_network
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    IPvAnyAddress,
    SecretStr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from relayd.bulletin.model import Level, Mode
from relayd.channels.fax.settings import FaxServerSettings
from relayd.channels.gts.settings import MAILBOX
from relayd.channels.registry import bulletin_channels, either
from relayd.config.broker import BrokerSection
from relayd.config.mailbox import MailboxSettings
from relayd.config.section import AnyCase, ConfigPath, Line, Port, Seconds, Section, Several
from relayd.errors import InputError
from relayd.files import read_file
from relayd.formats.addresses import wire_host
from relayd.printable import one_line

MAX_CERTIFICATE_BYTES = 256 * 1024


def _heading_pattern(text: str) -> str:
    pattern = " ".join(text.upper().split())
    ttaaii, cccc = r"(?:[A-Z?]{4}[0-9?]{2}|[A-Z0-9?]{0,6}\*)", r"(?:[A-Z0-9?]{4}|[A-Z0-9?]{0,4}\*)"
    if not re.fullmatch(f"{ttaaii} {cccc}", pattern):
        raise ValueError(
            'write it as "TTAAii CCCC" without a time, such as "WEME40 LTAA" or "WE* LTAA"'
        )
    return pattern


def _sender(text: str) -> str:
    if not MAILBOX.fullmatch(f"x{text}") or "*" in text:
        raise ValueError("write an address alone, or @centre.example for all of a domain")
    return text.lower()


def _fax_sender(text: str) -> str:
    if not any(map(str.isalnum, text)) or "*" in text:
        raise ValueError("write a whole fax id or number, as `relayd held` shows it")
    return text


def _network(text: Any) -> IPv4Network | IPv6Network:
    try:
        return ip_network(str(text).strip(), strict=False)
    except ValueError:
        raise ValueError(
            "write an IP address or a network, such as 192.0.2.7 or 192.0.2.0/28, not a name"
        ) from None


def _origin(url: str) -> str:
    """The scheme, host and port of a web address."""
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
    """Each one in the file, as PEM."""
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
        raise ValueError(f"certificates: {path} holds no certificate in PEM or DER") from None
    return [each.public_bytes(Encoding.PEM) for each in found]


def _note(text: str) -> str:
    return "\n".join(map(one_line, text.strip().splitlines()))


def _channel(name: str) -> str:
    if name not in (known := bulletin_channels()):
        raise ValueError(f"should be {either(map(repr, known))}")
    return name


Name = Annotated[Line, Field(min_length=1)]
HeadingPattern = Annotated[str, AfterValidator(_heading_pattern)]
Network = Annotated[IPv4Network | IPv6Network, BeforeValidator(_network)]
ChannelName = Annotated[str, AnyCase, AfterValidator(_channel)]


class RelayMailbox(MailboxSettings):
    senders: Several[Annotated[Line, AfterValidator(_sender)]] = Field(
        min_length=1, description="The announced From addresses; @centre.example allows a domain."
    )
    authserv_id: Line = Field(
        default="",
        description="The first word of the Authentication-Results header that our own mail "
        'server adds, or "microsoft365" for a mailbox there.',
    )
    authentication_headers: int = Field(
        default=1,
        ge=1,
        le=5,
        description="How many of those headers our server adds to every mail: one for each filter.",
    )
    require_authentication: bool = Field(
        default=True, description="False trusts the From address alone, which anyone can forge."
    )

    @model_validator(mode="after")
    def _can_authenticate(self) -> Self:
        if self.require_authentication and not self.authserv_id:
            raise ValueError(
                "set authserv_id to the first word of your mail server's Authentication-Results "
                "header, or require_authentication = false to trust the From address alone"
            )
        return self


class GtsSource(Section):
    name: Name = Field(description="Its name in rules and on the record.")
    headings: Several[HeadingPattern] = Field(
        min_length=1,
        description='The announced headings, as "TTAAii CCCC"; ? stands for one character, and a '
        "closing * for the rest.",
    )
    gateways: Several[Name] = Field(
        default=(),
        description="The names of our GTS gateways that lead back to this source, and so get "
        "nothing that came from it.",
    )


class RelayListener(GtsSource):
    host: IPvAnyAddress = Field(description="The address of this machine to listen on.")
    port: Port = Field(description="The port agreed with the GTS centre.")
    peers: Several[Network] = Field(
        min_length=1, description="The announced IP addresses or networks of the senders."
    )
    connections: int = Field(
        default=8,
        ge=1,
        le=256,
        description="How many links allowed peers may keep open; one more replaces the quietest.",
    )
    idle_timeout: Annotated[Seconds, Field(gt=0)] = Field(
        default=86400, description="Seconds after which a silent link is closed."
    )


class RelayFolder(GtsSource):
    path: ConfigPath = Field(description="The folder that GTS files are put in.")
    cap_senders: Several[Name] = Field(
        default=(), description="The CAP senders whose files need no heading."
    )


class WebSource(Section):
    """What feeds and WIS2 brokers share: whom to fetch from, and what to trust."""

    name: Name = Field(description="Its name in rules and on the record.")
    hosts: Several[Annotated[Line, AfterValidator(_web_host)]] = Field(
        default=(), description="The hosts that links may lead to, besides a feed's own."
    )
    ca_file: ConfigPath | None = Field(default=None, description="Trust only these authorities.")
    senders: Several[Name] = Field(
        default=(), description="The announced CAP senders; by default any."
    )
    certificates: Several[ConfigPath] = Field(
        default=(), description="Files of certificates; an alert must be signed by one of them."
    )
    headings: Several[HeadingPattern] = Field(
        default=(), description="The announced headings of text bulletins; without any, only CAP."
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
            raise ValueError("certificates: checking signatures needs relayd[signing]; install it")
        return self


class RelayFeed(WebSource):
    url: SecretStr = Field(description="The address of an Atom or RSS feed, or of one CAP file.")
    interval: Annotated[Seconds, Field(gt=0)] = Field(
        default=10, description="Seconds between two polls."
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
        min_length=1, description="The topics to subscribe to; + and # are wildcards."
    )
    client_id: Line = Field(
        default="", description="The name of the session; by default one that is this host's own."
    )
    gateways: Several[Name] = Field(
        default=(), description="Our GTS gateways that get nothing that came from here."
    )

    @property
    def host(self) -> str:
        return str(self.broker)

    @model_validator(mode="after")
    def _can_fetch(self) -> Self:
        if not self.hosts:
            raise ValueError("hosts: list the caches that data may be fetched from")
        return self


class RelayFaxServer(FaxServerSettings):
    groups: Several[Name] = Field(
        min_length=1, description="The roster's groups that get received faxes."
    )
    channels: Several[Annotated[Literal["email", "fax"], AnyCase]] = Field(
        default=("email",),
        min_length=1,
        description='How they get them: "email" with a PDF, and "fax" page for page.',
    )
    senders: Several[Annotated[Name, AfterValidator(_fax_sender)]] = Field(
        default=(),
        description="The announced fax ids and caller numbers. Only their faxes are faxed on "
        "without a person.",
    )


class Rule(Section):
    """A condition that is left out holds for every bulletin."""

    sources: Several[Name] = Field(default=(), description="Only what came from these sources.")
    headings: Several[HeadingPattern] = Field(
        default=(), description="Only bulletins under one of these headings."
    )
    modes: Several[Annotated[Mode, AnyCase]] = Field(
        default=(), description='Only these of "real", "exercise" and "test".'
    )
    levels: Several[Annotated[Level, AnyCase]] = Field(
        default=(),
        description='Only these of "watch", "advisory" and "information", at the places that the '
        "rule names.",
    )
    countries: Several[Name] = Field(
        default=(), description="Only bulletins that name one of these countries."
    )
    forecast_points: Several[Name] = Field(
        default=(), description="Only bulletins that list one of these forecast points."
    )
    own_coast: bool = Field(
        default=False,
        description="Each recipient gets only what concerns its own forecast points in the "
        "roster, or its country if it has none.",
    )
    neighbours_km: float = Field(
        default=0,
        ge=0,
        le=1000,
        description="Also count the forecast points within this distance of the rule's points, or "
        "with `own_coast` of the recipient's.",
    )
    groups: Several[Name] = Field(
        default=(), description="The roster's groups, countries or institutions; by default all."
    )
    channels: Several[ChannelName] = Field(
        default=(),
        description="The channels to send by; by default all but those that publish, "
        'such as "gts".',
    )
    note: Annotated[str, AfterValidator(_note)] = Field(
        default="",
        max_length=1000,
        description="A covering note, in any script, that emails and faxes show above the text.",
    )

    @model_validator(mode="after")
    def _has_points_for_neighbours(self) -> Self:
        if self.neighbours_km and not (self.own_coast or self.forecast_points):
            raise ValueError("neighbours_km: of which points? Add own_coast or forecast_points")
        return self


class RelaySettings(Section):
    max_age: Annotated[Seconds, Field(gt=0)] = Field(
        default=3600, description="Seconds from its issue after which a bulletin is held."
    )
    mailboxes: tuple[RelayMailbox, ...] = Field(default=(), description="Mailboxes to watch.")
    listeners: tuple[RelayListener, ...] = Field(default=(), description="GTS sockets to serve.")
    folders: tuple[RelayFolder, ...] = Field(default=(), description="Folders of GTS files.")
    feeds: tuple[RelayFeed, ...] = Field(default=(), description="CAP feeds to poll.")
    brokers: tuple[RelayBroker, ...] = Field(default=(), description="WIS2 brokers to listen to.")
    fax_servers: tuple[RelayFaxServer, ...] = Field(
        default=(), description="HylaFAX servers whose received faxes are passed on."
    )
    rules: tuple[Rule, ...] = Field(
        default=(), description="Who gets what; a bulletin goes out by every rule that it matches."
    )

    @model_validator(mode="after")
    def _fits_together(self, info: ValidationInfo) -> Self:
        names = [each.name for each in self.mailboxes]
        names += [each.name for each in (*self.listeners, *self.folders)]
        names += [each.name for each in (*self.feeds, *self.brokers)]
        if not names and not self.fax_servers:
            raise ValueError(
                "there is no source; add [[relay.mailboxes]], [[relay.listeners]], "
                "[[relay.folders]], [[relay.feeds]], [[relay.brokers]] or [[relay.fax_servers]]"
            )
        if names and not self.rules:
            raise ValueError("there is no rule, so nothing would be passed on; add [[relay.rules]]")
        for what, values in {
            "are called": names + [each.name for each in self.fax_servers],
            "listen on": [f"{each.host} port {each.port}" for each in self.listeners],
            "watch": [str(each.path) for each in self.folders],
        }.items():
            for value, count in Counter(values).items():
                if count > 1:
                    raise ValueError(f"{count} sources {what} {value}; change or remove one")
        if (info.context or {}).get("partial"):
            return self  # a rule may name the broken source that was left out
        for number, rule in enumerate(self.rules, 1):
            for name in rule.sources:
                if name not in names:
                    nearest = ", ".join(get_close_matches(name, names, cutoff=0)) or "none"
                    raise ValueError(
                        f"rule {number}: no source of bulletins is called {name!r}; "
                        f"the nearest: {nearest}"
                    )
        return self
