"""The words that relayd itself adds to a national product, in that product's language."""

import tomllib
from collections.abc import Mapping
from datetime import datetime
from functools import lru_cache
from importlib.resources import files
from typing import Literal

Part = Literal["marks", "notes", "sms", "voice"]


def phrases(language: str, part: Part) -> Mapping[str, str]:
    """Return one table of a shipped language, by its code. What it lacks is English."""
    return _tables("en")[part] | _tables(language).get(part, {})


def is_shipped(language: str) -> bool:
    return bool(_tables(language))


def mark_in(language: str, mark: str) -> str:
    """Translate a mark such as CORRECTION. That of a drill keeps its English word as well."""
    word = phrases(language, "marks").get(mark.lower().replace(" ", "_"), mark)
    return "/".join(dict.fromkeys((mark, word))) if mark in ("EXERCISE", "TEST") else word


def zone_name(time: datetime) -> str:
    """Return the short name of a time's zone, such as CET or UTC+03."""
    name = time.tzname() or ""
    return name if name.isalpha() else f"UTC{name}"


@lru_cache(32)
def _tables(language: str) -> dict[str, dict[str, str]]:
    file = files("relayd.channels") / "languages" / f"{language}.toml"
    return tomllib.loads(file.read_text("utf-8")) if language.isalpha() and file.is_file() else {}
