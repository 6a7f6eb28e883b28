"""`relayd run`: run the daemon."""

import asyncio
import ctypes
import signal
from contextlib import AsyncExitStack
from pathlib import Path

import click
import structlog

from relayd.cli.common import config_option
from relayd.config.locate import dry_state_dir, find_config, state_dir_of
from relayd.errors import InputError

M_ARENA_MAX = -8  # from glibc's malloc.h


@click.command("run")
@config_option
@click.option("--dry-run", is_flag=True, help="Send to loopback stubs, with a journal apart.")
@click.option("--out", type=Path, metavar="DIR", help="Keep what the stubs received here.")
def command(config_path: Path | None, dry_run: bool, out: Path | None) -> None:
    """Run the daemon. SIGHUP reloads it; SIGTERM stops it once its calls have ended."""
    # A reload that comes during the start waits for it. By default the signal would end relayd.
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    _use_one_arena()
    from relayd.daemon import logs
    from relayd.daemon.daemon import Daemon

    if out and not dry_run:
        raise InputError("--out keeps what a dry run's stubs received; add --dry-run")
    path = find_config(config_path)
    logs.configure()

    async def on_stubs() -> None:
        from relayd.dryrun.config import DryRunStubs

        state_dir = dry_state_dir(state_dir_of(path))
        received = (out or state_dir / "received").absolute()
        structlog.get_logger().info("dry_run", received=str(received), detail="calls are simulated")
        async with AsyncExitStack() as stack:
            await Daemon(path, DryRunStubs(stack, state_dir, received).replace).run()

    asyncio.run(on_stubs() if dry_run else Daemon(path).run())


def _use_one_arena() -> None:
    """Have all threads share one pool of malloc. It has to come before the first of them starts.

    glibc gives threads up to eight pools for each core, and what is freed in one is of no use to
    the others. A busy daemon then grows by tens of megabytes that hold nothing.
    """
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(M_ARENA_MAX, 1)
