"""Tables and progress bars for a person, drawn from the same JSON that a script gets."""

import sys
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from statistics import median
from typing import Any

import click
from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from relayd.cli.common import ask_first, for_terminal, print_json, warn
from relayd.cli.connect import Link
from relayd.replies import (
    BY_HAND_ONLY,
    SUSPENDED,
    Acknowledgement,
    BulletinReply,
    DeliveryReply,
    PlaceReply,
    Preview,
    Progress,
    StandingReply,
    Written,
)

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

_HOW = {"operator": "noted by", "key": "key 1 pressed on", "link": "by the link to"}

# How long to wait while all that is left has no route that is up.
PATIENCE_SECONDS = 20


def say(text: str = "", style: str = "") -> None:
    Console(soft_wrap=True).print(Text(for_terminal(text), style))


def table(headings: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for heading in headings:
        # An id is typed into the next command, so the other columns give way to it.
        grid.add_column(heading, overflow="fold", no_wrap=heading.lower() in ("id", "message"))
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
    """Show the closing table: each channel's figures, then whatever needs a look."""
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
    if stands := bulletin.get("still_stands"):
        say()
        say(stands, "bold red")
    if stands or bulletin.get("outdated"):  # its levels are not those to ring about
        bare: Any = {"level": None, "alert_state": None}
        recipients = [
            each if each["alert_state"] == "in_effect" and not bulletin["outdated"] else each | bare
            for each in bulletin["recipients"]
        ]
        bulletin = {**bulletin, "recipients": recipients}
    if not bulletin["withdrawn_by"]:
        show_reach(bulletin["recipients"], ring_all=True)


def alert_words(level: str | None, state: str | None, assumed: bool = False) -> str:
    """Word an alert, such as "watch" or "watch ENDED". Only the first of these is shown in red."""
    level = f"assumed {level}" if level and assumed else level
    return (level or "") if state in (None, "in_effect") else f"{level} {state and state.upper()}"


def show_reach(recipients: Sequence[StandingReply], ring_all: bool = False) -> None:
    """Show who has been reached, and the numbers to ring: by default only the threatened."""
    from relayd.events.model import Reach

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
    for each in recipients:
        if ack := each.get("acknowledged"):
            say(f"Acknowledged: {each['name']}, {ack_words(ack)}")
        for reply in each.get("replies", ()):
            say(reply_words(reply), "bold yellow")
    for each in sorted(missed, key=lambda each: each["arrival"] or "~"):  # the nearest wave first
        is_threatened = alert_words(each["level"], each["alert_state"]) in ("watch", "advisory")
        alert = alert_words(each["level"], each["alert_state"], each.get("assumed", False))
        if is_threatened or (ring_all and each["voice"]):
            numbers = ", ".join(each["voice"]) or "the roster has no voice number"
            who = f"{each['name']} ({alert})" if alert else each["name"]
            say(f"Ring {who}: {numbers}", "bold" if is_threatened else "")


def ack_words(ack: Acknowledgement) -> str:
    """Say when and how an acknowledgement came."""
    how = _HOW.get(ack["how"], f"{ack['how']} from")
    return " ".join(filter(None, (clock_time(ack["at"]), ack["by"] and f"{how} {ack['by']}")))


def reply_words(reply: Written) -> str:
    """Quote a reply, with whose it is."""
    about = f"{clock_time(reply['at'])}, {reply['by']}"
    about += "" if reply["sets_ts2"] else "; to be read, it sets no TS2"
    return f'Reply for {reply["recipient"] or "an unknown recipient"}: "{reply["text"]}" ({about})'


def show_bulletin(bulletin: BulletinReply) -> None:
    _show_head(bulletin)
    for warning in bulletin["warnings"]:
        say(f"warning when it was accepted: {warning}", "yellow")
    _show_deliveries(bulletin["deliveries"])
    _show_channels(bulletin)


def _show_head(bulletin: BulletinReply) -> None:
    mark = ("DRY RUN " if bulletin["dry_run"] else "") + bulletin["mode"].upper()
    say(f"[{mark}] {bulletin['title']}", "bold")
    say("  ".join(filter(None, (bulletin["id"], bulletin["heading"], f"TS0 {bulletin['ts0']}"))))
    if retraction := bulletin["withdrawn_by"]:
        say(f"WITHDRAWN by {retraction}", "bold red")
    if now := bulletin.get("outdated"):
        say(now, "bold")


def _show_channels(bulletin: BulletinReply) -> None:
    from relayd.channels.registry import spec_of  # slow to import, and JSON needs none of it

    channels = defaultdict(list)
    for delivery in bulletin["deliveries"]:
        channels[delivery["channel"]].append(delivery)
    rows = []
    for name, deliveries in channels.items():
        times = [_seconds(each) for each in deliveries if each["ts1"]]
        figures = [f"{pick(times):.2f} s" for pick in (min, median, max)] if times else []
        simulated = " (simulated calls)" if bulletin["dry_run"] and spec_of(name).calls else ""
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
            _note(d),
        ]
        for d in deliveries
    ]
    table(["channel", "country", "address", "state", "tries", "TS1", "note"], rows)


def _note(delivery: DeliveryReply) -> str:
    notes = (
        delivery["detail"],
        "possible duplicate" if delivery["possible_duplicate"] else "",
        "unverified: it may have arrived damaged" if delivery["unverified"] else "",
        *(f"acknowledged {ack_words(each)}" for each in delivery.get("acknowledgements", ())),
        *(f"also for {name}" for name in delivery.get("shared_with", ())),
    )
    return "; ".join(filter(None, notes))


def _seconds(delivery: DeliveryReply) -> float:
    ts0, ts1 = map(datetime.fromisoformat, (delivery["ts0"], delivery["ts1"] or delivery["ts0"]))
    return (ts1 - ts0).total_seconds()


def show_routes(routes: Iterable[Mapping[str, Any]]) -> None:
    rows = ([r["channel"], r["name"], "up" if r["up"] else "DOWN", r["detail"]] for r in routes)
    table(["channel", "route", "state", "detail"], rows)


def headline(action: str, mode: str, earthquake: str | None) -> str:
    """Return the line with which every confirmation opens."""
    return " | ".join(filter(None, (action.upper(), mode.upper(), earthquake)))


def confirm(preview: Preview, notes: Sequence[str] = ()) -> None:
    """Show what is about to go out, and ask. Raises InputError if the answer is no."""
    # A daemon of an earlier release gives fewer keys.
    event, action = preview["event"], preview.get("action", "message")
    target = event and event.get("earthquake")
    lines = [headline(action, preview["mode"], target or None)]
    warnings = dict.fromkeys(notes)
    for each in (preview, *(others := preview.get("also", []))):
        lines.append(f"{each['mode'].upper()}: {each['title']}")
        lines += [f"  product: {name}" for name in [each.get("sent_as")] if name]
        lines += [f"  {each['action']} of {id}" for id in [each.get("original")] if id]
        lines += [f"  {line}" for line in (*state_lines(each), *change_lines(each))]
        lines.append(f"  to {audience(each)}")
        lines += [f"  attached: {name}" for name in each.get("attachments", ())]
        whose = f"{each['sent_as']}: " if others else ""
        warnings |= {whose + it: None for it in (*each.get("notes", ()), *each["warnings"])}
    what = "REAL message" if preview["mode"] == "real" else preview["mode"]
    what += f" as {len(others) + 1} products" if others else ""
    ask_first(f"Send this {what} now?", lines, warnings)
    if event and (other := event.get("fits_better")):
        lines = [f"The text fits another event better: {other['earthquake']} ({other['id']})."]
        ask_first(f"Is it really meant for {for_terminal(event['earthquake'])}?", lines, ())


def audience(preview: Preview) -> str:
    """Count a preview's deliveries, such as "6 by fax, 7 by email"."""
    counts = Counter(recipient["channel"] for recipient in preview["recipients"])
    return ", ".join(f"{count} by {channel}" for channel, count in counts.items()) or "nobody"


def state_lines(preview: Preview) -> list[str]:
    """Describe a preview's event, and what is in effect once it is sent."""
    lines = []
    if event := preview["event"]:
        which = f"continues {event['id']}" if event["id"] else "new"
        lines.append(f"event: {which}; {event['reason']}")
    return lines + place_lines(preview["places"])


def change_lines(preview: Preview) -> list[str]:
    """List what a preview changes, apart from what its warnings say."""
    warnings = preview["warnings"]
    return [f"change: {c['text']}" for c in preview["changes"] if c["text"] not in warnings]


def place_lines(places: Iterable[PlaceReply]) -> list[str]:
    """List the countries under each alert."""
    countries: dict[str, list[str]] = {}
    for place in places:
        if not place["point"] and place["level"] != "information":
            words = alert_words(place["level"], place["state"], place.get("assumed", False))
            countries.setdefault(words, []).append(place["country"])
    return [f"{words}: {', '.join(names)}" for words, names in countries.items()]


def follow(link: Link, id: str, as_json: bool) -> int:
    """Show the progress until it ends, and then the result. Returns the exit status."""
    console = Console(stderr=True)
    began = unblocked = told = time.monotonic()
    shown = None
    with Live(console=console, auto_refresh=False, transient=True) as live:
        while True:
            now = time.monotonic()
            progress = link.get("bulletins", id, "progress")
            if progress["done"]:
                bulletin = link.get("bulletins", id)
                if not _is_open(bulletin):  # an undo or a retry may have come between the two
                    break
            unblocked = unblocked if progress["blocked"] else now
            if now - unblocked > PATIENCE_SECONDS:
                link.give_up(id)
                bulletin = link.get("bulletins", id)
                break
            if console.is_terminal:
                live.update(_progress_bars(progress, now - began), refresh=True)
            elif now - told >= 1 and (line := _line(progress)) != shown:
                click.echo(f"{now - began:5.0f} s  {line}", err=True)
                told, shown = now, line
            time.sleep(min(0.02 + (now - began) / 4, 0.25))

    print_json(bulletin) if as_json else show_result(bulletin)
    states = {each["state"] for each in bulletin["deliveries"] if not _is_no_failure(each)}
    for obstacle in progress["obstacles"]:
        warn(obstacle)
    if _is_open(bulletin):
        warn(f"the rest stays queued until it can be sent or expires; see `relayd status {id}`")
    # An update that has only telephones to go to is no failure: it need not ring them.
    return 0 if states - {"superseded"} == {"delivered"} or not bulletin["deliveries"] else 1


def _is_open(bulletin: BulletinReply) -> bool:
    return any(each["state"] in ("queued", "sending") for each in bulletin["deliveries"])


def _is_no_failure(delivery: DeliveryReply) -> bool:
    """Whether it is to a suspended address whose owner has another, or is for a person to dial."""
    if delivery["state"] == "cancelled":
        return delivery["detail"].startswith(SUSPENDED)
    is_undialled = delivery["state"] == "failed" and not delivery["attempts"]
    return is_undialled and delivery["detail"].endswith(BY_HAND_ONLY)


def _line(progress: Progress) -> str:
    parts = [f"{name} {tally(states)}" for name, states in progress["counts"].items()]
    return for_terminal(" | ".join(parts + progress["obstacles"]))


def _progress_bars(progress: Progress, seconds: float) -> Group:
    grid = Table.grid(padding=(0, 2))
    for channel, states in progress["counts"].items():
        total = sum(states.values())
        ended = total - states.get("queued", 0) - states.get("sending", 0)
        grid.add_row(channel, ProgressBar(total, ended, width=30), tally(states))
    calls = ", ".join(call["country"] or call["address"] for call in progress["calls"])
    lines = [
        Text(for_terminal(f"{seconds:.0f} s" + (f"  calling {calls}" if calls else "")), "dim")
    ]
    lines += [Text(for_terminal(obstacle), "bold red") for obstacle in progress["obstacles"]]
    return Group(grid, *lines)
