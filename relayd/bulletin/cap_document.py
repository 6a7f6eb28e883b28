"""A CAP 1.1 or 1.2 alert as its sender wrote it. What it means is for `cap.py` to say."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from xml.etree.ElementTree import Element

from relayd.bulletin.model import MAX_BYTES
from relayd.bulletin.safe_xml import name_of, read_xml, text_of
from relayd.errors import InputError

NAMESPACE = "urn:oasis:names:tc:emergency:cap:"
MAX_INFOS = 200
SERVICE_AREA = "Service area of the sender"  # what relayd calls the area of an info with no place

_OPENS = re.compile(r"\s*+<(?:\?xml|!--|!DOCTYPE|[\w:.-]{1,60}[\s>])")
_BARE = re.compile(r"<alert>\s*+<identifier>")
_INFO_PARTS = re.compile(
    "language|category|event|responseType|urgency|severity|certainty|audience|eventCode|effective"
    "|onset|expires|senderName|headline|description|instruction|web|contact|parameter|resource|area"
)

Pairs = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class Area:
    name: str
    position: tuple[float, float] | None  # the centre of its first circle


@dataclass(frozen=True)
class Info:
    categories: tuple[str, ...]  # these and the next four in small letters
    responses: tuple[str, ...]
    urgency: str
    severity: str
    certainty: str
    event: str
    codes: Pairs
    sender_name: str
    headline: str
    description: str
    instruction: str
    expires: datetime | None
    parameters: Pairs
    areas: tuple[Area, ...]
    others: Pairs  # whatever else a person should read, each with its label

    def parameter(self, *names: str) -> str:
        """Return the first parameter or event code under one of these names, in any letter case."""
        wanted = [name.lower() for name in names]
        pairs = (*self.parameters, *self.codes)
        return next((value for name, value in pairs if name.lower() in wanted), "")


@dataclass(frozen=True)
class Document:
    identifier: str
    sender: str
    sent: datetime | None
    status: str  # these three in small letters
    kind: str  # msgType
    scope: str
    source: str
    restriction: str
    codes: tuple[str, ...]
    note: str
    references: tuple[str, ...]  # their identifiers, the oldest first
    incidents: tuple[str, ...]
    infos: tuple[Info, ...]

    def parameter(self, *names: str) -> str:
        return next(filter(None, (info.parameter(*names) for info in self.infos)), "")


def is_cap(text: str) -> bool:
    """Return whether a text is meant as CAP, well-formed or not."""
    return bool(_OPENS.match(text) and (NAMESPACE in text or _BARE.search(text, 0, 1000)))


def alerts_in(root: Element) -> list[Element]:
    """Return the root itself, or the alerts inside a wrapper such as EDXL or Atom."""
    if name_of(root) == "alert":
        return [root]
    return [each for each in root.iter() if NAMESPACE in each.tag and name_of(each) == "alert"]


def read_document(raw: bytes) -> Document:
    """Read an alert without a schema: what is missing is empty. Raises InputError."""
    alerts = alerts_in(read_xml(raw, MAX_BYTES))
    if len(alerts) != 1:
        raise InputError(f"the XML contains {len(alerts)} CAP alerts; give one alert to a file")
    alert = alerts[0]
    if len(infos := alert.findall("{*}info")) > MAX_INFOS:
        raise InputError(f"the alert has over {MAX_INFOS} info blocks; send it in parts")
    cited = re.findall(r"(?<!\S)[^\s,]++, ?([^\s,]++), ?(\S*+)", text_of(alert, "references"))
    if all(read_time(sent) for _, sent in cited):
        cited.sort(key=lambda each: str(read_time(each[1])))
    return Document(
        identifier=_line(alert, "identifier"),
        sender=_line(alert, "sender"),
        sent=read_time(text_of(alert, "sent")),
        status=_line(alert, "status").lower(),
        kind=_line(alert, "msgType").lower(),
        scope=_line(alert, "scope").lower(),
        source=_line(alert, "source"),
        restriction=_line(alert, "restriction"),
        codes=_all(alert, "code"),
        note=text_of(alert, "note"),
        references=tuple(identifier for identifier, _ in cited),
        incidents=tuple(re.findall(r'"[^"]++"|\S++', text_of(alert, "incidents"))),
        infos=tuple(map(_info, infos)),
    )


def read_time(text: str) -> datetime | None:
    """Read a time into UTC. One without a zone could be anywhere's, and gives None."""
    try:
        time = datetime.fromisoformat(text.strip())
        return time.astimezone(UTC) if time.tzinfo and 1900 < time.year < 9000 else None
    except ValueError:
        return None


def read_position(text: str) -> tuple[float, float] | None:
    """Read `latitude,longitude`, with or without a radius."""
    found = re.match(r"\s*+([-+]?\d{1,3}(?:\.\d+)?) ?, ?([-+]?\d{1,3}(?:\.\d+)?)(?!\S)", text)
    if found and abs(float(found[1])) <= 90 and abs(float(found[2])) <= 180:
        return float(found[1]), float(found[2])
    return None


def _info(info: Element) -> Info:
    others = [(name.title(), _line(info, name)) for name in ("audience", "web", "contact")]
    others += [
        (_line(each, "resourceDesc"), _line(each, "uri")) for each in info.findall("{*}resource")
    ]
    # Some centres put elements of their own into CAP's namespace.
    others += [
        (name_of(each), " ".join(" ".join(each.itertext()).split()))
        for each in info
        if not _INFO_PARTS.fullmatch(name_of(each))
    ]
    return Info(
        categories=tuple(each.lower() for each in _all(info, "category")),
        responses=tuple(each.lower() for each in _all(info, "responseType")),
        urgency=_line(info, "urgency").lower(),
        severity=_line(info, "severity").lower(),
        certainty=_line(info, "certainty").lower(),
        event=_line(info, "event"),
        codes=_pairs(info, "eventCode"),
        sender_name=_line(info, "senderName"),
        headline=_line(info, "headline"),
        description="\n".join(_all(info, "description")),
        instruction="\n".join(_all(info, "instruction")),
        expires=read_time(text_of(info, "expires")),
        parameters=_pairs(info, "parameter"),
        areas=tuple(
            Area(_line(each, "areaDesc"), read_position(text_of(each, "circle")))
            for each in info.findall("{*}area")
            if _line(each, "areaDesc") != SERVICE_AREA
        ),
        others=tuple(each for each in others if each[1]),
    )


def _line(parent: Element, name: str) -> str:
    return " ".join(text_of(parent, name).split())


def _all(parent: Element, name: str) -> tuple[str, ...]:
    texts = ("".join(each.itertext()).strip() for each in parent.findall("{*}" + name))
    return tuple(filter(None, texts))


def _pairs(parent: Element, name: str) -> Pairs:
    found = parent.findall("{*}" + name)
    return tuple((_line(each, "valueName"), _line(each, "value")) for each in found)
