"""A recipient's own alert state: that of its forecast points, or else that of its country."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from relayd.bulletin.countries import country_key
from relayd.events.join import distance_km
from relayd.events.model import AlertState, point_key
from relayd.events.points import KnownPoint, PointTable, keys_of, position_of
from relayd.events.states import States, most_urgent

DOUBT_KM = 100  # an alerted point that the table lacks may stand for any coast this near


class Coasts:
    def __init__(self, states: States, table: PointTable | None = None, home: str = "") -> None:
        """`home` is the country of the points whose recipient names none."""
        self.states, self.table, self.home = states, table or PointTable(), home

    def of(self, country: str, points: Sequence[str] = ()) -> AlertState | None:
        """Its country's state, unless its points are listed or are known to be left out."""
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
