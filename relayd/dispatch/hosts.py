"""Which other hosts are alive, whether this one is cut off, and whether their configs differ."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import product
from pathlib import Path
from typing import Any

from relayd import clock
from relayd.bulletin.heading import Heading
from relayd.bulletin.model import Bulletin, Level, Mode
from relayd.channels.base import Channel, Message
from relayd.channels.registry import SPECS, spec_of
from relayd.config.relay import SOURCE_SPECS
from relayd.dispatch.setup import Setup
from relayd.journal.journal import Journal
from relayd.journal.records import Entry, Host

# After an outage every lease has run out. The others get this long to renew theirs.
RETURN_SECONDS = 4
# Most outages are a restart. For this long the others are trusted to carry on with their work.
TRUST_SECONDS = 10

# What may differ between hosts: their own hardware, servers, folders and listeners.
LOCAL = {"modems", "servers", "providers", "backup", "url"}
LOCAL |= {spec.table for spec in SOURCE_SPECS if spec.local}
COMPARED = ("centre", "expire_after", "relay", "tests", "alarms")


@dataclass(frozen=True)
class Peers:
    """The default is a daemon on its own."""

    alive: Callable[[str], bool] = lambda run: False  # whether another daemon holds its lease
    leave: Callable[[Entry], bool] = lambda entry: False  # whether to leave it to the others
    partitioned: bool = False  # it cannot see what the others are sending


def peers_of(journal: Journal) -> Peers:
    if (replica := journal.replica) is None:
        return Peers()
    age = clock.uptime() - replica.since

    def is_another(run: str) -> bool:
        return not run.startswith(journal.node)

    if replica.attached:
        leased = {host.run for host in replica.hosts if host.alive}
        return Peers(is_another if age < RETURN_SECONDS else leased.__contains__)
    if age < TRUST_SECONDS:
        return Peers(
            is_another,
            lambda entry: entry.node != journal.node or entry.accepted_at < replica.started,
            partitioned=True,
        )
    return Peers(partitioned=True)


def digests(setup: Setup) -> dict[str, str]:
    """Equal on hosts that would treat a bulletin alike. A section that is off is left out."""
    config = setup.config.model_dump(include={*COMPARED, *SPECS}, exclude_none=True)
    roster = sorted(
        repr((replace(contact, place="", problem="", groups=frozenset()), sorted(contact.groups)))
        for contact in setup.roster.contacts
    )
    parts = {**{key: _common(value) for key, value in config.items()}, "roster": roster}
    parts |= {"forecast points": setup.points.points} if setup.points.points else {}
    return {
        key: hashlib.sha256(repr(part).encode()).hexdigest()[:12] for key, part in parts.items()
    }


def _common(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _common(each) for key, each in value.items() if key not in LOCAL}
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, list | tuple):
        return [_common(each) for each in value]
    return None if isinstance(value, Path) else value


class RemoteChannel(Channel[None]):
    """It has no route, so its deliveries wait in the shared queue for a host that has one."""

    def __init__(self, name: str, host: str, described: Mapping[str, Any]) -> None:
        self.name, self.routes, self.by_threat = name, (), described["by_threat"]
        self._host, self._designators = host, described["designators"]
        self._declined = described["declined"]

    def render(self, message: Message) -> None:
        pass

    def preview(self, message: Message) -> str:
        return f"Host {self._host} sends this. Preview it there to see how it will look.\n"

    def wants(self, address: str, message: Message) -> bool:
        """Only the limit by mode is known here. It keeps a drill from a siren."""
        return address not in self._declined.get(message.bulletin.mode, ())

    def heading(self, bulletin: Bulletin, now: datetime) -> Heading | None:
        designator = self._designators.get(f"{bulletin.level} {bulletin.mode}")
        return Heading.at(designator, bulletin.issued_at or now) if designator else None


def describe(setup: Setup, now: datetime) -> dict[str, Any]:
    """What another host needs to plan a message for this host's channels. It holds no secret."""
    kinds = [
        Bulletin("", "", "", mode, level=level) for level, mode in product((None, *Level), Mode)
    ]
    blanks = {mode: Message("", Bulletin("", "", "", mode), None, now) for mode in Mode}
    targets = [*setup.targets(), *setup.targets(alarms=True)]
    return {
        name: {
            "by_threat": channel.by_threat,
            "targets": [each.address for each in targets if each.channel == name],
            "declined": {
                mode: [
                    each.address
                    for each in targets
                    if each.channel == name and not channel.wants(each.address, message)
                ]
                for mode, message in blanks.items()
            },
            "designators": {
                f"{kind.level} {kind.mode}": " ".join(str(heading).split()[:2])
                for kind in kinds
                if (heading := channel.heading(kind, now))
            },
        }
        for name, channel in setup.channels.items()
    }


def with_other_hosts(
    setup: Setup, roster_digest: str, hosts: Sequence[Host], cut_off: bool
) -> Setup:
    """A host that is down counts too: it may be back before its deliveries expire."""
    channels, warnings = dict(setup.channels), list(setup.warnings)
    own = [*setup.targets(), *setup.targets(alarms=True)]
    known = {(each.channel, each.address.casefold()) for each in own}
    targets: dict[str, list[str]] = {}
    for host in sorted(hosts, key=lambda host: not host.alive):
        for name, described in host.about.get("channels", {}).items():
            if name not in SPECS:
                continue
            more = [each for each in described["targets"] if (name, each.casefold()) not in known]
            known.update((name, each.casefold()) for each in more)
            targets.setdefault(name, []).extend(more)
            only = f"to {', '.join(more)}" if more else ""
            if name not in channels:
                channels[name] = RemoteChannel(name, host.name, described)
                only = f"by {SPECS[name].label}"
            if only and cut_off:
                warnings.append(
                    f"only host {host.name} sends {only}, and the database cannot be reached; "
                    "those deliveries wait until it is back and a daemon runs on this host"
                )
            elif only and not host.alive:
                warnings.append(
                    f"only host {host.name} sends {only}, and it is not answering; "
                    "those deliveries wait for it"
                )
        if host.alive and host.about.get("digests", {}).get("roster") != roster_digest:
            warnings.append(
                f"the roster of host {host.name} differs, and this message goes only to the "
                f"roster of {setup.config.host_name}; compare the two with "
                "`relayd roster diff FILE`, and reload"
            )
    return replace(setup, channels=channels, remote_targets=targets, warnings=tuple(warnings))


def hosts_for(channel: str, address: str, hosts: Sequence[Host]) -> list[Host]:
    """Those that have a route for this address."""
    return [
        host
        for host in hosts
        if (described := host.about.get("channels", {}).get(channel))
        and (not spec_of(channel).targets or address in described["targets"])
    ]


def has_route_up(host: Host, channel: str, address: str) -> bool:
    routes = [each for each in host.about.get("routes", ()) if each["channel"] == channel]
    named = [each for each in routes if each["name"] == address]
    return host.alive and any(each["up"] for each in named or routes)
