"""Find the config and its state folder. Light to import, since `relayd send` must start fast."""

import os
import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

from relayd.errors import InputError
from relayd.files import read_file

MAX_BYTES = 1024 * 1024
MAX_KEY_PARTS = 32  # tomllib's time and memory grow with their square
USUAL_PLACES = (Path("relayd.toml"), Path("/etc/relayd/relayd.toml"))
DEFAULT_STATE_DIR = "state"
LAST_GOOD_NAME = "last-good-config.json"

_KEY_PART = r"""\.[ \t]*+(?:[\w-]++|"(?>\\.|[^"\\\n])*+"|'[^'\n]*+')[ \t]*+"""
# A string or a comment, or else a space that came with text pasted from a page or a document.
_ODD_SPACE = (
    r'''("""(?:\\.|[^\\])*?(?:"{3,5}|\\?\Z)|'{3}.*?(?:'{3,5}|\Z)|'''
    r""""(?>\\.|[^"\\\n])*+"?|'[^'\n]*+'?|#[^\n]*+)"""
    r"|[\xa0\u2000-\u200b\u202f\u3000\ufeff]"
)


class NoConfigError(InputError):
    """No config was named, and none is in the usual places."""


def find_config(named: Path | None) -> Path:
    if named := named or (Path(name) if (name := os.environ.get("RELAYD_CONFIG")) else None):
        return named.absolute()
    for path in USUAL_PLACES:
        if os.path.exists(path):  # noqa: PTH110 - Path.exists raises on a closed folder
            return path.absolute()
    for path in USUAL_PLACES:  # it is gone, but its last good copy is not
        folders = state_link(path), path.with_name(DEFAULT_STATE_DIR)
        if any(os.path.exists(each / LAST_GOOD_NAME) for each in folders):  # noqa: PTH110
            return path.absolute()
    raise NoConfigError(
        "no config found: give --config FILE, set RELAYD_CONFIG, or make one with `relayd init DIR`"
    )


def read_toml(path: Path) -> dict[str, Any]:
    raw = read_file(path, MAX_BYTES)
    try:
        return parse_toml(as_text(raw))
    except (ValueError, RecursionError, InputError) as error:
        cure = (
            "It is there twice: remove one, or add the [section] line that should part them"
            if re.match("Cannot (overwrite|declare)", str(error))
            else 'Write each line as key = value, with text in straight "double quotes"'
        )
        raise InputError(f"{path} is not valid TOML: {error}. {cure}") from None


def parse_toml(text: str) -> dict[str, Any]:
    """Parse TOML as any editor saves it. Raises ValueError or RecursionError."""
    text = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii():
        text = re.sub(_ODD_SPACE, lambda found: found[1] or " ", text, flags=re.DOTALL)
    if re.search(f"(?:{_KEY_PART}){{{MAX_KEY_PARTS}}}", text):
        raise ValueError(f"a dotted key has over {MAX_KEY_PARTS} parts")
    return tomllib.loads(text)


def encoding_warnings(path: Path) -> list[str]:
    """Warn if a TOML file's code page was guessed, unless only its comments depend on the guess."""
    from relayd.bulletin.decode import decode

    if repr(read_toml(path)).isascii() or not (guess := decode(read_file(path, MAX_BYTES))[1]):
        return []
    return [f"{path.name} is read as {guess}; if names look wrong, save it as UTF-8"]


def as_text(raw: bytes) -> str:
    if raw.isascii() and b"\0" not in raw:
        return raw.decode()
    from relayd.bulletin.decode import decode

    return decode(raw)[0]


def resolve(path: Path | str, folder: Path) -> Path:
    """Expand `~` and `$NAME` in a path. A relative path starts at the config's folder."""
    return folder / os.path.expanduser(os.path.expandvars(path))  # noqa: PTH111 - never raises


def has_sections(table: dict[str, Any]) -> bool:
    return any(isinstance(value, dict) for value in table.values())


def state_link(config: Path) -> Path:
    """Return the link to the state folder. It leads to the last good copy of a broken config."""
    return config.with_name(f".{config.name}.state")


def state_dir_of(config: Path) -> Path:
    linked = Path(os.path.realpath(link)) if os.path.islink(link := state_link(config)) else None  # noqa: PTH114
    try:
        table = read_toml(config)
    except InputError:
        named = None
        with suppress(InputError):  # the fault is most likely in another line
            text = as_text(read_file(config, MAX_BYTES))
            named = re.search(r"""^\s*state_dir\s*=\s*["']([^"'\n\0]+)["']""", text, re.MULTILINE)
        folder = resolve(named[1].strip(), config.parent) if named else linked
        if os.path.isdir(folder := folder or config.parent / DEFAULT_STATE_DIR):  # noqa: PTH112
            return folder
        raise
    if linked and "state_dir" not in table and _has_lost_state_dir(table):
        return linked
    return resolve(str(table.get("state_dir", DEFAULT_STATE_DIR)).strip(), config.parent)


def _has_lost_state_dir(table: dict[str, Any]) -> bool:
    """Say whether the file is cut off, or the key is misspelt or has slipped into a section."""
    from difflib import get_close_matches

    inner = [key for value in table.values() if isinstance(value, dict) for key in value]
    keys = [key.lower() for key in (*table, *inner)]
    return not has_sections(table) or bool(get_close_matches("state_dir", keys, cutoff=0.8))


def state_dir_change(config: Path, state_dir: Path) -> str | None:
    """Return a warning if `state_dir` was never used, while the config's earlier folder was."""
    earlier = state_link(config), config.with_name(DEFAULT_STATE_DIR)
    used = [each for each in (state_dir, *earlier) if os.path.exists(each / LAST_GOOD_NAME)]  # noqa: PTH110
    if not used or used[0] is state_dir:
        return None
    return (
        f"state_dir: {state_dir} is new, and the earlier messages and GTS numbers are in "
        f"{os.path.realpath(used[0])}; correct the name, or move that folder there"
    )


def dry_state_dir(state_dir: Path) -> Path:
    """Return the folder where `relayd run --dry-run` keeps its own journal and socket."""
    return state_dir / "dry-run"
