"""The `[relay]` section: where bulletins come from, whom to trust, and who gets which."""

import re
from collections import Counter
from difflib import get_close_matches
from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    IPvAnyAddress,
    ValidationInfo,
    model_validator,
)

from relayd.bulletin.model import Level, Mode
from relayd.channels.fax.settings import FaxServerSettings
from relayd.channels.gts.settings import MAILBOX
from relayd.channels.registry import bulletin_channels, either
from relayd.config.mailbox import MailboxSettings
from relayd.config.section import ConfigPath, Line, Port, Seconds, Section
from relayd.printable import one_line

T = TypeVar("T")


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


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _note(text: str) -> str:
    return "\n".join(map(one_line, text.strip().splitlines()))


def _channel(name: str) -> str:
    if name not in (known := bulletin_channels()):
        raise ValueError(f"should be {either(map(repr, known))}")
    return name


Several = Annotated[tuple[T, ...], BeforeValidator(_listed), Field(max_length=1000)]
Name = Annotated[Line, Field(min_length=1)]
HeadingPattern = Annotated[str, AfterValidator(_heading_pattern)]
Network = Annotated[IPv4Network | IPv6Network, BeforeValidator(_network)]
ChannelName = Annotated[str, BeforeValidator(_lower), AfterValidator(_channel)]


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


class RelayFaxServer(FaxServerSettings):
    groups: Several[Name] = Field(
        min_length=1, description="The roster's groups that get received faxes."
    )
    channels: Several[Annotated[Literal["email", "fax"], BeforeValidator(_lower)]] = Field(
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
    modes: Several[Annotated[Mode, BeforeValidator(_lower)]] = Field(
        default=(), description='Only these of "real", "exercise" and "test".'
    )
    levels: Several[Annotated[Level, BeforeValidator(_lower)]] = Field(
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
        if not names and not self.fax_servers:
            raise ValueError(
                "there is no source; add [[relay.mailboxes]], [[relay.listeners]], "
                "[[relay.folders]] or [[relay.fax_servers]]"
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
