"""`relayd silence`."""

from pathlib import Path

import click

from relayd.cli.client import Client
from relayd.cli.common import config_option, dry_daemon_option, json_option, print_json
from relayd.replies import AlarmReply


@click.command("silence")
@click.argument("key")
@click.option(
    "--for", "minutes", type=float, required=True, metavar="MINUTES", help="0 ends a silence."
)
@config_option
@json_option
@dry_daemon_option
def command(
    key: str, minutes: float, config_path: Path | None, as_json: bool, dry_run: bool
) -> None:
    """Silence an alarm for a time.

    `relayd status` lists the keys. If the alarm still stands afterwards, it is sent again.
    """
    body = {"key": key, "minutes": minutes}
    alarm: AlarmReply = Client.of(config_path, dry_run).post("alarms", "silence", body=body)
    if as_json:
        print_json(alarm)
    elif until := alarm["silenced_until"]:
        click.echo(f"Silenced until {until[11:19]} UTC.")
    else:
        click.echo("The alarm is no longer silenced.")
