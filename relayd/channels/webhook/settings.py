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
    url: SecretStr = Field(description="Where to POST. Only its host is ever shown.")
    secret: SecretStr = Field(description="`whsec_...`. While you change it, give both.")
    name: Line = Field("", description="Its name in reports; by default its host.")
    ca_file: ConfigPath | None = Field(None, description="Trust only these authorities.")
    modes: Several[Annotated[Mode, AnyCase]] = Field(
        (Mode.REAL,), min_length=1, description='Add "exercise" or "test" to get drills.'
    )
    levels: Several[Annotated[Level, AnyCase]] = Field(
        (), description='Only these of "watch", "advisory" and "information".'
    )
    places: Several[Annotated[Line, Field(min_length=1)]] = Field(
        (), description="Only what concerns these countries or forecast points."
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
    attempts: int = Field(10, ge=1, le=100, description="Attempts for each endpoint.")
    retry_delay: Seconds = Field(1, description="Seconds before the second. It doubles, up to 60.")
    timeout: Annotated[Seconds, Field(gt=0, le=300)] = Field(
        15, description="Seconds that an endpoint has to answer."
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
