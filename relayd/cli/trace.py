"""`relayd trace`: what was said in a bulletin's failed fax calls."""

import re
from pathlib import Path

import click

from relayd.channels.fax import traces
from relayd.cli.client import Client
from relayd.cli.common import config_option, dry_daemon_option, for_terminal
from relayd.cli.status import read_bulletin


@click.command("trace")
@click.argument("id", default="last")
@click.option("--number", default="", metavar="NUMBER", help="Only numbers that end like this.")
@config_option
@dry_daemon_option
def command(id: str, number: str, config_path: Path | None, dry_run: bool) -> None:
    """Show the T.30 signals of the failed fax calls of a bulletin (ID, or `last`)."""
    client = Client.of(config_path, dry_run)
    bulletin = read_bulletin(client, id)
    calls = [
        (delivery["address"], attempt)
        for delivery in bulletin["deliveries"]
        if delivery["channel"] == "fax" and delivery["address"].endswith(re.sub(r"\D", "", number))
        for attempt in delivery["attempts"]
        if "trace" in attempt
    ]
    if not calls:
        to = f" to {number}" if number else ""
        click.echo(
            for_terminal(f"{bulletin['id']} has no trace of a call{to}. ")
            + "Only a call that was answered and then failed leaves one."
        )
    for address, attempt in calls:
        try:
            trace = traces.read(client.state_dir, attempt["trace"])
        except FileNotFoundError:
            trace = f"Not here. Host {attempt['host']} keeps its last {traces.MAX_FILES} traces.\n"
        except OSError as error:
            trace = f"Cannot read it ({error.strerror}); run this as relayd's user.\n"
        head = f"{address} on {attempt['route']} at {attempt['started']}: {attempt['detail']}"
        click.echo(for_terminal(f"{head}\n{trace}"))
