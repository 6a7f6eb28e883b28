"""The question before a live send, with what is about to go out."""

from collections import Counter
from typing import Any

import click

from relayd.cli.common import for_terminal, warn
from relayd.errors import InputError


def confirm(preview: dict[str, Any]) -> None:
    counts = Counter(recipient["channel"] for recipient in preview["recipients"])
    lines = [f"{preview['mode'].upper()}: {preview['title']}"]
    lines += [
        f"  {level}: {', '.join(names)}"
        for level, names in preview["areas"].items()
        if names and level != "information"
    ]
    lines.append("  to " + ", ".join(f"{count} by {channel}" for channel, count in counts.items()))
    click.secho(for_terminal("\n".join(lines)), err=True, bold=True)
    for warning in preview["warnings"]:
        warn(warning)
    what = "REAL message" if preview["mode"] == "real" else preview["mode"]
    if not click.confirm(f"Send this {what} now?", err=True):
        raise InputError("not confirmed; nothing was sent")
