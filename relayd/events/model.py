"""The types of the event model, their stored form in the journal, and their JSON."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from datetime import UTC, datetime
from enum import StrEnum
from functools import cached_property, lru_cache
from typing import Any, Literal, NamedTuple, Self

from relayd.bulletin.countries import country_key
from relayd.bulletin.model import Bulletin, Earthquake, ForecastPoint, Level, Statement, Status
from relayd.bulletin.text import to_ascii
from relayd.clock import iso
from relayd.replies import PlaceReply

NEVER = datetime.max.replace(tzinfo=UTC)
THREATS = (Level.WATCH, Level.ADVISORY)

LevelChange = Literal["watch", "advisory", "information", "end", "cancel"]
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


class Basis(StrEnum):
    """Where an alert state comes from."""

    STATED = "stated"  # by the bulletin
    OFFICER = "officer"
    ASSUMED = "assumed"  # by relayd; it decides only who gets a message, and how soon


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
    assumed: bool = False  # its level is relayd's guess, even if an officer has ended it
    by_officer: bool = False
    # Of a country: a list of its points has said which of its coasts have this level.
    by_points: bool = field(default=False, compare=False)
    # Of a country: it has no alert but those of the points that officers have marked.
    of_marks: bool = field(default=False, compare=False)
    # Of a country: the names that its alert was given under, such as YAP and CHUUK.
    areas: frozenset[str] = field(default=frozenset(), compare=False)

    @cached_property
    def place(self) -> Place:
        return country_key(self.country) if self.country else "", point_key(self.point or "")

    @property
    def gravity(self) -> int:
        return gravity(self.level, self.status)

    @property
    def basis(self) -> Basis:
        return Basis.OFFICER if self.by_officer else Basis.ASSUMED if self.assumed else Basis.STATED

    @property
    def name(self) -> str:
        return place_name(self.country, self.point)

    @property
    def words(self) -> str:
        """The state in words, such as "watch", "assumed watch" or "watch ended"."""
        level = f"assumed {self.level}" if self.assumed else self.level
        return level if self.status is Status.IN_EFFECT else f"{level} {self.status}"

    def is_like(self, other: "AlertState | None") -> bool:
        return other is not None and self.words == other.words

    def urgency(self) -> tuple[int, int, datetime]:
        """A sort key: what is in effect first, then what has ended, each by level and arrival."""
        return -self.gravity, -gravity(self.level), self.arrival or NEVER


def place_name(country: str, point: str | None) -> str:
    return " - ".join(filter(None, (country, point))) or "the area of the message"


@dataclass(frozen=True)
class AssumedPlace:
    """An assumed alert state as a channel gets it. It has no level, so none can be told."""

    country: str
    point: str | None
    status: Status
    message: str
    since: datetime
    arrival: datetime | None
    latitude: float | None
    longitude: float | None
    basis: Basis  # the officer, if one has ended it

    @classmethod
    def of(cls, state: AlertState) -> Self:
        return cls(*(getattr(state, each.name) for each in fields(cls)))

    @property
    def place(self) -> Place:
        return country_key(self.country), point_key(self.point or "")

    @property
    def name(self) -> str:
        return place_name(self.country, self.point)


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
    doubt: str = ""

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
            bulletin.doubt,
        )

    @property
    def is_unclear(self) -> bool:
        """Whether relayd cannot tell what the message says of the alerts."""
        says = any(each.level or each.status is not Status.IN_EFFECT for each in self.statements)
        return self.unsure or not (says or any(each.level for each in self.points))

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
            stored.get("doubt", ""),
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
class Assessment:
    """An officer's reading of one version of a message, or the undoing of one."""

    id: str
    serial: int  # in one order with those of the messages
    at: datetime
    actor: str
    message: str
    levels: tuple["Ruling", ...] = ()
    moved_from: str | None = None  # the event that the officer has taken the message out of
    undoes: str | None = None
    note: str = ""
    # Only in the trace that a move leaves in the other event, on the newest message that stays:
    took_out: str | None = None  # the message that has left
    restores: bool = False  # without it, some place is under a graver alert than it was told

    @property
    def words(self) -> str:
        parts = [each.words for each in self.levels]
        parts += [f"it is moved here from the event {self.moved_from}"] if self.moved_from else []
        parts += [f"{self.took_out} is moved to another event"] if self.took_out else []
        return "; ".join(parts) or f"{self.undoes} is taken back"


class Ruling(NamedTuple):
    """What an officer says of one place. Without a country, it is about every place."""

    country: str
    point: str | None
    change: LevelChange
    arrival: str | None = None  # of the first wave, in ISO 8601
    latitude: float | None = None  # of a point that only the centre's own table has
    longitude: float | None = None

    def lowers(self, earlier: "Ruling") -> bool:
        """Whether this covers the place of an earlier ruling, and leaves it a lower alert."""
        ranks = {"watch": 2, "advisory": 1}
        covers = not self.point and self.country in ("", earlier.country)
        return covers and ranks.get(self.change, 0) < ranks.get(earlier.change, 0)

    @property
    def words(self) -> str:
        what = {"end": "ended", "cancel": "cancelled"}.get(self.change, self.change)
        wave = f", first wave {time:%H:%M} UTC" if (time := _time(self.arrival)) else ""
        return f"{what} for {place_name(self.country or 'all places', self.point)}{wave}"


@dataclass(frozen=True)
class Alerts:
    """What may be told of a message's series: at its acceptance, or for a later copy, now.

    Each level here was stated by the series or set by an officer. None is a guess.
    """

    event: str
    level: Level | None = None  # the highest in effect; if none is, the highest that has ended
    status: Status = Status.IN_EFFECT  # of that level
    places: tuple[AlertState, ...] = ()  # the most urgent first; only those that are named
    # The id and the time of acceptance of each earlier sending of the series.
    earlier: tuple[tuple[str, datetime], ...] = ()
    corrects: str | None = None
    retracts: str | None = None
    # The countries for which another event or series has an alert, where this one ends any.
    standing: tuple[str, ...] = ()
    may_stand: tuple[str, ...] = ()  # those of them whose alert is only assumed
    assumed: tuple[AssumedPlace, ...] = ()  # the other named places
    basis: Basis = Basis.STATED  # of the highest level, which is None if it is assumed
    unclear: bool = False  # relayd cannot tell what the newest message says of the alerts
    reading: str = ""  # what an officer has recorded of this message, in words

    @property
    def says(self) -> object:
        """All that a recipient is told of the series, to compare two times."""
        places = {(each.place, each.level, each.status) for each in self.places}
        assumed = {(each.place, each.status) for each in self.assumed}
        return self.level, self.status, places, assumed, self.basis is Basis.ASSUMED

    def stored(self) -> dict[str, Any]:
        return {
            **vars(self),
            "places": [[*_stored_place(s, s.level), s.by_officer] for s in self.places],
            "assumed": [[*_stored_place(s, None), s.basis] for s in self.assumed],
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
            tuple(stored.get("may_stand", ())),
            tuple(map(_assumed_place, stored.get("assumed", ()))),
            Basis(stored.get("basis", Basis.STATED)),
            stored.get("unclear", False),
            stored.get("reading", ""),
        )


def _stored_place(s: AlertState | AssumedPlace, level: Level | None) -> list[object]:
    times = _text(s.since), _text(s.arrival)
    return [s.country, s.point, level, s.status, s.message, *times, s.latitude, s.longitude]


def _alert_state(stored: Sequence[Any]) -> AlertState:
    country, point, level, status, message, since, arrival, north, east, *officer = stored
    rest = datetime.fromisoformat(since), _time(arrival), north, east, False, any(officer)
    return AlertState(country, point, Level(level), Status(status), message, *rest)


def _assumed_place(stored: Sequence[Any]) -> AssumedPlace:
    country, point, _, status, message, since, arrival, north, east, basis = stored
    rest = datetime.fromisoformat(since), _time(arrival), north, east, Basis(basis)
    return AssumedPlace(country, point, Status(status), message, *rest)


def _text(time: datetime | None) -> str | None:
    return time.isoformat() if time else None


def _time(text: str | None) -> datetime | None:
    return datetime.fromisoformat(text) if text else None


def place_reply(state: AlertState | AssumedPlace) -> PlaceReply:
    return {
        "country": state.country,
        "point": state.point,
        "level": state.level if isinstance(state, AlertState) else None,
        "state": state.status,
        "basis": state.basis,
        "assumed": isinstance(state, AssumedPlace) or state.assumed,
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
