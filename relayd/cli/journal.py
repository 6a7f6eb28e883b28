"""`relayd journal`: back up, move and prune."""

import asyncio
from getpass import getuser
from pathlib import Path

import click

from relayd.cli.client import Client, NoDaemonError
from relayd.cli.common import config_option
from relayd.errors import InputError


@click.group("journal")
def command() -> None:
    """Back up the journal, move it to PostgreSQL, or prune it."""


@command.command()
@click.argument("file", type=Path)
@config_option
def backup(file: Path, config_path: Path | None) -> None:
    """Copy the journal to FILE. The daemon may be running."""
    from relayd.journal.upkeep import back_up

    count = back_up(Client.of(config_path).state_dir, file)
    click.echo(f"Wrote {file}. Bulletins in it: {count}.")


@command.command()
@config_option
def move(config_path: Path | None) -> None:
    """Copy this host's SQLite journal into the config's `database`. Stop the daemon first."""
    from relayd.daemon.offline import journal_of

    with journal_of(config_path) as (config, journal):
        if config.database is None:
            raise InputError('database: missing; add database = "postgresql://..." to the config')
        counts = journal.compare_with_database()
    # The audit log's table has the name that it had in format 1.
    held = (f"{n} {'audit records' if name == 'events' else name}" for name, n in counts.items())
    click.echo(f"The database now holds {', '.join(held)}")


@command.command()
@click.option(
    "--older-than",
    "days",
    type=click.IntRange(31, 36500),
    required=True,
    metavar="DAYS",
    help="At least 31.",
)
@click.option("--yes", "-y", is_flag=True, help="Do not ask first.")
@config_option
def prune(days: int, yes: bool, config_path: Path | None) -> None:
    """Delete, on every host, the records of bulletins older than DAYS."""
    client = Client.of(config_path)
    if not yes:
        click.confirm(
            f"Delete every record older than {days} days, for good?", abort=True, err=True
        )
    try:
        while not client.post("journal", "prune", body={"days": days})["done"]:
            pass
    except NoDaemonError:
        from relayd.daemon.offline import journal_of

        with journal_of(config_path) as (_, journal):
            asyncio.run(journal.prune(days, getuser()))
    click.echo(f"Records older than {days} days are deleted.")
