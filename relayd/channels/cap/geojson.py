"""Reads the centre's GeoJSON file: polygons and geocodes for its places and its service area."""

import json
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, Field, StringConstraints, TypeAdapter, ValidationError

from relayd.bulletin.countries import country_key, is_country, is_place, misspelt_country
from relayd.bulletin.decode import decode
from relayd.channels.cap.geometry import Polygon
from relayd.channels.cap.outlines import outline, territories
from relayd.errors import InputError
from relayd.events.model import UNNAMED, Place, point_key
from relayd.files import read_file

MAX_BYTES = 4 << 20
MAX_FEATURES = 3000
MAX_CORNERS = 1000  # of one feature
FARTHEST_DEGREES = 5  # from a feature to its country; farther, its numbers are probably swapped

_Text = Annotated[str, StringConstraints(strip_whitespace=True, max_length=200)]
_Ring = list[Annotated[list[Annotated[float, Field(allow_inf_nan=False)]], Field(min_length=2)]]
_POLYGONS = TypeAdapter(list[Annotated[list[_Ring], Field(min_length=1)]])


@dataclass(frozen=True)
class Feature:
    """All that the file gives for one place."""

    polygons: tuple[Polygon, ...] = ()
    geocodes: tuple[tuple[str, str], ...] = ()
    by_points: bool = False  # of a country: where its points are listed, they are its whole area


class _Properties(BaseModel, coerce_numbers_to_str=True):
    country: _Text = ""
    point: _Text = ""
    service_area: bool = False
    by_points: bool = False
    geocodes: dict[_Text, _Text | Annotated[list[_Text], Field(max_length=100)]] = Field(
        {}, max_length=10
    )


def load_features(path: Path) -> dict[Place, Feature]:
    """Return the features by place. The service area is under UNNAMED. Raises InputError."""
    return _read(read_file(path, MAX_BYTES))


@lru_cache(1)  # several channels ask
def _read(raw: bytes) -> dict[Place, Feature]:
    try:
        whole = json.loads(decode(raw)[0])
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not JSON ({error}); export it as GeoJSON") from None
    listed = whole.get("features", [whole]) if isinstance(whole, dict) else None
    if not (isinstance(listed, list) and 0 < len(listed) <= MAX_FEATURES):
        raise InputError(f"give a GeoJSON FeatureCollection of 1 to {MAX_FEATURES:,} features")
    found: dict[Place, Feature] = {}
    for number, each in enumerate(listed, 1):
        try:
            place, new = _feature(each)
        except ValueError as error:
            raise InputError(f"feature {number}: {error}") from None
        old = found.get(place, Feature())
        codes = tuple(dict.fromkeys(old.geocodes + new.geocodes))
        found[place] = Feature(old.polygons + new.polygons, codes, old.by_points or new.by_points)
    return found


def _feature(feature: Any) -> tuple[Place, Feature]:
    if not (isinstance(feature, dict) and isinstance(feature.get("properties"), dict)):
        raise ValueError('give it "properties", with "country", "point" or "service_area"')
    # A GIS writes null for an empty cell, and often has its columns in capitals.
    given = {key.lower(): value for key, value in feature["properties"].items() if value}
    try:
        said = _Properties.model_validate(given)
    except ValidationError as error:
        first = error.errors()[0]
        raise ValueError(f'"{first["loc"][0]}": {first["msg"]}; see docs/cap.md') from None
    place, polygons = _place(said), _polygons(feature.get("geometry"))
    land = (*outline(place[0]), *territories(place[0]))
    if land and polygons and not any(each.near(land, FARTHEST_DEGREES) for each in polygons):
        raise ValueError(f"it lies far from {said.country}; write the longitude first")
    codes = (
        (name, value)
        for name, values in said.geocodes.items()
        for value in ([values] if isinstance(values, str) else values)
        if name and value
    )
    return place, Feature(polygons, tuple(codes), said.by_points)


def _place(said: _Properties) -> Place:
    place = country_key(said.country) if said.country else "", point_key(said.point)
    if said.service_area == (place != UNNAMED):
        raise ValueError('give it a "country" or a "point", or else "service_area": true')
    if near := said.country and misspelt_country(said.country):
        raise ValueError(f"{said.country!r} is no country; is it {near.title()}?")
    if not said.point and is_place(said.country) and not is_country(said.country):
        # Its polygon would stand for the whole country, and leave the other coasts out.
        whole = place[0].title()
        raise ValueError(f'{said.country} is a part of {whole}; name the country, or a "point"')
    return place


def _polygons(geometry: Any) -> tuple[Polygon, ...]:
    if geometry is None:
        return ()
    kind = geometry.get("type") if isinstance(geometry, dict) else None
    if kind not in ("Polygon", "MultiPolygon"):
        raise ValueError("its geometry must be a Polygon, a MultiPolygon or null")
    given = geometry.get("coordinates")
    try:
        listed = _POLYGONS.validate_python([given] if kind == "Polygon" else given)
    except ValidationError:
        raise ValueError(f"its coordinates are not those of a {kind}; export it again") from None
    rings = [each[0] for each in listed]  # CAP has no holes
    if sum(map(len, rings)) > MAX_CORNERS:
        raise ValueError(f"it has over {MAX_CORNERS:,} corners; simplify it")
    return tuple(map(_polygon, rings))


def _polygon(ring: list[list[float]]) -> Polygon:
    corners = [(round(east, 4), round(north, 4)) for east, north, *_ in ring]
    if any(abs(east) > 180 or abs(north) > 90 for east, north in corners):
        raise ValueError("give degrees (WGS 84), with longitudes from -180 to 180")
    if len(set(corners)) < 3:
        raise ValueError("a polygon needs three corners or more")
    edges = [(a, b) for a, b in pairwise([*corners, corners[0]]) if a != b]
    (x, y), _ = edges[0]
    if abs(sum((a[0] - x) * (b[1] - y) - (b[0] - x) * (a[1] - y) for a, b in edges)) < 1e-9:
        raise ValueError("its polygon has no area; draw it again")
    if any(180 < abs(a[0] - b[0]) < 360 for a, b in edges):
        raise ValueError("it crosses the date line; cut it in two there")
    return Polygon((edges[0][0], *(b for _, b in edges)))
