"""Options and output that the commands share."""

import json
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial, reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from relayd.errors import InputError
from relayd.printable import printable

if TYPE_CHECKING:
    from relayd.config.load import LoadedConfig

Decorator = Callable[[Any], Any]

config_option = click.option(
    "--config",
    "config_path",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Default: $RELAYD_CONFIG, ./relayd.toml, then /etc/relayd/relayd.toml.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
dry_daemon_option = click.option(
    "--dry-run", is_flag=True, help="Use the journal and daemon of `relayd run --dry-run`."
)
encoding_option = click.option(
    "--encoding", metavar="NAME", help="The file's encoding, such as cp1253. Default: a guess."
)
out_option = click.option("--out", type=Path, metavar="DIR", help="Keep what the stubs received.")
yes_option = click.option("--yes", "-y", is_flag=True, help="Do not ask first.")


def options(*each: Decorator) -> Decorator:
    """Join options into one decorator. `--help` lists them in this order."""
    return lambda command: reduce(lambda made, option: option(made), reversed(each), command)


_only = partial(click.option, multiple=True, metavar="NAME")
audience_options = options(
    _only("--group", "groups", help="Only this group, country or institution. Repeatable."),
    _only("--channel", "channels", help="Only this channel, such as fax. Repeatable."),
)
ring_option = click.option(
    "--ring", is_flag=True, help="Ring the telephones even for a drill, or for a text sent again."
)
sending_options = options(
    config_option,
    click.option("--dry-run", is_flag=True, help="Send to loopback stubs, and nobody else."),
    out_option,
    json_option,
    click.option("--no-wait", is_flag=True, help="Return once the daemon has it on disk."),
    audience_options,
    yes_option,
)
LEVELS = ("watch", "advisory", "information", "end", "cancel")


def _levels(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> object:
    """Read the values of --level into a dictionary."""
    found: dict[str, str] = {}
    for typed in given:
        place, _, word = (part.strip() for part in typed.rpartition("="))
        if not (place and word.lower() in LEVELS):
            raise InputError(
                f"--level: write it like Greece=watch, with one of {', '.join(LEVELS)}"
            )
        if found.setdefault(place, word.lower()) != word.lower():
            raise InputError(f"--level: {place} is given two levels; give it one")
    return found


def level_option(
    help: str = "What the text really says of a place, or of `all`.",
) -> Decorator:
    choices = f"{', '.join(LEVELS[:-1])} or {LEVELS[-1]}"
    help += f" LEVEL is {choices}. Repeatable."
    return click.option(
        "--level", "levels", multiple=True, callback=_levels, metavar="PLACE=LEVEL", help=help
    )


# Of `send` and `preview`: how to read a text, and how it stands to the earlier messages.
event_options = options(
    click.option("--by-rules", is_flag=True, help="Only to those whom the relay's rules name."),
    click.option("--correct", metavar="ID", help="A correction (CCx) of this bulletin."),
    click.option("--amend", metavar="ID", help="An amendment (AAx) of this bulletin."),
    click.option("--retracts", metavar="ID", help="It withdraws this bulletin."),
    click.option("--event", metavar="ID", help="It belongs to this event, or this bulletin's."),
    click.option("--based-on", metavar="REVISION", help="Refuse it if the event has moved on."),
    click.option("--new-event", is_flag=True, help="It is about a new earthquake."),
    click.option(
        "--mode",
        type=click.Choice(["real", "exercise", "test"], case_sensitive=False),
        help="What it is, whatever relayd reads in its text.",
    ),
    level_option(),
    encoding_option,
)


def ring_key(ring: bool) -> dict[str, bool]:
    """Return `--ring` for a request. Without the key, naming the channel asks for calls too."""
    return {"ring": True} if ring else {}


def check_ids(choices: dict[str, Any]) -> None:
    for option in ("correct", "amend", "retracts", "event"):
        if choices[option] == "":
            raise InputError(f"--{option}: the id is empty; `relayd status` lists the ids")
    if choices["based_on"] == "":
        raise InputError("--based-on: the revision is empty; `relayd event` shows it")


def needs_asking(yes: bool, dry_run: bool) -> bool:
    """Whether to ask first: only before a live send, and only on a terminal."""
    return not (yes or dry_run) and sys.stdin is not None and sys.stdin.isatty()


def ask_first(
    question: str, lines: Iterable[str], warnings: Iterable[str], done: str = "sent"
) -> None:
    """Show what is about to happen, and ask. Raises InputError if the answer is no."""
    click.secho(for_terminal("\n".join(lines)), err=True, bold=True)
    for warning in warnings:
        warn(warning)
    if not click.confirm(question, err=True):
        raise InputError(f"not confirmed; nothing was {done}")


def print_json(value: Any) -> None:
    click.echo(json.dumps(value, indent=2))


def warn(text: str) -> None:
    click.secho(f"warning: {for_terminal(text)}", err=True, fg="yellow", bold=True)


def tell(text: str) -> None:
    """Warn, and go on if that fails: the terminal may be gone while a send is under way."""
    with suppress(OSError):
        warn(text)


def for_terminal(text: str) -> str:
    """Remove escape codes, which a file or a peer must not send to the terminal."""
    return printable(text, keep="\n")


def usable_config(config_path: Path | None) -> "LoadedConfig":
    """Load the config, and only warn of its faults: an officer at night needs what works."""
    from relayd.config.load import load

    usable = load(config_path)
    for fault in usable.faults.values():
        warn(str(fault))
    return usable
