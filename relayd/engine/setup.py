"""Build a setup from the parts that work, with the faults of the others.

All of it blocks, and none of it opens a connection.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import structlog

from relayd.bulletin.countries import country_key, load_names
from relayd.bulletin.model import Mode
from relayd.channels.base import Channel, Message, RetryPolicy, Services
from relayd.channels.registry import SPECS, bulletin_channels, either
from relayd.channels.spec import Context
from relayd.config.load import Fault, place_of
from relayd.config.settings import Config
from relayd.dispatch.setup import Setup
from relayd.drills.questionnaire import enclosures
from relayd.engine.losses import LastGood
from relayd.errors import InputError
from relayd.events.coasts import PointTable
from relayd.files import read_file
from relayd.roster.model import Contact, Roster
from relayd.roster.on_disk import RosterFile

log = structlog.get_logger()


def build(
    config: Config,
    services: Services,
    dry_run: bool = False,
    config_faults: Mapping[str, Fault] | None = None,
    last_good: LastGood | None = None,
) -> Setup:
    """Build the channels and read the roster. Raises InputError if no channel is left."""
    faults, last_good = dict(config_faults or {}), last_good or LastGood()
    on_disk = RosterFile(config.recipients)  # first, so that a change meanwhile is noticed
    roster, on_disk.content, fault = _roster(config, last_good)
    channels, failed = build_channels(config, services, faults, roster)
    faults |= failed
    if all(SPECS[name].alarms_only or isinstance(c, OffChannel) for name, c in channels.items()):
        sections = either(f"[{name}]" for name in bulletin_channels())
        last = "is left to send by" if faults else f"is on; add {sections} to the config"
        raise InputError("\n".join([*(f.cause for f in faults.values()), f"no channel {last}"]))

    off = _off_targets(config, faults, last_good)
    if fault:
        faults["roster"] = fault
    if fault and not roster.contacts:
        listed = [name for name in channels if SPECS[name].column]
        off += [Contact(name, "the roster", place="config", problem=fault.cause) for name in listed]
    load_names()  # now, rather than in the first alert
    for contact in roster.contacts:
        country_key(contact.country)

    warnings = tuple(map(str, faults.values()))
    setup = Setup(
        config, roster, channels, dry_run, warnings=warnings, faults=faults, off_targets=tuple(off)
    )
    setup = replace(setup, points=_points(setup), roster_file=on_disk, enclose=enclosures)
    links = config.web and config.web.links
    return replace(setup, link_for=links.url_for) if links else setup


def build_channels(
    config: Config, services: Services, faults: Mapping[str, Fault], roster: Roster
) -> tuple[dict[str, Channel[Any]], dict[str, Fault]]:
    """Build every channel of the config. Also returns the faults of those that fail to build."""
    off: dict[str, Channel[Any]] = {
        name: OffChannel(name, found[0].cause)
        for name in bulletin_channels()
        if name not in config.channels and (found := _faults_in(name, faults))
    }
    settings = dict.fromkeys(off) | config.channels
    countries = frozenset({config.centre.region or "", *(c.country for c in roster.contacts)})
    context = Context(config.centre.name, services, settings, config.state_dir, countries)
    channels, failed = {}, {}
    for name, each in config.channels.items():
        try:
            channels[name] = SPECS[name].build(each, context)
        except Exception as error:  # whatever it is, it must not stop the other channels
            if not isinstance(error, InputError):
                log.exception("channel_failed", channel=name)
            off[name] = OffChannel(name, str(error))
            failed[name] = Fault(str(error), f"relayd goes on without {name}")
    return channels | off, failed


def _faults_in(channel: str, faults: Mapping[str, Fault]) -> list[Fault]:
    """List the faults that switch off a channel's section, or a part of it."""
    return [each for each in faults.values() if each.off[:1] == (SPECS[channel].key,)]


def _off_targets(config: Config, faults: Mapping[str, Fault], last_good: LastGood) -> list[Contact]:
    """List the gateways and endpoints that are off.

    Where they have worked before they keep their names, so their deliveries go out once mended.
    """
    off = []
    for name in bulletin_channels():
        spec = SPECS[name]
        if spec.targets and (found := _faults_in(name, faults)):
            working = spec.targets(settings) if (settings := config.of(spec)) else ()
            known = [each for each in last_good.reach.targets if each.channel == name]
            off += [each for each in known if each.address not in working] or [
                Contact(name, place_of(each.off), place="config", problem=each.cause)
                for each in found
            ]
    return off


def _roster(config: Config, last_good: LastGood) -> tuple[Roster, bytes, Fault | None]:
    """Return the roster and its file's bytes, or else the last good roster and the fault."""
    try:
        roster, content = _read_roster(config)
        # Telephone numbers alone may be all that is left when a heading is mistyped.
        listed = {each.channel for each in roster.contacts}
        is_usable = any(name in config.channels or not SPECS[name].rings for name in listed)
        if is_usable or not config.recipients or not last_good.saved:
            return roster, content, None
        cause, fails_check = f"{config.recipients} has no address", bool(roster.errors)
    except Exception as error:  # accepted work needs no roster, and must go out
        if not isinstance(error, InputError):
            log.exception("roster_failed")
        cause, fails_check = str(error), True
    instead = "relayd goes on without a roster"
    if last_good.saved:
        instead = f"The last good roster, of {last_good.saved}, is used"
    return last_good.roster, b"", Fault(cause, instead, fails_check=fails_check)


def _read_roster(config: Config) -> tuple[Roster, bytes]:
    if config.recipients is None:
        on = [SPECS[name] for name in config.channels if not SPECS[name].alarms_only]
        # Email may be there only to carry alarms, or bulletins to a gateway.
        if any(spec.calls and spec.column for spec in on) or (on and all(s.column for s in on)):
            raise InputError(
                'recipients: missing; name the roster, as in recipients = "recipients.csv"'
            )
        return Roster(), b""
    from relayd.roster.read import roster_from
    from relayd.roster.table import MAX_BYTES

    content, name = read_file(config.recipients, MAX_BYTES), config.recipients.name
    return roster_from(content, name, config.centre.region, config.recipients_encoding), content


def _points(setup: Setup) -> PointTable:
    """Read the forecast points. Without them, more recipients get their country's alerts."""
    if (path := setup.config.centre.forecast_points) is None:
        return PointTable()
    from relayd.compose.tables import read_point_table

    try:
        return read_point_table(path, setup.country)
    except InputError as error:
        return PointTable(errors=(f"centre.forecast_points: {error}",))


class OffChannel(Channel[None]):
    """A channel that is off because of a fault. Its deliveries wait for a reload."""

    routes = ()
    retry = RetryPolicy(1, 0, 0)

    def __init__(self, name: str, fault: str) -> None:
        self.name, self.fault = name, fault

    def render(self, message: Message) -> None:
        return None

    def wants(self, address: str, message: Message) -> bool:
        """Queue no drill for a channel that publishes: its drill filter could not be loaded."""
        return message.bulletin.mode is Mode.REAL or not SPECS[self.name].publishes

    def preview(self, message: Message) -> str:
        return f"This channel cannot be used: {self.fault}"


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
