"""The [sms] section."""

import re

from pydantic import Field, SecretStr, field_validator

from relayd.config.section import Seconds, Section

PLACEHOLDER = "{number}"


class SmsProvider(Section):
    url: SecretStr = Field(
        description="The provider's Apprise URL, with {number} where the recipient's number goes."
    )

    @field_validator("url")
    @classmethod
    def _has_a_place_for_the_number(cls, url: SecretStr) -> SecretStr:
        text = url.get_secret_value().strip()
        if not re.fullmatch(r"\w+://\S{1,4000}", text):
            raise ValueError("write one Apprise URL without spaces, as service://.../{number}")
        if PLACEHOLDER not in text:
            raise ValueError("put {number} in the URL where the recipient's number goes")
        return SecretStr(text)


class SmsSettings(Section):
    providers: tuple[SmsProvider, ...] = Field(
        min_length=1, max_length=16, description="The SMS providers, in failover order."
    )
    attempts: int = Field(default=3, ge=1, le=20, description="How often a number is tried.")
    retry_delay: Seconds = Field(
        default=5, description="Seconds before the second attempt; doubled for each later one."
    )
