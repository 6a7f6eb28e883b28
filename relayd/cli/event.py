"""`relayd event`. It reads the journal itself when no daemon runs."""

from pathlib import Path

import click

from relayd.cli import views
from relayd.cli.client import Client, LostDaemonError, NoDaemonError
from relayd.cli.common import config_option, dry_daemon_option, json_option, print_json
from relayd.replies import EventReply


@click.command("event")
@click.argument("id", default="last")
@config_option
@json_option
@dry_daemon_option
def command(id: str, config_path: Path | None, as_json: bool, dry_run: bool) -> None:
    """Show what is in effect where.

    ID is that of an event or of one of its bulletins; by default the last bulletin.
    """
    client = Client.of(config_path, dry_run)
    try:
        event: EventReply = client.get("bulletins", id, "event")
    except (NoDaemonError, LostDaemonError):
        from relayd.daemon.offline import setup_if_readable
        from relayd.reports import status

        with client.read_journal(id) as tx:
            event = status.event(tx, id, setup_if_readable(config_path))
    print_json(event) if as_json else _show(event)


def _show(event: EventReply) -> None:
    highest = views.alert_words(event["level"], event["state"]) or "no level is known"
    views.say(f"[{event['mode'].upper()}] {event['id']}: {highest}", "bold")
    quake = (
        f"{key} {value}" for key, value in (event["earthquake"] or {}).items() if value is not None
    )
    views.say("  ".join(filter(None, (event["provider"], ", ".join(quake)))))
    views.table(
        ["message", "number", "title", "note"],
        (
            [
                each["id"],
                each["number"],
                each["title"],
                "WITHDRAWN"
                if each["withdrawn"]
                else (each["retracts"] and f"withdraws {each['retracts']}")
                or (each["corrects"] and f"corrects {each['corrects']}")
                or each["phase"],
            ]
            for each in event["messages"]
        ),
    )
    views.table(
        ["country", "forecast point", "level", "first wave", "since"],
        (
            [
                each["country"],
                each["point"],
                views.alert_words(each["level"], each["state"]),
                views.clock_time(each["arrival"]),
                views.clock_time(each["since"]),
            ]
            for each in event["places"]
        ),
    )
    views.show_reach(event["recipients"])
    for id in event["also_open"]:
        views.say(f"Another event is still open: see `relayd event {id}`.", "bold red")
