"""Which folders relayd's systemd unit hides, and which it keeps read-only."""

import os
import re
from contextlib import suppress
from pathlib import Path

UNIT = Path("/etc/systemd/system/relayd.service")
# By PrivateTmp= and ProtectHome=.
HIDDEN = tuple(map(Path, ("/tmp", "/var/tmp", "/home", "/root", "/run/user")))
WRITABLE = (Path("/var/lib/relayd"), Path("/run/relayd"))


def hidden_by_unit(path: Path) -> Path | None:
    """The folder above it that the service does not see."""
    return next((folder for folder in HIDDEN if path.is_relative_to(folder)), None)


def review(config: Path, folders: dict[str, Path], files: dict[str, Path]) -> list[str]:
    """Of the folders that relayd writes to, and the files that it reads, by their keys."""
    text = _text()
    is_installed = str(config) in text
    bound = _paths(text, "BindPaths") + _paths(text, "BindReadOnlyPaths")
    writable = (*WRITABLE, *_paths(text, "BindPaths"), *_paths(text, "ReadWritePaths"))
    # A config that the unit could not even read is not run by it. Only what leads away is told.
    own = None if is_installed else hidden_by_unit(config)
    found = []
    for key, path in (folders | files).items():
        real = Path(os.path.realpath(path))
        hidden = None if any(map(real.is_relative_to, bound)) else hidden_by_unit(real)
        if hidden and hidden != own:
            found.append(
                f"{key}: the systemd unit hides {hidden} from relayd (PrivateTmp, ProtectHome), "
                f"so it would not see {path}; move it, say under /srv or /var/lib/relayd"
            )
        elif is_installed and key in folders and not any(map(real.is_relative_to, writable)):
            found.append(
                f"{key}: the systemd unit does not let relayd write to {path}; "
                f"add ReadWritePaths=-{path} with `systemctl edit relayd`"
            )
    return found


def _text() -> str:
    """The installed unit with its drop-ins."""
    parts = []
    with suppress(OSError):
        for file in (UNIT, *sorted(Path(f"{UNIT}.d").glob("*.conf"))):
            parts.append(file.read_text(errors="replace"))
    return "\n".join(parts)


def _paths(text: str, setting: str) -> list[Path]:
    lines = " ".join(re.findall(rf"^\s*{setting}\s*=(.*)", text, re.MULTILINE))
    words = (quoted or plain for quoted, plain in re.findall(r'"([^"]*)"|(\S+)', lines))
    return [Path(os.path.realpath(word.lstrip("-+").partition(":")[0])) for word in words]
