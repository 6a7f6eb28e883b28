"""The outlines of the countries, and the part of the world that a map shows.

coastlines.json is simplified from Natural Earth, which is in the public domain.
"""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib.resources import files
from itertools import accumulate, pairwise
from typing import Self

from relayd.bulletin.countries import country_key

WIDTH, HEIGHT = 720, 600
LEAST_DEGREES = 7  # from south to north; the outlines are too coarse for less
MARGIN = 1.3  # room for labels around what has to be seen
OVERHANG = 8  # outlines are cut this far outside the map, where the cut does not show
KM_PER_DEGREE = 111.2

Position = tuple[float, float]  # degrees east and north
Pixel = tuple[int, int]


@dataclass(frozen=True)
class Frame:
    """An equirectangular projection that is true to scale at its centre."""

    east: float = 160
    north: float = 0
    degrees: float = 300  # from its top to its bottom

    @classmethod
    def around(cls, positions: Sequence[Position]) -> Self:
        if not positions:
            return cls()
        # The map leaves out the widest gap between longitudes, wherever the date line is.
        easts = sorted(east % 360 for east, _ in positions)
        gap, first = max((b - a, b) for a, b in pairwise([*easts, easts[0] + 360]))
        norths = [north for _, north in positions]
        middle = (min(norths) + max(norths)) / 2
        wide = (360 - gap) * _narrowing(middle) * HEIGHT / WIDTH
        degrees = MARGIN * max(wide, max(norths) - min(norths))
        whole_world = 360 * _narrowing(middle) * HEIGHT / WIDTH
        degrees = min(max(degrees, LEAST_DEGREES), max(whole_world, degrees / MARGIN))
        return cls((first + (360 - gap) / 2 + 180) % 360 - 180, middle, degrees)

    @property
    def pixels_per_km(self) -> float:
        return HEIGHT / self.degrees / KM_PER_DEGREE

    def pixel(self, position: Position) -> Pixel:
        east, north = position
        across, down = self.scales
        x = WIDTH / 2 + ((east - self.east + 180) % 360 - 180) * across
        return round(x), round(HEIGHT / 2 - (north - self.north) * down)

    @property
    def scales(self) -> tuple[float, float]:
        """Pixels for a degree of longitude, and for one of latitude."""
        return HEIGHT / self.degrees * _narrowing(self.north), HEIGHT / self.degrees


def _narrowing(north: float) -> float:
    return max(math.cos(math.radians(north)), 0.3)


@cache
def _outlines() -> dict[str, list[list[Position]]]:
    """By the country's key."""
    stored = json.loads((files("relayd.reports") / "coastlines.json").read_bytes())
    return {
        code and country_key(code): [
            [
                (east / 100, north / 100)
                for east, north in zip(accumulate(each[::2]), accumulate(each[1::2]), strict=True)
            ]
            for each in rings
        ]
        for code, rings in stored["countries"].items()
    }


@lru_cache(1024)
def nearest(country: str, to: Position | None) -> Position | None:
    """A country's nearest point to a position, or else a point of its mainland. Takes its key."""
    rings = _outlines().get(country)
    if not rings:
        return None
    if to is None:
        return max(rings, key=len)[0]
    narrowing = _narrowing(to[1])

    def distance(each: Position) -> float:
        return math.hypot(((each[0] - to[0] + 180) % 360 - 180) * narrowing, each[1] - to[1])

    return min((each for ring in rings for each in ring), key=distance)


@lru_cache(16)
def paths(frame: Frame) -> dict[str, str]:
    """The SVG path of each country that can be seen, by its key."""
    drawn = {
        key: "".join(path for ring in rings for path in _paths(ring, frame))
        for key, rings in _outlines().items()
    }
    return {key: path for key, path in drawn.items() if path}


def _paths(ring: Sequence[Position], frame: Frame) -> Iterator[str]:
    """Land that spans the map's far side is seen at both edges."""
    across, down = frame.scales
    ys = [HEIGHT / 2 - (north - frame.north) * down for _, north in ring]
    if max(ys) < 0 or min(ys) > HEIGHT:
        return
    west, east = min(ring)[0], max(ring)[0]
    for turn in (-360, 0, 360):
        left = WIDTH / 2 + (turn - frame.east) * across
        if left + east * across < 0 or left + west * across > WIDTH:
            continue
        kept: list[Pixel] = []
        for (each, _), y in zip(ring, ys, strict=True):
            here = _inside(left + each * across, WIDTH), _inside(y, HEIGHT)
            if not kept or math.dist(here, kept[-1]) >= 2:
                kept.append(here)
        steps = " ".join(f"{b[0] - a[0]} {b[1] - a[1]}" for a, b in pairwise(kept))
        # An atoll is smaller than a pixel, and people live there.
        yield f"M{kept[0][0]} {kept[0][1]}l{steps or '1 0 0 1 -1 0'}z".replace(" -", "-")


def _inside(value: float, size: int) -> int:
    return round(min(max(value, -OVERHANG), size + OVERHANG))
