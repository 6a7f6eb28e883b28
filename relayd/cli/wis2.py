"""`relayd wis2`: what a centre needs to join WIS2."""

from pathlib import Path

import click

from relayd import clock
from relayd.channels import cap, wis2
from relayd.channels.wis2.documents import discovery_record
from relayd.cli.common import config_option, print_json
from relayd.config.load import load_config
from relayd.errors import InputError


@click.group("wis2")
def command() -> None:
    """Prepare to publish on WIS2."""


@command.command("metadata")
@config_option
@click.option(
    "--area",
    nargs=4,
    type=float,
    default=(-180, -90, 180, 90),
    metavar="WEST SOUTH EAST NORTH",
    help="The area of the alerts, in degrees. By default the world.",
)
def metadata(config_path: Path | None, area: tuple[float, float, float, float]) -> None:
    """Print the discovery metadata record that the centre must register."""
    west, south, east, north = area
    if not (-180 <= west < east <= 180 and -90 <= south < north <= 90):
        raise InputError("--area: give west, south, east and north, such as -30 25 45 70")
    config = load_config(config_path)
    settings, files = config.of(wis2.SPEC), config.of(cap.SPEC)
    if not (settings and files):
        raise InputError("the record is made from [wis2] and [cap]; add them to the config")
    print_json(discovery_record(settings, files, config.centre.name, area, clock.now()))
