"""Connects a command to the daemon if one runs, or else to an engine of its own."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from relayd.cli.client import Client
from relayd.errors import InputError


@contextmanager
def connect(
    config_path: Path | None, dry_run: bool = False, out: Path | None = None
) -> Iterator[Client]:
    """A dry run goes to `relayd run --dry-run` if that runs, unless `out` asks for its own."""
    if out and not dry_run:
        raise InputError("--out keeps what a dry run's stubs received; add --dry-run")
    with ExitStack() as stack:

        def start() -> Client:
            from relayd.cli import local
            from relayd.config.load import load_config

            config = load_config(config_path)
            engine = local.dry_run_engine(config, out) if dry_run else local.live(config)
            client = stack.enter_context(engine)
            client.take_over = None if isinstance(client, local.Local) else start
            return client

        running = Client.of(config_path, dry_run)
        running.take_over = start
        yield running if not out and running.is_running() else start()
