"""Wait for a bulletin's deliveries, showing how they get on."""

import time
from typing import Any

import click
from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from relayd.cli import views
from relayd.cli.client import Client, LostDaemonError, NoDaemonError
from relayd.cli.common import for_terminal, print_json, warn
from relayd.cli.status import read_bulletin
from relayd.replies import Progress

# How long to wait while all that is left has no route that is up, or the daemon is away.
PATIENCE_SECONDS = 20


def follow(client: Client, id: str, as_json: bool) -> int:
    """Returns the exit status."""
    console = Console(stderr=True)
    began = unblocked = told = time.monotonic()
    shown = None
    with Live(console=console, auto_refresh=False, transient=True) as live:
        while True:
            now = time.monotonic()
            if client.take_over and not client.lasting and not client.is_running():
                client = client.take_over()
            progress = _progress(client, id)
            if progress["done"]:
                break
            unblocked = unblocked if progress["blocked"] else now
            if now - unblocked > PATIENCE_SECONDS:
                client.give_up(id)
                break
            if console.is_terminal:
                live.update(_progress_bars(progress, now - began), refresh=True)
            elif now - told >= 1 and (line := _line(progress)) != shown:
                click.echo(f"{now - began:5.0f} s  {line}", err=True)
                told, shown = now, line
            time.sleep(min(0.02 + (now - began) / 4, 0.25))

    bulletin = read_bulletin(client, id)
    print_json(bulletin) if as_json else views.show_result(bulletin)
    states = {delivery["state"] for delivery in bulletin["deliveries"]}
    for obstacle in progress["obstacles"]:
        warn(obstacle)
    if states & {"queued", "sending"}:
        warn(f"the rest stays queued until it can be sent or expires; see `relayd status {id}`")
    return 0 if states - {"superseded"} == {"delivered"} else 1


def _progress(client: Client, id: str) -> Any:
    try:
        return client.get("bulletins", id, "progress")
    except (NoDaemonError, LostDaemonError):
        from relayd.reports.status import progress

        with client.read_journal(id) as tx:
            return progress(tx.outline(id), lambda channel, address: "the daemon has stopped")


def _line(progress: Progress) -> str:
    parts = [f"{name} {views.tally(states)}" for name, states in progress["counts"].items()]
    return for_terminal(" | ".join(parts + progress["obstacles"]))


def _progress_bars(progress: Progress, seconds: float) -> Group:
    grid = Table.grid(padding=(0, 2))
    for channel, states in progress["counts"].items():
        total = sum(states.values())
        ended = total - states.get("queued", 0) - states.get("sending", 0)
        grid.add_row(channel, ProgressBar(total, ended, width=30), views.tally(states))
    calls = ", ".join(call["country"] or call["address"] for call in progress["calls"])
    lines = [Text(for_terminal(f"{seconds:.0f} s" + f"  calling {calls}" * bool(calls)), "dim")]
    lines += [Text(for_terminal(obstacle), "bold red") for obstacle in progress["obstacles"]]
    return Group(grid, *lines)
