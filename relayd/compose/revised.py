"""What new parameters do to the levels of an event that is under way.

A place moves only where the matrix's answer changes. A level that was set by hand, or that a
measured wave supports, is never lowered that way.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from relayd.bulletin.countries import country_key
from relayd.bulletin.model import ForecastPoint, Gauge, Level, Status
from relayd.compose.levels import Levels, place_of, plain
from relayd.events.model import gravity, point_key
from relayd.printable import some_of


@dataclass(frozen=True)
class Assessed:
    """A forecast point, with the level that the new parameters give it."""

    point: ForecastPoint
    earlier: Level | None  # what the earlier parameters gave; None if the officer's table sets it


def revise(
    levels: Levels, table: Sequence[Assessed], gauges: Iterable[Gauge]
) -> list[ForecastPoint]:
    """Return the points with the levels that they now get. Those of an ended alert are left out."""
    waves = [each for each in gauges if each.amplitude_m]
    countries = {country_key(each.country or each.name) for each in waves}
    names = {point_key(each.name) for each in waves if not each.country}
    raised = {
        place_of(each.point)[0]
        for each in table
        if gravity(each.point.level) > gravity(each.earlier)
    }
    with_points = {key for key, _ in levels.points}
    points = []
    for each in table:
        key, name = place = place_of(each.point)
        area = levels.areas.get(key)
        if area and area.status is not Status.IN_EFFECT:
            points += [each.point] if key in raised else []
        elif area is None or each.earlier is None:
            points.append(each.point)
        else:
            # A message lists only the points under an alert, unless it alerts a whole country.
            unlisted = Level.INFORMATION if key in with_points else area.level
            current = levels.points[place].level if place in levels.points else unlisted
            new = gravity(each.point.level)
            rises = new > max(gravity(each.earlier), gravity(current))
            follows = current is each.earlier and key not in countries and name not in names
            points.append(each.point if rises or follows else replace(each.point, level=current))
    return points


def differences(levels: Levels, table: Sequence[Assessed], by_hand: Iterable[str]) -> list[str]:
    """Return a note on the places to which the matrix would give another level than they have.

    `by_hand` names the places that the officer sets in this draft, who need not be told of them.
    """
    typed = {key for name in by_hand for key in (country_key(plain(name)), point_key(name))}
    matrix = Levels()
    matrix.assess(each.point for each in table)
    countries = {
        key: f"{area.name} {area.level}"
        for key, area in matrix.areas.items()
        if key not in typed and levels.areas[key].gravity != area.gravity
    }
    points = [
        f"{point.name} {point.level}"
        for place, point in matrix.points.items()
        if place[0] not in countries and levels.points.get(place, point).level is not point.level
        if levels.areas[place[0]].gravity and typed.isdisjoint(place)
    ]
    if not (places := [*countries.values(), *points]):
        return []
    return [
        "levels that were set or measured stay as they are; "
        f"the decision matrix would now give {some_of(places, 20)}"
    ]
