"""The `[webhook]` section."""

from base64 import b64decode
from typing import TYPE_CHECKING, Annotated, Self

from pydantic import Field, SecretStr, field_validator, model_validator

from relayd.bulletin.model import Level, Mode
from relayd.channels.spec import by_name
from relayd.config.section import AnyCase, ConfigPath, Line, Seconds, Section, Several
from relayd.formats.addresses import web_url

if TYPE_CHECKING:
    from yarl import URL


def _keys(secret: SecretStr) -> list[bytes]:
    try:
        words = (word.removeprefix("whsec_") for word in secret.get_secret_value().split())
        keys = [b64decode(word + "=" * (-len(word) % 4), validate=True) for word in words]
    except ValueError:
        keys = []
    if not (keys and all(keys)):
        raise ValueError('not Base64; make one with: echo "whsec_$(openssl rand -base64 32)"')
    return keys


class EndpointSettings(Section):
    url: SecretStr = Field(
        description="The URL to which relayd posts. relayd never shows more of it than its host."
    )
    secret: SecretStr = Field(
        description="The secret for the signature, as `whsec_...`. While you change it, give the "
        "old one and the new one, with a space between them."
    )
    name: Line = Field(
        "", description="The name that reports use for it. By default, this is its host."
    )
    ca_file: ConfigPath | None = Field(
        None,
        description="A PEM file of the certificate authorities to trust, in place of the system's.",
    )
    modes: Several[Annotated[Mode, AnyCase]] = Field(
        (Mode.REAL,),
        min_length=1,
        description='The modes that this endpoint gets. Add "exercise" or "test" to get drills.',
    )
    levels: Several[Annotated[Level, AnyCase]] = Field(
        (),
        description='The endpoint gets only these levels. Choose from "watch", "advisory" and '
        '"information".',
    )
    places: Several[Annotated[Line, Field(min_length=1)]] = Field(
        (),
        description="The endpoint gets only the messages that concern these countries or forecast "
        "points.",
    )

    @property
    def address(self) -> "URL":
        return web_url(self.url.get_secret_value())

    @property
    def keys(self) -> list[bytes]:
        return _keys(self.secret)

    @field_validator("url")
    @classmethod
    def _is_a_url(cls, url: SecretStr) -> SecretStr:
        web_url(url.get_secret_value())
        return url

    @field_validator("secret")
    @classmethod
    def _holds_keys(cls, secret: SecretStr) -> SecretStr:
        _keys(secret)
        return secret


class WebhookSettings(Section):
    attempts: int = Field(10, ge=1, le=100, description="The most attempts for each endpoint.")
    retry_delay: Seconds = Field(
        1,
        description="The seconds before the second attempt. The wait then doubles each time, up to "
        "60 seconds.",
    )
    timeout: Annotated[Seconds, Field(gt=0, le=300)] = Field(
        15, description="The seconds that relayd waits for an endpoint's answer."
    )
    endpoints: tuple[EndpointSettings, ...] = Field(min_length=1, max_length=100)

    @property
    def named(self) -> dict[str, EndpointSettings]:
        return by_name(
            (each.name, each.address.host_port_subcomponent or "", each.address.path_qs, each)
            for each in self.endpoints
        )

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        _ = self.named
        return self
