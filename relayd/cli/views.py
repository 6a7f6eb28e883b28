"""Tables for a person. They are drawn from the same JSON that a script gets."""

import sys
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from datetime import datetime
from statistics import median
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from relayd.channels.registry import spec_of
from relayd.cli.common import for_terminal

STYLES = {
    "delivered": "green",
    "up": "green",
    "failed": "bold red",
    "expired": "bold red",
    "DOWN": "bold red",
    "watch": "bold red",
    "advisory": "yellow",
    "REAL": "bold red",
}


def say(text: str = "", style: str = "") -> None:
    Console(soft_wrap=True).print(Text(for_terminal(text), style))


def table(headings: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for heading in headings:
        grid.add_column(heading, overflow="fold")
    for row in rows:
        cells = ("" if cell is None else for_terminal(str(cell)) for cell in row)
        grid.add_row(*(Text(cell, STYLES.get(cell, "")) for cell in cells))
    if grid.rows:
        # In a pipe, each row stays on one line.
        console = Console(width=None if sys.stdout.isatty() else 1000)
        console.print()
        console.print(grid)


def tally(states: Mapping[str, int]) -> str:
    others = (
        f", {n} {state}" for state, n in states.items() if state not in ("delivered", "queued")
    )
    return f"{states.get('delivered', 0)}/{sum(states.values())} delivered" + "".join(others)


def clock_time(iso: str | None) -> str:
    return iso[11:19] if iso else ""


def show_result(bulletin: dict[str, Any]) -> None:
    """The closing table: each channel's figures, then whatever needs a look."""
    deliveries = bulletin["deliveries"]
    _show_head(bulletin)
    _show_channels(bulletin)
    _show_deliveries(
        d for d in deliveries if d["state"] != "delivered" or d["detail"] or d["possible_duplicate"]
    )
    countries = dict.fromkeys(d["country"] for d in deliveries if d["country"])
    reached = {d["country"] for d in deliveries if d["state"] == "delivered"}
    say()
    if missed := [country for country in countries if country not in reached]:
        say(f"NOT REACHED on any channel: {', '.join(missed)}", "bold red")
    elif countries:
        say(f"Countries reached: {len(countries)} of {len(countries)}.", "green")
    if not bulletin["dry_run"] and any(d["state"] in ("failed", "expired") for d in deliveries):
        say(f"To try the failed ones again: relayd retry {bulletin['id']}")


def show_bulletin(bulletin: dict[str, Any]) -> None:
    _show_head(bulletin)
    for warning in bulletin["warnings"]:
        say(f"warning: {warning}", "yellow")
    _show_deliveries(bulletin["deliveries"])
    _show_channels(bulletin)


def _show_head(bulletin: dict[str, Any]) -> None:
    mark = "DRY RUN " * bulletin["dry_run"] + bulletin["mode"].upper()
    say(f"[{mark}] {bulletin['title']}", "bold")
    say("  ".join(filter(None, (bulletin["id"], bulletin["heading"], f"TS0 {bulletin['ts0']}"))))


def _show_channels(bulletin: dict[str, Any]) -> None:
    channels = defaultdict(list)
    for delivery in bulletin["deliveries"]:
        channels[delivery["channel"]].append(delivery)
    rows = []
    for name, deliveries in channels.items():
        times = [_seconds(each) for each in deliveries if each["ts1"]]
        figures = [f"{pick(times):.2f} s" for pick in (min, median, max)] if times else []
        simulated = " (simulated calls)" * (bulletin["dry_run"] and spec_of(name).calls)
        rows.append([name + simulated, tally(Counter(d["state"] for d in deliveries)), *figures])
    table(["channel", "result", "first", "median", "last"], rows)


def _show_deliveries(deliveries: Iterable[dict[str, Any]]) -> None:
    rows = [
        [
            f"{d['channel']} {d['sequence'] or ''}".strip(),
            d["country"] or d["institution"],
            d["address"],
            d["state"],
            len(d["attempts"]),
            clock_time(d["ts1"]),
            "; ".join(
                filter(
                    None,
                    (
                        d["detail"],
                        d["possible_duplicate"] and "possible duplicate",
                        d["ts2"] and f"read {clock_time(d['ts2'])}",
                    ),
                )
            ),
        ]
        for d in deliveries
    ]
    table(["channel", "country", "address", "state", "tries", "TS1", "note"], rows)


def _seconds(delivery: dict[str, Any]) -> float:
    ts0, ts1 = (datetime.fromisoformat(delivery[key]) for key in ("ts0", "ts1"))
    return (ts1 - ts0).total_seconds()


def show_routes(routes: Iterable[dict[str, Any]]) -> None:
    rows = ([r["channel"], r["name"], "up" if r["up"] else "DOWN", r["detail"]] for r in routes)
    table(["channel", "route", "state", "detail"], rows)
