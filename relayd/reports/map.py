"""An event's map, as inline SVG, for the console and the report. map.css gives it its colours.

Each level has a shape of its own, and a place that is not reached has a ring and a sign.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from markupsafe import Markup

from relayd.bulletin.countries import country_key
from relayd.bulletin.model import Level, Status
from relayd.events.reach import Reach
from relayd.reports import coastlines
from relayd.reports.coastlines import HEIGHT, WIDTH, Frame, Pixel, Position
from relayd.reports.places import UNADDRESSED
from relayd.reports.replies import PlaceRow
from relayd.reports.svg import tag

OVER = "over"  # the style of what has ended or is cancelled, whatever its level was
SHAPES = {
    "watch": "M0-8 7.5 5.5H-7.5z",
    "advisory": "M0-7 7 0 0 7-7 0z",
    "information": "M-3.5 0a3.5 3.5 0 1 0 7 0a3.5 3.5 0 1 0-7 0",
    OVER: "M-4.5-4.5h9v9h-9z",
    "epicentre": "M0-13 3.2-4.4 12.4-4 5.2 1.7 7.6 10.5 0 5.4-7.6 10.5-5.2 1.7-12.4-4-3.2-4.4z",
}
SIGNS = {Reach.UNREACHED: "✕", Reach.UNCONFIRMED: "!", UNADDRESSED: "?"}
WORDS = {
    "epicentre": "epicentre",
    "watch": "watch",
    "advisory": "advisory",
    "information": "information",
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
    """With `home`, a country's key, the map is of that country's coast and the epicentre."""
    epicentre = _position(earthquake or {})
    marks = tuple(
        _Mark(
            each["point"] or each["country"],
            country_key(each["country"]),
            bool(each["point"]),
            style_of(each["level"], each["state"]),
            each["reach"] if each["reach"] in SIGNS else None,
            _position(each),
        )
        for each in places
    )
    return _drawn(epicentre, marks, home)


def style_of(level: str | None, status: str | None) -> str:
    return OVER if status in (Status.ENDED, Status.CANCELLED) else level or ""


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
    land = sorted(coastlines.paths(frame).items(), key=lambda pair: pair[0] in styles)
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
    """A country stands at its most urgent forecast point, or else where the wave meets it first."""
    points = {each.country: each.position for each in reversed(marks) if each.position}
    for each in marks:
        at = each.position
        if not each.is_point:
            at = points.get(each.country) or coastlines.nearest(each.country, epicentre)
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
    """On the first free side of its mark. A label that finds no room is left to the table."""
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
