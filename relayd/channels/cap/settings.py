"""The `[cap]` section."""

import re
from ipaddress import IPv4Address
from typing import Annotated, Literal, Self

from pydantic import Field, IPvAnyAddress, SecretStr, field_validator, model_validator

from relayd.bulletin.countries import country_key, is_place
from relayd.config.section import AnyCase, ConfigPath, Line, Port, Seconds, Section, Several
from relayd.formats.addresses import web_url

FOLDER = "public folder"  # the channel's one address, and its route
ATOM, RSS = "feed.atom", "feed.rss"
ALERT_NAME = re.compile(r"[0-9]{8}-[0-9]{6}-[0-9a-f]{1,16}\.xml")
MEDIA_TYPE = "application/cap+xml"

Row = Literal["watch", "advisory", "information", "ended", "cancelled"]
Urgency = Literal["Immediate", "Expected", "Future", "Past", "Unknown"]
Severity = Literal["Extreme", "Severe", "Moderate", "Minor", "Unknown"]
Certainty = Literal["Observed", "Likely", "Possible", "Unlikely", "Unknown"]
Response = Literal[
    "Shelter", "Evacuate", "Prepare", "Execute", "Avoid", "Monitor", "Assess", "AllClear", "None"
]

_KEYS = "urgency", "severity", "certainty", "response"
_DEFAULTS = {
    "watch": ("Immediate", "Extreme", "Likely", "Prepare"),
    "advisory": ("Immediate", "Moderate", "Likely", "Prepare"),
    "information": ("Unknown", "Minor", "Unlikely", "None"),
    "ended": ("Past", "Unknown", "Unlikely", "None"),
    "cancelled": ("Past", "Unknown", "Unlikely", "None"),
}


class LevelSettings(Section):
    level: Annotated[Row, AnyCase] = Field(
        description='The row that this table changes. Give a level, or "ended" or "cancelled".'
    )
    urgency: Urgency | None = Field(
        None, description="This replaces the value that relayd would write."
    )
    severity: Severity | None = Field(
        None, description="This replaces the value that relayd would write."
    )
    certainty: Certainty | None = Field(
        None, description="This replaces the value that relayd would write."
    )
    response: Response | None = Field(None, description="The value for CAP's `responseType`.")
    event: Line = Field(
        "",
        description="The value for CAP's `event`. By default, it is a name such as `Tsunami "
        "Watch`.",
    )
    instruction: str = Field(
        "", max_length=4000, description="The text that tells people what to do."
    )


class CapSettings(Section):
    sender: Line = Field(
        description="The id of your centre in CAP, such as its email address. It should never "
        "change."
    )
    folder: ConfigPath = Field(
        description="The folder to which relayd writes each CAP alert and the two feeds."
    )
    base_url: Line = Field(description="The public URL of that folder.")
    oid: Line | None = Field(
        None, description="The centre's OID in WMO's register, such as `2.49.0.0.300.0`."
    )
    language: Line = Field("en", description="The language of the bulletins.")
    valid_for: Annotated[Seconds, Field(ge=60)] = Field(
        86400,
        description="A CAP alert expires after this many seconds, if no later message replaces it.",
    )
    point_radius_km: float = Field(
        50, ge=1, le=1000, description="The radius of the circle around a forecast point."
    )
    areas: ConfigPath | None = Field(
        None, description="A GeoJSON file with polygons and geocodes for the centre's places."
    )
    service_area: Several[Line] = Field(
        (),
        description="The countries that relayd draws for a message that names no place. By "
        "default, they are those of the roster.",
    )
    key: SecretStr | None = Field(
        None,
        description="The private RSA or EC key, in PEM, with which relayd signs each CAP alert.",
    )
    certificate: ConfigPath | None = Field(None, description="The certificate of that key, in PEM.")
    port: Port | None = Field(
        None,
        description="If this is set, the daemon serves the folder on this port, without a login.",
    )
    host: IPvAnyAddress = Field(
        IPv4Address("127.0.0.1"), description="The address on which the daemon serves the folder."
    )
    levels: tuple[LevelSettings, ...] = Field((), max_length=len(_DEFAULTS))

    def level(self, name: str) -> LevelSettings:
        """A row of the table, with the centre's changes."""
        row = {"level": name, **dict(zip(_KEYS, _DEFAULTS[name], strict=True))}
        for own in self.levels:
            row |= own.model_dump(exclude_defaults=True) if own.level == name else {}
        return LevelSettings.model_validate(row)

    @field_validator("sender")
    @classmethod
    def _fits_a_reference(cls, sender: str) -> str:
        if not sender or any(char.isspace() or char in ",<&" for char in sender):
            raise ValueError("CAP allows no space, comma, < or & here; give an email address")
        return sender

    @field_validator("base_url")
    @classmethod
    def _is_a_folder(cls, text: str) -> str:
        url = web_url(text)
        if url.query_string or url.fragment or url.user or url.password:
            raise ValueError("it is published, so it must not contain a login, ? or #")
        return str(url).rstrip("/") + "/"

    @field_validator("service_area")
    @classmethod
    def _are_countries(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        for name in names:
            if not is_place(country_key(name)):
                raise ValueError(f'{name!r} is no country; give a name or a code, such as "GR"')
        return names

    @field_validator("oid")
    @classmethod
    def _is_an_oid(cls, oid: str) -> str:
        oid = oid.removeprefix("urn:oid:")
        if not (oid.isascii() and all(part.isdigit() for part in oid.split("."))):
            raise ValueError('give numbers and dots, such as "2.49.0.0.300.0"')
        return oid

    @field_validator("language")
    @classmethod
    def _is_a_tag(cls, tag: str) -> str:
        first, *_ = parts = tag.split("-")
        fits = all(part.isalnum() and len(part) <= 8 for part in parts)
        if not (tag.isascii() and first.isalpha() and len(first) in (2, 3) and fits):
            raise ValueError('give a language tag, such as "en" or "pt-PT"')
        return tag

    @model_validator(mode="after")
    def _can_sign(self) -> Self:
        if bool(self.key) != bool(self.certificate):
            raise ValueError("signing takes both key_file and certificate; give both, or neither")
        return self
