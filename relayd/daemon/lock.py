"""The lock on the state folder, so that only one daemon uses it."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from relayd.config.locate import spare_dir
from relayd.errors import InputError


class TakenError(InputError):
    """Another relayd has the state folder."""


@contextmanager
def hold(state_dir: Path) -> Iterator[None]:
    """The lock is on the folder itself: it needs no disk space, and ends with the process."""
    try:
        state_dir.mkdir(mode=0o770, parents=True, exist_ok=True)
        descriptor = os.open(state_dir, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        if not (spare := spare_dir(state_dir, make=True)):
            raise InputError(
                f"state_dir: cannot use {state_dir} ({error.strerror}); "
                "choose a folder of this user"
            ) from None
        descriptor = os.open(spare, os.O_RDONLY | os.O_DIRECTORY)  # the journal will report it
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise TakenError(
                f"another relayd is already running on {state_dir}; "
                "stop it first. A second daemon needs a state_dir of its own"
            ) from None
        yield
    finally:
        os.close(descriptor)
