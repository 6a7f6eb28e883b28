"""Checks the relay's settings against the roster and the rest of the config."""

import asyncio
from collections.abc import Sequence

import structlog

from relayd.channels.gts import SPEC as GTS
from relayd.dispatch.accept.audience import in_groups
from relayd.dispatch.queue import Queue
from relayd.dispatch.setup import Setup
from relayd.errors import InputError
from relayd.problems import Problems
from relayd.relay.audience import everyone
from relayd.relay.rules import addressees

log = structlog.get_logger()

REVIEW_SECONDS = 5
PROBLEM = "relay:settings:review"


async def run(queue: Queue, problems: Problems) -> None:
    """Keep the faults of each new setup reported: a new roster may lack a rule's group."""
    reviewed = None
    try:
        while True:
            if (setup := queue.setup) is reviewed:
                await queue.changed(REVIEW_SECONDS)
                continue
            reviewed, words = setup, "; ".join(await asyncio.to_thread(review, setup))
            if problems.report(PROBLEM, words and f"relay settings: {words}") and words:
                log.warning("relay_trouble", source="settings", detail=words)
    finally:
        problems.clear(PROBLEM)


def review(setup: Setup) -> list[str]:
    """Return the faults, each with its place and cure."""
    config, relay = setup.config, setup.config.relay
    if relay is None:
        return []
    errors = rule_faults(setup)
    for server in relay.fax_servers:
        faults = [f for by in server.channels for f in _audience_faults(setup, server.groups, [by])]
        if server.unverified_groups:
            faults += _audience_faults(setup, server.unverified_groups, ["email"])
        errors += [f"relay fax server {server.name}: {fault}" for fault in dict.fromkeys(faults)]
    gts = config.of(GTS)
    known = [gateway.name for gateway in gts.gateways] if gts else []
    for source in relay.sources:
        errors += [
            f"relay source {source.name}: no GTS gateway is called {name!r}; "
            f"there are: {', '.join(known) or 'none'}"
            for name in getattr(source.settings, "gateways", ())
            if name not in known
        ]
    return errors


def rule_faults(setup: Setup) -> list[str]:
    return [
        f"relay rule {number}: {fault}"
        for number, rule in enumerate(setup.rules, 1)
        for fault in _audience_faults(setup, rule.groups, rule.channels)
    ]


def _audience_faults(setup: Setup, groups: Sequence[str], channels: Sequence[str]) -> list[str]:
    faults = [
        f"sending by {name} needs a [{name}] section; add one"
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
