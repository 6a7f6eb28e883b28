"""The types of the event model, their stored form in the journal, and their JSON."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from enum import StrEnum
from functools import cached_property, lru_cache
from typing import Any, Self

from relayd.bulletin.countries import country_key
from relayd.bulletin.model import Bulletin, Earthquake, ForecastPoint, Level, Statement, Status
from relayd.bulletin.text import to_ascii
from relayd.clock import iso
from relayd.replies import PlaceReply

NEVER = datetime.max.replace(tzinfo=UTC)
THREATS = (Level.WATCH, Level.ADVISORY)

Place = tuple[str, str]  # a country's key, and a forecast point's key or ""
UNNAMED: Place = ("", "")  # stands for the coasts of an alert that names none


@lru_cache(8192)
def point_key(name: str) -> str:
    return "".join(filter(str.isalnum, to_ascii(name).upper()))


def gravity(level: Level | None, status: Status | None = Status.IN_EFFECT) -> int:
    """Rank an alert: 2 for a watch in effect, 1 for an advisory in effect, and otherwise 0."""
    if status in (Status.ENDED, Status.CANCELLED):
        return 0
    return 2 if level is Level.WATCH else 1 if level is Level.ADVISORY else 0


@dataclass(frozen=True)
class AlertState:
    """What holds for one place."""

    country: str  # as the bulletin spells it; "" if the alert names no place
    point: str | None
    level: Level
    status: Status
    message: str  # the last one that stated it
    since: datetime  # when it got this level and status
    arrival: datetime | None = None  # of the first wave
    latitude: float | None = None
    longitude: float | None = None
    # Of a country: a list of its points has said which of its coasts have this level.
    by_points: bool = field(default=False, compare=False)
    # Of a country: the names that its alert was given under, such as YAP and CHUUK.
    areas: frozenset[str] = field(default=frozenset(), compare=False)

    @cached_property
    def place(self) -> Place:
        return country_key(self.country) if self.country else "", point_key(self.point or "")

    @property
    def gravity(self) -> int:
        return gravity(self.level, self.status)

    @property
    def name(self) -> str:
        return " - ".join(filter(None, (self.country, self.point))) or "the area of the message"

    @property
    def words(self) -> str:
        """The state in words, such as "watch" or "watch ended"."""
        return self.level if self.status is Status.IN_EFFECT else f"{self.level} {self.status}"

    def urgency(self) -> tuple[int, int, datetime]:
        """A sort key: what is in effect first, then what has ended, each by level and arrival."""
        return -self.gravity, -gravity(self.level), self.arrival or NEVER


@dataclass(frozen=True)
class Facts:
    """What was read from a message. It is stored, so that a new release changes no past event."""

    provider: str | None = None
    event_ids: tuple[str, ...] = ()
    earthquake: Earthquake | None = None
    statements: tuple[Statement, ...] = ()
    points: tuple[ForecastPoint, ...] = ()
    lists_all_places: bool = False
    unsure: bool = False
    lacks_points: bool = False

    @classmethod
    def of(cls, bulletin: Bulletin) -> Self:
        return cls(
            bulletin.provider,
            bulletin.event_ids,
            bulletin.earthquake,
            bulletin.statements,
            bulletin.forecast_points,
            bulletin.lists_all_places,
            bulletin.unsure,
            bulletin.lacks_points,
        )

    def stored(self) -> dict[str, Any]:
        quake = self.earthquake
        return {
            **vars(self),
            "earthquake": quake and {**vars(quake), "origin_time": _text(quake.origin_time)},
            "statements": [[each.level, each.status, each.areas] for each in self.statements],
            "points": [
                [p.country, p.name, _text(p.arrival), p.level, p.latitude, p.longitude]
                for p in self.points
            ],
        }

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Self:
        quake = stored["earthquake"]
        return cls(
            stored["provider"],
            tuple(stored["event_ids"]),
            quake and Earthquake(**{**quake, "origin_time": _time(quake["origin_time"])}),
            tuple(
                Statement(level and Level(level), Status(status), tuple(areas))
                for level, status, areas in stored["statements"]
            ),
            tuple(
                ForecastPoint(country, name, _time(arrival), level and Level(level), *position)
                for country, name, arrival, level, *position in stored["points"]
            ),
            stored["lists_all_places"],
            stored["unsure"],
            stored.get("lacks_points", False),
        )


@dataclass(frozen=True, eq=False)
class EventMessage:
    """A message, as far as its event is concerned."""

    id: str
    serial: int  # rises in the order of acceptance
    accepted_at: datetime
    series: str
    facts: Facts
    number: int | None = None
    issued_at: datetime | None = None
    correction: bool = False  # or amendment
    corrects: str | None = None
    retracts: str | None = None
    resends: str | None = None  # the message that this only sends again
    digest: str | None = None  # of its words


@dataclass(frozen=True)
class Alerts:
    """The alert states of a message's series: at its acceptance, or for a late copy, now."""

    event: str
    level: Level | None = None  # the highest in effect; if none is, the highest that has ended
    status: Status = Status.IN_EFFECT  # of that level
    places: tuple[AlertState, ...] = ()  # the most urgent first; only those that are named
    # The id and the time of acceptance of each earlier message of the series.
    earlier: tuple[tuple[str, datetime], ...] = ()
    corrects: str | None = None
    retracts: str | None = None
    # The countries for which another event or series has an alert, where this one ends any.
    standing: tuple[str, ...] = ()

    def stored(self) -> dict[str, Any]:
        return {
            **vars(self),
            "places": [
                [
                    s.country,
                    s.point,
                    s.level,
                    s.status,
                    s.message,
                    _text(s.since),
                    _text(s.arrival),
                    s.latitude,
                    s.longitude,
                ]
                for s in self.places
            ],
            "earlier": [[id, _text(at)] for id, at in self.earlier],
        }

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Self:
        return cls(
            stored["event"],
            stored["level"] and Level(stored["level"]),
            Status(stored["status"]),
            tuple(map(_alert_state, stored["places"])),
            tuple((id, datetime.fromisoformat(at)) for id, at in stored["earlier"]),
            stored["corrects"],
            stored["retracts"],
            tuple(stored.get("standing", ())),
        )


def _alert_state(stored: Sequence[Any]) -> AlertState:
    country, point, level, status, message, since, arrival, *position = stored
    times = datetime.fromisoformat(since), _time(arrival)
    return AlertState(country, point, Level(level), Status(status), message, *times, *position)


def _text(time: datetime | None) -> str | None:
    return time.isoformat() if time else None


def _time(text: str | None) -> datetime | None:
    return datetime.fromisoformat(text) if text else None


def place_reply(state: AlertState) -> PlaceReply:
    return {
        "country": state.country,
        "point": state.point,
        "level": state.level,
        "state": state.status,
        "arrival": iso(state.arrival),
        "since": iso(state.since),
        "message": state.message,
        "latitude": state.latitude,
        "longitude": state.longitude,
    }


class Reach(StrEnum):
    """The one definition of "reached", from the least to the most that is known."""

    UNREACHED = "unreached"  # no channel has delivered
    UNCONFIRMED = "unconfirmed"  # a server has taken it, but none of its numbers has answered
    REACHED = "reached"
    ACKNOWLEDGED = "acknowledged"  # a person has confirmed it

    @property
    def is_reached(self) -> bool:
        return self in (Reach.REACHED, Reach.ACKNOWLEDGED)


def reach(*, acknowledged: bool, delivered: bool, has_calls: bool, answered: bool) -> Reach:
    """Say how far a recipient has been reached.

    A server's word is less than that of the recipient's own machine, and that than a person's.
    So a recipient that has a number to call is reached only when a call has been `answered`.
    """
    if acknowledged:
        return Reach.ACKNOWLEDGED
    if not delivered:
        return Reach.UNREACHED
    return Reach.UNCONFIRMED if has_calls and not answered else Reach.REACHED
