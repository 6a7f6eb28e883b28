"""The command line. A command's module is imported only when it is used, so `send` starts fast."""

import atexit
import gc
import importlib
import io
import sys

import click

from relayd.errors import InputError

# Where each command is, as module:function. By default the function is `command`.
COMMANDS = {
    "demo": "demo",
    "init": "install:init",
    "install": "install",
    "check": "check",
    "run": "daemon:run",
    "reload": "daemon:reload",
    "preview": "preview",
    "send": "send:send",
    "status": "status:status",
    "event": "status:event",
    "trace": "status:trace",
    "retry": "deliveries:retry",
    "cancel": "deliveries:cancel",
    "retract": "compose:retract",
    "assess": "assess",
    "calls": "calls:calls",
    "ack": "ack",
    "take": "alarms:take",
    "silence": "alarms:silence",
    "held": "held",
    "report": "report",
    "annex": "report:annex",
    "compose": "compose:compose",
    "templates": "templates",
    "test": "send:test",
    "exercise": "exercise",
    "roster": "roster:roster",
    "wis2": "install:wis2_group",
    "journal": "daemon:journal",
    "access": "access",
    "completion": "install:completion",
}


class Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        name, _, function = COMMANDS[cmd_name].partition(":")
        module = importlib.import_module(f"{__name__}.{name}")
        command: click.Command = getattr(module, function or "command")
        command.short_help = command.get_short_help_str(200)  # or `--help` would cut it off
        return command

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        name = next((arg for arg in args if arg in COMMANDS), None)
        try:
            return super().parse_args(ctx, args)
        except click.NoSuchOption as error:
            if name is None:
                raise
            option = error.option_name
            raise click.UsageError(
                f"Options go after the command: relayd {name} ... {option}", ctx
            ) from None

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        try:
            return super().resolve_command(ctx, args)
        except click.NoSuchCommand as error:
            # Click suggests only among the commands that are loaded.
            raise click.NoSuchCommand(error.command_name, possibilities=COMMANDS, ctx=ctx) from None


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="relayd")
def relayd() -> None:
    """Send tsunami bulletins by email, fax, SMS, the WMO GTS, CAP, WIS2 and webhook.

    Exit status: 0 all delivered, 1 some delivery failed, 2 bad input and nothing was sent.
    """


def main() -> None:
    # Importing makes many objects and hardly any garbage. Collecting among them, and again at the
    # exit, would take a quarter of a command's time.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # as stderr has; for an ASCII terminal
    try:
        relayd(prog_name="relayd")
    except InputError as error:
        from relayd.cli.common import for_terminal

        for line in for_terminal(str(error)).splitlines():
            click.secho(f"error: {line}", err=True, fg="red")
        sys.exit(error.exit_status)
