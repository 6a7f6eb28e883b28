"""Builds the roster and the channels from a config. Blocks; opens no connection."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from relayd.bulletin.countries import country_key, load_names
from relayd.channels.base import Channel, Services
from relayd.channels.registry import SPECS, bulletin_channels, either
from relayd.channels.spec import Context
from relayd.config.settings import Config
from relayd.dispatch.submission import Setup
from relayd.errors import InputError
from relayd.events.points import PointTable
from relayd.roster.model import Roster


def build(config: Config, services: Services, dry_run: bool = False) -> Setup:
    """Strict: any fault raises InputError."""
    return assemble(config, load_roster(config), _channels(config, services), dry_run)


def assemble(
    config: Config, roster: Roster, channels: dict[str, Channel[Any]], dry_run: bool
) -> Setup:
    load_names()  # now, rather than in the first alert
    for contact in roster.contacts:
        country_key(contact.country)
    setup = with_points(Setup(config, roster, channels, dry_run))
    links = config.web and config.web.links
    return replace(setup, link_for=links.url_for) if links else setup


def with_points(setup: Setup) -> Setup:
    """A faulty table stops nothing: without it, more recipients get their country's alerts."""
    if (path := setup.config.centre.forecast_points) is None:
        return setup
    from relayd.compose.tables import read_point_table

    try:
        return replace(setup, points=read_point_table(path, setup.country))
    except InputError as error:
        return replace(setup, points=PointTable(errors=(f"centre.forecast_points: {error}",)))


def load_roster(config: Config) -> Roster:
    if config.recipients is None:
        on = [SPECS[name] for name in config.channels if not SPECS[name].alarms_only]
        # Email may be there only to carry alarms, or bulletins to a gateway.
        if any(spec.calls and spec.column for spec in on) or (on and all(s.column for s in on)):
            raise InputError(
                'recipients: missing; name the roster, as in recipients = "recipients.csv"'
            )
        return Roster()
    from relayd.roster.read import read_roster

    return read_roster(config.recipients, config.centre.region)


def _channels(config: Config, services: Services) -> dict[str, Channel[Any]]:
    context = Context(config.centre.name, services, config.channels, config.state_dir)
    require_a_channel(context.settings)
    return {name: SPECS[name].build(each, context) for name, each in context.settings.items()}


def require_a_channel(names: Iterable[str]) -> None:
    if set(known := bulletin_channels()).isdisjoint(names):
        sections = either(f"[{name}]" for name in known)
        raise InputError(f"no channel is on; add {sections} to the config")


class Offline:
    """The `Services` of channels that are only previewed or probed."""

    async def next_number(self, counter: str) -> int:
        return 0

    async def recall(self, key: str) -> Any:
        return None

    def remember(self, key: str, value: Any) -> None:
        pass

    def wake(self) -> None:
        pass

    def doubt(self, deliveries: object, reason: str) -> None:
        pass
