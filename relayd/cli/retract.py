"""`relayd retract`: drafts the withdrawal of a message. Sending it is a separate step."""

from pathlib import Path

import click

from relayd import clock
from relayd.cli.client import Client, LostDaemonError, NoDaemonError
from relayd.cli.common import config_option, dry_daemon_option, usable_config
from relayd.cli.compose import history_of, out_option, show
from relayd.compose.drafting import Draft


@click.command("retract")
@click.argument("id")
@config_option
@click.option("--reason", help="One sentence for the recipients.")
@out_option
@dry_daemon_option
def command(
    id: str, config_path: Path | None, reason: str | None, out: Path | None, dry_run: bool
) -> None:
    """Draft the withdrawal of a message that was sent by mistake. Nothing is sent.

    The draft says what is in effect without that message. ID may be `last`.
    """
    client, body = Client.of(config_path, dry_run), {"action": "retract", "reason": reason}
    try:
        drafted = Draft(**client.post("bulletins", id, "draft", body=body))
    except (NoDaemonError, LostDaemonError):
        from relayd.compose.following import retraction

        config, history = usable_config(config_path).config, history_of(id, config_path, dry_run)
        drafted = retraction(config.drafting, config.centre.name, history, clock.now(), reason)
    show(drafted, out, dry_run)
