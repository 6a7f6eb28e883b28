"""The command line. A command's module is imported only when it is used, so `send` starts fast."""

import importlib
import io
import sys

import click

from relayd.errors import InputError

# Each is `command` in the module of its name, unless a module and attribute are given.
COMMANDS = {
    "demo": "",
    "init": "",
    "install": "",
    "check": "",
    "run": "",
    "reload": "",
    "preview": "",
    "send": "",
    "status": "",
    "event": "",
    "trace": "",
    "retry": "retry_cancel:retry",
    "cancel": "retry_cancel:cancel",
    "retract": "",
    "ack": "",
    "silence": "",
    "held": "",
    "report": "",
    "compose": "",
    "test": "",
    "exercise": "",
    "roster": "",
    "wis2": "",
    "journal": "",
    "access": "",
    "completion": "",
}


class Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        module, attribute = (COMMANDS[cmd_name] or f"{cmd_name}:command").split(":")
        command: click.Command = getattr(importlib.import_module(f"{__name__}.{module}"), attribute)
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
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors == "strict":
            stream.reconfigure(errors="backslashreplace")  # an ASCII terminal, say
    try:
        relayd(prog_name="relayd")
    except InputError as error:
        from relayd.cli.common import for_terminal

        for line in for_terminal(str(error)).splitlines():
            click.secho(f"error: {line}", err=True, fg="red")
        sys.exit(error.exit_status)
