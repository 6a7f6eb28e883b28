"""What `compose` and `retract` do with a draft: print it, save it, or send its products."""

import shlex
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import click

from relayd import clock
from relayd.bulletin.countries import country_key
from relayd.bulletin.model import Mode
from relayd.bulletin.parse import parse
from relayd.channels.registry import spec_of
from relayd.cli.common import for_terminal, needs_asking, warn
from relayd.cli.connect import Link
from relayd.cli.products import keep_draft
from relayd.cli.send import conclude, submit
from relayd.compose.drafting import Draft
from relayd.compose.products import ProductText
from relayd.config.load import LoadedConfig
from relayd.errors import InputError
from relayd.files import write_file

_TARGETS = ("product", "event", "correct", "retracts")


def show(
    drafted: Draft,
    out: Path | None,
    dry_run: bool = False,
    audience: str = "",
    others: Sequence[ProductText] = (),
) -> None:
    """Print or save a draft's first text, which alone goes to standard output.

    `audience` are options for the command that it suggests. `others` are products that it omits.
    """
    first = drafted.products[0] if drafted.products else drafted.send
    if out:
        # Never over an earlier message, which the next draft may continue from.
        write_file(out, drafted.text.encode(), overwrite=False)
        keep_draft(out, first.get("drafted"))
    else:
        click.echo(drafted.text.encode(), nl=False)
    for note in drafted.notes:
        warn(note)
    if names := ", ".join(each["product"] for each in others):
        warn(f"this is only one product, without {names}; --send sends all, --product writes one")
    options = "".join(f" --{key} {first[key]}" for key in _TARGETS if key in first) + audience
    if options:
        command = f"relayd send {shlex.quote(str(out or 'FILE'))}{options}"
        command += " --dry-run" if dry_run else ""
        command += f" --based-on {drafted.revision}" if drafted.revision else ""
        click.echo(f"Nothing was sent. Read the draft, then: {command}", err=True)


def at_home(loaded: LoadedConfig, country: str | None, text: str) -> str:
    """Return the options of `send` that keep a national text from the GTS and from foreigners."""
    from relayd.engine.loader import offline_setup

    try:
        setup, key = offline_setup(loaded), country_key(country or "")
    except InputError:  # a config that only drafts has no channel or roster to choose from
        return ""
    countries = {country_key(each.country) for each in setup.roster.contacts if each.country}
    options = f" --group {shlex.quote(country or '')}" if countries - {key} else ""
    # To name the telephones would ring them even for a drill.
    rings = parse(text.encode(), clock.now()).mode is Mode.REAL
    people = (each for each in map(spec_of, setup.channels) if each.column)
    return options + "".join(f" --channel {c.name}" for c in people if rings or not c.rings)


def send_draft(
    link: Link,
    write: Callable[[], Draft],
    began: datetime,
    yes: bool,
    no_wait: bool,
    as_json: bool,
    more: Mapping[str, Any] | None = None,
    is_redrafted: bool = False,
) -> int:
    """Show every text of a draft, ask once, and send them together. Returns the exit status.

    If the event moves on meanwhile, it asks again only if `write` drafts anew.
    """
    is_first = True

    def request() -> tuple[dict[str, Any], tuple[str, ...]]:
        nonlocal is_first
        if not (is_first or is_redrafted):
            raise InputError("nothing was sent; look at the event, and draft the message again")
        is_first, drafted = False, write()
        for each in drafted.products or [{"text": drafted.text}]:
            head = f"--- {each['product']} ".ljust(69, "-") + "\n" if "product" in each else ""
            click.echo(for_terminal(head + each["text"]), err=True)
        for note in () if needs_asking(yes, link.dry_run) else drafted.notes:
            warn(note)
        link.keep_an_engine()
        return {**drafted.body, **(more or {})}, drafted.notes

    accepted = submit(link, request, yes, began, takes_revision=False)
    return conclude(link, accepted, as_json, no_wait)
