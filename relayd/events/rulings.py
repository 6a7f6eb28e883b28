"""An officer's rulings on a message: from the words typed, and what they do to the states."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from difflib import get_close_matches

from relayd.bulletin.countries import country_key, is_place, misspelt_country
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
from relayd.events.states import States

ALL = "all"  # the name for every place
_CLOSES = {"end": Status.ENDED, "cancel": Status.CANCELLED}


def rulings(typed: Mapping[str, LevelChange], states: States) -> tuple[Ruling, ...]:
    """Find the places that an officer has named, the widest first. Raises InputError."""
    found: dict[Place, Ruling] = {}
    for name, change in typed.items():
        ruling = Ruling(*_place_named(" ".join(to_ascii(name).upper().split()), states), change)
        place = _place(ruling)
        if found.setdefault(place, ruling).change != change:
            raise InputError(f"{name.strip()} is given two levels; give it one")
        if ruling.country and change in _CLOSES and not _alert_at(place, states):
            raise InputError(
                f"{ruling.country} has no watch or advisory to {change} in this message's series; "
                "leave it out, or move the message to the event that has the alert"
            )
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


def _place_named(name: str, states: States) -> tuple[str, str | None]:
    if name.lower() == ALL:
        return "", None
    if name and (known := states.get((country_key(name), ""))):
        return known.country, None
    points = [
        each
        for each in states.values()
        if each.point and point_key(name) in (each.place[1], point_key(each.name))
    ]
    if len(points) > 1:
        raise InputError(f"several forecast points are called {name}; write COUNTRY - {name}")
    if points:
        return points[0].country, points[0].point
    if is_place(name) or is_place(country_key(name)):
        return name if is_place(name) else country_key(name), None
    names = [each.point or each.country for each in states.values()]
    like = next(iter(get_close_matches(name, names, 1, 0.75)), None) or misspelt_country(name)
    cure = f"did you mean {like}?" if like else f"name a country, a forecast point or `{ALL}`"
    raise InputError(f"relayd knows no place called '{name[:50]}' in this event; {cure}")


def _alert_at(place: Place, states: States) -> AlertState | None:
    """Return the watch or advisory of a place, or else one that names no place."""
    state = states.get(place) or states.get(UNNAMED)
    return state if state and state.level in THREATS else None


def _every_place(before: States, after: States) -> list[Place]:
    """The countries that had an alert before the message, or have one after it."""
    alerted = (p for states in (before, after) for p, s in states.items() if s.gravity and not p[1])
    return [place for place in dict.fromkeys(alerted) if place in after] or [UNNAMED]


def _rule(after: dict[Place, AlertState], place: Place, ruling: Ruling, by: Assessment) -> None:
    """Apply a ruling to one place, and to the country or the points that go with it."""
    was = after.get(place)
    guess = AlertState(ruling.country, ruling.point, Level.WATCH, Status.IN_EFFECT, "", by.at)
    after[place] = new = _ruled(was or replace(guess, assumed=True), ruling.change, by)
    if place[1]:  # a country's level is that of its worst coast
        country = after.get((place[0], ""))
        if country and new.gravity > country.gravity:
            after[place[0], ""] = _ruled(country, ruling.change, by)
        return
    is_raised = new.gravity > (was.gravity if was else 0)
    after[place] = replace(new, by_points=new.by_points and not is_raised)
    for key, point in list(after.items()):
        if key[0] == place[0] and key[1]:
            if ruling.change in _CLOSES:
                follows = point.level in THREATS
            else:
                follows = is_raised or point.assumed or gravity(point.level) >= new.gravity
            after[key] = _ruled(point, ruling.change, by) if follows else point


def _ruled(old: AlertState, change: LevelChange, by: Assessment) -> AlertState:
    if change in _CLOSES:
        new = replace(old, status=_CLOSES[change])
    else:
        new = replace(old, level=Level(change), status=Status.IN_EFFECT, assumed=False)
    since = old.since if (old.level, old.status) == (new.level, new.status) else by.at
    return replace(new, by_officer=True, message=by.message, since=since)
