"""How each recipient stands: its own alert, whether it has been reached, and whom to ring."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from itertools import takewhile

from relayd.bulletin.countries import sort_name
from relayd.bulletin.model import Level, Status
from relayd.channels.registry import spec_of
from relayd.dispatch.submission import Setup
from relayd.events.coasts import Coasts
from relayd.events.event import Event
from relayd.events.model import NEVER, AlertState, gravity
from relayd.events.reach import Reach, reach
from relayd.events.states import most_urgent
from relayd.journal import queries
from relayd.journal.records import OPEN, State
from relayd.journal.rows import Row
from relayd.journal.tables import Reader
from relayd.roster.model import Contact


@dataclass
class ChannelResult:
    states: Counter[str] = field(default_factory=Counter)
    first: datetime | None = None  # the earliest TS1

    def add(self, row: Row) -> None:
        self.states[row["state"]] += row["number"]
        self.first = _earliest(self.first, row["ts1"])


@dataclass
class Standing:
    """One recipient, over the messages that count for it."""

    name: str
    country: str = ""
    level: Level | None = None
    status: Status | None = None
    arrival: datetime | None = None
    acknowledged: datetime | None = None
    voice: tuple[str, ...] = ()
    channels: dict[str, ChannelResult] = field(default_factory=dict)
    bulletins: list[str] = field(default_factory=list)  # that count, the oldest first

    def add(self, row: Row) -> None:
        self.acknowledged = _earliest(self.acknowledged, row["ts2"])
        self.channels.setdefault(row["channel"], ChannelResult()).add(row)
        if row["bulletin"] not in self.bulletins:
            self.bulletins.append(row["bulletin"])

    @property
    def gravity(self) -> int:
        return gravity(self.level, self.status)

    @property
    def _calls(self) -> list[ChannelResult]:
        return [each for name, each in self.channels.items() if spec_of(name).calls]

    @property
    def reach(self) -> Reach:
        return reach(
            acknowledged=bool(self.acknowledged),
            delivered=any(each.first for each in self.channels.values()),
            has_calls=any(each.states.keys() - {State.SUPERSEDED} for each in self._calls),
            answered=any(each.first for each in self._calls),
        )

    @property
    def is_being_called(self) -> bool:
        return any(
            each.states[state] for each in self._calls for state in OPEN if state in each.states
        )

    def urgency(self) -> tuple[object, ...]:
        """Sorts the threatened first, and among them those of whom the least is known."""
        need, level = list(Reach).index(self.reach), -gravity(self.level)
        return not self.gravity, need, level, self.arrival or NEVER, sort_name(self.name)


def of_message(rows: Iterable[Row], setup: Setup | None) -> list[Standing]:
    """`rows` are those of `queries.by_recipient`. Without a setup there are no numbers to ring."""
    found = []
    for name, theirs in _grouped(rows).items():
        worst = max(theirs, key=lambda row: (_gravity(row), gravity(_level(row))))
        standing = Standing(name, worst["country"], _level(worst))
        standing.status = worst["status"] and Status(worst["status"])
        same = [row for row in theirs if _gravity(row) == standing.gravity]
        standing.arrival = min(filter(None, (row["arrival"] for row in same)), default=None)
        for row in same:
            standing.add(row)
        found.append(standing)
    return _finished(found, setup)


def of_event(tx: Reader, event: Event, setup: Setup | None) -> list[Standing]:
    """Only the messages that told a recipient of its present alert, or of its end, count for it."""
    serials = {each.id: each.serial for each in event.messages}
    rows = sorted(queries.by_recipient(tx, serials), key=lambda row: serials[row["bulletin"]])
    rows = [_with_status(row, event) if row["level"] and not row["status"] else row for row in rows]
    coasts = setup.coasts(event.places) if setup else Coasts(event.places)
    members, found = _members(setup), []
    for name, theirs in _grouped(rows).items():
        country = theirs[-1]["country"]
        places = {(each.country, each.points) for each in members.get(name, ())} or {(country, ())}
        alert = most_urgent(filter(None, (coasts.of(*place) for place in places)))
        standing = Standing(name, country)
        if alert:
            standing.level, standing.status, standing.arrival = (
                alert.level,
                alert.status,
                alert.arrival,
            )
        for row in _that_count(theirs, alert, event):
            standing.add(row)
        found.append(standing)
    return _finished(found, setup)


def _with_status(row: Row, event: Event) -> Row:
    """Format 1 stored a level alone, also for the end of that level."""
    count = [each.id for each in event.messages].index(row["bulletin"]) + 1
    then = Event(event.id, event.mode, event.messages[:count])
    alert = Coasts(then.places).of(row["country"], ())
    return {**row, "status": alert.status} if alert else row


def _that_count(rows: Sequence[Row], alert: AlertState | None, event: Event) -> list[Row]:
    withdrawn = event.withdrawn
    if alert is None or not gravity(alert.level):
        return [row for row in rows if row["bulletin"] not in withdrawn]
    # One without a level left it out: it may be from a host that did not know of the alert.
    retractions = {each.id for each in event.messages if each.retracts}
    rows = [r for r in rows if not r["carried"] and (r["level"] or r["bulletin"] in retractions)]
    worst: dict[str, int] = {}  # what each message told it, the oldest first
    for row in rows:
        worst[row["bulletin"]] = max(_gravity(row), worst.get(row["bulletin"], 0))

    def tells(told: int) -> bool:
        return told >= alert.gravity if alert.gravity else not told

    # After a lower level or an end, even a mistaken one, nobody goes by the earlier messages.
    since = takewhile(lambda id: tells(worst[id]), reversed(worst))
    current = {id for id in since if id not in withdrawn}
    return [r for r in rows if r["bulletin"] in current and tells(_gravity(r))]


def _grouped(rows: Iterable[Row]) -> dict[str, list[Row]]:
    """Without the targets of the config, such as gateways, which are nobody's coast."""
    grouped = defaultdict(list)
    for row in rows:
        if not spec_of(row["channel"]).targets:
            grouped[row["recipient"]].append(row)
    return grouped


def _members(setup: Setup | None) -> dict[str, list[Contact]]:
    return setup.members if setup else {}


def _finished(found: list[Standing], setup: Setup | None) -> list[Standing]:
    members = _members(setup)
    for standing in found:
        numbers = (number for each in members.get(standing.name, ()) for number in each.voice)
        standing.voice = tuple(dict.fromkeys(numbers))
    return sorted(found, key=Standing.urgency)


def _level(row: Row) -> Level | None:
    return Level(row["level"]) if row["level"] else None


def _gravity(row: Row) -> int:
    return gravity(_level(row), row["status"])


def _earliest(one: datetime | None, other: datetime | None) -> datetime | None:
    return min(one, other) if one and other else one or other
