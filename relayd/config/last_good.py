"""The copy of the last good config in the state folder. It holds no secret."""

import json
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from relayd import clock
from relayd.config.load import section_in
from relayd.config.locate import DEFAULT_STATE_DIR, LAST_GOOD_NAME, MAX_BYTES, state_link
from relayd.config.section import Section
from relayd.config.settings import config_class
from relayd.errors import InputError
from relayd.files import read_file, replace_file

Table = dict[str, Any]

_URL_WITH_SECRET = re.compile(r"://(?:[^/]*:[^/]*@|.*\?)")
# A secret may be taken from the present config only where these show that it is the same peer's.
_IDENTITY = ("host", "port", "url", "token_url", "username", "name")


@dataclass(frozen=True)
class LastGood:
    saved: str  # the time
    table: Table  # None stands where a secret was


def read(state_dir: Path) -> LastGood | None:
    with suppress(InputError, ValueError, TypeError, KeyError, RecursionError):
        stored = json.loads(read_file(state_dir / LAST_GOOD_NAME, 8 * MAX_BYTES))
        return LastGood(str(stored["saved"]), dict(stored["config"]))
    return None


def save(path: Path, state_dir: Path, table: Table) -> None:
    """Raises OSError."""
    stored = {"saved": clock.iso(clock.now()), "config": _without_secrets(table, config_class())}
    text, old = json.dumps(stored, indent=1, default=str), read(state_dir)
    if old is None or old.table != json.loads(text)["config"]:  # or it would look newer than it is
        replace_file(state_dir / LAST_GOOD_NAME, text.encode())
    link = state_link(path)
    with suppress(OSError):  # the service may not write there, so `relayd install` makes it
        if os.path.realpath(link) != os.path.realpath(state_dir):
            link.unlink(missing_ok=True)
            if state_dir != path.parent / DEFAULT_STATE_DIR:
                link.symlink_to(state_dir)


def with_secrets(old: Any, present: Any) -> Any:
    """A part of the copy, with the secrets that the present config has for the same peers."""
    if isinstance(old, list):
        others = present if isinstance(present, list) else []
        return [with_secrets(each, (others[n:] or [None])[0]) for n, each in enumerate(old)]
    if not isinstance(old, dict):
        return present if old is None else old
    if not isinstance(present, dict) or any(
        old.get(key, "") not in (None, present.get(key, "")) for key in _IDENTITY
    ):
        present = {}
    return {key: with_secrets(value, present.get(key)) for key, value in old.items()}


def _without_secrets(value: Any, section: type[Section] | None) -> Any:
    if isinstance(value, list):
        return [_without_secrets(each, section) for each in value]
    if isinstance(value, dict):
        fields = section.model_fields if section else {}
        inner = {field.alias or key: section_in(field.annotation) for key, field in fields.items()}
        secrets = section.secret_keys() if section else []
        return {
            key: None if key in secrets else _without_secrets(each, inner.get(key))
            for key, each in value.items()
        }
    return None if isinstance(value, str) and _URL_WITH_SECRET.search(value) else value
