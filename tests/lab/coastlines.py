"""Makes relayd/status/coastlines.json from Natural Earth, as npm's `world-atlas` 2.0.2 has it.

python -m tests.lab.coastlines FOLDER_OF_THAT_PACKAGE > relayd/status/coastlines.json
"""

import json
import math
import sys
from itertools import accumulate, pairwise
from pathlib import Path

import pycountry

TOLERANCE = 0.02  # degrees
CREDIT = "Made with Natural Earth 4.1.0 (naturalearthdata.com), which is in the public domain."
# Rosters and bulletins go by ISO 3166, so land is given to the country that has it there.
WITHOUT_CODE = {"N. Cyprus": "CY", "Somaliland": "SO"}
WITHIN = {  # west, south, east, north
    "BQ": (-68.5, 11.9, -68.1, 12.4),
    "CC": (96, -13, 97.5, -11),
    "CX": (105, -11, 106, -10),
    "GF": (-55, 2, -51, 6),
    "GP": (-62, 15.8, -60.9, 16.6),
    "MQ": (-61.3, 14.3, -60.7, 15),
    "RE": (55, -22, 56, -20),
    "SJ": (10, 74, 34, 81),
    "TK": (-173, -10, -171, -8),
    "UA": (32, 44, 37, 46.5),
    "YT": (44.9, -13.1, 45.4, -12.5),
}


def simplified(line):
    """Douglas and Peucker's method."""
    (x0, y0), (x1, y1) = line[0], line[-1]
    length = math.dist(line[0], line[-1])

    def off(n):
        x, y = line[n]
        area = abs((x1 - x0) * (y - y0) - (y1 - y0) * (x - x0))
        return area / length if length else math.dist(line[n], line[0])

    far = max(range(1, len(line) - 1), key=off, default=None)
    if far is None or (length and off(far) < TOLERANCE):
        return [line[0], line[-1]]
    return simplified(line[: far + 1])[:-1] + simplified(line[far:])


def unbroken(line):
    """Longitudes run on past the date line."""
    return list(accumulate(line, lambda a, b: (b[0] + 360 * round((a[0] - b[0]) / 360), b[1])))


def outlines(path):
    topology = json.loads(path.read_text())
    (sx, sy), (tx, ty) = topology["transform"]["scale"], topology["transform"]["translate"]
    arcs = []
    for arc in topology["arcs"]:
        steps = accumulate(arc, lambda a, b: (a[0] + b[0], a[1] + b[1]))
        arcs.append(simplified(unbroken([(x * sx + tx, y * sy + ty) for x, y in steps])))
    found = {}
    for shape in topology["objects"]["countries"]["geometries"]:
        country = pycountry.countries.get(numeric=shape.get("id", ""))
        code = country.alpha_2 if country else WITHOUT_CODE.get(shape["properties"]["name"], "")
        for polygon in shape["arcs"] if shape["type"] == "MultiPolygon" else [shape["arcs"]]:
            rings = [
                unbroken([p for n in ring for p in (arcs[n] if n >= 0 else arcs[~n][::-1])])
                for ring in polygon
            ]
            ring = max(rings, key=len)  # a hole is another country, which is drawn too
            if abs(ring[0][0] - ring[-1][0]) > 180:  # around the South Pole
                ring += [(ring[-1][0], -90), (ring[0][0], -90)]
            own = (
                name
                for name, (west, south, east, north) in WITHIN.items()
                if all(west < x < east and south < y < north for x, y in ring)
            )
            found.setdefault(next(own, code), []).append(ring)
    return found


def as_steps(ring):
    points = [(0, 0), *((round(x * 100), round(y * 100)) for x, y in ring)]
    return [n for a, b in pairwise(points) if a != b for n in (b[0] - a[0], b[1] - a[1])]


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    # Only the finer scale has the smallest territories, such as Tuvalu.
    land = outlines(folder / "countries-10m.json") | outlines(folder / "countries-50m.json")
    countries = {code: list(map(as_steps, rings)) for code, rings in sorted(land.items())}
    about = "By ISO code: outlines, as steps east and north in hundredths of a degree."
    whole = {"credit": CREDIT, "format": about, "countries": countries}
    print(json.dumps(whole, separators=(",", ":")))
