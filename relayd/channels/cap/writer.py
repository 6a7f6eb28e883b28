"""Writes a message as a CAP 1.2 alert, for every channel that carries one. No I/O.

The alert is made from the alert states of the message's series.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import structlog

from relayd.bulletin.model import Level, Mode, Status
from relayd.channels.base import Attachment, Message
from relayd.channels.cap.areas import Area, Areas, position
from relayd.channels.cap.settings import MEDIA_TYPE, CapSettings, LevelSettings
from relayd.events.model import THREATS, Alerts, AlertState, AssumedPlace, Basis

if TYPE_CHECKING:
    from relayd.channels.cap.signing import Signer

log = structlog.get_logger()

NAMESPACE = "urn:oasis:names:tc:emergency:cap:1.2"
PROFILE = "relayd:1"  # says that the first description is the whole text; see docs/cap.md
MAX_REPEATED_TEXT = 100_000  # bytes in all descriptions; past this only the first has the text
MAX_HEADLINE = 140  # Google's limit; CAP itself advises 160

_STATUS = {Mode.REAL: "Actual", Mode.EXERCISE: "Exercise", Mode.TEST: "Test"}
# The row for what was not understood. A centre cannot change it, and its `level` is not used.
_UNKNOWN = LevelSettings(level="watch", urgency="Unknown", severity="Unknown", certainty="Unknown")
_NOT_XML = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")


class AlertFiles:
    def __init__(
        self, settings: CapSettings, centre_name: str, countries: Collection[str] = ()
    ) -> None:
        """Load the shapes, and any signing key. Raises InputError if it cannot sign."""
        self.settings, self._centre_name = settings, centre_name
        self.signer: Signer | None = None
        self.areas = Areas(settings, countries)
        if settings.key and settings.certificate:
            from relayd.channels.cap.signing import load_signer

            self.signer = load_signer(settings.key.get_secret_value(), settings.certificate)

    def of(self, message: Message) -> Attachment:
        alert = write(message, self.settings, self._centre_name, self.areas)
        # Without indentation: WMO's validator strips that before it checks the signature.
        content = tostring(alert, "utf-8", xml_declaration=True)
        if self.signer:
            try:
                content = self.signer.sign(content)
            except Exception:  # a warning is never held up by its form
                log.exception("cap_signing_failed", bulletin=message.id)
        return Attachment(file_name(message.id), MEDIA_TYPE, content)

    def to_read(self, message: Message) -> str:
        """Return the alert for a person: indented, unsigned, and without its long parts."""
        alert = write(message, self.settings, self._centre_name, self.areas)
        for area in alert.iterfind("info/area"):
            if polygons := area.findall("polygon"):
                polygons[0].text = f"({len(polygons)} in the file)"
                for each in polygons[1:]:
                    area.remove(each)
        first, *others = alert.iterfind("info/description")
        for each in others:
            if each.text == first.text:
                each.text = "(as above)"
        indent(alert)
        return tostring(alert, "unicode")


@dataclass(frozen=True)
class _Info:
    level: Level | None  # None if relayd does not know it
    status: Status
    places: Sequence[AlertState | AssumedPlace] = ()

    @property
    def is_threat(self) -> bool:
        return self.status is Status.IN_EFFECT and self.level is not Level.INFORMATION


def write(
    message: Message, settings: CapSettings, centre_name: str, areas: Areas | None = None
) -> Element:
    bulletin, alerts = message.bulletin, message.alerts or Alerts(f"e{message.id}")
    infos = _infos(alerts)
    kind, earlier = _kind(alerts, infos)
    alert = Element("alert", xmlns=NAMESPACE)
    add(alert, "identifier", identifier(message.id, settings))
    add(alert, "sender", settings.sender)
    add(alert, "sent", _time(message.accepted_at))
    add(alert, "status", _STATUS[bulletin.mode])
    add(alert, "msgType", kind)
    add(alert, "source", bulletin.provider)
    add(alert, "scope", "Public")
    add(alert, "code", PROFILE)
    add(alert, "note", "\n\n".join(message.notes))
    cited = (f"{settings.sender},{identifier(id, settings)},{_time(at)}" for id, at in earlier)
    add(alert, "references", " ".join(cited))
    add(alert, "incidents", alerts.event)
    repeat = len(bulletin.text.encode(errors="replace")) * len(infos) <= MAX_REPEATED_TEXT
    places = [(each.is_threat, each.places) for each in infos]
    drawn = (areas or Areas(settings)).of(places, alerts.standing)
    for each, its_areas in zip(infos, drawn, strict=True):
        text = bulletin.text if repeat or each is infos[0] else bulletin.title
        alert.append(info := _info(each, text, message, settings, centre_name))
        info.extend(map(_area, its_areas))
    return alert


def identifier(message_id: str, settings: CapSettings) -> str:
    if not settings.oid:
        return message_id
    arcs = (int(part, 10 if n < 2 else 16) for n, part in enumerate(message_id.split("-")))
    return f"urn:oid:{settings.oid}.{'.'.join(map(str, arcs))}"


def file_name(message_id: str) -> str:
    return f"{message_id}.xml"


def add(parent: Element, tag: str, text: str | None) -> None:
    """Add an element, unless its text is empty."""
    if text:
        SubElement(parent, tag).text = _NOT_XML.sub("\ufffd", text)


def _infos(alerts: Alerts) -> list[_Info]:
    """Return an `info` block for each level and state, the most urgent first."""
    if _is_apart(alerts):
        # What earlier messages have raised or ended must not pass for the meaning of this one.
        guessed = (each for each in alerts.assumed if each.status is Status.IN_EFFECT)
        return [_Info(None, Status.IN_EFFECT, [*(s for s in alerts.places if s.gravity), *guessed])]
    places: dict[tuple[Level | None, Status], list[AlertState | AssumedPlace]] = {}
    if alerts.level or alerts.basis is not Basis.STATED:
        places[alerts.level, alerts.status] = []
    for state in alerts.places:
        places.setdefault((state.level, state.status), []).append(state)
    for each in alerts.assumed:
        places.setdefault((None, each.status), []).append(each)
    infos = [_Info(*key, found) for key, found in places.items()]
    infos.sort(key=lambda each: not each.is_threat)
    if alerts.retracts and not any(each.is_threat or each.places for each in infos):
        return [_Info(None, Status.CANCELLED)]
    return infos or [_Info(None, Status.IN_EFFECT)]


def _is_apart(alerts: Alerts) -> bool:
    """Whether it must not be an update, which would replace an alert that may still stand."""
    return alerts.unclear and not alerts.retracts


def _kind(alerts: Alerts, infos: Sequence[_Info]) -> tuple[str, Sequence[tuple[str, datetime]]]:
    """Return the `msgType` and its references. It is Cancel only if every alert is cancelled."""
    if _is_apart(alerts) or not alerts.earlier:
        return "Alert", ()
    states = {each.status for each in infos if each.level is not Level.INFORMATION}
    return "Cancel" if states == {Status.CANCELLED} else "Update", alerts.earlier


def _info(
    of: _Info, text: str, message: Message, settings: CapSettings, centre_name: str
) -> Element:
    bulletin, in_effect = message.bulletin, of.status is Status.IN_EFFECT
    name = of.level if in_effect else of.status
    row = settings.level(name) if name else _UNKNOWN
    event = row.event or f"Tsunami {(of.level or 'message').title()}"
    if is_other := bool(bulletin.cap and bulletin.cap.other_hazard and not of.level):
        event = "Message About Another Hazard"
    if not (in_effect or row.event):
        event += f" {of.status.title()}"
    observed = of.level in THREATS and in_effect and any(g.amplitude_m for g in bulletin.gauges)
    info = Element("info")
    add(info, "language", settings.language)
    add(info, "category", "Other" if is_other else "Geo")
    add(info, "event", event)
    add(info, "responseType", row.response)
    add(info, "urgency", row.urgency)
    add(info, "severity", row.severity)
    add(info, "certainty", "Observed" if observed and row.certainty == "Likely" else row.certainty)
    _pair(info, "eventCode", "OET:v1.2", "OET-000" if is_other else "OET-203")
    if of.is_threat and (arrivals := [each.arrival for each in of.places if each.arrival]):
        add(info, "onset", _time(min(arrivals)))
    add(info, "expires", _time(message.accepted_at + timedelta(seconds=settings.valid_for)))
    add(info, "senderName", centre_name)
    add(info, "headline", _headline(event, of, message))
    marks = message.notes[:1] if message.marked else ()
    add(info, "description", "\n\n".join([*marks, text]))
    drill = "" if bulletin.mode is Mode.REAL else f"{bulletin.mode.upper()}: "
    add(info, "instruction", row.instruction and drill + row.instruction)
    add(info, "web", settings.base_url + file_name(message.id))
    _pair(info, "parameter", "AlertLevel", of.level)
    _pair(info, "parameter", "AlertStatus", of.status)
    for key, value in _parameters(message, settings):
        _pair(info, "parameter", key, value)
    for state in of.places:
        if state.arrival:
            where = ("" if n is None else str(n) for n in (state.latitude, state.longitude))
            fields = f'"{state.name}"', _time(state.arrival), *where, "", '"CAP-TSU:1.0"'
            _pair(info, "parameter", "predictedArrivalTime", ";".join(fields))
    return info


def _headline(event: str, of: _Info, message: Message) -> str:
    mode = message.bulletin.mode
    # "RETRACTION: Tsunami Watch" would read as the end of a watch that stands.
    stands = message.label == "RETRACTION" and of.is_threat
    marks = ["" if mode is Mode.REAL else mode.upper(), "IN EFFECT" if stands else message.label]
    countries = {state.place[0]: state.country for state in reversed(of.places)}
    where = ", ".join(countries[key] for key in dict.fromkeys(s.place[0] for s in of.places))
    line = ": ".join(filter(None, [*marks, event, where or message.bulletin.title]))
    return line if len(line) <= MAX_HEADLINE else line[: MAX_HEADLINE - 3] + "..."


def _parameters(message: Message, settings: CapSettings) -> Iterator[tuple[str, object]]:
    """Yield the `parameter` values. The earthquake's are named as in the US centres' profile."""
    bulletin, alerts = message.bulletin, message.alerts
    if alerts:
        yield "Corrects", alerts.corrects and identifier(alerts.corrects, settings)
        yield "Retracts", alerts.retracts and identifier(alerts.retracts, settings)
    yield "BulletinNumber", bulletin.number
    yield "BulletinIssueTime", bulletin.issued_at and _time(bulletin.issued_at)
    yield "BulletinProduct", bulletin.product
    yield "WMOHeading", message.heading or bulletin.heading
    if quake := bulletin.earthquake:
        yield "EventLocationName", quake.location
        yield "EventPreliminaryMagnitude", quake.magnitude
        yield "EventPreliminaryMagnitudeType", quake.magnitude_type
        yield "EventOriginTime", quake.origin_time and _time(quake.origin_time)
        yield "EventDepth", None if quake.depth_km is None else f"{quake.depth_km:g} kilometers"
        yield "EventLatLon", _circle(position(quake.latitude, quake.longitude), 0)


def _area(of: Area) -> Element:
    area = Element("area")
    add(area, "areaDesc", of.name)
    for each in of.polygons:
        SubElement(area, "polygon").text = each.text
    add(area, "circle", _circle(of.centre, of.radius_km))
    for name, value in of.geocodes:
        _pair(area, "geocode", name, value)
    if len(area) == 1:  # hubs want a shape or a code in every area
        _pair(area, "geocode", "AreaName", of.name)
    return area


def _pair(parent: Element, tag: str, name: str, value: object) -> None:
    if value is not None and value != "":
        pair = SubElement(parent, tag)
        add(pair, "valueName", name)
        add(pair, "value", str(value))


def _circle(centre: tuple[float, float] | None, radius_km: float) -> str | None:
    return f"{centre[0]:.4f},{centre[1]:.4f} {radius_km:g}" if centre else None


def _time(moment: datetime) -> str:
    """Format a time for CAP, which allows no Z and no fraction, and writes UTC as -00:00."""
    return moment.astimezone(UTC).isoformat(timespec="seconds").replace("+00:00", "-00:00")
