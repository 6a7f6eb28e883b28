"""What relayd understood of a bulletin. Whatever it did not understand is None or empty."""

from dataclasses import asdict, dataclass, field
from datetime import datetime
from enum import StrEnum
from typing import Any

from relayd.bulletin.heading import Heading

MAX_BYTES = 256 * 1024


class Mode(StrEnum):
    REAL = "real"
    EXERCISE = "exercise"
    TEST = "test"


class Phase(StrEnum):
    INITIAL = "initial"
    ONGOING = "ongoing"
    END = "end"
    CANCELLATION = "cancellation"


class Level(StrEnum):
    """The alert levels, in falling order of threat."""

    WATCH = "watch"
    ADVISORY = "advisory"
    INFORMATION = "information"


class Status(StrEnum):
    """Whether an alert stands."""

    IN_EFFECT = "in_effect"
    ENDED = "ended"
    CANCELLED = "cancelled"


@dataclass(frozen=True)
class Statement:
    """One thing that a message says: that a level is in effect, has ended or is cancelled."""

    level: Level | None  # None in an all-clear for every level, or in an alert of unknown level
    status: Status = Status.IN_EFFECT
    areas: tuple[str, ...] = ()  # empty if it names none


@dataclass(frozen=True)
class Earthquake:
    origin_time: datetime | None = None
    latitude: float | None = None
    longitude: float | None = None
    depth_km: float | None = None
    magnitude: float | None = None
    location: str | None = None
    magnitude_type: str | None = None  # such as Mw


@dataclass(frozen=True)
class ForecastPoint:
    country: str
    name: str
    arrival: datetime | None
    level: Level | None
    latitude: float | None = None
    longitude: float | None = None


@dataclass(frozen=True)
class Gauge:
    """A sea-level reading."""

    country: str  # empty where the table has no column for it
    name: str
    latitude: float
    longitude: float
    time: datetime
    amplitude_m: float
    period_min: float | None = None


@dataclass(frozen=True)
class Replacement:
    """A character that is not ASCII, and what is sent in its place."""

    original: str
    sent: str
    count: int
    first_line: int


@dataclass(frozen=True)
class Cap:
    """What only a CAP message has. Its ids are among the bulletin's `event_ids`."""

    sender: str = ""
    id: str = ""
    references: tuple[str, ...] = ()  # the ids of earlier messages, the oldest first
    retracts: str = ""  # an id
    corrects: str = ""
    text: str = ""  # the text bulletin that it carries whole, if it is the same message
    heading: Heading | None = None  # of that
    names_tsunami: bool = False
    no_alert: str = ""  # why it is none, if it is a draft or a message between systems
    other_hazard: str = ""  # why it is known not to be about a tsunami


@dataclass(frozen=True)
class Bulletin:
    text: str  # decoded, with LF line ends and no tabs; without the envelope and the heading
    ascii: str  # the same, transliterated
    title: str  # one line, the email's subject; not transliterated
    mode: Mode = Mode.REAL  # real unless the text says otherwise
    phase: Phase | None = None
    number: int | None = None
    provider: str | None = None
    issued_at: datetime | None = None
    heading: Heading | None = None  # the one that the text came with
    areas: dict[Level, tuple[str, ...]] = field(default_factory=dict)
    earthquake: Earthquake | None = None
    forecast_points: tuple[ForecastPoint, ...] = ()
    gauges: tuple[Gauge, ...] = ()
    level: Level | None = None  # the highest threat in effect; failing one, the highest it ends
    statements: tuple[Statement, ...] = ()
    lists_all_places: bool = False  # the provider is known to name every place that has an alert
    lacks_points: bool = False  # its table may not hold every forecast point that is alerted
    unsure: bool = False  # the evidence on levels or their end is mixed, so relayd quotes neither
    doubt: str = ""  # if it is unsure, the sentence or field that makes it so
    product: str = ""  # tells the provider's separately numbered series apart
    event_ids: tuple[str, ...] = ()  # the provider's own ids, which the event's messages share
    replacements: tuple[Replacement, ...] = ()
    warnings: tuple[str, ...] = ()
    cap: Cap | None = None  # if it came as CAP

    @property
    def series(self) -> str:
        """The key of its separately numbered product, within an event."""
        return f"{self.provider or ''}|{self.product}"

    @property
    def event(self) -> str | None:
        """What the messages of one event share; None unless the event is known for sure."""
        origin = self.earthquake.origin_time if self.earthquake else None
        if origin is None or not self.provider:
            return None
        return f"{self.provider}|{origin:%Y-%m-%dT%H:%MZ}|{self.mode}"

    @property
    def is_alert(self) -> bool:
        """Whether it is real, and not known to be for information only."""
        return self.mode is Mode.REAL and self.level is not Level.INFORMATION


def as_json(bulletin: Bulletin) -> dict[str, Any]:
    """Return a bulletin as `preview --json` shows it. These keys are public."""
    quake = bulletin.earthquake
    return {
        "mode": bulletin.mode.value,
        "phase": bulletin.phase and bulletin.phase.value,
        "number": bulletin.number,
        "issued_at": _time(bulletin.issued_at),
        "title": bulletin.title,
        "provider": bulletin.provider,
        "level": bulletin.level and bulletin.level.value,
        "areas": {level.value: list(bulletin.areas.get(level, ())) for level in Level},
        "earthquake": quake and asdict(quake) | {"origin_time": _time(quake.origin_time)},
        "forecast_points": [
            {
                "country": point.country,
                "name": point.name,
                "arrival": _time(point.arrival),
                "level": point.level and point.level.value,
            }
            for point in bulletin.forecast_points
        ],
        "statements": [
            {
                "level": statement.level and statement.level.value,
                "status": statement.status.value,
                "areas": list(statement.areas),
            }
            for statement in bulletin.statements
        ],
        "unsure": bulletin.unsure,
        "product": bulletin.product,
        "event_ids": list(bulletin.event_ids),
        "gauges": [asdict(gauge) | {"time": _time(gauge.time)} for gauge in bulletin.gauges],
        "heading": bulletin.heading and str(bulletin.heading),
        "text": bulletin.ascii,
        "replacements": [asdict(replacement) for replacement in bulletin.replacements],
        "warnings": list(bulletin.warnings),
    }


def _time(time: datetime | None) -> str | None:
    return f"{time:%Y-%m-%dT%H:%M:%SZ}" if time else None
