"""Which other hosts are alive, whether this one is cut off, and whether their configs differ."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from relayd import clock
from relayd.channels.registry import SPECS
from relayd.dispatch.submission import Setup
from relayd.journal.journal import Journal
from relayd.journal.records import Entry

# After an outage every lease has run out. The others get this long to renew theirs.
RETURN_SECONDS = 4
# Most outages are a restart. For this long the others are trusted to carry on with their work.
TRUST_SECONDS = 10

# What may differ between hosts: their own hardware, servers, folders and listeners.
LOCAL = {"modems", "servers", "providers", "mailboxes", "listeners", "folders", "backup", "url"}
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
