"""Forecast points of the centre's own country that belong to no recipient, or to no table. Pure."""

from contextlib import suppress
from difflib import get_close_matches

from relayd.bulletin.countries import country_key
from relayd.bulletin.model import Level, Status
from relayd.dispatch.accept.audience import in_groups
from relayd.dispatch.setup import Setup
from relayd.errors import InputError
from relayd.events.event import named
from relayd.events.model import NEVER, AlertState, point_key
from relayd.events.states import States
from relayd.printable import some_of

MOST_NAMED = 12
MOST_LACKING = 50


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
    names = some_of([f"{each.point} ({each.level})" for each in points], MOST_NAMED)
    return f"no recipient has these forecast points: {names}. Warn those coasts yourself"


def review_points(setup: Setup) -> list[str]:
    """What `relayd check` warns of: where the roster, the rules and the table do not fit."""
    table, contacts, rules = setup.points, setup.roster.contacts, setup.rules
    found = list(table.warnings)
    if setup.is_national and not any(each.country for each in contacts):
        found.append(
            "the roster names no country, so a recipient without forecast points has no level, "
            "and relayd raises no alarm if that recipient is not reached; add a country column"
        )
    if not table.points:
        if not table.errors and (
            any(rule.neighbours_km for rule in rules)
            or (any(rule.own_coast for rule in rules) and any(each.points for each in contacts))
        ):
            found.append(
                "without centre.forecast_points, a recipient whose points a bulletin does not list "
                "gets all alerts for its country; name a table of the points"
            )
        return found
    used = {(p, c.country): c.institution or c.address for c in contacts for p in c.points}
    used |= {(p, ""): f"rule {n}" for n, rule in enumerate(rules, 1) for p in rule.forecast_points}
    names = {point_key(n): each.name for each in table.points for n in (each.name, *each.spellings)}
    lacking = [
        (name, who) for (name, country), who in used.items() if not table.named(name, country)
    ]
    for name, who in lacking[:MOST_LACKING]:
        near = get_close_matches(point_key(name), names, 1)
        cure = (
            f"if it is {names[near[0]]}, add it to the spellings of that point"
            if near
            else "add it"
        )
        found.append(f"{who}: the table of forecast points lacks {name!r}; {cure}")
    if lacking[MOST_LACKING:]:
        found.append(f"the table lacks {len(lacking) - MOST_LACKING} more forecast points")
    every = (
        AlertState(p.country, p.name, Level.WATCH, Status.IN_EFFECT, "", NEVER, None, lat, lon)
        for p in table.points
        for lat, lon in [p.position]
    )
    if free := unclaimed(setup, {each.place: each for each in every}):
        listed = some_of([str(each.point) for each in free], MOST_NAMED)
        found.append(f"no recipient has the forecast points {listed}; add them to the roster")
    return found


def _claims(setup: Setup) -> set[tuple[tuple[str, ...], float]]:
    """Forecast points, and how far around them somebody is told."""
    contacts = setup.roster.contacts
    found = {(each.points, 0.0) for each in contacts}
    for rule in setup.rules:
        found.add((rule.forecast_points, rule.neighbours_km))
        if rule.own_coast and rule.neighbours_km:
            members = [] if rule.groups else list(contacts)
            for group in rule.groups:
                with suppress(InputError):  # `relayd check` reports it
                    members += in_groups(contacts, (group,))
            found |= {(each.points, rule.neighbours_km) for each in members}
    return {claim for claim in found if claim[0]}
