"""A centre's table of forecast points, which ties the roster's names to the bulletins' names."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from relayd.bulletin.countries import country_key
from relayd.events.join import distance_km
from relayd.events.model import AlertState, point_key

SAME_POINT_KM = 10  # providers put one point off different ends of a town

Position = tuple[float, float]  # latitude and longitude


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
        """Case, accents, script and punctuation do not count."""
        return _in(country, self._by_name.get(point_key(name), ()))

    def meant_by(self, state: AlertState) -> list[KnownPoint]:
        """Those that a bulletin's point stands for: by name, and the nearest by position."""
        country = state.country if state.country != state.point else ""
        found = self.named(state.point or "", country)
        if there := position_of(state):
            # The test of the latitude only saves time: a degree of it is 111 km.
            near = (p for p in self.points if abs(p.position[0] - there[0]) * 110 < SAME_POINT_KM)
            by_km = {distance_km(p.position, there): p for p in _in(country, near)}
            found += [by_km[min(by_km)]] if by_km and min(by_km) <= SAME_POINT_KM else []
        return found


def keys_of(country: str, name: str) -> set[str]:
    """A point is written with its country or without."""
    return {point_key(name), point_key(country + name)} - {""}


def position_of(state: AlertState) -> Position | None:
    if state.latitude is None or state.longitude is None:
        return None
    return state.latitude, state.longitude


def _in(country: str, points: Iterable[KnownPoint]) -> list[KnownPoint]:
    return [
        each
        for each in points
        if not (country and each.country) or country_key(each.country) == country_key(country)
    ]
