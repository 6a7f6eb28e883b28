"""Build a setup from whatever works, and say what does not. Blocks; opens no connection."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import structlog
from pydantic import TypeAdapter

from relayd import clock
from relayd.bulletin.model import Mode
from relayd.channels.base import Channel, Message, RetryPolicy, Services
from relayd.channels.registry import SPECS
from relayd.channels.spec import Context
from relayd.config import last_good
from relayd.config.load import place_of
from relayd.config.settings import Config
from relayd.config.usable import Fault, Usable
from relayd.daemon.setup import assemble, load_roster, require_a_channel
from relayd.dispatch.submission import Setup
from relayd.errors import InputError
from relayd.files import replace_file
from relayd.roster.model import Contact, Roster

log = structlog.get_logger()

ROSTER_FILE = "last-good-roster.json"
ALARMS = "alarm"  # stands as the channel of the addresses that get the alarms
INTAKE = "intake"  # likewise, of the spool and the relay's sources
FOLDER = "the folder "  # starts the name of one that is known by its path

_ROSTER = TypeAdapter(Roster)


@dataclass(frozen=True)
class DegradedSetup(Setup):
    """A setup with its faults, if it has any."""

    faults: Mapping[str, Fault] = field(default_factory=dict)  # by place
    # The targets that are off. One that was known before waits for its route, and any other gets
    # a failed delivery, so that no message counts as wholly delivered.
    unusable: tuple[Contact, ...] = ()
    loss: str | None = None  # the alarm about addresses that are gone, until that is confirmed

    def targets(self, alarms: bool = False) -> list[Contact]:
        return super().targets(alarms) + ([] if alarms else list(self.unusable))


class UnusableChannel(Channel[None]):
    """Stands for a channel that could not be built. Its deliveries wait for a reload."""

    routes = ()
    retry = RetryPolicy(1, 0, 0)

    def __init__(self, name: str, fault: str) -> None:
        self.name, self.fault = name, fault

    def render(self, message: Message) -> None:
        return None

    def wants(self, address: str, message: Message) -> bool:
        """Its settings might keep drills from a siren."""
        return message.bulletin.mode is Mode.REAL or not SPECS[self.name].publishes

    def preview(self, message: Message) -> str:
        return f"This channel cannot be used: {self.fault}"


def build(
    usable: Usable, config: Config, services: Services, dry_run: bool = False
) -> DegradedSetup:
    """`config` is that of `usable`, or one made from it for a dry run or a standby journal."""
    faults = dict(usable.faults)
    broken = {
        name: why
        for name, spec in SPECS.items()
        for part, why in reversed(usable.left_out.items())
        if part[0] == spec.key and name not in config.channels and not spec.alarms_only
    }
    settings = dict.fromkeys(broken) | config.channels
    # Beside a daemon that hangs too, the real state folder says which folders were seen before.
    state_dir = config.state_dir if dry_run else usable.config.state_dir
    context = Context(config.centre.name, services, settings, state_dir)
    channels: dict[str, Channel[Any]] = {}
    for name, each in config.channels.items():
        try:
            channels[name] = SPECS[name].build(each, context)
        except Exception as error:  # whatever it is, it must not stop the other channels
            if not isinstance(error, InputError):
                log.exception("channel_failed", channel=name)
            broken[name] = str(error)
            faults[name] = Fault(str(error), f"relayd goes on without {name}")
    if faults and all(SPECS[name].alarms_only for name in channels):
        raise InputError(
            "\n".join([*(each.cause for each in faults.values()), "no channel is left to send by"])
        )
    require_a_channel(channels)
    channels |= {name: UnusableChannel(name, why) for name, why in broken.items()}

    unusable = [
        Contact(name, place_of(part), place="config", problem=why)
        for name, spec in SPECS.items()
        for part, why in usable.left_out.items()
        if part[0] == spec.key and spec.targets and not spec.alarms_only and name in channels
        if len(part) > 1 or not any(len(o) > 1 and o[0] == part[0] for o in usable.left_out)
    ]
    unusable = _as_last_known(unusable, config, usable.config.state_dir)
    roster, fault = _roster(usable, config)
    if fault:
        faults["roster"] = fault
    if fault and not roster.contacts:
        listed = [name for name in channels if SPECS[name].column]
        unusable += [
            Contact(name, "the roster", place="config", problem=fault.cause) for name in listed
        ]
    setup = assemble(config, roster, channels, dry_run)
    parts = {each.name: getattr(setup, each.name) for each in fields(setup) if each.init}
    parts["warnings"] = tuple(map(str, faults.values()))
    return DegradedSetup(**parts, faults=faults, unusable=tuple(unusable))


def _as_last_known(unusable: list[Contact], config: Config, state_dir: Path) -> list[Contact]:
    """Under the names that they last had, their deliveries go out once the config is mended."""
    off = {each.channel for each in unusable}
    working = {
        (name, address)
        for name, settings in config.channels.items()
        if name in off and (targets := SPECS[name].targets)
        for address in targets(settings)
    }
    known = last_good_addresses(state_dir).contacts if off else ()
    lost = [c for c in known if c.channel in off and (c.channel, c.address) not in working]
    return lost + [each for each in unusable if all(c.channel != each.channel for c in lost)]


def _roster(usable: Usable, config: Config) -> tuple[Roster, Fault | None]:
    try:
        roster = load_roster(config)
        if roster.contacts or not config.recipients or not _stored(usable.config.state_dir):
            return roster, None
        fault = f"{config.recipients} has no address"
    except Exception as error:  # accepted work needs no roster, and must go out
        if not isinstance(error, InputError):
            log.exception("roster_failed")
        fault = str(error)
    if stored := _stored(usable.config.state_dir):
        saved, old, _ = stored
        return old, Fault(fault, f"The last good roster, of {saved}, is used")
    return Roster(), Fault(fault, "relayd goes on without a roster")


def _stored(state_dir: Path) -> tuple[str, Roster, Roster] | None:
    """When the last good roster was saved, that roster, and everyone who was sent to then."""
    with suppress(OSError, ValueError, TypeError, KeyError, RecursionError):
        stored = json.loads((state_dir / ROSTER_FILE).read_bytes())
        roster, targets = (_ROSTER.validate_python(stored[key]) for key in ("roster", "targets"))
        listed = [each for each in roster.contacts if each.channel in stored["channels"]]
        if listed or targets.contacts:
            return stored["saved"], roster, _usable_only([*listed, *targets.contacts])
    return None


def save(usable: Usable, setup: DegradedSetup) -> None:
    """Keep the config and the roster as the last good ones."""
    state_dir = usable.config.state_dir
    stored = {
        "saved": clock.iso(clock.now()),
        "roster": _ROSTER.dump_python(setup.roster, mode="json"),
        "targets": _ROSTER.dump_python(Roster(tuple(_in_config(setup))), mode="json"),
        "channels": list(setup.channels),
    }
    try:
        if "file" not in usable.faults:
            last_good.save(usable.path, state_dir, usable.table)
        if "roster" not in setup.faults:
            replace_file(state_dir / ROSTER_FILE, json.dumps(stored).encode())
    except OSError as error:
        log.warning("last_good_not_saved", detail=f"{state_dir}: {error.strerror}")


def addresses(setup: Setup) -> Roster:
    """Everyone whom a bulletin or an alarm goes to, and the ways in."""
    listed = [each for each in setup.roster.contacts if each.channel in setup.channels]
    return _usable_only([*listed, *_in_config(setup)])


def _in_config(setup: Setup) -> list[Contact]:
    emails = setup.config.alarms.emails if setup.config.alarms else ()
    alarms = [*emails, *(each.address for each in setup.targets(alarms=True))]
    sources, folders = [], [setup.config.spool_dir]
    if relay := setup.config.relay:
        kinds = relay.mailboxes, relay.listeners, relay.feeds, relay.brokers, relay.fax_servers
        sources = [each.name for kind in kinds for each in kind]
        folders += [each.path for each in relay.folders]
    sources += [f"{FOLDER}{os.path.normpath(each)}" for each in folders if each]
    return [
        *setup.targets(),
        *(Contact(ALARMS, each) for each in alarms),
        *(Contact(INTAKE, each) for each in sources),
    ]


def last_good_addresses(state_dir: Path) -> Roster:
    return stored[2] if (stored := _stored(state_dir)) else Roster()


def _usable_only(contacts: list[Contact]) -> Roster:
    return Roster(tuple(each for each in contacts if not each.problem))
