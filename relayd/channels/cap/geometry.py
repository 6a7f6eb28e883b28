"""The little plane geometry that CAP areas need. Pure. Nothing here crosses the date line."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Self

KM_PER_DEGREE = 110.5  # of latitude, at the least
STRIPS = 12  # into which a polygon is cut, from south to north, to leave a part of it out
GAP = 0.001  # degrees between what is left of a polygon and what it has to avoid

Corner = tuple[float, float]  # degrees east and north
Span = tuple[float, float]  # west and east


@dataclass(frozen=True, eq=False)
class Polygon:
    corners: tuple[Corner, ...]  # the last is the first again

    @classmethod
    def box(cls, west: float, south: float, east: float, north: float) -> Self:
        return cls(((west, south), (east, south), (east, north), (west, north), (west, south)))

    @cached_property
    def bounds(self) -> tuple[float, float, float, float]:
        """West, south, east and north."""
        easts, norths = zip(*self.corners, strict=True)
        return min(easts), min(norths), max(easts), max(norths)

    @cached_property
    def text(self) -> str:
        """As CAP writes it, with the latitude first."""
        return " ".join(f"{_degrees(north)},{_degrees(east)}" for east, north in self.corners)

    def near(self, others: Iterable["Polygon"], degrees: float = 0) -> tuple["Polygon", ...]:
        """Return those whose bounds come this near to its own."""
        west, south, east, north = self.bounds
        west, south, east, north = west - degrees, south - degrees, east + degrees, north + degrees
        return tuple(
            each
            for each in others
            if (b := each.bounds)[0] <= east and b[2] >= west and b[1] <= north and b[3] >= south
        )

    def spans(self, south: float, north: float) -> list[Span]:
        """Return the longitudes at which any of it lies between two latitudes."""
        found, crossings, middle = [], [], (south + north) / 2
        for (x0, y0), (x1, y1) in pairwise(self.corners):
            if (y0 < south and y1 < south) or (y0 > north and y1 > north):
                continue
            if y0 != y1:
                slope = (x1 - x0) / (y1 - y0)
                if (y0 > middle) != (y1 > middle):
                    crossings.append(x0 + slope * (middle - y0))
                x0, x1 = (x0 + slope * (min(max(y, south), north) - y0) for y in (y0, y1))
            found.append((min(x0, x1), max(x0, x1)))
        crossings.sort()
        return _joined([*found, *zip(crossings[::2], crossings[1::2], strict=True)])

    def meets(self, box: "Polygon") -> bool:
        west, south, east, north = box.bounds
        return any(w <= east and e >= west for w, e in self.spans(south, north))


@lru_cache(4096)
def boxes_around(latitude: float, longitude: float, km: float) -> tuple[Polygon, ...]:
    """Return a box that holds a circle, or two boxes if the date line runs through it."""
    high = km / KM_PER_DEGREE
    south, north = max(latitude - high, -90), min(latitude + high, 90)
    wide = min(high / math.cos(math.radians(max(-south, north))), 180)
    return tuple(
        Polygon.box(max(east - wide, -180), south, min(east + wide, 180), north)
        for east in (longitude - 360, longitude, longitude + 360)
        if abs(east) - wide < 180
    )


@lru_cache(1024)
def boxed(polygons: tuple[Polygon, ...]) -> tuple[Polygon, ...]:
    """Return a box around the polygons of each hemisphere, since one box might span the world."""
    halves: dict[bool, list[Corner]] = {}
    for each in polygons:
        halves.setdefault(each.bounds[0] < 0, []).extend(each.corners)
    return tuple(Polygon.box(*Polygon(tuple(each)).bounds) for each in halves.values())


@lru_cache(1024)  # each channel that carries the alert asks, and so does the next message
def without(polygon: Polygon, others: tuple[Polygon, ...]) -> tuple[Polygon, ...]:
    """Return the polygon if it touches none of the others, or else boxes over the rest of it."""
    _, bottom, _, top = polygon.bounds
    rest: list[Polygon] = []
    is_cut = False
    edges = [round(bottom + (top - bottom) * n / STRIPS, 4) for n in range(STRIPS + 1)]
    for south, north in pairwise(edges if others else ()):
        own = polygon.spans(south, north)
        taken = _joined(s for each in others for s in each.spans(south - GAP, north + GAP))
        left = [part for span in own for part in _outside(span, taken)]
        is_cut |= left != own
        for west, east in left:
            west, east = math.ceil(west * 100) / 100, math.floor(east * 100) / 100
            if west < east and south < north:
                rest.append(Polygon.box(west, south, east, north))
    return tuple(rest) if is_cut else (polygon,)


def _outside(span: Span, taken: Sequence[Span]) -> Iterator[Span]:
    west, east = span
    for start, end in taken:
        if start - GAP <= east and end + GAP >= west:
            if west < start - GAP:
                yield west, start - GAP
            west = end + GAP
    if west <= east:
        yield west, east


def _joined(spans: Iterable[Span]) -> list[Span]:
    joined: list[Span] = []
    for west, east in sorted(spans):
        if joined and west <= joined[-1][1] + GAP:
            joined[-1] = joined[-1][0], max(east, joined[-1][1])
        else:
            joined.append((west, east))
    return joined


def _degrees(value: float) -> str:
    return f"{value:.4f}".rstrip("0").removesuffix(".")
