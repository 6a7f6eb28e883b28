"""What each `info` of a CAP alert states: a level, whether it stands, and where."""

import re
from dataclasses import dataclass, replace
from datetime import datetime

from relayd.bulletin.cap_document import Document, Info, read_position, read_time
from relayd.bulletin.countries import country_key, is_place
from relayd.bulletin.evidence import LEVELS, NOT_A_NAME, places_in, shortened
from relayd.bulletin.model import ForecastPoint, Level, Statement, Status
from relayd.bulletin.providers import OFFICES, Provider
from relayd.bulletin.sentences import may_end_an_alert
from relayd.bulletin.text import to_ascii

_SEVERITIES = {"extreme": Level.WATCH, "severe": Level.WATCH, "moderate": Level.ADVISORY}
_LEVEL_WORD = re.compile(rf"\b({'|'.join(LEVELS)})\b{NOT_A_NAME}")
_DENIED = re.compile(r"\b(?:NO|NOT)\b")
_HEIGHT = re.compile(r"(\d{1,3}(?:[.,]\d{1,3})?)\+? ?(?:M|METERS?|METRES?)\b")
_BELOW = re.compile(r"<|\b(?:LESS|UNDER|BELOW|SMALLER|LOWER)\b")
_LEAST_THREAT_M = 0.3  # the PTWC's limit
_US_IDENTIFIER = re.compile(rf"({'|'.join(OFFICES)})-(\d{{1,4}})-\w+")
_CANCELLED = re.compile(r"\bCANCEL")
_VTEC = re.compile(r"/[OTEX]\.[A-Z]{3}\.[A-Z]{4}\.TS\.([WAY])\.")
_ARRIVAL = re.compile(r'"(.{1,200}?)" ?;([^;]*+)(?:;([^;]*+);([^;]*+))?')


@dataclass(frozen=True)
class Stated:
    statements: tuple[Statement, ...]
    points: tuple[ForecastPoint, ...]
    doubt: str = ""  # the field that makes the reading unsure


def us_centre(document: Document) -> tuple[Provider, int] | tuple[None, None]:
    """Return the US centre that sent an alert, and the message's number. They share one sender."""
    found = _US_IDENTIFIER.fullmatch(document.identifier)
    if found and "noaa.gov" in document.sender:
        return OFFICES[found[1]], int(found[2])
    return None, None


def read_levels(document: Document, infos: list[Info]) -> Stated:
    """Return what is stated by `infos`, which are those that concern a tsunami."""
    if infos and all(map(_is_explicit, infos)):
        return _explicit(infos)
    cancels = document.kind == "cancel"
    centre = us_centre(document)[0]
    by_height = bool(centre and centre.grades_by_height)
    if not infos:
        if cancels and document.references:
            return Stated((Statement(None, Status.CANCELLED),), ())
        if document.infos:
            return Stated((), (), _quoted(document.infos[0]))
        # What is missing is no evidence of an end, even where it is the provider's habit.
        habit = ", as in this centre's final messages" if by_height else ""
        words = f"msgType {document.kind.title()} with no info{habit}. {document.note}"
        return Stated((), (), shortened(words))

    read = [(info, *_statement(info, cancels, by_height)) for info in infos]
    standing = [(each, known) for _, each, known in read if _threatens(each)]
    # A rule about a country must not miss a coast whose name relayd does not know.
    nameless = not all(known for _, known in standing)
    statements, doubts = [], []
    for info, each, known in read:
        if _threatens(each):
            # An update whose level is unknown may be an all-clear in another language.
            is_unread = document.references and not any(other.level for other, _ in standing)
            if is_unread or _speaks_of_an_end(info, len(infos) == 1):
                doubts.append(_quoted(info))
            statements.append(replace(each, areas=()) if nameless else each)
        elif standing:
            statements += [each] * (known and not nameless)
        elif each.status is Status.IN_EFFECT or known:
            statements.append(each)
        else:
            # Other coasts may still be under the alert. The US centres would have listed them.
            if info.areas and not (cancels or _vtec(info)):
                doubts.append(shortened(f"{info.event}, area: {info.areas[0].name}"))
            statements.append(each)
    return Stated(_merged(statements), () if nameless else _points(read), next(iter(doubts), ""))


def _quoted(info: Info) -> str:
    return shortened(info.headline or info.description or info.event) or "an info without words"


def _speaks_of_an_end(info: Info, is_alone: bool) -> bool:
    """Return whether its words may end the alert that its other fields leave standing."""
    if _vtec(info):
        return False
    # Beside other infos, a headline may sum up all of them.
    words = to_ascii(f"{info.event} {info.headline if is_alone else ''}"[:600]).upper()
    return bool(may_end_an_alert(words) or "CANCELLATION" in info.event.upper())


def _by_height(name: str, by_height: bool) -> Level | None:
    """Return the level of a class of wave height, such as "Tsunami >3.0 meters"."""
    heights = [float(each.replace(",", ".")) for each in _HEIGHT.findall(name)]
    if not heights or "TSUNAMI" not in name:
        return None
    if max(heights) > _LEAST_THREAT_M or (max(heights) == _LEAST_THREAT_M and ">" in name):
        return Level.WATCH
    return Level.INFORMATION if by_height and _BELOW.search(name) else None


def rank(statements: tuple[Statement, ...]) -> int:
    """Return a number that says how grave these statements are."""
    levels = {each.level for each in statements if each.status is Status.IN_EFFECT}
    if not statements:
        return 1  # an alert of unknown level, which only a stated threat outweighs
    return 3 if levels & {Level.WATCH, None} else 2 if Level.ADVISORY in levels else 0


def gravest_first(document: Document) -> list[Info]:
    return sorted(document.infos, key=lambda info: -rank(read_levels(document, [info]).statements))


def arrivals_of(info: Info) -> dict[str, tuple[datetime, tuple[float, float] | None]]:
    """Return the forecast arrivals by place, in either form of the US tsunami profile."""
    found = {}
    for name, value in info.parameters:
        kind, _, place = name.partition(": ")
        row = _ARRIVAL.match(f"{place};{value}" if place else value)
        if kind.lower() == "predictedarrivaltime" and row and (time := read_time(row[2])):
            found[row[1]] = time, read_position(f"{row[3]},{row[4]}")
    return found


def _is_explicit(info: Info) -> bool:
    """Return whether it gives its level and status in parameters, as relayd writes them.

    Places whose level relayd has only assumed have a status alone.
    """
    level, status = info.parameter("AlertLevel"), info.parameter("AlertStatus")
    return status in tuple(Status) and (level in tuple(Level) or bool(info.areas and not level))


def _threatens(statement: Statement) -> bool:
    return statement.status is Status.IN_EFFECT and statement.level is not Level.INFORMATION


def _vtec(info: Info) -> Level | None:
    found = _VTEC.match(info.parameter("VTEC", "NWSVTEC"))
    return None if not found else Level.ADVISORY if found[1] == "Y" else Level.WATCH


def _statement(info: Info, cancels: bool, by_height: bool) -> tuple[Statement, bool]:
    """Return an info's statement, and whether all its areas are known. If not, it names none."""
    name = to_ascii(f"{info.parameter('TsunamiSystemCategory')} {info.event}").upper()
    words = set() if _DENIED.search(name) else {LEVELS[w] for w in _LEVEL_WORD.findall(name)}
    named = _vtec(info) or next((level for level in Level if level in words), None)
    height = _by_height(name, by_height)
    by_severity = _SEVERITIES.get(info.severity)
    status, cancelled = Status.IN_EFFECT, cancels or bool(_CANCELLED.search(name))
    # "Past" alone may be said of the earthquake, or of the first wave.
    is_past = info.urgency == "past" and (cancelled or info.certainty == "unlikely")
    if cancels or "allclear" in info.responses or (is_past and named is not Level.INFORMATION):
        level, status = named, Status.CANCELLED if cancelled else Status.ENDED
    elif named in (Level.WATCH, Level.ADVISORY):
        level = named
    elif height is Level.WATCH:
        level = Level.WATCH
    else:
        harmless = (info.severity, info.certainty) == ("minor", "unlikely")
        level = by_severity or (Level.INFORMATION if harmless else named or height)
    statement = Statement(level, status)

    lists = [places_in(to_ascii(area.name[:8000]).upper()) for area in info.areas]
    # A message without a threat may give the epicentre as its area.
    epicentre = [area.name for area in info.areas] == [info.parameter("EventLocationName")]
    if not lists or not all(whole for _, whole in lists):
        return statement, False
    if epicentre and not _threatens(statement):
        return statement, False
    return replace(statement, areas=tuple(name for names, _ in lists for name in names)), True


def _points(read: list[tuple[Info, Statement, bool]]) -> tuple[ForecastPoint, ...]:
    """Return the points in their info's area that name their country, as in "Pylos, Greece"."""
    points = []
    for info, statement, _ in read:
        countries = set(map(country_key, statement.areas)) if _threatens(statement) else set()
        for place, (time, position) in arrivals_of(info).items():
            name, _, country = to_ascii(place).upper().rpartition(", ")
            if name and is_place(country) and country_key(country) in countries:
                latitude, longitude = position or (None, None)
                points.append(
                    ForecastPoint(country, name, time, statement.level, latitude, longitude)
                )
    return tuple(dict.fromkeys(points))


def _explicit(infos: list[Info]) -> Stated:
    statements, points = [], []
    for info in infos:
        level = Level(named) if (named := info.parameter("AlertLevel")) else None
        status = Status(info.parameter("AlertStatus"))
        arrivals, countries = arrivals_of(info), []
        for area in info.areas:
            country, _, name = area.name.partition(" - ")
            if name:
                time = arrivals[area.name][0] if area.name in arrivals else None
                latitude, longitude = area.position or (None, None)
                points.append(ForecastPoint(country, name, time, level, latitude, longitude))
            countries += [country] * bool(country)
        statements.append(Statement(level, status, tuple(countries)))
    return Stated(_merged(statements), tuple(dict.fromkeys(points)))


def _merged(statements: list[Statement]) -> tuple[Statement, ...]:
    """Merge statements by level and status. An info that names no place stays apart."""
    merged: dict[tuple[Level | None, Status, bool], dict[str, None]] = {}
    for each in statements:
        key = each.level, each.status, bool(each.areas)
        merged.setdefault(key, {}).update(dict.fromkeys(each.areas))
    return tuple(Statement(*key[:2], tuple(areas)) for key, areas in merged.items())
