"""`relayd calls`: shows the call list. `relayd status` shows the top of it in the same way."""

import click

from relayd.cli import views
from relayd.cli.common import json_option, print_json
from relayd.cli.connect import Link, pass_link
from relayd.printable import one_line, some_of
from relayd.replies import CallList, CallRow, MissedCall

MOST_NAMED = 40  # of those who have no number, and were sent nothing
_GROUPS = (
    ("Left for you to ring:", ("left",)),
    ("relayd is ringing these:", ("ringing", "waiting")),
    ("Threatened, but sent nothing:", ("unsent",)),
)
_REACH = {"unreached": "NOT REACHED", "unconfirmed": "NO CALL GOT THROUGH"}


@click.command("calls")
@click.argument("id", required=False)
@json_option
@pass_link
def calls(link: Link, id: str | None, as_json: bool) -> None:
    """Show who has still to confirm, and whom to ring, the nearest wave first.

    ID is that of an event or of one of its bulletins; by default all open events.
    """
    found = link.get_anyhow("calls") if id is None else link.get_anyhow("bulletins", id, "calls")
    if as_json:
        print_json(found)
        return
    flag = " --dry-run" if link.dry_run else ""
    for count, each in enumerate(found["events"]):
        if count:
            views.say()
        show_call_list(each, flag, is_brief=each["no_news"] and id is None)
        if any(row["bulletin"] for row in each["calls"]):
            ack = f"relayd ack {each['bulletin']} WHO{flag}"
            views.say(f"To record a confirmation: {ack}. If nobody answers, add --no-answer.")
    if not found["events"]:
        views.say("No event is open, so nobody has to be rung.")


def show_call_list(event: CallList, flag: str, is_brief: bool = False) -> None:
    """Show an event and its calls. `flag` ends each command that is suggested."""
    alert = views.alert_words(event["level"], event["state"], event["basis"] == "assumed")
    head = f"[{event['mode'].upper()}] {event['earthquake']}: {alert or 'no level is known'}"
    views.say(head, "bold red" if event["open"] and event["mode"] == "real" else "bold")
    facts = [f"event {event['event']}", f"newest message {event['bulletin']}"]
    if event["threatened"]:
        facts.append(f"{event['acknowledged']} of {event['threatened']} acknowledged")
    views.say(", ".join(facts))
    whole = f"relayd calls {event['event']}{flag}"
    if is_brief:
        views.say(f"There has been no message for a day, and no end. See `{whole}`.")
        return
    for warning in event["warnings"]:
        views.say(f"warning: {warning}", "bold red")
    bare = [row for row in event["calls"] if row["state"] == "unsent" and not row["voice"]]
    for title, states in _GROUPS:
        rows = [row for row in event["calls"] if row["state"] in states]
        if rows := [row for row in rows if row["voice"] or row["state"] != "unsent"]:
            views.say(title, "bold")
            _show_rows(rows)
    if bare:
        names = some_of([row["name"] for row in bare], MOST_NAMED)
        views.say(f"Threatened, but sent nothing, and without a number: {names}", "yellow")
    if event["left_out"]:
        views.say(f"And {event['left_out']} more, which are not more urgent. See `{whole}`.")
    elif not event["calls"]:
        views.say(_nobody(event))
    for reply in event["replies"]:
        views.say(views.reply_words(reply), "bold yellow")
    if event["replies_left_out"]:
        older = f"relayd event {event['event']}{flag}"
        views.say(f"And {event['replies_left_out']} older replies. See `{older}`.")


def _nobody(event: CallList) -> str:
    if event["threatened"]:
        return "All who were sent the alert have acknowledged."
    if event["open"] or not event["level"]:
        return "relayd knows of nobody to ring. Read the bulletin."
    return "Nobody has to be rung."


def _show_rows(rows: list[CallRow]) -> None:
    """Give each recipient a line, and more below it. A table would break the numbers in two."""
    width = min(30, max(len(row["name"]) for row in rows))
    for row in rows:
        is_alert = row["about"] == "alert"
        wave = f"wave {row['arrival'][11:16]}" if row["arrival"] and is_alert else ""
        level = views.alert_words(row["level"], row["alert_state"], row["assumed"])
        numbers = ", ".join(row["voice"]) or "no voice number"
        is_urgent = is_alert and row["reach"] in _REACH
        state = _REACH[row["reach"]] if is_urgent and row["state"] != "unsent" else ""
        line = f"  {wave:10}  {row['name']:{width}}  {level:8}  {numbers}  {state}"
        views.say(line.rstrip(), "bold red" if is_urgent else "")
        for note in _notes(row):
            views.say(f"{'':14}{note}")
        for reply in row["replies"]:
            views.say(f"{'':14}{views.reply_words(reply)}", "bold yellow")


def _notes(row: CallRow) -> list[str]:
    notes = [f"RINGING NOW: {', '.join(row['ringing'])}"] if row["ringing"] else []
    if row["about"] == "end":
        notes.append("It has not confirmed that its alert is over.")
    if not row["bulletin"] and row["state"] != "unsent":
        notes.append("No message that says this was sent to it.")
    if row["rung"]:
        last = "; ".join(_call(each) for each in row["last_calls"] if not each["id"])
        notes.append(f"relayd rang {_times(row['rung'])}. Last: {last}")
    for each in row["last_calls"]:
        if each["id"]:
            notes.append(f"No answer by hand, {_times(row['no_answer'])}. Last: {_call(each)}")
    return notes


def _call(call: MissedCall) -> str:
    by = call["by"] and f"by {call['by']}"
    about = " ".join(filter(None, (views.clock_time(call["at"]), call["number"], by)))
    return f"{about}: {one_line(call['detail'], 80)}" if call["detail"] else about


def _times(count: int) -> str:
    return "1 time" if count == 1 else f"{count} times"
