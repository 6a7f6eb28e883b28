"""Draws an event's map as inline SVG, for the console and the report. map.css has its colours.

Each level has a shape of its own, and a place that is not reached has a ring and a sign.
The outlines in coastlines.json are simplified from Natural Earth, which is in the public domain.
"""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib.resources import files
from itertools import accumulate, pairwise
from typing import Any, Self

from markupsafe import Markup

from relayd.bulletin.countries import country_key
from relayd.bulletin.model import Level, Status
from relayd.events.model import Basis, Reach
from relayd.status.places import UNADDRESSED, PlaceRow

WIDTH, HEIGHT = 720, 600
LEAST_DEGREES = 7  # from south to north; the outlines are too coarse for less
MARGIN = 1.3  # room for labels around what has to be seen
OVERHANG = 8  # outlines are cut this far outside the map, where the cut does not show
KM_PER_DEGREE = 111.2

Position = tuple[float, float]  # degrees east and north
Pixel = tuple[int, int]

OVER = "over"  # the style of what has ended or is cancelled, whatever its level was
ASSUMED = "assumed"  # the style of an alert in effect whose level relayd has guessed
SHAPES = {
    "watch": "M0-8 7.5 5.5H-7.5z",
    "advisory": "M0-7 7 0 0 7-7 0z",
    "information": "M-3.5 0a3.5 3.5 0 1 0 7 0a3.5 3.5 0 1 0-7 0",
    ASSUMED: "M0 8 7.5-5.5H-7.5z",
    OVER: "M-4.5-4.5h9v9h-9z",
    "epicentre": "M0-13 3.2-4.4 12.4-4 5.2 1.7 7.6 10.5 0 5.4-7.6 10.5-5.2 1.7-12.4-4-3.2-4.4z",
}
SIGNS = {Reach.UNREACHED: "✕", Reach.UNCONFIRMED: "!", UNADDRESSED: "?"}
WORDS = {
    "epicentre": "epicentre",
    "watch": "watch",
    "advisory": "advisory",
    "information": "information",
    ASSUMED: "assumed alert",
    OVER: "ended or cancelled",
    Reach.UNREACHED: "not reached",
    Reach.UNCONFIRMED: "no call got through",
    UNADDRESSED: "not addressed",
}
# On a phone the map is half as wide, so it has marks of its own: larger, and fewer labels.
SIZES = {"wide": 1.1, "narrow": 1.8}
MOST_POINT_LABELS = 40

Box = tuple[float, float, float, float]  # left, top, right and bottom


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
    """Load the outlines of each country, by its key."""
    stored = json.loads((files("relayd.status") / "coastlines.json").read_bytes())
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
    """Return a country's point nearest to a position, or else one on its mainland."""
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
    """Yield the SVG paths of a ring. Land that spans the map's far side is seen at both edges."""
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


@dataclass(frozen=True)
class _Mark:
    name: str
    country: str  # its key
    is_point: bool
    style: str
    reach: str | None  # only if there is something to do about it
    position: Position | None


def event_map(
    earthquake: Mapping[str, Any] | None, places: Sequence[PlaceRow], home: str = ""
) -> Markup | None:
    """Draw the map. With `home`, a country's key, it shows that coast and the epicentre."""
    epicentre = _position(earthquake or {})
    marks = tuple(
        _Mark(
            each["point"] or each["country"],
            country_key(each["country"]),
            bool(each["point"]),
            style_of(each["level"], each["state"], each["basis"] == Basis.ASSUMED),
            each["reach"] if each["reach"] in SIGNS else None,
            _position(each),
        )
        for each in places
    )
    return _drawn(epicentre, marks, home)


def style_of(level: str | None, status: str | None, assumed: bool) -> str:
    if status in (Status.ENDED, Status.CANCELLED):
        return OVER
    return ASSUMED if assumed else level or ""


def _position(of: Mapping[str, Any]) -> Position | None:
    east, north = of.get("longitude"), of.get("latitude")
    return None if east is None or north is None else (east, north)


@lru_cache(16)
def _drawn(epicentre: Position | None, marks: tuple[_Mark, ...], home: str) -> Markup | None:
    located = list(_located(marks, epicentre))
    alerted = [pair for pair in located if pair[0].style != Level.INFORMATION]
    seen = [at for mark, at in alerted if mark.country == home] or [at for _, at in alerted]
    seen = [*seen, *filter(None, [epicentre])] or [at for _, at in located]
    if not seen:
        return None
    frame = Frame.around(seen)
    styles = {each.country: each.style for each in marks if not each.is_point}
    land = sorted(paths(frame).items(), key=lambda pair: pair[0] in styles)
    parts = [tag("rect", "sea", width=WIDTH, height=HEIGHT)]
    parts += [tag("path", f"land {styles.get(key, '')}".strip(), d=path) for key, path in land]
    pixels = ((mark, frame.pixel(at)) for mark, at in located)
    inside = [(mark, (x, y)) for mark, (x, y) in pixels if 0 <= x <= WIDTH and 0 <= y <= HEIGHT]
    for name, size in SIZES.items():
        layer = _marks(inside, epicentre and frame.pixel(epicentre), size)
        parts.append(tag("g", name, Markup().join([*layer, _scale(frame, size)])))
    about = {"role": "img", "aria-label": "Map of the event. The table of places has its facts."}
    svg = tag("svg", "", Markup().join(parts), viewBox=f"0 0 {WIDTH} {HEIGHT}", **about)
    used = {"epicentre" if epicentre else None, *(w for m, _ in inside for w in (m.style, m.reach))}
    key = [_legend(name) for name in WORDS if name in used]
    key.append(tag("li", "credit", "Coastlines: Natural Earth"))
    return tag("div", "map", svg + tag("ul", "", Markup().join(key)))


def _located(
    marks: Sequence[_Mark], epicentre: Position | None
) -> Iterator[tuple[_Mark, Position]]:
    """Place each mark: a country at its most urgent point, or else nearest to the epicentre."""
    points = {each.country: each.position for each in reversed(marks) if each.position}
    for each in marks:
        at = each.position
        if not each.is_point:
            at = points.get(each.country) or nearest(each.country, epicentre)
        if at:
            yield each, at


def _marks(
    marks: Sequence[tuple[_Mark, Pixel]], epicentre: Pixel | None, size: float
) -> Iterator[Markup]:
    def at(pixel: Pixel) -> str:
        return f"translate({pixel[0]} {pixel[1]}) scale({size})"

    with_points = {mark.country for mark, _ in marks if mark.is_point}
    shown = [(m, pixel) for m, pixel in marks if m.is_point or m.country not in with_points]
    for mark, pixel in marks:
        if mark.reach:
            yield tag("circle", f"ring {mark.reach}", r=12, transform=at(pixel))
    for mark, pixel in reversed(shown):  # the most urgent on top
        yield tag("path", f"mark {mark.style}", d=SHAPES[mark.style], transform=at(pixel))
    taken = [_around(pixel, 7 * size) for _, pixel in shown]
    if epicentre:
        yield tag("path", "mark epicentre", d=SHAPES["epicentre"], transform=at(epicentre))
        taken.append(_around(epicentre, 13 * size))
    countries = sorted((p for p in marks if not p[0].is_point), key=lambda p: not p[0].reach)
    points = [pair for pair in marks if pair[0].is_point][:MOST_POINT_LABELS]
    for mark, pixel in (*countries, *points):
        if label := _label(mark, pixel, size, taken):
            yield label


def _label(mark: _Mark, pixel: Pixel, size: float, taken: list[Box]) -> Markup | None:
    """Put a label on the first free side of its mark. None if there is no room."""
    name = mark.name.title() if mark.is_point else mark.name.upper()
    text = f"{SIGNS[mark.reach]} {name}" if mark.reach and not mark.is_point else name
    height = (11.5 if mark.is_point else 13) * size
    width = len(text) * height * (0.58 if mark.is_point else 0.72)
    x, y = pixel
    for gap in (13 * size,) if mark.is_point else (14 * size, 24 * size):
        for across, down in ((1, 0), (-1, 0), (0, -1), (0, 1), (1, -1), (-1, -1), (1, 1), (-1, 1)):
            step = gap * (0.7 if across and down else 1)
            centre, middle = x + across * (step + width / 2), y + down * (step + height / 2)
            box = centre - width / 2, middle - height / 2, centre + width / 2, middle + height / 2
            if _is_free(box, taken):
                taken.append(box)
                kind = "point" if mark.is_point else f"country {mark.style} {mark.reach or ''}"
                font = {"font-size": height}
                return tag("text", kind.strip(), text, x=centre, y=middle + 0.36 * height, **font)
    return None


def _around(pixel: Pixel, radius: float) -> Box:
    return pixel[0] - radius, pixel[1] - radius, pixel[0] + radius, pixel[1] + radius


def _is_free(box: Box, taken: Sequence[Box]) -> bool:
    left, top, right, bottom = box
    if left < 2 or top < 2 or right > WIDTH - 2 or bottom > HEIGHT - 2:
        return False
    return not any(left < b[2] and b[0] < right and top < b[3] and b[1] < bottom for b in taken)


def _scale(frame: Frame, size: float) -> Markup:
    lengths = (each * 10**power for power in range(4) for each in (1, 2, 5))
    km = max(each for each in lengths if each * frame.pixels_per_km < WIDTH / 5)
    length, y = round(km * frame.pixels_per_km), HEIGHT - 14
    font = {"font-size": 11 * size}
    words = tag("text", "point", f"{km} km", x=16 + length / 2, y=y - 6, **font)
    return tag("path", "scale", d=f"M16 {y - 4}v4h{length}v-4") + words


def _legend(name: str) -> Markup:
    if name in SHAPES:
        sign, words = tag("path", f"mark {name}", d=SHAPES[name]), WORDS[name]
    else:
        sign, words = tag("circle", f"ring {name}", r=10), f"{SIGNS[name]} {WORDS[name]}"
    hidden = {"aria-hidden": "true"}
    return tag("li", "", tag("svg", "", sign, viewBox="-13 -13 26 26", **hidden) + words)


def tag(name: str, style: str, text: str = "", **attributes: float | str) -> Markup:
    """Write an SVG element, and escape all that it is given."""
    values = {"class": style} if style else {}
    values |= {k: v if isinstance(v, str) else f"{round(v, 1):g}" for k, v in attributes.items()}
    listed = Markup().join(Markup(' {}="{}"').format(*pair) for pair in values.items())
    return Markup("<{0}{1}>{2}</{0}>").format(name, listed, text)
