"""Writes a CAP alert as plain text, for fax, email, SMS and the GTS."""

import re
import textwrap
from collections.abc import Iterable

from relayd.bulletin.cap_document import Document, Info
from relayd.bulletin.cap_levels import arrivals_of, gravest_first
from relayd.bulletin.model import Earthquake, Mode
from relayd.bulletin.text import tidy, wrap
from relayd.bulletin.times import zulu

COLUMNS = 69  # as on the GTS
MARKS = {
    Mode.EXERCISE: "... THIS IS AN EXERCISE. IT IS NOT A REAL ALERT ...",
    Mode.TEST: "... THIS IS A TEST. IT IS NOT A REAL ALERT ...",
}

_LONG = 1500  # characters, from which a text is printed only once
_KINDS = {
    "update": "THIS MESSAGE UPDATES AN EARLIER ONE.",
    "cancel": "THIS MESSAGE CANCELS AN EARLIER ONE.",
}
# Parameters that are for machines, or that have a line of their own.
_UNPRINTED = re.compile(
    r"(?i)EAS-ORG|NWSUGC|(?:NWS)?VTEC|Alert(?:Level|Status)|WMOHeading|Retracts|Corrects"
    r"|WE[A-Z]{2}\d\d|layer:.*|profile:.*"
)
_OF_EARTHQUAKE = {
    "EventOriginTime": "origin_time",
    "EventLatLon": "latitude",
    "EventDepth": "depth_km",
    "EventLocationName": "location",
    "EventPreliminaryMagnitude": "magnitude",
    "EventMagnitude": "magnitude",
    "EventPreliminaryMagnitudeType": "magnitude",
}


def render(document: Document, title: str, mode: Mode, quake: Earthquake | None) -> str:
    """Write every info as text, the gravest first. Areas appear by their names alone."""
    names = dict.fromkeys(filter(None, (info.sender_name for info in document.infos)))
    top = [title, *(names or filter(None, [document.source or document.sender]))]
    top += [f"ISSUED AT {zulu(document.sent)}"] if document.sent else []
    mark = [MARKS[mode]] if mode in MARKS else []
    about = [_KINDS.get(document.kind, ""), _prose(document.note)]
    if document.scope in ("restricted", "private"):
        about.append(f"NOT FOR THE PUBLIC ({document.scope.upper()}). {document.restriction}")
    if not document.infos:
        about.append("IT GIVES NO DETAILS. READ THE SENDER'S OWN BULLETIN.")
    blocks = [top, mark, about]
    said: set[str] = set()
    for info in gravest_first(document):
        blocks += _info(info, said, quake)
    blocks += [_earthquake(quake) if quake else []]
    blocks += [[f"CAP MESSAGE {document.identifier} FROM {document.sender}"], mark]
    paragraphs = (tidy("\n".join(filter(None, block))).strip("\n") for block in blocks)
    lines = wrap("\n\n".join(filter(None, paragraphs)), COLUMNS)
    return "\n".join(line.rstrip() for line in lines) + "\n"


def _info(info: Info, said: set[str], quake: Earthquake | None) -> list[list[str]]:
    def new(texts: Iterable[str]) -> list[str]:
        fresh = [text for text in dict.fromkeys(texts) if text and text not in said]
        said.update(fresh)
        return fresh

    grades = {"URGENCY": info.urgency, "SEVERITY": info.severity, "CERTAINTY": info.certainty}
    event = dict.fromkeys((info.event, info.parameter("TsunamiSystemCategory")))
    name = " ".join(each for each in event if each == info.event or each not in info.event)
    head = [f"... {name.upper() or 'ALERT'} ..."]
    head += [", ".join(f"{k} {v.upper()}" for k, v in grades.items() if v not in ("", "unknown"))]
    head += [f"RESPONSE - {each.upper()}" for each in info.responses if each != "none"]
    head += [f"VALID UNTIL {zulu(info.expires)}"] if info.expires else []
    arrivals = arrivals_of(info)
    areas = dict.fromkeys(area.name for area in info.areas if area.name)
    head += [f"AREA - {name}" for name in areas]
    prose = [info.description, info.instruction]
    if info.headline not in " ".join(info.description.split()):
        prose.insert(0, info.headline)
    rows = [f"FORECAST ARRIVAL - {place} {zulu(time)}" for place, (time, _) in arrivals.items()]
    rows += [
        f"{name} - {value}"
        for name, value in (*info.parameters, *info.others)
        if not _UNPRINTED.fullmatch(name)
        and not getattr(quake, _OF_EARTHQUAKE.get(name, ""), None)
        and not (name.lower().startswith("predictedarrival") and _is_listed(name + value, arrivals))
        and not (len(value) > 40 and value in " ".join(info.description.split()))
    ]
    # A short text is given again, since it belongs to its area.
    prose = [each for each in prose if len(each) < _LONG or new([each])]
    return [head, *([_prose(each)] for each in prose), new(rows)]


def _is_listed(parameter: str, places: Iterable[str]) -> bool:
    quoted = re.search('"([^"]++)"', parameter)
    return bool(quoted and quoted[1] in places)


def _prose(text: str) -> str:
    """Remove the indentation of the XML from a text. A table keeps its columns."""
    first, _, rest = text.partition("\n")
    return f"{first}\n{textwrap.dedent(rest)}".strip()


def _earthquake(quake: Earthquake) -> list[str]:
    rows = [f"ORIGIN TIME - {zulu(quake.origin_time)}"] if quake.origin_time else []
    if quake.latitude is not None and quake.longitude is not None:
        north = f"{abs(quake.latitude):g} {'SOUTH' if quake.latitude < 0 else 'NORTH'}"
        east = f"{abs(quake.longitude):g} {'WEST' if quake.longitude < 0 else 'EAST'}"
        rows.append(f"COORDINATES - {north} {east}")
    rows += [f"DEPTH - {quake.depth_km:g} KM"] if quake.depth_km else []
    rows += [f"LOCATION - {quake.location}"] if quake.location else []
    if quake.magnitude:
        rows.append(f"MAGNITUDE - {quake.magnitude} {quake.magnitude_type or ''}")
    return rows
