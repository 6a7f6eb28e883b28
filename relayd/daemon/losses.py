"""A large loss of addresses since the last good config and roster, which may be a mistake."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from relayd.bulletin.countries import country_key
from relayd.channels.registry import SPECS
from relayd.config.alarms import AlarmSettings
from relayd.config.settings import Config
from relayd.daemon.degraded import ALARMS, FOLDER, INTAKE, DegradedSetup, addresses
from relayd.dispatch.submission import Setup
from relayd.roster.model import Contact, Roster
from relayd.roster.review import Entry, diff

# A loss raises the alarm from this many addresses, or from this share if no others replace them.
MANY, LARGE_SHARE = 10, 0.25
MOST_NAMED = 30


def with_loss(setup: DegradedSetup, before: Roster) -> DegradedSetup:
    """The setup with the text of the alarm, and a warning for each sender, if there is a loss."""
    # Targets that are off because of a fault have a problem of their own.
    off = {each.channel for each in setup.unusable}
    off |= {INTAKE for place in setup.faults if place.startswith(("relay", "spool_dir"))}
    owed = [each for each in before.contacts if each.channel not in off]
    if not (found := find_loss(setup, owed)):
        return setup
    summary, dropped = found
    more = f"; and {len(dropped) - MOST_NAMED} more" * (len(dropped) > MOST_NAMED)
    text = (
        f"{summary}. Mend that and reload, or reload again to confirm it. "
        f"Gone: {'; '.join(map(str, dropped[:MOST_NAMED]))}{more}"
    )
    return replace(setup, loss=text, warnings=(*setup.warnings, summary))


def find_loss(setup: Setup, before: Sequence[Contact]) -> tuple[str, Sequence[Entry]] | None:
    """Its summary, and what is gone."""
    both = before, addresses(setup).contacts
    outward = _lost_addresses(*([c for c in each if c.channel != INTAKE] for each in both))
    inward = _lost_sources(*([c for c in each if c.channel == INTAKE] for each in both))
    if not (found := [each for each in (outward, inward) if each]):
        return None
    return ", and ".join(summary for summary, _ in found), [e for _, gone in found for e in gone]


def _lost_sources(
    before: Sequence[Contact], after: Sequence[Contact]
) -> tuple[str, Sequence[Entry]] | None:
    dropped = diff(Roster(tuple(before)), Roster(tuple(after))).dropped
    if len(after) >= len(before):  # another name is no loss, but another path may be mistyped
        dropped = tuple(each for each in dropped if each.address.startswith(FOLDER))
    if not dropped:
        return None
    return f"bulletins no longer come in from {', '.join(e.address for e in dropped)}", dropped


def _lost_addresses(
    before: Sequence[Contact], after: Sequence[Contact]
) -> tuple[str, Sequence[Entry]] | None:
    """If many are gone, or a country, a channel, a gateway or all who got the alarms."""
    dropped = diff(Roster(tuple(before)), Roster(tuple(after))).dropped
    countries = {country_key(each.country) for each in after}
    was, now = (Counter(each.channel for each in contacts) for contacts in (before, after))
    whole = [e.country for e in dropped if e.country and country_key(e.country) not in countries]
    for each in dropped:
        if not now[each.channel]:
            whole.append(f"the {each.channel} channel")
        # A gateway that only got another name or host is no loss.
        elif now[each.channel] < was[each.channel] and _has_targets(each.channel):
            whole.append(f"{each.channel} {each.address}")
    if now[ALARMS] and 0 < was[ALARMS] <= sum(each.channel == ALARMS for each in dropped):
        whole.append("the earlier alarm addresses")  # a mistyped new one would never be noticed
    total = len({(each.channel, each.address.casefold()) for each in before})
    unreplaced = min(len(dropped), (was - now).total())
    is_large = len(dropped) >= min(MANY, max(3, total * 2 * LARGE_SHARE))
    if not (whole or is_large or unreplaced >= max(2, total * LARGE_SHARE)):
        return None
    summary = f"messages no longer go to {len(dropped)} of {total} addresses"
    if whole:
        summary += f". Nothing is left of: {', '.join(list(dict.fromkeys(whole))[:200])}"
    return summary, dropped


def _has_targets(channel: str) -> bool:
    return channel in SPECS and SPECS[channel].targets is not None


def with_old_alarm_emails(setup: DegradedSetup, before: Roster) -> Config:
    """The config for the services. Whoever got the alarms before a loss has to hear of it."""
    config = setup.config
    old = [each.address for each in before.contacts if each.channel == ALARMS]
    if not (setup.loss and "email" in setup.channels and (old := [e for e in old if "@" in e])):
        return config
    alarms = config.alarms or AlarmSettings()
    emails = tuple(dict.fromkeys([*alarms.emails, *old]))
    return config.model_copy(update={"alarms": alarms.model_copy(update={"emails": emails})})
