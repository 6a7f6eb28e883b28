"""The keys of an MQTT broker, for those that relayd publishes to and those that it reads."""

from typing import Self

from pydantic import Field, SecretStr, field_validator, model_validator

from relayd.config.section import ConfigPath, Line, Section
from relayd.net.mqtt import Broker


class BrokerSection(Section):
    url: SecretStr = Field(
        description="The broker's URL, such as `mqtts://HOST`. It may also begin with `mqtt://`, "
        "`wss://` or `ws://`."
    )
    username: Line | None = Field(None, description="The user name for the broker.")
    password: SecretStr | None = Field(None, description="The password of that user.")
    ca_file: ConfigPath | None = Field(
        None,
        description="A PEM file of the certificate authorities to trust, in place of the system's.",
    )

    @property
    def broker(self) -> Broker:
        password = self.password.get_secret_value() if self.password else None
        return Broker.at(self.url.get_secret_value(), self.username, password, self.ca_file)

    @field_validator("url")
    @classmethod
    def _is_a_broker(cls, url: SecretStr) -> SecretStr:
        Broker.at(url.get_secret_value())
        return url

    @model_validator(mode="after")
    def _has_whole_login(self) -> Self:
        if self.broker.password and not self.broker.username:
            raise ValueError("there is a password but no username; add it")
        return self
