"""Connects a command to the daemon if one runs, or else to an engine of its own."""

import errno
import io
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from relayd.cli.client import Client, HungDaemonError, LostDaemonError, NoDaemonError
from relayd.errors import InputError


class _Terminal(io.FileIO):
    """Takes and drops what is written once the terminal is gone."""

    def write(self, data: Any, /) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            return len(data)


def _outlive_terminal() -> None:
    """An ssh session that drops must stop no call, and must not change the exit status."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    for name in ("stdout", "stderr"):
        if (old := getattr(sys, name)) and old.isatty():
            old.flush()
            raw = io.BufferedWriter(_Terminal(old.fileno(), "w", closefd=False))
            setattr(sys, name, io.TextIOWrapper(raw, old.encoding, old.errors, line_buffering=True))


@contextmanager
def connect(
    config_path: Path | None,
    dry_run: bool = False,
    out: Path | None = None,
    in_standby: bool = False,
) -> Iterator[Client]:
    """A dry run goes to `relayd run --dry-run` if that runs, unless `out` asks for its own.

    `in_standby` is for work on a bulletin that only the standby journal has so far.
    """
    if out and not dry_run:
        raise InputError("--out keeps what a dry run's stubs received; add --dry-run")
    _outlive_terminal()
    with ExitStack() as stack:

        def start(hung: bool = False) -> Client:
            from relayd.cli import local
            from relayd.config.usable import load_usable

            usable = load_usable(config_path)
            if dry_run:
                engine = local.dry_run_engine(usable.config, out, usable=usable)
            else:
                engine = local.standby(usable) if hung else local.live(usable)
            client = stack.enter_context(engine)
            client.take_over = None if isinstance(client, local.Local) else start
            return client

        client = Client.of(config_path, dry_run)
        client.take_over = start
        try:
            if out or in_standby:
                client = start(hung=in_standby)
            else:
                client.check_alive()
        except (NoDaemonError, LostDaemonError) as error:
            client = start(hung=isinstance(error, HungDaemonError))
        yield client
