"""The pager's keys in the `[alarms]` section."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from pydantic import Field, SecretStr, field_validator

from relayd.config.section import Section

MOST_OFFICERS = 50


class PagerUrls(Section):
    """One person's pagers."""

    urls: tuple[SecretStr, ...] = Field(
        default=(),
        max_length=MOST_OFFICERS,
        description="The Apprise URLs to which alarms are sent. In a file, write one URL on each "
        "line.",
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


class PagerSettings(PagerUrls):
    """The duty officer's pagers, and those of the people who are told next."""

    escalation: tuple[PagerUrls, ...] = ()

    @property
    def urls_by_person(self) -> list[tuple[SecretStr, ...]]:
        return [each.urls for each in (self, *self.escalation)]


def by_name(people: Iterable[Sequence[SecretStr]]) -> dict[str, SecretStr]:
    """Return each URL once, by its name in the journal. The second person's first is pager-2-1."""
    names: dict[SecretStr, str] = {}
    for place, urls in enumerate(people, 1):
        for number, url in enumerate(urls, 1):
            names.setdefault(url, f"pager-{place}-{number}" if place > 1 else f"pager-{number}")
    return {name: url for url, name in names.items()}


def person_of(pager: str) -> int:
    """Return whose a pager is, as a place on the list. The duty officer's is 0."""
    found = re.fullmatch(r"pager-(\d+)-\d+", pager)
    return int(found[1]) - 1 if found else 0
