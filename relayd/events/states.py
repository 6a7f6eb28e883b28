"""Alert states: how one message changes what is in effect in its series.

A place keeps its state until a message says otherwise. A message whose reading is unsure can raise
an alert, but never lowers or ends one. A level that the message does not state is `assumed`.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from relayd.bulletin.countries import country_key, is_country, is_place
from relayd.bulletin.model import ForecastPoint, Level, Statement, Status
from relayd.events.model import (
    THREATS,
    UNNAMED,
    AlertState,
    EventMessage,
    Place,
    gravity,
    point_key,
)

States = Mapping[Place, AlertState]


def most_urgent(states: Iterable[AlertState]) -> AlertState | None:
    """Return the gravest state. Of equals, one whose level is known comes before a guess."""
    return min(states, key=lambda s: (*s.urgency()[:2], s.assumed, s.urgency()[2]), default=None)


def apply(before: States, message: EventMessage) -> States:
    facts = message.facts
    said = _said(message)
    closings = [each for each in facts.statements if each.status is not Status.IN_EFFECT]
    after = dict(before)
    for place, state in list(said.items()):
        if state.country and not state.point:
            said[place] = _with_other_parts(before.get(place), state, message)
            if said[place].message != message.id:
                after[place] = said.pop(place)
    listed = {(place[0], each.level) for place, each in said.items() if each.point}
    for place, old in before.items():
        if place not in said and (new := _implied(old, before, said, closings, message)):
            said[place] = new
    for place, new in said.items():
        known = before.get(place)
        if known and new.gravity < known.gravity and not _may_lower(known, new, message):
            continue
        if facts.unsure and not new.gravity:
            continue
        new = replace(new, assumed=True) if facts.unsure else new
        if known:
            if new.assumed and known.level in THREATS and new.status is not Status.IN_EFFECT:
                new = replace(new, level=known.level, assumed=known.assumed)  # it ends what stood
            same = (known.level, known.status) == (new.level, new.status)
            if same and new.assumed:  # a guess takes nothing from what is known
                new = replace(new, assumed=known.assumed, by_officer=known.by_officer)
            new = replace(
                new,
                since=known.since if same else new.since,
                arrival=new.arrival or known.arrival,
                latitude=known.latitude if new.latitude is None else new.latitude,
                longitude=known.longitude if new.longitude is None else new.longitude,
            )
        if not new.point:
            no_wider = known and known.by_points and new.gravity <= known.gravity
            by_points = bool((place[0], new.level) in listed or no_wider)
            # An island that is named beside its country may have no point in the table.
            names_part = len(new.areas) > 1 and not all(map(is_country, new.areas))
            new = replace(new, by_points=by_points and not (facts.lacks_points or names_part))
        after[place] = new
    unnamed = after.get(UNNAMED)
    if unnamed and any(_replaces_unnamed(each, unnamed, message) for each in after.values()):
        del after[UNNAMED]
    return after


def _with_other_parts(old: AlertState | None, new: AlertState, message: EventMessage) -> AlertState:
    """A country's state. What is said of Yap does not lower the alert that Chuuk is under."""
    facts, key = message.facts, new.place[0]
    named = [(a, each) for each in facts.statements for a in each.areas if country_key(a) == key]
    alerted = frozenset(
        point_key(area) for area, each in named if gravity(each.level or Level.WATCH, each.status)
    )
    only_parts = named and all(is_place(area) and not is_country(area) for area, _ in named)
    if old and old.gravity and only_parts and not facts.lists_all_places:
        others = (old.areas or {key}) - {point_key(area) for area, _ in named}
        alerted = alerted.union(others)
        if others and new.gravity < old.gravity:
            return replace(old, areas=alerted)
    return replace(new, areas=alerted)


def _may_lower(old: AlertState, new: AlertState, message: EventMessage) -> bool:
    """The end of an advisory does not end a watch."""
    if message.facts.unsure:
        return False
    return new.status is Status.IN_EFFECT or gravity(new.level) >= old.gravity


def _replaces_unnamed(state: AlertState, unnamed: AlertState, message: EventMessage) -> bool:
    """A message that says where its level applies has named the alert's area."""
    return (
        bool(state.country)
        and state.message == message.id
        and state.level is unnamed.level
        and (state.status is unnamed.status or not message.facts.unsure)
    )


def _state(
    message: EventMessage, country: str, level: Level, status: Status, assumed: bool
) -> AlertState:
    since = message.accepted_at
    return AlertState(country, None, level, status, message.id, since, assumed=assumed)


def _said(message: EventMessage) -> dict[Place, AlertState]:
    """The places that a message names. Where it says two things of one, the graver counts."""
    statements = message.facts.statements
    found: dict[Place, AlertState] = {}

    def add(state: AlertState) -> None:
        known = found.setdefault(state.place, state)
        graver = min(known, state, key=AlertState.urgency)
        alike = (s for s in (known, state) if (s.level, s.status) == (graver.level, graver.status))
        found[state.place] = replace(graver, assumed=all(each.assumed for each in alike))

    for each in statements:
        # An alert of unknown level counts as the highest, and an all-clear ends the highest.
        level = each.level or Level.WATCH
        # Information for no named place says nothing about the coasts that are under an alert.
        for area in each.areas or (("",) if level in THREATS else ()):
            add(_state(message, area, level, each.status, assumed=not each.level))

    countries = dict(found)
    listed = {(country_key(a), each.level, each.status) for each in statements for a in each.areas}
    for point in message.facts.points:
        if state := _of_point(point, message, countries, listed):
            add(state)
            add(replace(state, point=None, latitude=None, longitude=None))
    return found


def _of_point(
    point: ForecastPoint,
    message: EventMessage,
    countries: States,
    listed: set[tuple[str, Level | None, Status]],
) -> AlertState | None:
    """A table gives a point's level, but only the statements say whether that still stands."""
    country = point.country or point.name
    key = country_key(country)
    around = countries.get((key, "")) or countries.get(UNNAMED)
    if around is None and point.level is None:
        # Some providers list a point's arrival only because its coast is threatened.
        around = most_urgent(each for each in countries.values() if each.level in THREATS)
    level = point.level or (around.level if around else None)
    if level is None:
        return None
    own = countries.get((key, ""))
    assumed = point.level is None and (own is None or own.assumed)
    status = Status.IN_EFFECT
    if level in THREATS and (key, level, Status.IN_EFFECT) not in listed:
        closed = (each for each in (Status.ENDED, Status.CANCELLED) if (key, level, each) in listed)
        covered = around and gravity(around.level) >= gravity(level)
        status = next(closed, around.status if around and covered else status)
    return replace(
        _state(message, country, level, status, assumed),
        point=point.name,
        arrival=point.arrival,
        latitude=point.latitude,
        longitude=point.longitude,
    )


def _implied(
    old: AlertState,
    before: States,
    said: States,
    closings: list[Statement],
    message: EventMessage,
) -> AlertState | None:
    """What follows for a place that the message does not name; None if nothing does."""

    def becomes(level: Level, status: Status, assumed: bool = old.assumed) -> AlertState:
        by_officer = old.by_officer and (level, status) == (old.level, old.status)
        new = replace(old, level=level, status=status, assumed=assumed, by_officer=by_officer)
        return replace(new, message=message.id, since=message.accepted_at)

    key = old.place[0], ""
    if old.point and (country := said.get(key)):
        was = before.get(key)
        if country.gravity < old.gravity and country.status is not Status.IN_EFFECT:
            ends_it = gravity(country.level) >= old.gravity
            return becomes(old.level, country.status) if ends_it else None
        # A country's level is that of its worst coast, so a change may concern any of them.
        if country.gravity < old.gravity or country.gravity > (was.gravity if was else 0):
            return becomes(country.level, country.status, country.assumed)
        is_confirmed = country.level is old.level and not country.assumed
        return becomes(old.level, old.status, old.assumed and not is_confirmed)
    if not old.gravity:
        return None
    general = said.get(UNNAMED)
    if general and 0 < general.gravity < old.gravity:
        # A watch may have given way to an advisory that names no place.
        is_listed = any(each.country and each.gravity for each in said.values())
        if not is_listed and any(not each.areas for each in closings):
            return becomes(general.level, Status.IN_EFFECT, assumed=True)
    if general and general.gravity >= old.gravity:
        has_list = any(each.country and each.gravity >= old.gravity for each in said.values())
        if not has_list:
            return becomes(general.level, Status.IN_EFFECT) if general.level is old.level else None
    for each in closings:
        if not each.areas and each.level in (None, old.level):
            return becomes(old.level, each.status)
    if message.facts.lists_all_places and any(each.country for each in said.values()):
        return becomes(old.level, Status.ENDED)
    return None
