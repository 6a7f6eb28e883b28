"""Gives each place of a CAP alert its shapes and geocodes.

A shape is a guess, so it may only add. That of a threat is drawn wide. Any other could reassure,
so it leaves out all that is still under an alert.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import pycountry

from relayd.bulletin.cap_document import SERVICE_AREA
from relayd.bulletin.countries import country_key
from relayd.channels.cap.geojson import Feature, load_features
from relayd.channels.cap.geometry import Corner, Polygon, boxed, boxes_around, without
from relayd.channels.cap.outlines import outline, outlines, territories
from relayd.channels.cap.settings import CapSettings
from relayd.errors import InputError
from relayd.events.model import UNNAMED, AlertState, AssumedPlace, Place

# relayd itself reads 256 kB at most.
MAX_POLYGON_BYTES = 30_000  # of the threats, and again of the other areas
MAX_CUT_BYTES = 50_000  # of those others, once the threats are cut out of them
WORLD = Polygon.box(-180, -90, 0, 90), Polygon.box(0, -90, 180, 90)

State = AlertState | AssumedPlace
Position = tuple[float, float]  # latitude and longitude


@dataclass(frozen=True)
class Area:
    name: str
    place: Place
    polygons: tuple[Polygon, ...] = ()
    centre: Position | None = None  # of its circle
    radius_km: float = 0
    geocodes: tuple[tuple[str, str], ...] = ()

    @property
    def around_circle(self) -> tuple[Polygon, ...]:
        return boxes_around(*self.centre, self.radius_km) if self.centre else ()


class Areas:
    def __init__(self, settings: CapSettings, countries: Collection[str] = ()) -> None:
        """Load the shapes. `countries` are the service area if the config names none.

        A bad file of the centre's stops no alert. It is left out, and `fault` says why.
        """
        self.fault = ""
        self._radius_km = settings.point_radius_km
        self._features: dict[Place, Feature] = {}
        outlines()  # now, rather than in the first alert
        iso_codes()
        try:
            self._features = load_features(settings.areas) if settings.areas else {}
        except InputError as error:
            self.fault = f"cap.areas: {error}. Until then, relayd draws all areas itself"
        keys = sorted({country_key(each) for each in settings.service_area or countries if each})
        own = self._features.get(UNNAMED, Feature())
        served = own.polygons or tuple(each for key in keys for each in self._country(key))
        self._service_area = Area(SERVICE_AREA, UNNAMED, served or WORLD, geocodes=own.geocodes)
        self.serves_the_world = not served
        # A feature that lacks its "point" by mistake would take the rest of its country's coast.
        self.shrunk = [
            key
            for (key, point), feature in self._features.items()
            if key and not point and feature.polygons and _is_small(feature.polygons, outline(key))
        ]

    def of(
        self, infos: Sequence[tuple[bool, Sequence[State]]], standing: Iterable[str] = ()
    ) -> list[list[Area]]:
        """Return the areas of each info, which comes as whether it is a threat, and its places.

        `standing` are the keys of the countries that another event or series has under an alert.
        """
        threats = _within_size([self._areas(places) if grave else [] for grave, places in infos])
        others = _within_size([[] if grave else self._areas(places) for grave, places in infos])
        alerted = [each for areas in threats for each in areas]
        for key in standing:
            if not (whole := (*self._country(key), *territories(key))):
                alerted.append(self._service_area)  # a name that we cannot place may be anywhere
            own = (f for place, f in self._features.items() if place[0] == key and place[1])
            alerted.append(Area(key, (key, ""), whole))
            alerted += [Area(key, (key, ""), f.polygons, geocodes=f.geocodes) for f in own]
        apart = _Apart(alerted)
        return [a or apart.areas(b) for a, b in zip(threats, others, strict=True)]

    def _country(self, key: str) -> tuple[Polygon, ...]:
        return self._features.get((key, ""), Feature()).polygons or outline(key)

    def _areas(self, places: Sequence[State]) -> list[Area]:
        """Return the areas of one info. A polygon that serves several of them is given once."""
        points: dict[str, list[State]] = {}
        for each in places:
            if each.point:
                points.setdefault(each.place[0], []).append(each)
        areas: list[Area] = []
        given: set[Polygon] = set()
        for state in places:
            listed = points.get(state.place[0], [])
            area = self._of_point(state) if state.point else self._of_country(state, listed)
            areas.append(replace(area, polygons=tuple(p for p in area.polygons if p not in given)))
            given.update(area.polygons)
        return areas or [self._service_area]

    def _of_point(self, state: State) -> Area:
        key, name = state.place
        own = self._features.get((key, name)) or self._features.get(("", name), Feature())
        # Never the country's ISO code, which would widen the area to the whole country.
        area = Area(state.name, state.place, own.polygons, geocodes=own.geocodes)
        if own.polygons:
            return area
        if centre := position(state.latitude, state.longitude):
            return replace(area, centre=centre, radius_km=self._radius_km)
        return replace(area, polygons=self._country(key) or self._service_area.polygons)

    def _of_country(self, state: State, points: Sequence[State]) -> Area:
        key = state.place[0]
        own = self._features.get((key, ""), Feature())
        polygons = self._country(key)
        if points and (own.by_points or not polygons):
            return Area(state.name, state.place)
        if overseas := territories(key):  # a provider may list Nuuk under Denmark
            centres = filter(None, (position(each.latitude, each.longitude) for each in points))
            spots = [box for each in centres for box in boxes_around(*each, 1)]
            spots = [box for box in spots if not any(p.meets(box) for p in box.near(polygons))]
            polygons += tuple(p for p in overseas if any(map(p.meets, p.near(spots))))
        iso = (("ISO3166-1", iso_codes()[key]),) if key in iso_codes() else ()
        codes = tuple(dict.fromkeys(iso + own.geocodes))
        polygons = polygons or self._service_area.polygons
        return Area(state.name, state.place, polygons, geocodes=codes)


class _Apart:
    """Keeps the areas that are under no threat apart from those that are."""

    def __init__(self, alerted: Sequence[Area]) -> None:
        shapes = (each for area in alerted for each in (*area.polygons, *area.around_circle))
        self._shapes = list(dict.fromkeys(shapes))
        self._codes = {code for area in alerted for code in area.geocodes}
        self._countries = {area.place[0] for area in alerted}
        self._room = MAX_CUT_BYTES

    def areas(self, areas: Sequence[Area]) -> list[Area]:
        kept = list(map(self._area, areas))
        if any(each.polygons or each.centre for each in kept):
            return kept
        # An info needs a shape, and a circle without a radius reassures nobody.
        east, north = next(p for each in areas for p in each.polygons).corners[0]
        return [replace(kept[0], centre=(north, east)), *kept[1:]]

    def _area(self, area: Area) -> Area:
        polygons: list[Polygon] = []
        for each in area.polygons:
            rest = without(each, each.near(self._shapes))
            if (size := _size(rest)) <= self._room:
                polygons += rest
                self._room -= size
        touches = any(p.meets(box) for box in area.around_circle for p in box.near(self._shapes))
        radius_km = 0 if touches else area.radius_km
        country, point = area.place
        # relayd cannot cut a code, so it is dropped if it may cover a place under an alert.
        if point:
            is_clear = bool(polygons or radius_km)
        else:
            is_clear = not self._countries & {country, ""} if country else not self._countries
        codes = tuple(each for each in area.geocodes if is_clear and each not in self._codes)
        return replace(area, polygons=tuple(polygons), radius_km=radius_km, geocodes=codes)


def _within_size(infos: list[list[Area]]) -> list[list[Area]]:
    """Put boxes in place of the longest polygons, until all of them fit into an alert."""
    sizes = [(_size(a.polygons), areas, n) for areas in infos for n, a in enumerate(areas)]
    excess = sum(size for size, _, _ in sizes) - MAX_POLYGON_BYTES
    for size, areas, n in sorted(sizes, key=lambda each: -each[0]):
        if excess <= 0:
            break
        areas[n] = replace(areas[n], polygons=boxed(areas[n].polygons))
        excess -= size - _size(areas[n].polygons)
    return infos


def _is_small(polygons: Sequence[Polygon], land: Sequence[Polygon]) -> bool:
    """Whether polygons reach across less than a quarter of the largest part of a country."""

    def reach(corners: Iterable[Corner]) -> float:
        west, south, east, north = Polygon(tuple(corners)).bounds
        return math.hypot(east - west, north - south)

    largest = max((reach(each.corners) for each in land), default=0)
    return 4 * reach(corner for each in polygons for corner in each.corners) < largest


def _size(polygons: Iterable[Polygon]) -> int:
    return sum(len(each.text) + len("<polygon></polygon>") for each in polygons)


def position(latitude: float | None, longitude: float | None) -> Position | None:
    if latitude is None or longitude is None or abs(latitude) > 90:
        return None
    if abs(longitude) > 180:  # some tables count from 0 to 360
        longitude = (longitude + 180) % 360 - 180
    return latitude, longitude


@cache
def iso_codes() -> dict[str, str]:
    return {country_key(each.alpha_2): each.alpha_2 for each in pycountry.countries}
