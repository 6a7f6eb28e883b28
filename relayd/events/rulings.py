"""An officer's rulings on a message: from the words typed, and what they do to the states."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import datetime
from difflib import get_close_matches
from typing import TYPE_CHECKING

from relayd.bulletin.countries import country_key, is_country, is_place, misspelt_country
from relayd.bulletin.model import Level, Status
from relayd.bulletin.text import to_ascii
from relayd.errors import InputError
from relayd.events.model import (
    THREATS,
    UNNAMED,
    AlertState,
    Assessment,
    LevelChange,
    Place,
    Ruling,
    gravity,
    point_key,
)
from relayd.events.states import States, most_urgent

if TYPE_CHECKING:
    from relayd.events.coasts import Coasts, KnownPoint

ALL = "all"  # the name for every place
_CLOSES = {"end": Status.ENDED, "cancel": Status.CANCELLED}


def rulings(
    typed: Mapping[str, LevelChange], coasts: "Coasts", waves: Mapping[str, datetime] | None = None
) -> tuple[Ruling, ...]:
    """Find the places that an officer has named, the widest first. Raises InputError.

    `coasts` are the states of the message's series, with the centre's own forecast points.
    """
    found: dict[Place, Ruling] = {}
    for name, change in typed.items():
        ruling = _ruling_on(name, change, coasts)
        if found.setdefault(_place(ruling), ruling).change != change:
            raise InputError(f"{name.strip()} is given two levels; give it one")
        if ruling.country and change in _CLOSES and not _has_had_alert(ruling, coasts):
            raise InputError(
                f"{ruling.point or ruling.country} has no watch or advisory to {change} in this "
                "message's series; leave it out, or move the message to the event that has the "
                "alert"
            )
    for name, time in (waves or {}).items():
        place = _place(_ruling_on(name, "watch", coasts))
        if not (place[0] and place in found and found[place].change in THREATS):
            raise InputError(f"{name.strip()} has a wave time, so give it a watch or an advisory")
        found[place] = found[place]._replace(arrival=time.isoformat())
    found |= _rest_of_coast(found, coasts)
    return tuple(sorted(found.values(), key=lambda each: (bool(each.country), bool(each.point))))


def overrule(before: States, read: States, assessments: Iterable[Assessment]) -> States:
    """Correct the states that were `read` from a message. `before` are those that it found."""
    after = dict(read)
    for assessment in assessments:
        for ruling in assessment.levels:
            for place in [_place(ruling)] if ruling.country else _every_place(before, after):
                _rule(after, place, ruling, assessment)
    return after


def _place(ruling: Ruling) -> Place:
    return ruling.country and country_key(ruling.country), point_key(ruling.point or "")


def _ruling_on(typed: str, change: LevelChange, coasts: "Coasts") -> Ruling:
    """Return a ruling on the country or forecast point that a typed name stands for."""
    name, states = " ".join(to_ascii(typed).upper().split()), coasts.states
    if name.lower() == ALL:
        return Ruling("", None, change)
    if name and (known := states.get((country_key(name), ""))):
        return Ruling(known.country, None, change)
    points = [
        Ruling(each.country, each.point, change)
        for each in states.values()
        if each.point and point_key(name) in (each.place[1], point_key(each.name))
    ]
    if not (points or is_country(name)):
        own = dict.fromkeys(coasts.table.named(name))
        points = [_on_own_point(each, change, coasts) for each in own]
    if len(points) > 1:
        raise InputError(f"several forecast points are called {name}; write COUNTRY - {name}")
    if points:
        return points[0]
    if is_place(name) or is_place(country_key(name)):
        return Ruling(name if is_place(name) else country_key(name), None, change)
    names = [each.point or each.country for each in states.values()]
    names += [each.name for each in coasts.table.points]
    like = next(iter(get_close_matches(name, names, 1, 0.75)), None) or misspelt_country(name)
    cure = f"did you mean {like}?" if like else f"name a country, a forecast point or `{ALL}`"
    raise InputError(f"relayd knows no place called '{name[:50]}' in this event; {cure}")


def _on_own_point(point: "KnownPoint", change: LevelChange, coasts: "Coasts") -> Ruling:
    """Return a ruling on a point of the centre's table, under the event's name for it."""
    for state in coasts.states.values():
        if state.point and point in coasts.table.meant_by(state):
            return Ruling(state.country, state.point, change)
    country = to_ascii(point.country or coasts.home or point.name).upper()
    return Ruling(country, point.name, change, None, *point.position)


def _has_had_alert(ruling: Ruling, coasts: "Coasts") -> bool:
    """Whether a place has a watch or an advisory, or there is one that names no place."""
    state = coasts.states.get(_place(ruling))
    if ruling.point and not state:
        state = coasts.of(ruling.country, [ruling.point])
    state = state or coasts.states.get(UNNAMED)
    return bool(state and state.level in THREATS)


def _rest_of_coast(found: Mapping[Place, Ruling], coasts: "Coasts") -> dict[Place, Ruling]:
    """Keep a whole coast's advisory for the points that a watch at one of them would raise too."""
    raised = {
        place[0]
        for place, each in found.items()
        if each.point and each.change == "watch" and place not in coasts.states
    }
    rest: dict[Place, Ruling] = {}
    for point in coasts.table.points if raised else ():
        place = _place(kept := _on_own_point(point, "advisory", coasts))
        if place[0] not in raised or place in found or place in coasts.states:
            continue
        whole, ruled = coasts.of(kept.country, [point.name]), found.get((place[0], ""))
        if ruled:
            is_advisory = ruled.change == "advisory"
        else:
            is_advisory = bool(whole and whole.gravity == 1 and not whole.assumed)
        if is_advisory:
            rest[place] = kept
    return rest


def _every_place(before: States, after: States) -> list[Place]:
    """The countries that had an alert before the message, or have one after it."""
    alerted = (p for states in (before, after) for p, s in states.items() if s.gravity and not p[1])
    return [place for place in dict.fromkeys(alerted) if place in after] or [UNNAMED]


def _rule(after: dict[Place, AlertState], place: Place, ruling: Ruling, by: Assessment) -> None:
    """Apply a ruling to one place, and to the country or the points that go with it."""
    was, country = after.get(place), after.get((place[0], ""))
    new = _ruled(was or _first_state(ruling, country, by), ruling.change, by)
    if ruling.arrival:
        new = replace(new, arrival=datetime.fromisoformat(ruling.arrival))
    after[place] = new
    if place[1]:  # a country's level is that of its worst coast
        is_own = was is None or was.by_officer
        if (country and country.of_marks) or (is_own and not (country and country.gravity)):
            after[place[0], ""] = _of_marks(after, new)
        elif country and new.gravity > country.gravity:
            after[place[0], ""] = _ruled(country, ruling.change, by)
        return
    is_raised = new.gravity > (was.gravity if was else 0)
    # To name the country where only some of its points were marked is to mean its whole coast.
    is_widened = bool(new.of_marks and ruling.country and new.gravity)
    by_points = new.by_points and not (is_raised or is_widened)
    after[place] = replace(new, by_points=by_points, of_marks=new.of_marks and by_points)
    for key, point in list(after.items()):
        if key[0] == place[0] and key[1]:
            if ruling.change in _CLOSES:
                follows = point.level in THREATS
            else:
                follows = is_raised or point.assumed or gravity(point.level) >= new.gravity
            after[key] = _ruled(point, ruling.change, by) if follows else point


def _first_state(ruling: Ruling, country: AlertState | None, by: Assessment) -> AlertState:
    """Return what held for a place that had no state: its country's level, or else a guess."""
    level, assumed = (country.level, country.assumed) if country else (Level.WATCH, True)
    rest = Status.IN_EFFECT, "", by.at, None, ruling.latitude, ruling.longitude, assumed
    return AlertState(ruling.country, ruling.point, level, *rest)


def _of_marks(states: States, marked: AlertState) -> AlertState:
    """Return the state of a country that has an alert only at the points that officers marked."""
    points = (each for key, each in states.items() if key[0] == marked.place[0] and key[1])
    worst = replace(most_urgent(points) or marked, point=None, latitude=None, longitude=None)
    return replace(worst, message=marked.message, by_points=True, of_marks=True)


def _ruled(old: AlertState, change: LevelChange, by: Assessment) -> AlertState:
    if change in _CLOSES:
        new = replace(old, status=_CLOSES[change])
    else:
        new = replace(old, level=Level(change), status=Status.IN_EFFECT, assumed=False)
    since = old.since if (old.level, old.status) == (new.level, new.status) else by.at
    return replace(new, by_officer=True, message=by.message, since=since)
