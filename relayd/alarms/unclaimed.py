"""The alerted forecast points of the centre's own country that belong to no recipient. Pure."""

from contextlib import suppress

from relayd.bulletin.countries import country_key
from relayd.dispatch.audience import in_groups
from relayd.dispatch.submission import Setup
from relayd.errors import InputError
from relayd.events.event import named
from relayd.events.model import AlertState
from relayd.events.states import States

MOST_NAMED = 12


def unclaimed(setup: Setup, states: States) -> list[AlertState]:
    """The most urgent first. None at a centre that has not divided its coast by points."""
    home = country_key(setup.country)
    alerted = [s for s in states.values() if s.point and s.gravity and s.place[0] == home]
    if not (home and alerted and (claims := _claims(setup))):
        return []
    coasts = setup.coasts(states)
    claimed = {state for points, km in claims for state in coasts.listed(points, km)}
    return named(each for each in alerted if each not in claimed)


def in_words(points: list[AlertState]) -> str:
    names = ", ".join(f"{each.point} ({each.level})" for each in points[:MOST_NAMED])
    more = f" and {len(points) - MOST_NAMED} more" * (len(points) > MOST_NAMED)
    return f"no recipient has these forecast points: {names}{more}. Warn those coasts yourself"


def _claims(setup: Setup) -> set[tuple[tuple[str, ...], float]]:
    """Forecast points, and how far around them somebody is told."""
    contacts = setup.roster.contacts
    found = {(each.points, 0.0) for each in contacts}
    for rule in setup.config.relay.rules if setup.config.relay else ():
        found.add((rule.forecast_points, rule.neighbours_km))
        if rule.own_coast and rule.neighbours_km:
            members = [] if rule.groups else list(contacts)
            for group in rule.groups:
                with suppress(InputError):  # `relayd check` reports it
                    members += in_groups(contacts, (group,))
            found |= {(each.points, rule.neighbours_km) for each in members}
    return {claim for claim in found if claim[0]}
