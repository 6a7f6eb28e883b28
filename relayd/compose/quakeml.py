"""Reads an earthquake from QuakeML or SeisComP XML. The version does not matter."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from xml.etree.ElementTree import Element

from relayd.bulletin.model import Earthquake
from relayd.bulletin.safe_xml import name_of, read_xml, text_of
from relayd.compose.levels import plain
from relayd.errors import InputError

MAX_XML_BYTES = 8 * 1024 * 1024
DEEPEST_KM = 800
_SHALLOW_KM = 100  # either unit gives the same levels below this
_REGIONS = ("region name", "flinn-engdahl region")
_ORDINARY = ("", "null", "earthquake", "not reported")


@dataclass(frozen=True)
class SeismicEvent:
    id: str  # the seismic system's own
    earthquake: Earthquake  # what the file lacks is None
    notes: tuple[str, ...] = ()
    exists: bool = True  # False once an analyst has marked it as false


def read_quakeml(raw: bytes, wanted: str | None = None) -> SeismicEvent:
    """The event whose id ends in `wanted`, or else the newest."""
    root = read_xml(raw, MAX_XML_BYTES)
    in_km = name_of(root).lower() == "seiscomp"
    parameters = root.find("{*}EventParameters" if in_km else "{*}eventParameters")
    if not in_km and name_of(root) != "quakeml":
        raise InputError("this is neither QuakeML nor SeisComP XML; check the file")
    if parameters is None or not (elements := parameters.findall("{*}event")):
        raise InputError("the XML contains no event; export the event, not only its origin")
    # SeisComP keeps origins beside the events, and magnitudes inside the origins.
    origins = _by_id(parameters.findall("{*}origin"))
    magnitudes = _by_id(parameters.findall("{*}origin/{*}magnitude"))
    events = [_event(each, origins, magnitudes, in_km) for each in elements]
    if wanted:
        chosen = [each for each in events if each.id == wanted]
        chosen = chosen or [each for each in events if each.id.endswith(wanted)]
        if len(chosen) != 1:
            ids = ", ".join(each.id for each in events[:5])
            raise InputError(f"{len(chosen)} events have the id {wanted[:100]}; there are: {ids}")
        return chosen[0]
    never = datetime.min.replace(tzinfo=UTC)
    newest = max(events, key=lambda each: (each.exists, each.earthquake.origin_time or never))
    if len(events) == 1:
        return newest
    note = f"the file contains {len(events)} events, and the newest was taken, {newest.id}"
    largest = max(events, key=lambda each: each.earthquake.magnitude or 0)
    if (largest.earthquake.magnitude or 0) > (newest.earthquake.magnitude or 0):
        note += f"; {largest.id} is larger"
    return replace(newest, notes=(f"{note}; --quakeml-id chooses another", *newest.notes))


def _by_id(elements: list[Element]) -> dict[str, Element]:
    return {each.get("publicID", "").strip(): each for each in elements}


def _event(
    event: Element, origins: Mapping[str, Element], magnitudes: Mapping[str, Element], in_km: bool
) -> SeismicEvent:
    notes: list[str] = []
    origin = _preferred(event, "origin", origins, notes)
    magnitude = _preferred(event, "magnitude", magnitudes, notes)
    size = _number(magnitude, "magnitude" if in_km else "mag", -5, 10)
    latitude, longitude = (
        _number(origin, "latitude", -90, 90),
        _number(origin, "longitude", -180, 360),
    )
    if longitude is not None and longitude > 180:
        longitude -= 360
    names = {
        text_of(each, "type").lower(): text_of(each, "text")
        for each in event.findall("{*}description")
    }
    region = next(filter(None, (*map(names.get, _REGIONS), *names.values())), "")
    kind = text_of(event, "type").lower().replace("_", " ")
    if kind not in _ORDINARY:
        notes.append(f"the seismic system calls this event '{plain(kind[:40]).lower()}'")
    if text_of(origin, "evaluationMode").lower() == "automatic":
        notes.append("the position is automatic: no analyst has checked it")
    # Two decimals of a degree and one of a magnitude are what a message gives.
    quake = Earthquake(
        _time(origin),
        latitude and round(latitude, 2),
        longitude and round(longitude, 2),
        _depth_km(_number(origin, "depth", -1e4, DEEPEST_KM * 1000), in_km, notes),
        size and math.floor(size * 10 + 0.5) / 10,
        plain(region[:200])[:120] or None,
        "".join(filter(str.isprintable, text_of(magnitude, "type")))[:12] or "M",
    )
    id = "".join(filter(str.isprintable, event.get("publicID", "")[:300])).strip()
    quake = quake if size is not None else replace(quake, magnitude_type=None)
    return SeismicEvent(id, quake, tuple(notes), kind != "not existing")


def _preferred(
    event: Element, name: str, shared: Mapping[str, Element], notes: list[str]
) -> Element:
    """An empty element if the event has none."""
    own = event.findall("{*}" + name)
    id = text_of(event, f"preferred{name.title()}ID")
    for known in (_by_id(own), shared) if id else ():
        if id in known:
            return known[id]
    if len(own) > 1:
        notes.append(f"the file has no preferred {name}, so its last {name} was taken")
    return own[-1] if own else Element(name)


def _value(parent: Element, name: str) -> str:
    child = parent.find("{*}" + name)
    return "" if child is None else text_of(child, "value")


def _number(parent: Element, name: str, least: float, most: float) -> float | None:
    """None for one that cannot be used, so that the officer is asked for it."""
    try:
        number = float(_value(parent, name)[:40].replace(",", "."))
    except ValueError:
        return None
    return number if least <= number <= most else None


def _time(origin: Element) -> datetime | None:
    try:
        time = datetime.fromisoformat(_value(origin, "time")[:40])
        time = time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        return None
    return time if 1000 < time.year < 9000 else None


def _depth_km(value: float | None, in_km: bool, notes: list[str]) -> float | None:
    """Some writers use the wrong unit. In doubt it is shallow: deep would lower the alert."""
    if value is None:
        return None
    km = value if in_km and value <= DEEPEST_KM else value / 1000
    if in_km and value > DEEPEST_KM:
        notes.append(f"the depth, {value:g}, is too large for kilometres, and was taken as metres")
    elif not in_km and 0 < value < _SHALLOW_KM:
        km = value
        notes.append(f"QuakeML gives depths in metres, but {value:g} was taken as kilometres")
    elif not in_km and _SHALLOW_KM <= value <= DEEPEST_KM:
        notes.append(f"the depth was taken as {value:g} metres; check that it is not kilometres")
    return max(math.floor(round(km * 10, 6)) / 10, 0)
