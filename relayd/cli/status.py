"""`relayd status`, `event` and `trace`: the commands that show what has happened."""

import re
from collections.abc import Sequence
from typing import Any

import click

from relayd.cli import roster, views
from relayd.cli.calls import show_call_list
from relayd.cli.common import for_terminal, json_option, print_json
from relayd.cli.connect import Link, pass_link
from relayd.engine.lock import daemon_exists
from relayd.errors import InputError
from relayd.replies import (
    AlarmReply,
    EventReply,
    HostStatus,
    ListedBulletin,
    Overview,
    PlaceReply,
    all_channels,
)

MOST_CALLS = 10  # of each open event
MOST_NOTICES = 5


@click.command("status")
@click.argument("id", required=False)
@json_option
@pass_link
def status(link: Link, id: str | None, as_json: bool) -> None:
    """Show one bulletin (ID, or `last`), or the open events, the alarms and the routes' health."""
    found = link.get("bulletins", id) if id else _overview(link)
    (print_json if as_json else _show_bulletin if id else _show_overview)(found)


def _show_bulletin(bulletin: Any) -> None:
    views.show_bulletin(bulletin)
    replies = (
        reply for each in bulletin.get("recipients", ()) for reply in each.get("replies", ())
    )
    if confirming := [views.reply_words(reply) for reply in replies if reply["sets_ts2"]]:
        views.say("\n".join(["", *confirming]), "bold yellow")
    for answer in bulletin.get("answers", ()):  # a daemon of an older release gives none
        at = views.clock_time(answer["at"])
        views.say(f"\nAn answer, to be read, from {answer['from']} at {at}:", "bold yellow")
        views.say(f"  {answer['text']}\n  It sets no TS2: {answer['why']}.")


def _overview(link: Link) -> Any:
    found = link.get("status") | link.get("alarms") | link.get("bulletins")
    if any(each["notice"] for each in found["bulletins"]):  # they must push out no message
        known = {each["id"] for each in found["bulletins"]}
        messages = link.get("bulletins", notices="false")["bulletins"]
        found["bulletins"] += [each for each in messages if each["id"] not in known]
    try:
        found["events"] = link.get_anyhow("calls", limit=str(MOST_CALLS))["events"]
    except InputError as error:  # the routes and the alarms must still be shown
        found["events"] = []
        found["problems"].append(f"the open events cannot be listed: {error}")
    try:
        found |= roster.for_status(link)
    except InputError as error:
        found["problems"].append(f"the suspended addresses cannot be listed: {error}")
    if "engine" not in found:  # it is of an earlier release, which lets no other relayd run
        engine = {"kind": "daemon" if link.lasting else "command", "pid": None}
        return {"running": link.lasting, "daemon_hangs": False, "engine": engine, **found}
    running = bool(found["engine"] and found["engine"]["kind"] == "daemon")
    hangs = not running and daemon_exists(link.state_dir)
    return {"running": running, "daemon_hangs": hangs, **found}


def _routes_up(host: HostStatus) -> str:
    up = sum(route["up"] for route in host["routes"]) if host["alive"] else 0
    return f"{up} of {len(host['routes'])}"


def _show_overview(overview: Overview) -> None:
    daemon = "The DRY RUN daemon" if overview["dry_run"] else "The daemon"
    if overview["running"]:
        clock = "is" if overview["clock"]["synchronised"] else "is NOT known to be"
        views.say(f"{daemon} is running. The clock {clock} synchronised.", "bold")
    else:
        state = "is NOT running"
        if overview["daemon_hangs"]:
            state = "does NOT answer, though its process is there"
        if engine := overview["engine"]:
            which = f"process {engine['pid']}" if engine["pid"] else "of an earlier release"
            who = f"A command ({which}) is sending. Nothing comes in to be relayed"
        else:
            who = "Nothing is being sent. Routes and alarms are as they were left"
        views.say(f"{daemon} {state}. {who}.", "bold red")
    for event in overview["events"]:
        views.say()
        show_call_list(event, " --dry-run" if overview["dry_run"] else "", event["no_news"])
    if overview["events"] and (overview["problems"] or overview["alarms"]):
        views.say()
    for problem in overview["problems"]:
        views.say(f"problem: {problem}", "bold red")
    for alarm in overview["alarms"]:
        _show_alarm(alarm)
    roster.show_in_status(overview)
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
    _show_sent(overview["bulletins"])


def _show_alarm(alarm: AlarmReply) -> None:
    about = [f"alarm [{alarm.get('name', alarm['key'])}]"]  # an earlier release gives no name
    if taker := alarm.get("taken_by"):
        about.append(f"taken by {taker} at {views.clock_time(alarm['taken_at'])}")
    if until := alarm["silenced_until"]:
        about.append(f"silenced until {views.clock_time(until)}")
    views.say(f"{', '.join(about)}: {alarm['text']}", "" if alarm["quiet"] or taker else "bold red")


def _show_sent(entries: Sequence[ListedBulletin]) -> None:
    """Show the messages, and apart from them the newest notices."""

    def title(each: ListedBulletin) -> str:
        return f"REMINDER: {each['title']}" if each["source"] == "reminder" else each["title"]

    def result(each: ListedBulletin) -> str:
        return views.tally(all_channels(each["counts"]))

    views.table(
        ["id", "mode", "title", "result", "earthquake"],
        (
            [each["id"], each["mode"].upper(), title(each), result(each), each.get("earthquake")]
            for each in entries
            if not each["notice"]
        ),
    )
    notices = [each for each in entries if each["notice"]]
    # Alarms are listed above, so they give way to a forwarded fax or an announcement.
    shown = sorted(notices, key=lambda each: each["source"] == "alarm")[:MOST_NOTICES]
    views.table(["id", "notice", "result"], ([n["id"], n["title"], result(n)] for n in shown))
    if notices[MOST_NOTICES:]:
        views.say("The console's History has the other notices.")
    if not entries:
        views.say("\nNothing has been sent yet.")


@click.command("event")
@click.argument("id", default="last")
@json_option
@pass_link
def event(link: Link, id: str, as_json: bool) -> None:
    """Show what is in effect where.

    ID is that of an event or of one of its bulletins; by default the last bulletin.
    """
    (print_json if as_json else _show_event)(link.get("bulletins", id, "event"))


def _show_event(event: EventReply) -> None:
    is_assumed = event.get("basis") == "assumed"
    highest = views.alert_words(event["level"], event["state"], is_assumed) or "no level is known"
    views.say(f"[{event['mode'].upper()}] {event['id']}: {highest}", "bold")
    quake = (
        f"{key} {value}" for key, value in (event["earthquake"] or {}).items() if value is not None
    )
    views.say("  ".join(filter(None, (event["provider"], ", ".join(quake)))))
    if revision := event.get("revision"):  # a daemon of an earlier release gives none
        views.say(f"revision {revision}")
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
    assumed = [each for each in event["places"] if each.get("assumed")]
    _show_places([each for each in event["places"] if each not in assumed])
    if assumed:
        views.say("\nAssumed by relayd, and told to no recipient:", "bold")
        _show_places(assumed)
    for each in event.get("assessments", ()):
        at, fate = views.clock_time(each["at"]), " (taken back)" if each["undone"] else ""
        words = "; ".join(filter(None, (each["reading"], each["note"])))
        views.say(f"\nAt {at} {each['by']} assessed {each['message']}: {words}{fate}.")
    for unclear in event.get("unclear", ()):
        id = unclear["message"]
        views.say(f"\n{id} may end an alert. Read it, and run `relayd assess {id}`.", "bold red")
        views.say(f"  Unclear: {unclear['doubt']}" if unclear["doubt"] else "  It gives no level.")
    if event.get("no_news"):
        views.say("\nThere has been no message for a day. Nothing says that it has ended.", "bold")
    views.show_reach(event["recipients"])
    for id in event["also_open"]:
        views.say(f"Another event is still open: see `relayd event {id}`.", "bold red")


def _show_places(places: Sequence[PlaceReply]) -> None:
    views.table(
        ["country", "forecast point", "level", "first wave", "since", "basis"],
        (
            [
                each["country"],
                each["point"],
                views.alert_words(each["level"], each["state"]),
                views.clock_time(each["arrival"]),
                views.clock_time(each["since"]),
                each.get("basis"),
            ]
            for each in places
        ),
    )


@click.command("trace")
@click.argument("id", default="last")
@click.option("--number", default="", metavar="NUMBER", help="Only numbers that end like this.")
@pass_link
def trace(link: Link, id: str, number: str) -> None:
    """Show the T.30 signals of the failed fax calls of a bulletin (ID, or `last`)."""
    from relayd.channels.fax import traces

    bulletin = link.get("bulletins", id)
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
            signals = traces.read(link.state_dir, attempt["trace"])
        except FileNotFoundError:
            signals = (
                f"Not here. Host {attempt['host']} keeps its last {traces.MAX_FILES} traces.\n"
            )
        except OSError as error:
            signals = f"Cannot read it ({error.strerror}); run this as relayd's user.\n"
        head = f"{address} on {attempt['route']} at {attempt['started']}: {attempt['detail']}"
        click.echo(for_terminal(f"{head}\n{signals}"))
