"""The last good copies in the state folder. None is more readable than its original."""

import json
import os
import stat
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from relayd import clock
from relayd.config.locate import DEFAULT_STATE_DIR, LAST_GOOD_NAME, state_link
from relayd.errors import InputError
from relayd.files import drafted, read_file

Table = dict[str, Any]

MAX_COPY_BYTES = 256 << 20
_ACL = "system.posix_acl_access"


@dataclass(frozen=True)
class LastGoodConfig:
    saved: str  # the time
    table: Table  # None stands for a part that was off, or for what an older release left out


def read_config(state_dir: Path) -> LastGoodConfig | None:
    """Return the last good config, if there is one that this user can read."""
    stored = read_copy(state_dir / LAST_GOOD_NAME)
    if "saved" in stored and isinstance(stored.get("config"), dict):
        return LastGoodConfig(str(stored["saved"]), stored["config"])
    return None


def save_config(path: Path, state_dir: Path, table: Table) -> None:
    """Keep a config as the last good one, and link to it from beside the file. Raises OSError."""
    save_copy(state_dir / LAST_GOOD_NAME, {"config": table}, [path])
    link = state_link(path)
    with suppress(OSError):  # the service may not write there, so `relayd install` makes it
        if os.path.realpath(link) != os.path.realpath(state_dir):
            link.unlink(missing_ok=True)
            if state_dir != path.parent / DEFAULT_STATE_DIR:
                link.symlink_to(state_dir)


def read_copy(copy: Path) -> Table:
    """Return what `save_copy` wrote. The table is empty if the copy cannot be read."""
    with suppress(InputError, ValueError, TypeError, RecursionError):
        return dict(json.loads(read_file(copy, MAX_COPY_BYTES)))
    return {}


def save_copy(copy: Path, content: Table, originals: Sequence[Path]) -> None:
    """Write a copy for those who can read all its originals, and nobody else. Raises OSError."""
    old = read_copy(copy)
    saved, content = old.pop("saved", None), json.loads(json.dumps(content, default=str))
    if old != content or not saved:  # or it would look newer than it is
        saved = clock.iso(clock.now())
    # An unchanged copy is written too, because the rights of an original may have changed.
    with drafted(copy, json.dumps({"saved": saved, **content}).encode(), 0o600) as draft:
        # Others may write to this folder, so the draft's name could by now be a link.
        handle = os.open(draft, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        try:
            with suppress(OSError):  # it then stays private
                _share(handle, [each.resolve() for each in originals])
        finally:
            os.close(handle)
        draft.replace(copy)


def _share(copy: int, originals: Sequence[Path]) -> None:
    """Give a private file the owner and the group of its originals, as far as this user may."""
    stats = [each.stat() for each in originals]
    if len({each.st_uid for each in stats}) == 1:
        with suppress(OSError):  # only root may; the daemon's user can then read root's copy
            os.fchown(copy, stats[0].st_uid, -1)
    if _has_acl(copy):  # inherited from the state folder
        os.removexattr(copy, _ACL)
    for group in (os.fstat(copy).st_gid, *(each.st_gid for each in stats)):
        if all(_group_can_read(each, group) for each in originals):
            os.fchown(copy, -1, group)
            os.fchmod(copy, 0o640)
            return


def _group_can_read(file: Path, group: int) -> bool:
    """Say whether every member of a group can reach and read a file. In doubt, say no."""
    for path in (file, *file.parents):
        found, right = path.stat(), stat.S_IROTH if path is file else stat.S_IXOTH
        # A member of another group may or may not be in the file's group too.
        needed = right << 3 if found.st_gid == group else right << 3 | right
        if found.st_mode & needed != needed or _has_acl(path):
            return False
    return True


def _has_acl(file: Path | int) -> bool:
    """Say whether a file has an access control list. Its mode then does not tell who may read."""
    with suppress(OSError):
        return _ACL in os.listxattr(file)
    return False
