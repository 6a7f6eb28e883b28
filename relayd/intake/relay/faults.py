"""Checks the relay's settings against the roster and the rest of the config."""

from collections.abc import Sequence

from relayd.channels.gts import SPEC as GTS
from relayd.config.relay import GtsSource, RelayBroker
from relayd.dispatch.audience import in_groups
from relayd.dispatch.submission import Setup
from relayd.errors import InputError
from relayd.intake.relay.audience import everyone
from relayd.intake.relay.rules import addressees


def review(setup: Setup) -> list[str]:
    """Errors, each with its place and cure."""
    config, relay = setup.config, setup.config.relay
    if relay is None:
        return []
    errors = rule_faults(setup)
    for server in relay.fax_servers:
        faults = [f for by in server.channels for f in _audience_faults(setup, server.groups, [by])]
        errors += [f"relay fax server {server.name}: {fault}" for fault in dict.fromkeys(faults)]
    gts = config.of(GTS)
    known = [gateway.name for gateway in gts.gateways] if gts else []
    sources: list[GtsSource | RelayBroker] = [*relay.listeners, *relay.folders, *relay.brokers]
    for source in sources:
        errors += [
            f"relay source {source.name}: no GTS gateway is called {name!r}; "
            f"there are: {', '.join(known) or 'none'}"
            for name in source.gateways
            if name not in known
        ]
    errors += [
        f"relay source {folder.name}: {folder.path} is the spool_dir or the state_dir; "
        "give it a folder of its own"
        for folder in relay.folders
        if folder.path in (config.spool_dir, config.state_dir)
    ]
    return errors


def rule_faults(setup: Setup) -> list[str]:
    rules = setup.config.relay.rules if setup.config.relay else ()
    return [
        f"relay rule {number}: {fault}"
        for number, rule in enumerate(rules, 1)
        for fault in _audience_faults(setup, rule.groups, rule.channels)
    ]


def _audience_faults(setup: Setup, groups: Sequence[str], channels: Sequence[str]) -> list[str]:
    faults = [
        f"sending by {name} takes a [{name}] section; add one"
        for name in channels
        if name not in setup.channels
    ]
    for group in groups:
        try:
            in_groups(setup.roster.contacts, (group,))
        except InputError as error:
            faults.append(str(error))
    if not faults and not addressees(groups, channels, everyone(setup)):
        faults.append("no address matches its groups and channels; add one to the roster")
    return faults
