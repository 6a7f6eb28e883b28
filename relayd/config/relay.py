"""The `[relay]` section: where bulletins come from, and who gets which."""

from collections import Counter
from difflib import get_close_matches
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, ValidationInfo, model_validator

from relayd.bulletin.model import Level, Mode
from relayd.channels.registry import bulletin_channels, either
from relayd.config.section import AnyCase, Seconds, Section, Several
from relayd.printable import one_line
from relayd.sources import HeadingPattern, Name, Source, SourceSpec, fax, gts, mail, web

WebSource = web.WebSource  # the relay judges CAP by these settings


def _note(text: str) -> str:
    return "\n".join(map(one_line, text.strip().splitlines()))


def _channel(name: str) -> str:
    if name not in (known := bulletin_channels()):
        raise ValueError(f"should be {either(map(repr, known))}")
    return name


ChannelName = Annotated[str, AnyCase, AfterValidator(_channel)]


class Rule(Section):
    """Who gets which bulletins. A condition that is left out holds for every bulletin."""

    sources: Several[Name] = Field(
        default=(), description="The bulletin must come from one of these sources."
    )
    headings: Several[HeadingPattern] = Field(
        default=(), description="The bulletin must have one of these headings."
    )
    modes: Several[Annotated[Mode, AnyCase]] = Field(
        default=(),
        description='The bulletin must have one of these modes. Choose from "real", "exercise" and '
        '"test".',
    )
    levels: Several[Annotated[Level, AnyCase]] = Field(
        default=(),
        description="The bulletin must give one of these levels to the places that the rule names. "
        'Choose from "watch", "advisory" and "information".',
    )
    countries: Several[Name] = Field(
        default=(), description="The bulletin must name one of these countries."
    )
    forecast_points: Several[Name] = Field(
        default=(), description="The bulletin must list one of these forecast points."
    )
    own_coast: bool = Field(
        default=False,
        description="If true, each recipient gets only what concerns its own forecast points in "
        "the roster. A recipient without points gets what concerns its country.",
    )
    neighbours_km: float = Field(
        default=0,
        ge=0,
        le=1000,
        description="The rule also counts the forecast points within this distance of its own "
        "points. With `own_coast`, it counts those near the recipient's points.",
    )
    groups: Several[Name] = Field(
        default=(),
        description="The groups, countries or institutions of the roster that get the bulletin. By "
        "default, all of them get it.",
    )
    channels: Several[ChannelName] = Field(
        default=(),
        description="The channels that carry the bulletin. By default, these are all channels "
        'except those that publish, such as "gts".',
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
    """The whole section. A key with a `SourceSpec` beside its type is a kind of source."""

    max_age: Annotated[Seconds, Field(gt=0)] = Field(
        default=3600,
        description="relayd holds a bulletin that was issued more than this many seconds ago.",
    )
    mailboxes: Annotated[tuple[mail.RelayMailbox, ...], mail.SPEC] = Field(
        default=(), description="Mailboxes to watch."
    )
    listeners: Annotated[tuple[gts.RelayListener, ...], gts.LISTENER] = Field(
        default=(), description="GTS sockets to serve."
    )
    folders: Annotated[tuple[gts.RelayFolder, ...], gts.FOLDER] = Field(
        default=(), description="Folders of GTS files."
    )
    feeds: Annotated[tuple[web.RelayFeed, ...], web.FEED] = Field(
        default=(), description="CAP feeds to poll."
    )
    brokers: Annotated[tuple[web.RelayBroker, ...], web.BROKER] = Field(
        default=(), description="WIS2 brokers to listen to."
    )
    fax_servers: Annotated[tuple[fax.RelayFaxServer, ...], fax.SPEC] = Field(
        default=(), description="HylaFAX servers whose received faxes are passed on."
    )
    rules: tuple[Rule, ...] = Field(
        default=(), description="Who gets what; a bulletin goes out by every rule that it matches."
    )

    @property
    def sources(self) -> list[Source]:
        """The sources of every kind."""
        return [
            Source(spec, each, each.name, f"{spec.key}[{number}]")
            for spec in SOURCE_SPECS
            for number, each in enumerate(getattr(self, spec.table), 1)
        ]

    @model_validator(mode="after")
    def _fits_together(self, info: ValidationInfo) -> Self:
        if not (sources := self.sources):
            *first, last = (f"[[{spec.key}]]" for spec in SOURCE_SPECS)
            raise ValueError(f"there is no source; add {', '.join(first)} or {last}")
        names = [each.name for each in sources]
        if any(each.spec.ruled for each in sources) and not self.rules:
            raise ValueError("there is no rule, so nothing would be passed on; add [[relay.rules]]")
        claims = [f"are called {each.name}" for each in sources]
        claims += [each.spec.claim(each.settings) for each in sources]
        for claim, count in Counter(claims).items():
            if claim and count > 1:
                raise ValueError(f"{count} sources {claim}; change or remove one")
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


SOURCE_SPECS: tuple[SourceSpec[Any], ...] = tuple(
    each
    for key in RelaySettings.model_fields.values()
    for each in key.metadata
    if isinstance(each, SourceSpec)
)
