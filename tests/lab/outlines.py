"""Makes relayd/channels/cap/outlines.json from the same Natural Earth data as the console's map.

python -m tests.lab.outlines FOLDER_OF_WORLD_ATLAS > relayd/channels/cap/outlines.json

It takes the finer scale too, because the map leaves out islands on which people live.
"""

import json
import sys
from pathlib import Path

import shapely
from shapely import LineString, MultiPoint, Point, Polygon, box, union_all
from shapely.affinity import translate

from tests.lab.coastlines import CREDIT, outlines

MARGIN = 0.35  # degrees around all land, for harbours, rocks and the faults of the data
BAYS = 0.6  # water that is narrower than twice this is filled
MOST_CORNERS = 100
# Natural Earth lacks many atolls, so these get all the sea between their islands.
ATOLLS = {"CK", "FM", "IO", "KI", "MH", "MV", "PF", "PW", "SC", "TK", "TO", "TV"}
ISLANDS = {  # east and north of remote islands, in case that the data lacks them
    "BQ": [(-63.24, 17.63), (-62.98, 17.49)],
    "BV": [(3.36, -54.42)],
    "ES": [(-3.03, 35.94), (0.68, 39.89), (-2.43, 35.18), (-4.3, 35.17)],
    "GR": [(29.59, 36.14), (24.08, 34.84), (21.01, 37.25), (19.4, 39.85), (23.3, 35.87)],
    "IT": [(12.96, 40.9), (13.43, 40.8), (9.9, 43.43), (13.18, 38.71), (15.5, 42.12)],
    "MH": [(162.33, 11.35), (160.9, 9.82), (165.38, 11.6)],
    "MU": [(56.62, -10.42), (59.6, -16.6)],
    "PT": [(-15.87, 30.14)],
    "TK": [(-172.5, -8.55), (-171.82, -9.17), (-171.22, -9.37)],
}


def land(folder):
    found = {code: list(map(Point, points)) for code, points in ISLANDS.items()}
    for scale in ("10m", "50m"):
        for code, rings in outlines(folder / f"countries-{scale}.json").items():
            for ring in rings:
                piece = shapely.make_valid(Polygon(ring)) if len(ring) > 3 else LineString(ring)
                is_caribbean = code == "NL" and ring[0][0] < -60
                found.setdefault("BQ" if is_caribbean else code, []).append(piece)
    del found[""]
    return found


def polygons(shape):
    return [Polygon(each.exterior) for each in shapely.get_parts(shape) if each.area]


def outline(code, pieces):
    """The polygons of a country, none of which crosses the date line."""
    if code in ATOLLS:
        corners = shapely.get_coordinates(pieces)
        pieces = [MultiPoint([(x % 360, y) for x, y in corners]).convex_hull.buffer(MARGIN)]
    whole = union_all([each.buffer(MARGIN, quad_segs=3) for each in pieces])
    world = box(-180, -90, 180, 90)
    whole = union_all([translate(whole, turn) for turn in (-360, 0, 360)])
    whole &= box(-185, -90, 185, 90)
    needed = whole & world
    for step in range(30):
        slack = 0.08 * 1.25**step
        filled = whole.buffer(BAYS + 2 * slack).buffer(-BAYS - slack)
        simple = union_all(polygons(filled)).simplify(slack) & world
        found = polygons(union_all(polygons(shapely.set_precision(simple, 0.1))))
        # An island takes some corners however simple it is.
        is_simple = shapely.get_num_coordinates(found).sum() <= MOST_CORNERS + 5 * len(found)
        if is_simple and union_all(found).buffer(0.05).contains(needed):
            return found
    raise ValueError(f"no simple outline holds all of {code}")


if __name__ == "__main__":
    countries = {
        code: [
            [round(n * 10) for corner in each.exterior.coords for n in corner]
            for each in shapely.orient_polygons(outline(code, pieces))
        ]
        for code, pieces in sorted(land(Path(sys.argv[1])).items())
    }
    about = "By ISO code: closed rings around all its land, east and north in tenths of a degree."
    whole = {"credit": CREDIT, "format": about, "countries": countries}
    print(json.dumps(whole, separators=(",", ":")))
