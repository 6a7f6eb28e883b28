"""The level and the first wave's arrival that a bulletin gives for each country."""

from datetime import datetime

from relayd.bulletin.countries import country_key
from relayd.bulletin.model import Bulletin, Level


def threats(bulletin: Bulletin) -> dict[str, tuple[Level | None, datetime | None]]:
    """By `country_key`: the worst level, and the earliest arrival at that level."""
    named = {(level, country_key(n)) for level, names in bulletin.areas.items() for n in names}
    named |= {(s.level, country_key(n)) for s in bulletin.statements if s.level for n in s.areas}
    points = [
        (country_key(point.country or point.name), point) for point in bulletin.forecast_points
    ]
    named |= {(point.level, key) for key, point in points if point.level}
    worst: dict[str, Level | None] = {key: None for key, _ in points}
    for level in reversed(Level):
        worst |= {key: level for its_level, key in named if its_level is level}
    earliest: dict[str, datetime] = {}
    for key, point in points:
        # Some providers give their points no level; those count for the country's.
        if point.arrival and point.level in (worst[key], None):
            earliest[key] = min(point.arrival, earliest.get(key, point.arrival))
    return {key: (worst[key], earliest.get(key)) for key in sorted(worst)}
