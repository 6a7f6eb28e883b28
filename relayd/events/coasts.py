"""A recipient's own alert state: that of its forecast points, or else that of its country."""

from collections.abc import Sequence

from relayd.bulletin.countries import country_key
from relayd.events.model import AlertState, point_key
from relayd.events.states import States, most_urgent


class Coasts:
    def __init__(self, states: States) -> None:
        self._states = states
        self._points: dict[str, list[AlertState]] = {}
        for (_, point), state in states.items():
            for name in (point, point_key(state.country) + point) if point else ():
                self._points.setdefault(name, []).append(state)

    def of(self, country: str, points: Sequence[str] = ()) -> AlertState | None:
        """A recipient none of whose points is listed gets its country's state."""
        key = country_key(country) if country else ""
        own = most_urgent(
            state
            for name in points
            for state in self._points.get(point_key(name), ())
            if not key or state.place[0] == key
        )
        return own or (self._states.get((key, "")) if key else None)
