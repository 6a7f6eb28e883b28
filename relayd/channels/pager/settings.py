"""The pager's key in the `[alarms]` section."""

import re
from typing import Any

from pydantic import Field, SecretStr, field_validator

from relayd.config.section import Section

MOST_OFFICERS = 50


class PagerSettings(Section):
    urls: tuple[SecretStr, ...] = Field(
        default=(),
        max_length=MOST_OFFICERS,
        description="The Apprise URLs that alarms are sent to; in a file, one on each line.",
    )

    @field_validator("emails", "urls", mode="before", check_fields=False)
    @classmethod
    def _one_on_each_line(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        lines = [line for line in map(str.strip, value.splitlines()) if line and line[0] != "#"]
        if not lines:
            raise ValueError("it is empty; give at least one, or leave the key out")
        return lines

    @field_validator("urls")
    @classmethod
    def _are_apprise_urls(cls, urls: tuple[SecretStr, ...]) -> tuple[SecretStr, ...]:
        texts = [url.get_secret_value().strip() for url in urls]
        for number, text in enumerate(texts, 1):
            if not re.fullmatch(r"\w+://\S{1,4000}", text):
                raise ValueError(f"write URL {number} as service://..., without spaces")
        return tuple(map(SecretStr, dict.fromkeys(texts)))
