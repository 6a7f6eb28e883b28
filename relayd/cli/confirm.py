"""The question before a live send, with what is about to go out."""

from collections import Counter

import click

from relayd.cli.common import for_terminal, warn
from relayd.cli.views import alert_words
from relayd.errors import InputError
from relayd.replies import Preview


def confirm(preview: Preview) -> None:
    counts = Counter(recipient["channel"] for recipient in preview["recipients"])
    lines = [f"{preview['mode'].upper()}: {preview['title']}"]
    lines += [f"  {line}" for line in event_lines(preview)]
    lines.append("  to " + ", ".join(f"{count} by {channel}" for channel, count in counts.items()))
    click.secho(for_terminal("\n".join(lines)), err=True, bold=True)
    for warning in preview["warnings"]:
        warn(warning)
    what = "REAL message" if preview["mode"] == "real" else preview["mode"]
    if not click.confirm(f"Send this {what} now?", err=True):
        raise InputError("not confirmed; nothing was sent")


def event_lines(preview: Preview) -> list[str]:
    """Its event, what is in effect once it is sent, and what it changes."""
    lines = []
    if event := preview["event"]:
        which = f"continues {event['id']}" if event["id"] else "new"
        lines.append(f"event: {which}; {event['reason']}")
    countries: dict[str, list[str]] = {}
    for place in preview["places"]:
        if not place["point"] and place["level"] != "information":
            words = alert_words(place["level"], place["state"])
            countries.setdefault(words, []).append(place["country"])
    lines += [f"{words}: {', '.join(names)}" for words, names in countries.items()]
    warnings = preview["warnings"]
    return lines + [f"change: {c['text']}" for c in preview["changes"] if c["text"] not in warnings]
