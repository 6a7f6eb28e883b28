"""`relayd status`. It reads the journal itself when no daemon runs."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from relayd.cli import views
from relayd.cli.client import Client, LostDaemonError, NoDaemonError
from relayd.cli.common import config_option, dry_daemon_option, json_option, print_json
from relayd.config.locate import dry_state_dir, standby_dir
from relayd.errors import InputError
from relayd.replies import HostStatus, Overview, all_channels


@click.command("status")
@click.argument("id", required=False)
@config_option
@json_option
@dry_daemon_option
def command(id: str | None, config_path: Path | None, as_json: bool, dry_run: bool) -> None:
    """Show one bulletin (ID, or `last`), or the recent ones and the routes' health."""
    client = Client.of(config_path, dry_run)
    found = read_bulletin(client, id) if id else _read_overview(client)
    (print_json if as_json else _show_bulletin if id else _show_overview)(found)


def _show_bulletin(bulletin: Any) -> None:
    views.show_bulletin(bulletin)
    for answer in bulletin.get("answers", ()):  # a daemon of an older release gives none
        at = views.clock_time(answer["at"])
        views.say(f"\nAn answer, to be read, from {answer['from']} at {at}:", "bold yellow")
        views.say(f"  {answer['text']}\n  It sets no TS2: {answer['why']}.")


def read_bulletin(client: Client, id: str) -> Any:
    try:
        return client.get("bulletins", id)
    except (NoDaemonError, LostDaemonError):
        from relayd.reports import status

        with client.read_journal(id) as tx:
            return status.bulletin(tx, id, dry_run=_is_dry(client))


def _read_overview(client: Client) -> Any:
    try:
        parts = (client.get(name) for name in ("status", "alarms", "bulletins"))
        found = {"running": True, **{key: value for part in parts for key, value in part.items()}}
        return _with_standby(found, client) if client.has_standby() else found
    except (NoDaemonError, LostDaemonError):
        from relayd.alarms import state as alarms
        from relayd.reports import status

        with client.read_journal() as tx:
            return {
                "running": False,
                "dry_run": _is_dry(client),
                "routes": tx.own("routes", []),
                "open": tx.open_ids(),
                "hosts": [],
                "problems": [],
                "alarms": alarms.active(tx),
                "bulletins": status.recent(tx),
            }


def _with_standby(overview: Any, client: Client) -> Any:
    """A command that began while the daemon hung may still be sending."""
    from relayd.journal.store import reading
    from relayd.reports import status

    listed = overview["bulletins"]
    with suppress(InputError), reading(standby_dir(client.state_dir)) as tx:
        listed = [*status.recent(tx), *listed]
    newest_first = sorted({each["id"]: each for each in listed}.items(), reverse=True)
    return {**overview, "bulletins": [each for _, each in newest_first]}


def _is_dry(client: Client) -> bool:
    return client.state_dir == dry_state_dir(client.state_dir.parent)


def _routes_up(host: HostStatus) -> str:
    up = sum(route["up"] for route in host["routes"]) if host["alive"] else 0
    return f"{up} of {len(host['routes'])}"


def _show_overview(overview: Overview) -> None:
    daemon = "The DRY RUN daemon" if overview["dry_run"] else "The daemon"
    if overview["running"]:
        clock = "is" if overview["clock"]["synchronised"] else "is NOT known to be"
        views.say(f"{daemon} is running. The clock {clock} synchronised.", "bold")
    else:
        views.say(
            f"{daemon} is NOT running, or does not answer. Routes and alarms are as it left them.",
            "bold red",
        )
    for problem in overview["problems"]:
        views.say(f"problem: {problem}", "bold red")
    for alarm in overview["alarms"]:
        until = alarm["silenced_until"]
        silenced = f", silenced until {views.clock_time(until)}" if until else ""
        style = "" if alarm["quiet"] else "bold red"
        views.say(f"alarm [{alarm['key']}]{silenced}: {alarm['text']}", style)
    views.show_routes(overview["routes"])
    views.table(
        ["host", "state", "last seen", "routes up"],
        (
            [
                host["name"],
                "up" if host["alive"] else "DOWN",
                host["seen"],
                _routes_up(host),
            ]
            for host in overview["hosts"]
        ),
    )
    views.table(
        ["id", "mode", "title", "result"],
        (
            [
                each["id"],
                "notice" if each["notice"] else each["mode"].upper(),
                each["title"],
                views.tally(all_channels(each["counts"])),
            ]
            for each in overview["bulletins"]
        ),
    )
    if not overview["bulletins"]:
        views.say("\nNothing has been sent yet.")
