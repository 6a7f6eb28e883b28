"""The keys of an MQTT broker, for those that relayd publishes to and those that it reads."""

from typing import Self

from pydantic import Field, SecretStr, field_validator, model_validator

from relayd.config.section import ConfigPath, Line, Section
from relayd.net.mqtt import Broker


class BrokerSection(Section):
    url: SecretStr = Field(description="`mqtts://HOST`, or `mqtt://`, `wss://` or `ws://`.")
    username: Line | None = Field(None, description="The login.")
    password: SecretStr | None = Field(None, description="Its password.")
    ca_file: ConfigPath | None = Field(None, description="Trust only these authorities.")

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
