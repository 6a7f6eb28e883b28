"""Skip, with a named reason, where a real peer or the outside samples are absent."""

import os
import secrets
import shutil
import socket
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[3] / "shared"
PATH = os.environ.get("PATH", "") + ":/usr/sbin:/sbin"
# The one skip that CI allows: Asterisk comes from Debian's unstable suite, which moves.
NO_ASTERISK = "ASTERISK IS NOT FETCHED"


def shared(relative):
    """The path of an outside sample."""
    path = SHARED / relative
    if not path.exists():
        pytest.skip(f"../shared/{relative} is absent")
    return path


def program(name):
    """The path of an installed program."""
    return shutil.which(name, path=PATH) or pytest.skip(f"{name} is not installed")


def root(peer):
    if os.geteuid() != 0:
        pytest.skip(f"{peer} runs only as root")


def free_port():
    """Below Linux's ephemeral ports, one of which any outgoing connection could take meanwhile."""
    while True:
        port = 22000 + secrets.randbelow(8000)  # not `random`, which Hypothesis seeds
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port


@contextmanager
def open_folder():
    """A short path without "_" that other users can enter, which the real peers need."""
    while "_" in (name := tempfile.mkdtemp(prefix="lab", dir="/tmp")):
        Path(name).rmdir()
    folder = Path(name)
    folder.chmod(0o755)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
