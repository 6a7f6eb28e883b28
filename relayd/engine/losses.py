"""What the last good setup reached, and the alarm for a large loss since then.

It is a loss if a country, a channel, a watched folder, every alarm address or at least 10
addresses are gone. It is also a loss if there are fewer gateways, endpoints or sources than
before, or a quarter fewer addresses.
"""

import os
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import structlog
from pydantic import TypeAdapter

from relayd.bulletin.countries import country_key
from relayd.config.last_good import read_copy, save_config, save_copy
from relayd.config.load import LoadedConfig
from relayd.dispatch.setup import Setup
from relayd.roster.model import Contact, Roster
from relayd.roster.review import diff
from relayd.sources.registry import configured

log = structlog.get_logger()

ROSTER_FILE = "last-good-roster.json"
MANY, LARGE_SHARE = 10, 0.25
MOST_NAMED = 30

_NO_NUMBER = "is not a telephone number"
_ROSTER = TypeAdapter(Roster)
_NAMES = TypeAdapter(tuple[str, ...])


@dataclass(frozen=True)
class Reach:
    """Whom a setup sends to, and where its bulletins come from."""

    listed: tuple[Contact, ...] = ()  # the roster's usable addresses, on the config's channels
    targets: tuple[Contact, ...] = ()  # the config's gateways and endpoints
    alarms: tuple[str, ...] = ()  # the alarm addresses
    sources: tuple[str, ...] = ()  # the names of the sources that watch no folder
    folders: tuple[str, ...] = ()  # the watched folders


@dataclass(frozen=True)
class LastGood:
    """The last good roster, and the reach of the last good setup."""

    saved: str = ""  # the time; empty if nothing is kept
    roster: Roster = field(default_factory=Roster)
    reach: Reach = Reach()


@dataclass(frozen=True)
class Loss:
    summary: str
    gone: tuple[str, ...]

    def __str__(self) -> str:
        more = f"; and {len(self.gone) - MOST_NAMED} more" if self.gone[MOST_NAMED:] else ""
        return (
            f"{self.summary}. Put back what is gone and reload, or confirm the change with "
            f"`relayd reload --confirm-loss`. Gone: {'; '.join(self.gone[:MOST_NAMED])}{more}"
        )


def reach_of(setup: Setup, before: Reach) -> Reach:
    """Return a setup's reach. What is off because of a fault counts as it did before."""
    config = setup.config
    off = {each.channel for each in setup.off_targets}
    targets = [each for each in setup.targets() if each.channel not in off]
    targets += [each for each in before.targets if each.channel in off]
    people = config.alarms.people if config.alarms else ()
    told = [address for each in people for address in (*each.emails, *each.voice)]
    sources = configured(config)
    reach = Reach(
        _usable(setup.roster, setup.channels),
        tuple(targets),
        (*told, *(each.address for each in setup.targets(alarms=True))),
        tuple(each.name for each in sources if not each.folder),
        tuple(os.path.normpath(each.folder) for each in sources if each.folder),
    )
    if any(each.off[:1] in (("relay",), ("spool_dir",)) for each in setup.faults.values()):
        return replace(reach, sources=before.sources, folders=before.folders)
    return reach


def _usable(roster: Roster, channels: Iterable[str]) -> tuple[Contact, ...]:
    return tuple(c for c in roster.contacts if c.channel in channels and not c.problem)


def find_loss(setup: Setup, before: Reach) -> Loss | None:
    """Apply the rule at the top of this file."""
    after = reach_of(setup, before)
    old, new = ((*each.listed, *each.targets) for each in (before, after))
    dropped = diff(Roster(old), Roster(new)).dropped
    was, now = (len({(c.channel, c.address.casefold()) for c in each}) for each in (old, new))

    countries, channels = {country_key(c.country) for c in new}, {c.channel for c in new}
    fewer = Counter(c.channel for c in before.targets) - Counter(c.channel for c in after.targets)
    whole = [e.country for e in dropped if e.country and country_key(e.country) not in countries]
    for each in dropped:
        if each.channel not in channels:
            whole.append(f"the {each.channel} channel")
        elif each.channel in fewer:
            whole.append(f"{each.channel} {each.address}")

    lost = list(map(str, dropped))
    # A mistyped new alarm address would otherwise never be noticed.
    kept = set(map(str.casefold, after.alarms)).intersection(map(str.casefold, before.alarms))
    if before.alarms and not kept:
        whole.append("the earlier alarm addresses" if after.alarms else "the alarm channel")
        lost += [f"alarm {each}" for each in before.alarms]

    said, gone = [], []
    if whole or len(dropped) >= MANY or 0 < was - now >= was * LARGE_SHARE:
        total = was + len(before.alarms)
        said, gone = [f"messages no longer go to {len(lost)} of {total} addresses"], lost
    if whole:
        said[0] += f". These are gone completely: {', '.join(list(dict.fromkeys(whole))[:200])}"
    ways_in = [f"the folder {each}" for each in before.folders if each not in after.folders]
    if len(after.sources) < len(before.sources):
        ways_in += [each for each in before.sources if each not in after.sources]
    if ways_in:
        said.append(f"bulletins no longer come in from {', '.join(ways_in)}")
    return Loss(", and ".join(said), (*gone, *ways_in)) if said else None


def read_last_good(state_dir: Path) -> LastGood:
    """Return what `save_last_good` kept. It is empty if this user cannot read that."""
    stored = read_copy(state_dir / ROSTER_FILE)
    with suppress(ValueError, TypeError, KeyError):
        if "alarms" not in stored:
            stored |= _from_older_release(stored["targets"]["contacts"])
        stored["roster"]["contacts"] += _voice_of_older_release(stored["roster"]["contacts"])
        roster, targets = (_ROSTER.validate_python(stored[key]) for key in ("roster", "targets"))
        names = (_NAMES.validate_python(stored[key]) for key in ("alarms", "sources", "folders"))
        reach = Reach(_usable(roster, stored["channels"]), targets.contacts, *names)
        if reach != Reach():
            return LastGood(stored["saved"], roster, reach)
    return LastGood()


def _voice_of_older_release(contacts: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Make addresses of the telephone numbers that older releases kept with each other address."""
    found = {
        (number, each["country"], each["institution"]): each
        for each in contacts
        for number in each.get("voice", ())
    }
    fresh = {"channel": "voice", "station_id": "", "alternate": False}
    return [
        {**each, **fresh, "address": number, "problem": "" if number[1:].isdigit() else _NO_NUMBER}
        for (number, _, _), each in found.items()
    ]


def _from_older_release(contacts: list[dict[str, Any]]) -> dict[str, Any]:
    """Sort out the one list in which older releases kept targets, alarm addresses and ways in."""
    ways_in = [str(each["address"]) for each in contacts if each["channel"] == "intake"]
    real = [c for c in contacts if c["channel"] not in ("alarm", "intake") and not c["problem"]]
    folder = "the folder "
    return {
        "targets": {"contacts": real},
        "alarms": [each["address"] for each in contacts if each["channel"] == "alarm"],
        "sources": [each for each in ways_in if not each.startswith(folder)],
        "folders": [each.removeprefix(folder) for each in ways_in if each.startswith(folder)],
    }


def save_last_good(loaded: LoadedConfig, setup: Setup, reach: Reach) -> None:
    """Keep the config and the roster as the last good ones, unless they are those already."""
    config = loaded.config
    content = {
        "roster": _ROSTER.dump_python(setup.roster, mode="json"),
        "channels": list(setup.channels),
        "targets": _ROSTER.dump_python(Roster(reach.targets), mode="json"),
        "alarms": reach.alarms,
        "sources": reach.sources,
        "folders": reach.folders,
    }
    originals = [loaded.path, config.recipients] if config.recipients else [loaded.path]
    try:
        if "file" not in setup.faults:
            save_config(loaded.path, config.state_dir, loaded.table)
        if "roster" not in setup.faults:
            save_copy(config.state_dir / ROSTER_FILE, content, originals)
    except OSError as error:
        log.warning("last_good_not_saved", detail=f"{config.state_dir}: {error.strerror}")
