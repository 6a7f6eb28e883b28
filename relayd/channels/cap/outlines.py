"""The built-in outline of each country, with a margin of sea. tests/lab/outlines.py makes them."""

import json
from functools import cache
from importlib.resources import files

from relayd.bulletin.countries import country_key, state_of
from relayd.channels.cap.geometry import Polygon


def outline(key: str) -> tuple[Polygon, ...]:
    """Return a country's polygons, by its key. A name that is no country's has none."""
    return outlines().get(key, ())


@cache
def territories(key: str) -> tuple[Polygon, ...]:
    """Return the polygons of a state's territories, which have ISO codes of their own."""
    return tuple(p for each, found in outlines().items() if state_of(each) == key for p in found)


@cache
def outlines() -> dict[str, tuple[Polygon, ...]]:
    stored = json.loads((files("relayd.channels.cap") / "outlines.json").read_bytes())
    return {
        country_key(code): tuple(
            Polygon(tuple((x / 10, y / 10) for x, y in zip(each[::2], each[1::2], strict=True)))
            for each in rings
        )
        for code, rings in stored["countries"].items()
    }
