"""The levels that a draft gives: carried on from the event, assessed by the matrix, or set by hand.

A place that is under an alert stays so until the draft gives it another level, or ends the alert.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from typing import Self

from relayd.bulletin.countries import country_key, is_place, sort_name
from relayd.bulletin.model import ForecastPoint, Level, Phase, Status
from relayd.bulletin.text import to_ascii
from relayd.errors import InputError
from relayd.events.model import THREATS, AlertState, LevelChange, Place, gravity, point_key

Change = LevelChange
CLOSING = {Phase.END: Status.ENDED, Phase.CANCELLATION: Status.CANCELLED}


def plain(words: str) -> str:
    """One line of ASCII capitals, so that a name cannot break the layout."""
    return " ".join(to_ascii(words).upper().split())


@dataclass(frozen=True)
class Area:
    """A country, or a forecast point that has none. Without a name: an alert that names no area."""

    name: str
    level: Level
    status: Status = Status.IN_EFFECT

    @property
    def gravity(self) -> int:
        return gravity(self.level, self.status)


@dataclass(frozen=True)
class Section:
    """One banner of a message, and the areas under it."""

    level: Level
    phase: Phase
    names: tuple[str, ...]


@dataclass
class Levels:
    areas: dict[str, Area] = field(default_factory=dict)  # by the country's key
    points: dict[Place, ForecastPoint] = field(default_factory=dict)  # each with a level

    @classmethod
    def of_states(cls, states: Iterable[AlertState]) -> Self:
        levels = cls()
        for state in states:
            if not state.point:
                levels.areas[state.place[0]] = Area(state.country, state.level, state.status)
            elif state.latitude is not None:
                country = "" if state.country == state.point else state.country
                position = state.latitude, state.longitude
                point = ForecastPoint(country, state.point, state.arrival, state.level, *position)
                levels.points[state.place] = point
        return levels

    def assess(self, points: Iterable[ForecastPoint]) -> None:
        """Give these points their levels, and each of their countries that of its worst point."""
        assessed: dict[Place, ForecastPoint] = {}
        for point in points:
            known = assessed.get(place := place_of(point))
            if not known or gravity(point.level) > gravity(known.level):
                assessed[place] = point
        keys = {key for key, _ in assessed}
        # An ended alert's points are not part of a new one.
        self.points = assessed | {
            place: point
            for place, point in self.points.items()
            if place not in assessed and (place[0] not in keys or self._stands(place[0]))
        }
        self.areas.pop("", None)
        self._follow_points(keys)

    def change(self, changes: Mapping[str, Change], notes: list[str]) -> None:
        """By hand. A country's points follow it, and then a point can differ from its country."""
        of_points = {}
        for typed, change in changes.items():
            name = plain(typed)
            key = country_key(name)
            if key not in self.areas and (place := self._point_named(name)):
                of_points[place] = change
            else:
                self._change_area(key, name, change, notes)
        for place, change in of_points.items():
            point = self.points[place]
            if change in ("end", "cancel") or not self._stands(place[0]):
                raise InputError(
                    f"{point.name} is a forecast point, so its alert begins and ends with that of "
                    f"{point.country}; name the country, or give the point another level"
                )
            self.points[place] = replace(point, level=Level(change))
        self._follow_points({key for key, _ in of_points})

    def close(self, status: Status) -> None:
        """End or cancel every alert. If none is in effect, say again how the last one stood."""
        areas = self.areas
        chosen = {key: area for key, area in areas.items() if area.gravity}
        chosen = chosen or {key: area for key, area in areas.items() if area.level in THREATS}
        self.areas = {key: replace(area, status=status) for key, area in (chosen or areas).items()}

    def sections(self, phase: Phase) -> tuple[Section, ...]:
        """What is in effect first. A country is under each alert that one of its points has."""
        phases = {Status.IN_EFFECT: phase} | {status: each for each, status in CLOSING.items()}
        listed = {(area.level, area.status, area.name) for area in self.areas.values()}
        for (key, _), point in self.points.items():
            area = self.areas.get(key)
            if area and point.level and 0 < gravity(point.level) < gravity(area.level):
                listed.add((point.level, area.status, area.name))
        return tuple(
            Section(level, phases[status], tuple(sorted(filter(None, names), key=_alphabetical)))
            for status in Status
            for level in Level
            if (names := [name for *state, name in listed if state == [level, status]])
        )

    def table(self, before: Mapping[Place, AlertState]) -> tuple[ForecastPoint, ...]:
        """The points under an alert, and those that would else seem to share their country's."""
        rows = (
            point
            for place, point in self.points.items()
            if (area := self.areas.get(place[0]))
            and area.gravity
            and (point.level in THREATS or place in before)
        )
        return tuple(sorted(rows, key=lambda point: -gravity(point.level)))

    def _stands(self, key: str) -> bool:
        return key in self.areas and self.areas[key].status is Status.IN_EFFECT

    def _follow_points(self, keys: set[str]) -> None:
        worst: dict[str, Area] = {}
        for (key, _), point in self.points.items():
            area = Area(point.country or point.name, point.level or Level.WATCH)
            if key in keys and (key not in worst or area.gravity > worst[key].gravity):
                worst[key] = area
        self.areas |= worst

    def _point_named(self, name: str) -> Place | None:
        key = point_key(name)
        found = [
            place
            for place, point in self.points.items()
            if key in (place[1], point_key(point.country) + place[1])
        ]
        if len(found) > 1:
            raise InputError(f"several forecast points are called {name}; write COUNTRY - {name}")
        return found[0] if found else None

    def _change_area(self, key: str, name: str, change: Change, notes: list[str]) -> None:
        old = self.areas.get(key)
        if old is None:
            names = [area.name for area in self.areas.values()]
            names += [point.name for point in self.points.values()]
            like = get_close_matches(name, names, 1, 0.75) if not is_place(name) else []
            if like or not 0 < len(name) <= 50 or ".." in name:
                cure = f"did you mean {like[0]}?" if like else "name a country or a forecast point"
                raise InputError(f"this event has no place called '{name[:50]}'; {cure}")
            if not is_place(name):
                notes.append(f"{name} is added as an area, but relayd knows no such country")
        if change in ("end", "cancel"):
            if not (old and old.level in THREATS):
                raise InputError(f"{name} has no watch or advisory to {change}; leave it out")
            status = Status.ENDED if change == "end" else Status.CANCELLED
            self.areas[key] = replace(old, status=status)
            return
        level = Level(change)
        self.areas[key] = Area(old.name if old else name, level)
        is_raised = old and gravity(level) > gravity(old.level)
        for place, point in self.points.items():
            if place[0] == key and (is_raised or gravity(point.level) > gravity(level)):
                self.points[place] = replace(point, level=level)


def place_of(point: ForecastPoint) -> Place:
    return country_key(plain(point.country or point.name)), point_key(point.name)


def _alphabetical(name: str) -> tuple[str, str]:
    return sort_name(name), name
