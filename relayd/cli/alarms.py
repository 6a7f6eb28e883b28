"""`relayd take` and `silence`: the commands that act on alarms."""

import click

from relayd.cli.client import NoAnswerError, NoEngineError
from relayd.cli.common import for_terminal, json_option, print_json
from relayd.cli.connect import Link, pass_link
from relayd.errors import InputError
from relayd.replies import AlarmReply

MOST_NAMES = 200


@click.command("take")
@click.argument("names", nargs=-1, required=True, metavar="NAME...")
@click.option("--undo", is_flag=True, help="Give it back, so that it repeats again.")
@json_option
@pass_link
def take(link: Link, names: tuple[str, ...], undo: bool, as_json: bool) -> None:
    """Say that you deal with an alarm, so that it wakes nobody else.

    `relayd status` lists the names. A name that is not found does not stop the others.
    """
    if len(names) > MOST_NAMES:
        raise InputError(f"NAME: give at most {MOST_NAMES} names at once")
    done: list[AlarmReply] = []
    faults = []
    for name in names:
        try:
            done.append(alarm := link.post("alarms", "take", body={"key": name, "undo": undo}))
        except (NoEngineError, NoAnswerError):
            raise
        except InputError as error:
            faults.append(str(error))
            continue
        if not as_json:
            fate = "is given back" if undo else f"is taken by {alarm['taken_by']}"
            click.echo(for_terminal(f"{alarm['name']} {fate}: {alarm['text']}"))
    if as_json:
        print_json({"alarms": done})
    elif done and not undo:
        flags = "--undo --dry-run" if link.dry_run else "--undo"
        click.echo(f"To give it back: relayd take {' '.join(e['name'] for e in done)} {flags}")
    if faults:
        raise InputError("\n".join(dict.fromkeys(faults)))


@click.command("silence")
@click.argument("key", metavar="NAME")
@click.option(
    "--for", "minutes", type=float, required=True, metavar="MINUTES", help="0 ends a silence."
)
@json_option
@pass_link
def silence(link: Link, key: str, minutes: float, as_json: bool) -> None:
    """Silence an alarm for a time.

    `relayd status` lists the names; the alarm's key works too. If the alarm still stands
    afterwards, it is sent again.
    """
    body = {"key": key, "minutes": minutes}
    alarm: AlarmReply = link.post("alarms", "silence", body=body)
    if as_json:
        print_json(alarm)
    elif until := alarm["silenced_until"]:
        click.echo(f"Silenced until {until[11:19]} UTC.")
    else:
        click.echo("The alarm is no longer silenced.")
