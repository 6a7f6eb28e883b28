"""`relayd check`: check the config, the roster and the templates."""

import asyncio
import logging
import os
import sys
from collections import Counter
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING

import click

from relayd import clock
from relayd.channels.registry import spec_of
from relayd.cli import views
from relayd.cli.common import config_option, warn
from relayd.config.load import load_config
from relayd.config.locate import encoding_warnings, find_config
from relayd.errors import InputError
from relayd.roster.review import misspelt_countries, over_limits

if TYPE_CHECKING:
    from relayd.config.settings import Config
    from relayd.dispatch.submission import Setup


@click.command("check")
@config_option
@click.option("--probe", is_flag=True, help="Also log in to each route and ask each modem.")
def command(config_path: Path | None, probe: bool) -> None:
    """Check the config, the roster and the templates. Sends nothing."""
    from relayd.alarms.unclaimed import review_points
    from relayd.compose import drafting
    from relayd.daemon import logs
    from relayd.daemon.review import review
    from relayd.daemon.setup import Offline, build
    from relayd.drills import schedule
    from relayd.intake import relay

    logs.configure(logging.ERROR)
    setup = build(load_config(config_path), Offline())
    config, roster = setup.config, setup.roster
    views.say(f"Config: {find_config(config_path)}")
    addresses = Counter(
        channel
        for channel, _ in {
            (c.channel, c.address.casefold()) for c in roster.contacts if not c.problem
        }
    )
    for name, channel in setup.channels.items():
        listed = f", addresses: {addresses[name]}" * bool(spec_of(name).column)
        views.say(f"{name}: routes: {len(channel.routes)}{listed}")

    warnings = encoding_warnings(find_config(config_path))
    warnings += [*roster.warnings, *misspelt_countries(roster)]
    warnings += review_points(setup)
    warnings += [] if config.relay else over_limits(roster)
    warnings += [
        f"the roster has {count} {name} addresses, but without [{name}] nothing goes to them"
        + " from this host" * bool(config.database)
        for name, count in addresses.items()
        if name not in setup.channels
    ]
    if not config.recipients and any(spec_of(name).column for name in setup.channels):
        warnings.append("recipients: no roster is named, so no bulletin is sent to people")
    warnings += [each for channel in setup.channels.values() for each in channel.review()]
    if clock.state()["synchronised"] is False:
        warnings.append("the clock is not synchronised, so TS0 and TS1 prove little; enable NTP")
    unready, lesser = review(find_config(config_path), setup)
    for warning in (*warnings, *lesser, *unready):
        warn(warning)
    errors = [*roster.errors, *setup.points.errors]
    errors += [*drafting.trial(config.drafting), *_render_sample(setup)]
    errors += _startup_faults(config)
    errors += relay.review(setup) if config.relay else []
    try:
        for line in schedule.describe(config, clock.now(), setup):
            views.say(line)
    except InputError as error:
        errors.append(str(error))
    if errors:
        raise InputError("\n".join(errors))
    if probe:
        from relayd.cli.probe import probe_all

        routes = asyncio.run(probe_all(setup))
        views.show_routes(routes)
        if not all(route["up"] for route in routes):
            sys.exit(1)
    if unready:
        views.say("The checks passed, but see the warnings before you rely on it.", "yellow")
    else:
        views.say("All checks passed.", "green")


def _startup_faults(config: "Config") -> list[str]:
    """What would show only once an engine starts."""
    from relayd.daemon.review import written_folders

    found = []
    for key, folder in written_folders(config).items():
        if os.path.isdir(folder):  # noqa: PTH112 - never raises
            continue
        if file := next(filter(os.path.isfile, (folder, *folder.parents)), None):
            found.append(f"{key}: {file} is a file; name a folder")
        elif "$" in str(folder):
            found.append(f"{key}: {folder} names a variable that is not set; write the path out")
    if config.database:
        try:
            from relayd.journal.replica.postgresql import Connector

            Connector(config.database.get_secret_value(), "")  # reads the URL, and connects nowhere
        except InputError as error:
            found.append(str(error))
    return found


def _render_sample(setup: "Setup") -> list[str]:
    from relayd.dispatch.prepare import message_of, prepare
    from relayd.dispatch.submission import Submission

    sample = files("relayd").joinpath("samples/watch.txt").read_bytes()
    try:
        prepared = prepare(Submission(sample), setup, clock.now())
    except InputError as error:
        return [str(error)]
    for channel in setup.channels.values():
        channel.render(message_of(prepared.entry, prepared.bulletin))
    return []
