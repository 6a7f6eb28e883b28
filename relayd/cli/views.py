"""Tables for a person. They are drawn from the same JSON that a script gets."""

import sys
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from statistics import median
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from relayd.channels.registry import spec_of
from relayd.cli.common import for_terminal
from relayd.events.reach import Reach
from relayd.replies import BulletinReply, DeliveryReply, StandingReply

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


def show_result(bulletin: BulletinReply) -> None:
    """The closing table: each channel's figures, then whatever needs a look."""
    deliveries = bulletin["deliveries"]
    _show_head(bulletin)
    _show_channels(bulletin)
    _show_deliveries(
        d
        for d in deliveries
        if d["state"] != "delivered" or d["detail"] or d["possible_duplicate"] or d["unverified"]
    )
    failed = any(each["state"] in ("failed", "expired") for each in deliveries)
    if failed and not bulletin["dry_run"] and not bulletin["withdrawn_by"]:
        say()
        say(f"To try the failed ones again: relayd retry {bulletin['id']}")
    if not bulletin["withdrawn_by"]:
        show_reach(bulletin["recipients"], ring_all=True)


def alert_words(level: str | None, state: str | None) -> str:
    """Such as "watch" or "watch ENDED". Only the first of these is shown in red."""
    return (level or "") if state in (None, "in_effect") else f"{level} {state and state.upper()}"


def show_reach(recipients: Sequence[StandingReply], ring_all: bool = False) -> None:
    """Who has been reached, and then the numbers to ring: by default only the threatened."""
    if not recipients:
        return
    missed = [each for each in recipients if not Reach(each["reach"]).is_reached]
    say()
    count = f"Reached: {len(recipients) - len(missed)} of {len(recipients)}."
    say(count, "bold red" if missed else "green")
    for reach, words in (
        (Reach.UNREACHED, "NOT REACHED on any channel"),
        (Reach.UNCONFIRMED, "NOT REACHED by any call, though a server has taken it"),
    ):
        if names := [each["name"] for each in missed if each["reach"] == reach]:
            say(f"{words}: {', '.join(names)}", "bold red")
    for each in missed:
        alert = alert_words(each["level"], each["alert_state"])
        is_threatened = alert in ("watch", "advisory")
        if is_threatened or (ring_all and each["voice"]):
            numbers = ", ".join(each["voice"]) or "the roster has no voice number"
            who = f"{each['name']} ({alert})" if alert else each["name"]
            say(f"Ring {who}: {numbers}", "bold" if is_threatened else "")


def show_bulletin(bulletin: BulletinReply) -> None:
    _show_head(bulletin)
    for warning in bulletin["warnings"]:
        say(f"warning when it was accepted: {warning}", "yellow")
    _show_deliveries(bulletin["deliveries"])
    _show_channels(bulletin)


def _show_head(bulletin: BulletinReply) -> None:
    mark = "DRY RUN " * bulletin["dry_run"] + bulletin["mode"].upper()
    say(f"[{mark}] {bulletin['title']}", "bold")
    say("  ".join(filter(None, (bulletin["id"], bulletin["heading"], f"TS0 {bulletin['ts0']}"))))
    if retraction := bulletin["withdrawn_by"]:
        say(f"WITHDRAWN by {retraction}", "bold red")


def _show_channels(bulletin: BulletinReply) -> None:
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


def _show_deliveries(deliveries: Iterable[DeliveryReply]) -> None:
    rows = [
        [
            f"{d['channel']} {d['sequence'] or ''}".strip(),
            d["recipient"] if d["recipient"] != d["address"] else "",
            d["address"],
            d["state"],
            len(d["attempts"]),
            clock_time(d["ts1"]),
            "; ".join(
                filter(
                    None,
                    (
                        d["detail"],
                        "possible duplicate" * d["possible_duplicate"],
                        "unverified: it may have arrived damaged" * d["unverified"],
                        d["ts2"] and f"read {clock_time(d['ts2'])}",
                    ),
                )
            ),
        ]
        for d in deliveries
    ]
    table(["channel", "country", "address", "state", "tries", "TS1", "note"], rows)


def _seconds(delivery: DeliveryReply) -> float:
    ts0, ts1 = map(datetime.fromisoformat, (delivery["ts0"], delivery["ts1"] or delivery["ts0"]))
    return (ts1 - ts0).total_seconds()


def show_routes(routes: Iterable[Mapping[str, Any]]) -> None:
    rows = ([r["channel"], r["name"], "up" if r["up"] else "DOWN", r["detail"]] for r in routes)
    table(["channel", "route", "state", "detail"], rows)
