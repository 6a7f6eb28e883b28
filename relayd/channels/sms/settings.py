"""The [sms] section."""

import re
from typing import Annotated

from pydantic import Field, SecretStr, field_validator

from relayd.config.section import ONE_LINE, Line, Seconds, Section

PLACEHOLDER = "{number}"


class SmsProvider(Section):
    url: SecretStr = Field(
        description="The SMS provider's Apprise URL. Write {number} where the recipient's number "
        "goes."
    )
    success: Line = Field(
        default="",
        description="A regular expression that is found in the SMS provider's reply only when it "
        "has accepted the message.",
    )

    @property
    def scheme(self) -> str:
        return self.url.get_secret_value().partition("://")[0].lower()

    @field_validator("success")
    @classmethod
    def _is_a_pattern(cls, pattern: str) -> str:
        try:
            re.compile(pattern)
        except (re.error, OverflowError, RecursionError) as error:
            cure = "put a backslash before each of ( ) [ ] + * ? that stands for itself"
            raise ValueError(f"not a regular expression ({error}); {cure}") from None
        return pattern

    @field_validator("url")
    @classmethod
    def _has_a_place_for_the_number(cls, url: SecretStr) -> SecretStr:
        text = url.get_secret_value().strip()
        if not re.fullmatch(r"\w+://\S{1,4000}", text):
            raise ValueError("write one Apprise URL without spaces, as service://.../{number}")
        if PLACEHOLDER not in text:
            raise ValueError("put {number} in the URL where the recipient's number goes")
        return SecretStr(text)


Word = Annotated[str, Field(min_length=1, max_length=100, pattern=ONE_LINE)]


class SmsWords(Section):
    watch: Word = Field("WATCH", description="Your word for this level.")
    advisory: Word = Field("ADVISORY", description="Your word for this level.")
    information: Word = Field("INFORMATION", description="Your word for this level.")
    ended: Word = Field("ENDED", description="The word that follows a level that has ended.")
    cancelled: Word = Field(
        "CANCELLED", description="The word that follows a level that is cancelled."
    )
    exercise: Word = Field(
        "EXERCISE",
        description="Your word for this mark. It stands beside the English mark, which always "
        "stays.",
    )
    test: Word = Field(
        "TEST",
        description="Your word for this mark. It stands beside the English mark, which always "
        "stays.",
    )
    correction: Word = Field(
        "CORRECTION",
        description="Your word for this mark. It stands beside the English mark, except in a "
        "national product.",
    )
    amendment: Word = Field(
        "AMENDMENT",
        description="Your word for this mark. It stands beside the English mark, except in a "
        "national product.",
    )
    reminder: Word = Field(
        "REMINDER",
        description="Your word for this mark. It stands beside the English mark, except in a "
        "national product.",
    )
    unsure: Word = Field(
        "Read the bulletin",
        description="These words replace the template if relayd is unsure of the levels.",
    )
    confirm: Word = Field("Confirm:", description="The words before the acknowledgement link.")


class SmsSettings(Section):
    providers: tuple[SmsProvider, ...] = Field(
        min_length=1, max_length=16, description="The SMS providers, in failover order."
    )
    attempts: int = Field(default=3, ge=1, le=20, description="The most attempts for each number.")
    retry_delay: Seconds = Field(
        default=5,
        description="The seconds before the second attempt. The wait then doubles each time, up to "
        "60 seconds.",
    )
    template: str = Field(
        default="",
        max_length=1000,
        description="Your own text for an SMS, in place of the standard text.",
    )
    words: SmsWords = Field(default=SmsWords(), description="The words that the template uses.")
    max_parts: int = Field(
        default=3,
        ge=1,
        le=10,
        description="The most SMS parts that a text from the template may take.",
    )
