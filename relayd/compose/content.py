"""Works out what a new message says: its number, levels, areas and points. It models no waves.

The national product is the part of a message about the centre's own country.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from relayd.bulletin.countries import country_key
from relayd.bulletin.model import (
    Bulletin,
    Earthquake,
    ForecastPoint,
    Gauge,
    Level,
    Mode,
    Phase,
    Status,
)
from relayd.bulletin.text import to_ascii
from relayd.compose.levels import CLOSING, Area, Change, Levels, Section, place_of, plain
from relayd.compose.matrix import Matrix
from relayd.compose.revised import Assessed, differences, revise
from relayd.config.locate import read_toml
from relayd.errors import InputError
from relayd.events.join import distance_km
from relayd.events.model import NEVER, AlertState, EventMessage, Facts, gravity, point_key
from relayd.events.states import States, apply

MAX_NUMBER = 999
UNNAMED_PROVIDER = "TSUNAMI SERVICE PROVIDER"
_RANGES = {
    "latitude": (-90, 90),
    "longitude": (-180, 180),
    "depth_km": (0, 800),
    "magnitude": (0, 10),
    "inland_km": (0, 5000),
}
_NO_THREAT = Level.INFORMATION, Level.INFORMATION, Level.INFORMATION
_REASSESSED = ("latitude", "longitude", "depth_km", "magnitude")

Named = TypeVar("Named", ForecastPoint, Gauge)
Sentence = Annotated[str, Field(min_length=1, max_length=1000)]


class NoMessageError(InputError):
    """The earthquake calls for no message."""


@dataclass(frozen=True)
class OtherAlert:
    """An alert that a message does not concern, and that stands where the message ends one."""

    level: Level
    names: tuple[str, ...]
    origin_time: datetime | None
    provider: str | None


@dataclass(frozen=True)
class Request:
    """What the duty officer knows. Whatever is None is taken from `previous`."""

    earthquake: Earthquake = field(default_factory=Earthquake)
    inland_km: float | None = None  # None: at sea
    phase: Phase | None = None  # None: initial, or ongoing after `previous`
    number: int | None = None
    exercise: bool = False
    provider: str | None = None
    points: tuple[ForecastPoint, ...] | None = None  # a point's own level overrides the matrix
    gauges: tuple[Gauge, ...] = ()
    previous: Bulletin | None = None
    levels: Mapping[str, Change] = field(default_factory=dict)  # by hand, by the place's name
    states: States | None = None  # of the series; by default those that `previous` states
    corrects: str | None = None  # the id under which `states` know the message to correct
    earlier: tuple[Bulletin, ...] = ()  # the series so far, the oldest first; by default `previous`


@dataclass(frozen=True)
class Message:
    """What a new message says, in whatever words."""

    mode: Mode
    phase: Phase
    number: int
    provider: str
    time: datetime
    earthquake: Earthquake
    levels: Levels
    points: tuple[ForecastPoint, ...]
    gauges: tuple[Gauge, ...]
    before: States  # what the message is applied to
    others: tuple[OtherAlert, ...] = ()
    earlier: tuple[Bulletin, ...] = ()  # the last version of each earlier number, the oldest first
    table: tuple[ForecastPoint, ...] = ()  # the centre's forecast points, as its file has them
    spellings: Mapping[str, str] = field(default_factory=dict)  # by the name in ASCII capitals

    @property
    def sections(self) -> tuple[Section, ...]:
        return self.levels.sections(self.phase)

    @property
    def all_points(self) -> tuple[ForecastPoint, ...]:
        """Every forecast point of the message's countries, also those that no text has listed."""
        areas, known = self.levels.areas, self.levels.points
        with_points = {key for key, _ in known}
        points = {place: point for place, point in known.items() if place[0] in areas}
        for point in self.table:
            if (key := (place := place_of(point))[0]) in areas and place not in points:
                level = Level.INFORMATION if key in with_points else areas[key].level
                points[place] = replace(_in_capitals(point), level=level)
        return tuple(points.values())


def origin_of(request: Request) -> datetime | None:
    """Return the earthquake's time, which the tables' times count from."""
    earlier = request.previous and request.previous.earthquake
    return request.earthquake.origin_time or (earlier.origin_time if earlier else None)


def compose(
    request: Request,
    matrix: Matrix,
    centre_points: Callable[[], tuple[ForecastPoint, ...]],
    now: datetime,
) -> tuple[Message, list[str]]:
    """Return the message, and notes for the officer. `centre_points` is called only if needed."""
    previous = request.previous
    phase = request.phase or (Phase.ONGOING if previous else Phase.INITIAL)
    time = now.astimezone(UTC).replace(second=0, microsecond=0)
    quake = _earthquake(request, time)
    before = request.states
    if before is None:
        before = states_after({}, previous, time) if previous else {}
    notes: list[str] = []
    levels = Levels.of_states(before.values())
    readings = (*(previous.gauges if previous else ()), *map(_in_capitals, request.gauges))
    gauges, assessed = merged_gauges(readings), []
    if not before or (phase not in CLOSING and _is_revised(request, quake)):
        table = centre_points() if request.points is None else request.points
        assessed = _assess(levels, request, quake, matrix, table, gauges, notes)
    levels.change(request.levels, notes)
    notes += differences(levels, assessed, request.levels)
    if phase in CLOSING:
        if request.levels:
            raise InputError(f"this {phase} message closes every alert; leave out the levels")
        levels.close(CLOSING[phase])
    else:
        phase = _leave_out_old_ends(levels, before, request, phase)
    provider = plain(request.provider or (previous and previous.provider) or "")
    if not provider:
        notes.append("no provider is named; set centre.name in the config or give --provider")
    number = _number(request, phase)
    series = request.earlier or ((previous,) if previous else ())
    numbered = {each.number: each for each in series if each.number and each.number < number}
    message = Message(
        mode=_mode(request),
        phase=phase,
        number=number,
        provider=provider or UNNAMED_PROVIDER,
        time=time,
        earthquake=quake,
        levels=levels,
        points=levels.table(before),
        gauges=gauges,
        before=before,
        earlier=tuple(numbered[each] for each in sorted(numbered)),
    )
    return message, notes


def states_after(before: States, bulletin: Bulletin, now: datetime) -> States:
    """The alert states that a text would leave, if it were sent now."""
    return apply(before, EventMessage("draft", 0, now, "", Facts.of(bulletin)))


def merged_gauges(gauges: Iterable[Gauge]) -> tuple[Gauge, ...]:
    """Return each reading once. A later one for the same gauge and minute replaces the earlier."""
    return tuple(
        {
            (point_key(each.name), each.time.replace(second=0, microsecond=0)): each
            for each in gauges
        }.values()
    )


def _in_capitals(place: Named) -> Named:
    return replace(place, country=plain(place.country), name=plain(place.name))


def _mode(request: Request) -> Mode:
    if request.previous is None:
        return Mode.EXERCISE if request.exercise else Mode.REAL
    if request.previous.mode is Mode.TEST:
        raise InputError("the previous message is a test, which stands alone; leave it out")
    if request.exercise and request.previous.mode is Mode.REAL:
        raise InputError("the previous message is real, so an exercise cannot continue it")
    return request.previous.mode


def _number(request: Request, phase: Phase) -> int:
    last = request.previous.number if request.previous else None
    if request.number is None and last is None and phase is not Phase.INITIAL:
        raise InputError(
            f"this {phase} message needs its number; give --number, or the event's last "
            "numbered message as --previous"
        )
    number = (last or 0) + 1 if request.number is None else request.number
    if not 1 <= number <= MAX_NUMBER:
        raise InputError(f"the message number must be from 1 to {MAX_NUMBER}")
    return number


def _earthquake(request: Request, issued_at: datetime) -> Earthquake:
    known = (request.previous and request.previous.earthquake) or Earthquake()
    given = {key: value for key, value in asdict(request.earthquake).items() if value is not None}
    if "magnitude" in given:
        given.setdefault("magnitude_type", "Mw")
    quake = replace(known, **given)
    values = asdict(quake)
    missing = [
        key
        for key, value in values.items()
        if value is None and key not in ("location", "magnitude_type")
    ]
    # An event whose messages lack a parameter must still be able to go on, and to end.
    if missing and (not request.states or _is_revised(request, quake)):
        options = ", ".join(f"--{key.partition('_')[0]}" for key in missing)
        cure = "check that --previous is the event's last message, or " if request.previous else ""
        raise InputError(f"the earthquake is not fully described; {cure}give {options}")
    values["inland_km"] = request.inland_km or 0
    for key, (low, high) in _RANGES.items():
        if values[key] is not None and not low <= values[key] <= high:
            raise InputError(f"{key} is {values[key]:g}; it must be from {low} to {high}")
    origin = quake.origin_time and quake.origin_time.astimezone(UTC).replace(
        second=0, microsecond=0
    )
    if origin and origin > issued_at + timedelta(minutes=1):
        raise InputError(
            f"the origin time, {origin:%Y-%m-%d %H:%M} UTC, is after the time of issue, "
            f"{issued_at:%Y-%m-%d %H:%M} UTC; give it in UTC, not in local time"
        )
    location = plain(quake.location or "")
    if len(location) > 120:
        raise InputError("the location is over 120 characters; shorten it")
    kind = " ".join(to_ascii(quake.magnitude_type or "").split())
    if len(kind) > 12:
        raise InputError("the magnitude's type is over 12 characters; write it like Mw or Mwp")
    return replace(
        quake, origin_time=origin, location=location or None, magnitude_type=kind or None
    )


def _is_revised(request: Request, quake: Earthquake) -> bool:
    before = (request.previous and request.previous.earthquake) or Earthquake()
    differs = any(getattr(before, key) != getattr(quake, key) for key in _REASSESSED)
    return differs or request.points is not None or request.inland_km is not None


def _assess(
    levels: Levels,
    request: Request,
    quake: Earthquake,
    matrix: Matrix,
    table: tuple[ForecastPoint, ...],
    gauges: tuple[Gauge, ...],
    notes: list[str],
) -> list[Assessed]:
    """Give the levels by the matrix. Returns its answers, if the event is already under way."""
    areas = levels.areas.values()
    # After its end, an event starts afresh.
    goes_on = any(a.gravity for a in areas) or {a.status for a in areas} == {Status.IN_EFFECT}
    old = request.previous.earthquake if goes_on and request.previous else None
    old_row = None
    if old and old.magnitude is not None and old.depth_km is not None:
        old_row = matrix.levels(old.magnitude, old.depth_km, 0)
    if levels.points and not table:
        table = tuple(replace(point, level=None) for point in levels.points.values())
        notes.append(
            "relayd worked out levels only for the previous message's points; give --points for all"
        )
    row = matrix.levels(quake.magnitude or 0, quake.depth_km or 0, request.inland_km or 0)
    was_by_hand = old is not None and old_row is None and old.magnitude == quake.magnitude
    if not (row or any(point.level for point in table) or request.levels or was_by_hand):
        cure = "draft a cancellation with --phase" if request.previous else "nothing was drafted"
        raise NoMessageError(
            f"the decision matrix calls for no message at magnitude {quake.magnitude:g}, "
            f"{request.inland_km or 0:g} km inland; {cure}"
        )
    row = row or _NO_THREAT
    if not table:
        if levels.areas.keys() - {""}:
            notes.append(
                "there are no forecast points, so the levels stay as they were; give --points"
            )
        elif not request.levels:
            notes.append("there are no forecast points, so no areas are named; give --points")
            _assess_unnamed(levels, row[0], (old_row or _NO_THREAT)[0], gauges, notes)
        return []

    listed = levels.points
    ranked = []
    for point in table:
        if point.latitude is None or point.longitude is None:
            raise InputError(f"forecast point {point.name} has no position; give --points")
        km, place = _km(quake, point), place_of(point)
        earlier: Level | None = point.level or Level.INFORMATION
        if request.points is not None and point.level:
            earlier = None
        # A point of a table that is given now may be new, so it can have had no level.
        elif old and old_row and not point.level and (request.points is None or place in listed):
            earlier = matrix.level_at(old_row, _km(old, point))
        arrival = point.arrival or listed.get(place, point).arrival
        level = point.level or matrix.level_at(row, km)
        new = replace(_in_capitals(point), arrival=arrival, level=level)
        ranked.append(((arrival or NEVER, km), Assessed(new, earlier)))
    answers = [each for _, each in sorted(ranked, key=lambda pair: pair[0])]
    points = [each.point for each in answers]
    unnamed = levels.areas.get("")
    levels.assess(revise(levels, answers, gauges) if goes_on else points)
    worst = max(gravity(point.level) for point in points)
    if unnamed and unnamed.gravity > worst:
        levels.areas[""] = replace(unnamed, status=Status.CANCELLED)
    if gravity(row[0]) > worst:
        notes.append(f"the matrix gives {row[0]} near the epicentre, but no point has that level")
    if not all(point.country for point in table):
        notes.append("points without a country are listed as areas themselves; give --country")
    assessed = {place_of(point)[0] for point in points}
    if kept := [a.name for key, a in levels.areas.items() if a.gravity and key not in assessed]:
        notes.append(
            "these places are not among the forecast points, so their levels stay as they were: "
            f"{', '.join(kept)}"
        )
    return answers if goes_on else []


def _assess_unnamed(
    levels: Levels, level: Level, earlier: Level, gauges: tuple[Gauge, ...], notes: list[str]
) -> None:
    """Give its level to an alert that names no area."""
    old = levels.areas.get("")
    if not old or old.gravity <= gravity(level):
        levels.areas[""] = Area("", level)
    elif old.level is not earlier or any(gauge.amplitude_m for gauge in gauges):
        notes.append(f"the {old.level} stays as it is; the decision matrix would now give {level}")
    elif level is Level.INFORMATION:
        levels.areas[""] = replace(old, status=Status.CANCELLED)
    else:
        levels.areas[""] = Area("", level)


def _km(quake: Earthquake, point: ForecastPoint) -> float:
    epicentre = quake.latitude or 0, quake.longitude or 0
    return distance_km(epicentre, (point.latitude or 0, point.longitude or 0))


def _leave_out_old_ends(levels: Levels, before: States, request: Request, phase: Phase) -> Phase:
    """Drop the ends that were said before, and return the phase: END if no alert is left."""

    def is_old(area: Area, state: AlertState | None) -> bool:
        is_closed = state and state.status is area.status is not Status.IN_EFFECT
        return bool(state and is_closed and state.message != request.corrects)

    areas = {key: a for key, a in levels.areas.items() if not is_old(a, before.get((key, "")))}
    closed = {key: area for key, area in areas.items() if area.status is not Status.IN_EFFECT}
    if any(area.gravity for area in areas.values()):
        levels.areas = areas
    elif closed:
        lowered = {k: a for k, a in areas.items() if (was := before.get((k, ""))) and was.gravity}
        status = Status.ENDED if Status.ENDED in {a.status for a in closed.values()} else None
        status = status or Status.CANCELLED
        ended = {k: Area(a.name, before[k, ""].level, status) for k, a in lowered.items()}
        levels.areas = ended | closed
        return Phase.END if status is Status.ENDED else Phase.CANCELLATION
    elif areas != levels.areas and not (areas and (request.levels or has_alert(before))):
        raise NoMessageError(
            "this event's alerts are over, so there is nothing to update; "
            "to open it again, give levels or new parameters"
        )
    else:
        levels.areas = areas
    return phase


def has_alert(states: States) -> bool:
    return any(state.gravity for state in states.values())


class Words(BaseModel):
    """A language file. `languages/en.toml` shows what each one says."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    code: Annotated[str, Field(pattern="^[A-Za-z]{2,3}$")]
    title: Sentence
    exercise: Sentence
    issued: Sentence
    earthquake: Sentence
    magnitude: Sentence
    watch: Sentence
    advisory: Sentence
    information: Sentence
    end: Sentence
    cancellation: Sentence
    confirmed: Sentence
    arrivals: Sentence
    readings: Sentence
    red: Sentence
    orange: Sentence
    withdrawn: Sentence | None = None  # without it, a retraction is in English only

    @classmethod
    def read(cls, path: Path) -> Self:
        try:
            return cls.model_validate(read_toml(path))
        except ValidationError as error:
            first = error.errors()[0]
            raise InputError(
                f"{path.name} {first['loc'][0]}: {first['msg']}; compare it with relayd's en.toml"
            ) from None


def national_part(message: Message, country: str) -> Message | None:
    """Return the part of a message about one country; None if it says nothing of that one."""
    areas = message.levels.areas
    own = message.before.get((key := country_key(country), ""))
    # Whoever was informed of an event learns of its end, though that names only the alerted.
    if message.phase in CLOSING and own and own.level is Level.INFORMATION:
        areas = {key: Area(own.country, own.level, CLOSING[message.phase])} | areas
    keys = {key, ""} & areas.keys()
    if not keys:
        return None
    points = {place: point for place, point in message.levels.points.items() if place[0] in keys}
    levels = Levels({key: areas[key] for key in sorted(keys)}, points)
    return replace(
        message,
        phase=levels.sections(message.phase)[0].phase,
        levels=levels,
        points=tuple(point for point in message.points if place_of(point)[0] in keys),
        before={place: state for place, state in message.before.items() if place[0] in keys},
        others=tuple(
            other
            for other in message.others
            if not other.names or keys & set(map(country_key, other.names))
        ),
    )
