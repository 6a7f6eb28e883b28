"""The commands that look after the daemon: `run`, `reload` and `journal`."""

import asyncio
import ctypes
import signal
from contextlib import AsyncExitStack
from pathlib import Path

import click

from relayd.cli.common import (
    config_option,
    for_terminal,
    out_option,
    warn,
    yes_option,
)
from relayd.cli.connect import Link, connect, pass_link
from relayd.config.locate import dry_state_dir, find_config, state_dir_of
from relayd.errors import InputError

M_ARENA_MAX = -8  # from glibc's malloc.h


@click.command("run")
@config_option
@click.option("--dry-run", is_flag=True, help="Send to loopback stubs, with a journal apart.")
@out_option
def run(config_path: Path | None, dry_run: bool, out: Path | None) -> None:
    """Run the daemon. SIGHUP reloads it; SIGTERM stops it once its calls have ended."""
    # A reload that comes during the start waits for it. By default the signal would end relayd.
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    _use_one_arena()
    import structlog

    from relayd.daemon import logs
    from relayd.daemon.daemon import Daemon

    if out and not dry_run:
        raise InputError("--out keeps what a dry run's stubs received; add --dry-run")
    path = find_config(config_path)
    logs.configure()

    async def on_stubs() -> None:
        from relayd.engine.dry_run import DryRunStubs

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


@click.command("reload")
@click.option("--confirm-loss", is_flag=True, help="The loss that the alarm names was meant.")
@pass_link
def reload(link: Link, confirm_loss: bool) -> None:
    """Make the daemon read the config and the roster again."""
    reply = link.post("reload", body={"confirm_loss": confirm_loss})
    for problem in reply["problems"]:
        warn(problem)
    for loss in reply.get("confirmed", ()):  # a daemon of an older release gives none
        click.echo(for_terminal(f"Confirmed: {loss}."))
    counts = (f"{len(reply[kind])} {kind}" for kind in ("added", "changed", "removed"))
    click.echo(f"Reloaded. Addresses in the roster: {', '.join(counts)}.")


@click.group("journal")
def journal() -> None:
    """Back up the journal, move it to PostgreSQL, or prune it."""


@journal.command()
@click.argument("file", type=Path)
@config_option
def backup(file: Path, config_path: Path | None) -> None:
    """Copy the journal to FILE. The daemon may be running."""
    from relayd.journal.upkeep import back_up

    with connect(config_path) as link:
        count = back_up(link.state_dir, file)
    click.echo(f"Wrote {file}. Bulletins in it: {count}.")


@journal.command()
@config_option
def move(config_path: Path | None) -> None:
    """Copy this host's SQLite journal into the config's `database`. Stop the daemon first."""
    with connect(config_path) as link:
        counts = link.post("journal", "move")["rows"]
    # The audit log's table has the name that it had in format 1.
    held = (f"{n} {'audit records' if name == 'events' else name}" for name, n in counts.items())
    click.echo(f"The database now contains {', '.join(held)}")


@journal.command()
@click.option(
    "--older-than",
    "days",
    type=click.IntRange(31, 36500),
    required=True,
    metavar="DAYS",
    help="At least 31.",
)
@yes_option
@config_option
def prune(days: int, yes: bool, config_path: Path | None) -> None:
    """Delete, on every host, the records of bulletins older than DAYS."""
    if not yes:
        click.confirm(
            f"Delete every record older than {days} days, for good?", abort=True, err=True
        )
    with connect(config_path) as link:
        while not link.post("journal", "prune", body={"days": days})["done"]:
            pass
    click.echo(f"Records older than {days} days are deleted.")
