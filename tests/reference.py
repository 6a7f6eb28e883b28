"""Writes the tables of docs/configuration.md from the settings: `python -m tests.reference`."""

import json
from collections import Counter
from pathlib import Path
from typing import get_args, get_origin

from relayd.config.section import section_in
from relayd.config.settings import config_class

PAGE = Path(__file__).parents[1] / "docs/configuration.md"
START = "<!-- From here on, written by `python -m tests.reference`. -->\n"

# The sentence that opens each section of the page.
NO_PURPOSE = "Say in PURPOSES, in tests/reference.py, what this section is for."
PURPOSES = {
    "": "These keys say where relayd keeps its files and finds the roster. Write them above the "
    "first section.",
    "cap": "This section publishes each bulletin as a [CAP](cap.md) file.",
    "cap.levels": "Each of these tables changes how one level is written in CAP.",
    "email": "This section sends bulletins by [email](email.md).",
    "email.servers": "Each of these tables is one mail server. relayd uses the next when one is "
    "down.",
    "email.servers.oauth": "This table logs in to a mail server with OAuth 2, in place of a "
    "password.",
    "fax": "This section sends bulletins by [fax](fax.md). It needs at least one modem or server.",
    "fax.modems": "Each of these tables is one [fax modem](modems.md).",
    "fax.servers": "Each of these tables is one HylaFAX server through which relayd sends.",
    "gts": "This section puts bulletins on the [GTS](gts.md).",
    "gts.gateways": "Each of these tables is one GTS gateway. Every gateway gets each bulletin.",
    "sms": "This section sends a short form of each bulletin by [SMS](sms.md).",
    "sms.providers": "Each of these tables is one SMS provider. relayd uses the next when one is "
    "down.",
    "sms.words": "This table gives your own words for the text of an SMS.",
    "voice": "This section rings the threatened recipients with [voice calls](voice.md).",
    "voice.script": "This table gives your own words for [what a call says](voice-script.md).",
    "voice.exchanges": "Each of these tables is one Asterisk exchange that makes the calls.",
    "webhook": "This section posts bulletins to other programs, by [webhooks](webhooks.md).",
    "webhook.endpoints": "Each of these tables is one program that gets the bulletins.",
    "wis2": "This section announces each CAP file on [WIS2](wis2.md).",
    "wis2.brokers": "Each of these tables is one broker on which relayd publishes.",
    "centre": "This section describes your own centre.",
    "receipts.mailboxes": "Each of these tables is one mailbox in which relayd reads [bounces and"
    " replies](receipts.md).",
    "receipts.mailboxes.oauth": "This table logs in to that mailbox with OAuth 2.",
    "relay": "This section [passes on the bulletins of other centres](relay.md).",
    "relay.mailboxes": "Each of these tables is one mailbox to which [bulletins come by "
    "mail](relay-mail.md).",
    "relay.mailboxes.oauth": "This table logs in to that mailbox with OAuth 2.",
    "relay.listeners": "Each of these tables is one socket to which [the GTS sends](relay-gts.md).",
    "relay.folders": "Each of these tables is one folder in which [GTS files "
    "arrive](relay-gts.md).",
    "relay.feeds": "Each of these tables is one [CAP feed](relay-cap.md) that relayd polls.",
    "relay.brokers": "Each of these tables is one [WIS2 broker](relay-cap.md) to which relayd "
    "listens.",
    "relay.fax_servers": "Each of these tables is one HylaFAX server at which [faxes come "
    "in](relay-fax.md).",
    "relay.rules": "Each of these tables is one [rule](relay.md#rules), which says who gets which"
    " bulletins. Every bulletin meets a condition that you leave out.",
    "alarms": "This section says how and when [alarms](alarms.md) reach your duty officer.",
    "alarms.escalation": "Each of these tables is one more person who is told [if nobody takes an"
    " alarm](escalation.md).",
    "web": "This section serves the [console](console.md) and the [API](api.md).",
    "web.operators": "Each of these tables is one person who may [log in](access.md) to the "
    "console.",
    "web.tokens": "Each of these tables is one program that may use the API, with a "
    "[token](access.md).",
    "web.links": "This table adds a [link to acknowledge](receipts.md#the-acknowledgement-link) "
    "to emails and SMS.",
    "monitoring": "This section says how relayd checks its routes, and how it [shows that it is "
    "alive](monitoring.md).",
    "tests.schedules": "Each of these tables sends a [communication test](communication-tests.md)"
    " at regular times.",
    "drafting": "This section gives the templates and tables from which relayd [drafts "
    "messages](compose.md).",
    "drafting.national": "This table lets relayd draft a national product in your own language.",
    "products": "Each of these tables is one [product](products.md) that your centre issues.",
}


def default_of(field):
    if field.is_required():
        return "required"
    value = None if field.default_factory else field.default
    if value in (None, "", (), frozenset()):
        return ""
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    return f"`{json.dumps(value, default=str)}`"


def tables(section, seen, path=(), repeated=False):
    """`seen` has the title of the table that first had each row."""
    name = ".".join(path)
    title = (f"`[[{name}]]`" if repeated else f"`[{name}]`") if path else "Top level"
    rows, nested_ones = [], []
    for key, field in section.model_fields.items():
        name = field.alias or key
        if nested := section_in(field.annotation):
            kinds = (field.annotation, *get_args(field.annotation))
            is_list = any(get_origin(k) in (tuple, list) for k in kinds)
            nested_ones.append((nested, seen, (*path, name), is_list))
            continue
        assert field.description, f"{'.'.join((*path, name))} has no description"
        names = f"`{name}`" + f", `{name}_file`" * (key in section.secret_keys())
        rows.append(f"| {names} | {default_of(field)} | {field.description} |")
    also = ""
    earlier = Counter(seen.setdefault(row, title) for row in rows)
    del earlier[title]
    for other, count in earlier.most_common(1):
        if count >= 3:
            same = [row for row in rows if seen[row] == other]
            keys = ", ".join(row.split(" | ")[0][2:] for row in same)
            also = f"It takes these keys, which are described under {other}: {keys}.\n"
            rows = [row for row in rows if row not in same]
    table = ["| Key | Default | Meaning |", "|---|---|---|", *rows, ""] if rows else []
    own = []
    if rows or also:
        purpose = PURPOSES.get(".".join(path), NO_PURPOSE)
        own = ["\n".join([f"### {title}", "", purpose, "", *table, *filter(None, [also])])]
    return own + [t for each in nested_ones for t in tables(*each)]


def page():
    return (
        PAGE.read_text().partition(START)[0] + START + "\n" + "\n".join(tables(config_class(), {}))
    )


if __name__ == "__main__":
    PAGE.write_text(page())
