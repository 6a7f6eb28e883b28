"""Works out what a new message says: its number, levels, areas and points. It models no waves."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime, timedelta

from relayd.bulletin.countries import country_key, sort_name
from relayd.bulletin.model import Bulletin, Earthquake, ForecastPoint, Level, Mode, Phase
from relayd.bulletin.text import to_ascii
from relayd.compose.matrix import Matrix, distance_km
from relayd.errors import InputError

MAX_NUMBER = 999
UNNAMED_PROVIDER = "TSUNAMI SERVICE PROVIDER"
_RANGES = {
    "latitude": (-90, 90),
    "longitude": (-180, 180),
    "depth_km": (0, 800),
    "magnitude": (0, 10),
    "inland_km": (0, 5000),
}
_CLOSING = (Phase.END, Phase.CANCELLATION)
# A first message follows its earthquake within minutes, and the last within two days.
_FIRST_WITHIN_HOURS, _LAST_WITHIN_HOURS = 1, 48
_LAST = datetime.max.replace(tzinfo=UTC)


@dataclass(frozen=True)
class Gauge:
    country: str
    name: str
    latitude: float
    longitude: float
    time: datetime
    amplitude_m: float
    period_min: float | None = None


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


@dataclass(frozen=True)
class Message:
    """The variables of the `message` template."""

    mode: Mode
    phase: Phase
    number: int
    provider: str
    time: datetime
    earthquake: Earthquake
    areas: dict[Level, tuple[str, ...]]  # in falling order of threat
    points: tuple[ForecastPoint, ...]  # those under watch or advisory
    gauges: tuple[Gauge, ...]


def compose(
    request: Request,
    matrix: Matrix,
    centre_points: Callable[[], tuple[ForecastPoint, ...]],
    now: datetime,
) -> tuple[Message, list[str]]:
    """The message, and notes for the officer. `centre_points` is called only if needed."""
    previous = request.previous
    phase = request.phase or (Phase.ONGOING if previous else Phase.INITIAL)
    time = now.astimezone(UTC).replace(second=0, microsecond=0)
    quake = _earthquake(request, time)
    notes: list[str] = []
    if previous and previous.level and _stands(request, phase, quake):
        areas, points = _carried(previous, phase)
    else:
        table = centre_points() if request.points is None else request.points
        areas, points = _assess(request, quake, matrix, table, notes)
    if phase in _CLOSING:
        areas = {level: areas[level] for level in areas if level is not Level.INFORMATION} or areas
        points = ()
    elif previous:
        notes += _changes(previous, quake, areas)
    provider = plain(request.provider or (previous and previous.provider) or "")
    if not provider:
        notes.append("no provider is named; set centre.name in the config or give --provider")
    message = Message(
        mode=_mode(request),
        phase=phase,
        number=_number(request, phase),
        provider=provider or UNNAMED_PROVIDER,
        time=time,
        earthquake=quake,
        areas=areas,
        points=points,
        gauges=request.gauges,
    )
    return message, notes + _slips(message, previous)


def plain(words: str) -> str:
    """One line of ASCII capitals, so that a name cannot break the layout."""
    return " ".join(to_ascii(words).upper().split())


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
    quake = replace(known, **given)
    values = asdict(quake)
    missing = [
        key
        for key, value in values.items()
        if value is None and key not in ("location", "magnitude_type")
    ]
    if missing or quake.origin_time is None:
        options = ", ".join(f"--{key.partition('_')[0]}" for key in missing)
        cure = "check that --previous is the event's last message, or " if request.previous else ""
        raise InputError(f"the earthquake is not fully described; {cure}give {options}")
    values["inland_km"] = request.inland_km or 0
    for key, (low, high) in _RANGES.items():
        if not low <= values[key] <= high:
            raise InputError(f"{key} is {values[key]:g}; it must be from {low} to {high}")
    origin = quake.origin_time.astimezone(UTC).replace(second=0, microsecond=0)
    if origin > issued_at + timedelta(minutes=1):
        raise InputError(
            f"the origin time, {origin:%Y-%m-%d %H:%M} UTC, is after the time of issue, "
            f"{issued_at:%Y-%m-%d %H:%M} UTC; give it in UTC, not in local time"
        )
    location = plain(quake.location or "")
    if len(location) > 120:
        raise InputError("the location is over 120 characters; shorten it")
    return replace(quake, origin_time=origin, location=location or None)


def _stands(request: Request, phase: Phase, quake: Earthquake) -> bool:
    """Whether the previous message's levels hold. What is ended is what was announced."""
    before = (request.previous and request.previous.earthquake) or Earthquake()
    same = replace(before, origin_time=quake.origin_time, location=quake.location) == quake
    return phase in _CLOSING or (same and request.points is None and request.inland_km is None)


def _carried(
    previous: Bulletin, phase: Phase
) -> tuple[dict[Level, tuple[str, ...]], tuple[ForecastPoint, ...]]:
    areas = (
        previous.areas or _areas(previous.forecast_points) or {previous.level or Level.WATCH: ()}
    )
    placed = (
        p for p in previous.forecast_points if p.latitude is not None and phase not in _CLOSING
    )
    return areas, tuple(p for p in placed if p.level in (Level.WATCH, Level.ADVISORY))


def _assess(
    request: Request,
    quake: Earthquake,
    matrix: Matrix,
    table: tuple[ForecastPoint, ...],
    notes: list[str],
) -> tuple[dict[Level, tuple[str, ...]], tuple[ForecastPoint, ...]]:
    earlier = request.previous.forecast_points if request.previous else ()
    if earlier and not table:
        table = tuple(replace(point, level=None) for point in earlier)
        notes.append("only the previous message's points were assessed; give --points for all")
    levels = matrix.levels(quake.magnitude or 0, quake.depth_km or 0, request.inland_km or 0)
    if levels is None and not any(point.level for point in table):
        cure = "draft a cancellation with --phase" if request.previous else "nothing was drafted"
        raise InputError(
            f"the decision matrix calls for no message at magnitude {quake.magnitude:g}, "
            f"{request.inland_km or 0:g} km inland; {cure}"
        )
    levels = levels or (Level.INFORMATION, Level.INFORMATION, Level.INFORMATION)
    if not table:
        notes.append("there are no forecast points, so no areas are named; give --points")
        return {levels[0]: ()}, ()

    epicentre = quake.latitude or 0, quake.longitude or 0
    arrivals = {(country_key(point.country), point.name): point.arrival for point in earlier}
    points = []
    for point in table:
        if point.latitude is None or point.longitude is None:
            raise InputError(f"forecast point {point.name} has no position; give --points")
        km = distance_km(epicentre, (point.latitude, point.longitude))
        country, name = plain(point.country), plain(point.name)
        arrival = point.arrival or arrivals.get((country_key(country), name))
        level = point.level or matrix.level_at(levels, km)
        points.append(
            (km, replace(point, country=country, name=name, arrival=arrival, level=level))
        )
    points.sort(
        key=lambda pair: (pair[1].level is not Level.WATCH, pair[1].arrival or _LAST, pair[0])
    )
    areas = _areas(tuple(point for _, point in points))
    if list(Level).index(levels[0]) < list(Level).index(next(iter(areas))):
        notes.append(
            f"the matrix gives {levels[0]} near the epicentre, but no point has that level"
        )
    if not all(point.country for point in table):
        notes.append("points without a country are listed as areas themselves; give --country")
    return areas, tuple(point for _, point in points if point.level is not Level.INFORMATION)


def _areas(points: tuple[ForecastPoint, ...]) -> dict[Level, tuple[str, ...]]:
    """A country may be under watch and advisory at once; information is for all the others."""
    names = {level: {p.country or p.name for p in points if p.level is level} for level in Level}
    names[Level.INFORMATION] -= names[Level.WATCH] | names[Level.ADVISORY]
    return {
        level: tuple(sorted(names[level], key=lambda name: (sort_name(name), name)))
        for level in Level
        if names[level]
    }


def _changes(
    previous: Bulletin, quake: Earthquake, areas: dict[Level, tuple[str, ...]]
) -> list[str]:
    """What an officer might not mean to do in continuing an event."""

    def alerted(by_level: dict[Level, tuple[str, ...]]) -> set[str]:
        levels = Level.WATCH, Level.ADVISORY
        return {country_key(name) for level in levels for name in by_level.get(level, ())}

    notes = []
    if previous.phase in _CLOSING:
        notes.append("the previous message closed this event; this one opens it again")
    if dropped := alerted(previous.areas) - alerted(areas):
        notes.append(f"no longer under watch or advisory: {', '.join(sorted(dropped))}")
    if previous.earthquake and previous.earthquake.origin_time != quake.origin_time:
        notes.append("the origin time has changed, so this message counts as another event's")
    return notes


def _slips(message: Message, previous: Bulletin | None) -> list[str]:
    """Times and numbers that are more likely mistyped than meant."""
    notes = []
    hours = _FIRST_WITHIN_HOURS if message.phase is Phase.INITIAL else _LAST_WITHIN_HOURS
    origin = message.earthquake.origin_time
    if origin and message.time - origin > timedelta(hours=hours):
        notes.append(
            f"the origin time, {origin:%Y-%m-%d %H:%M} UTC, is over {hours} h before the time of "
            "issue; check its date, and that it is in UTC"
        )
    if ahead := [g.name for g in message.gauges if g.time > message.time + timedelta(minutes=1)]:
        notes.append(
            f"the reading of {ahead[0]} is dated after the time of issue; "
            "check that the gauges' times are in UTC"
        )
    if previous and previous.number and message.number <= previous.number:
        notes.append(
            f"number {message.number} does not follow the previous message's {previous.number}; "
            "leave out --number, unless this corrects a message"
        )
    return notes
