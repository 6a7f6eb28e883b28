"""Notes on a draft for the officer: what is more likely a slip than meant. None blocks it."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from relayd.bulletin.countries import country_key
from relayd.bulletin.model import Bulletin, Earthquake, ForecastPoint, Gauge, Level, Phase, Status
from relayd.compose.content import Message, Request, has_alert
from relayd.compose.levels import CLOSING, Levels, place_of
from relayd.compose.matrix import Matrix
from relayd.events.join import ORIGIN_REVISION, distance_km
from relayd.events.model import point_key
from relayd.events.states import States

# A first message follows its earthquake within minutes, and the last within two days.
_FIRST_WITHIN_HOURS, _LAST_WITHIN_HOURS = 1, 48
_WATCH_M = 0.5  # a wave from this height calls for a watch


def review(request: Request, message: Message, matrix: Matrix) -> list[str]:
    notes = _about_earthquake(request, message.earthquake, matrix)
    if request.phase not in CLOSING:
        notes += _changes(message.before, message.levels)
    notes += _slips(message, request) + _in_text(message.phase, message.gauges, message.time)
    return notes + _above_level(message)


def slips_in(bulletin: Bulletin) -> list[str]:
    """Return the notes that a finished text shows by itself, wherever it was drafted."""
    return _in_text(bulletin.phase, bulletin.gauges, bulletin.issued_at)


def _in_text(phase: Phase | None, gauges: Sequence[Gauge], issued: datetime | None) -> list[str]:
    notes = []
    if ahead := [g.name for g in gauges if issued and g.time > issued + timedelta(minutes=1)]:
        notes.append(
            f"the reading of {ahead[0]} is dated after the time of issue; "
            "check that the gauges' times are in UTC"
        )
    if phase is Phase.CANCELLATION and (waves := [g.name for g in gauges if g.amplitude_m]):
        notes.append(f"{waves[0]} measured a wave, so an end may fit better than a cancellation")
    return notes


def _about_earthquake(request: Request, quake: Earthquake, matrix: Matrix) -> list[str]:
    notes = []
    north, east = quake.latitude or 0, quake.longitude or 0
    if quake.latitude is not None and not matrix.covers(north, east):
        cure = "check the position, and that this is the right matrix"
        if matrix.covers(east, north):
            cure = "latitude and longitude may be swapped"
        notes.append(
            f"the epicentre, latitude {north:g} and longitude {east:g}, is outside the basin of "
            f"the decision matrix; {cure}"
        )
    kind = request.earthquake.magnitude_type
    if kind and not kind.upper().startswith("MW"):
        notes.append(
            f"the decision matrix is for Mw, but this magnitude is {quake.magnitude_type}, "
            "which may be too low for a large earthquake"
        )
    earlier = request.previous and request.previous.earthquake
    old, new = earlier.origin_time if earlier else None, quake.origin_time
    if old and new and abs(new - old) > ORIGIN_REVISION and request.states is None:
        notes.append("the origin time has changed, so this message counts as part of another event")
    return notes


def _changes(before: States, levels: Levels) -> list[str]:
    """What an officer might not mean to do in continuing an event."""
    notes = []
    alerted = {key for key, area in levels.areas.items() if area.gravity}
    was_closed = any(state.status is not Status.IN_EFFECT for state in before.values())
    if alerted and was_closed and not has_alert(before):
        notes.append("the previous message closed this event; this one opens it again")
    was = [(s, levels.areas.get(key)) for (key, point), s in before.items() if key and not point]
    if lowered := [s.country for s, area in was if area and 0 < area.gravity < s.gravity]:
        notes.append(
            f"this message lowers these places from watch to advisory: {', '.join(sorted(lowered))}"
        )
    again = [s.country for s, a in was if a and a.gravity and s.status is not Status.IN_EFFECT]
    if again and has_alert(before):
        notes.append(
            "the alert had ended for these places, and this message starts it again: "
            f"{', '.join(sorted(again))}"
        )
    left = {s.country for (key, _), s in before.items() if key and s.gravity and key not in alerted}
    if left:
        notes.append(
            f"these places are no longer under watch or advisory: {', '.join(sorted(left))}"
        )
    return notes


def _above_level(message: Message) -> list[str]:
    """Readings that speak against what the message says."""
    waves = [gauge for gauge in message.gauges if gauge.amplitude_m > _WATCH_M]
    points = message.all_points if waves else ()
    notes = {}
    for gauge in waves if message.phase not in CLOSING else ():
        key = country_key(gauge.country or gauge.name)
        area = message.levels.areas.get(key)
        point = _point_at(gauge, [p for p in points if not gauge.country or place_of(p)[0] == key])
        if area and area.level is not Level.WATCH:
            place = area.name
        elif point and point.level is not Level.WATCH:
            is_same = point_key(point.name) == point_key(gauge.name)
            place = "that point" if is_same else f"the nearest forecast point, {point.name},"
            key = point.name
        else:
            continue
        notes[key] = (
            f"{gauge.name} measured {gauge.amplitude_m:g} m, but {place} is not under watch"
        )
    return list(notes.values())


def _point_at(gauge: Gauge, points: Sequence[ForecastPoint]) -> ForecastPoint | None:
    """Return the point of the gauge's name, or else the nearest."""

    def rank(point: ForecastPoint) -> tuple[bool, float]:
        position = point.latitude or 0, point.longitude or 0
        km = distance_km((gauge.latitude, gauge.longitude), position)
        return point_key(point.name) != point_key(gauge.name), km

    return min(points, key=rank, default=None)


def _slips(message: Message, request: Request) -> list[str]:
    """Times and numbers that are more likely mistyped than meant."""
    notes, previous = [], request.previous
    hours = _FIRST_WITHIN_HOURS if message.phase is Phase.INITIAL else _LAST_WITHIN_HOURS
    origin = message.earthquake.origin_time
    if origin and message.time - origin > timedelta(hours=hours):
        notes.append(
            f"the origin time, {origin:%Y-%m-%d %H:%M} UTC, is over {hours} h before the time of "
            "issue; check its date, and that it is in UTC"
        )
    if previous and message.number <= (previous.number or 0) and not request.corrects:
        notes.append(
            f"number {message.number} does not follow the previous message's {previous.number}; "
            "leave out --number, unless this corrects a message"
        )
    return notes
