"""Finds a recipient's own alert state: that of its forecast points, or else of its country.

The centre's table of forecast points ties the roster's names to the bulletins' names.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from relayd.bulletin.countries import country_key
from relayd.events.join import Position, distance_km, position_of
from relayd.events.model import AlertState, point_key
from relayd.events.states import States, most_urgent

SAME_POINT_KM = 10  # providers put one point off different ends of a town
DOUBT_KM = 100  # an alerted point that the table lacks may stand for any coast this near


@dataclass(frozen=True)
class KnownPoint:
    country: str  # "" if neither the table nor the roster names one
    name: str
    position: Position
    spellings: tuple[str, ...] = ()


@dataclass(frozen=True)
class PointTable:
    points: tuple[KnownPoint, ...] = ()
    errors: tuple[str, ...] = ()  # with any, there are no points
    warnings: tuple[str, ...] = ()

    @cached_property
    def _by_name(self) -> dict[str, list[KnownPoint]]:
        found: dict[str, list[KnownPoint]] = {}
        for point in self.points:
            for name in (point.name, *point.spellings):
                for key in keys_of(point.country, name):
                    found.setdefault(key, []).append(point)
        return found

    def named(self, name: str, country: str = "") -> list[KnownPoint]:
        """Return the points of this name. Case, accents, script and punctuation do not count."""
        return _in(country, self._by_name.get(point_key(name), ()))

    def meant_by(self, state: AlertState) -> list[KnownPoint]:
        """Return the known points that a bulletin's point stands for, by name and by position."""
        country = state.country if state.country != state.point else ""
        found = self.named(state.point or "", country)
        if there := position_of(state):
            # The test of the latitude only saves time: a degree of it is 111 km.
            near = (p for p in self.points if abs(p.position[0] - there[0]) * 110 < SAME_POINT_KM)
            by_km = {distance_km(p.position, there): p for p in _in(country, near)}
            found += [by_km[min(by_km)]] if by_km and min(by_km) <= SAME_POINT_KM else []
        return found


def keys_of(country: str, name: str) -> set[str]:
    """Return the keys of a point's name, both with its country and without."""
    return {point_key(name), point_key(country + name)} - {""}


def _in(country: str, points: Iterable[KnownPoint]) -> list[KnownPoint]:
    return [
        each
        for each in points
        if not (country and each.country) or country_key(each.country) == country_key(country)
    ]


class Coasts:
    def __init__(self, states: States, table: PointTable | None = None, home: str = "") -> None:
        """Hold an event's states. `home` is the country for a recipient that names none."""
        self.states, self.table, self.home = states, table or PointTable(), home

    def of(self, country: str, points: Sequence[str] = ()) -> AlertState | None:
        """Return a recipient's state: its country's, unless its points are listed or left out."""
        country = country or (self.home if points else "")
        key = country_key(country) if country else ""
        if own := most_urgent(s for s in self.listed(points) if key in ("", s.place[0])):
            return own
        whole = self.states.get((key, "")) if key else None
        if whole and points:  # the country's first wave is that of another coast
            return None if self._leaves_out(whole, points) else replace(whole, arrival=None)
        return whole

    def listed(self, points: Sequence[str], km: float = 0) -> list[AlertState]:
        """The states of these points in any country, and of all points within `km` of them."""
        known = [each for name in points for each in self.table.named(name)]
        keys: list[str | KnownPoint] = [*map(point_key, points), *known]
        found = [state for key in keys for state in self._listed.get(key, ())]
        if km:
            own = {*(each.position for each in known), *filter(None, map(position_of, found))}
            for state, meant in self._meant.items():
                there = [position_of(state), *(each.position for each in meant)]
                if any(distance_km(a, b) <= km for a in own for b in there if b):
                    found.append(state)
        return found

    @cached_property
    def _meant(self) -> dict[AlertState, list[KnownPoint]]:
        return {each: self.table.meant_by(each) for each in self.states.values() if each.point}

    @cached_property
    def _listed(self) -> dict[str | KnownPoint, list[AlertState]]:
        found: dict[str | KnownPoint, list[AlertState]] = {}
        for state, meant in self._meant.items():
            keys: set[str | KnownPoint] = {*keys_of(state.country, state.point or ""), *meant}
            for key in keys:
                found.setdefault(key, []).append(state)
        return found

    @cached_property
    def _unknown(self) -> list[AlertState]:
        """The alerted points that the table lacks."""
        return [state for state, meant in self._meant.items() if state.gravity and not meant]

    def _leaves_out(self, whole: AlertState, points: Sequence[str]) -> bool:
        """Whether a country's alert is, on positive evidence, about other points than these."""
        known = [self.table.named(name, whole.country) for name in points]
        if not (whole.by_points and known and all(known)):
            return False
        unknown = [position_of(each) for each in self._unknown if each.place[0] == whole.place[0]]
        return all(
            there and distance_km(point.position, there) > DOUBT_KM
            for there in unknown
            for each in known
            for point in each
        )
