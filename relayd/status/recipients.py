"""Each recipient's status: its own alert, whether it has been reached, and whom to ring.

`places` gives the same for each place of an event.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from itertools import takewhile

from relayd.bulletin.countries import country_key, sort_name
from relayd.bulletin.model import Level, Status
from relayd.channels.registry import spec_of
from relayd.dispatch.setup import Setup
from relayd.events.coasts import Coasts
from relayd.events.event import Event, named
from relayd.events.model import NEVER, AlertState, Place, Reach, gravity, place_reply, reach
from relayd.events.states import most_urgent
from relayd.journal import queries
from relayd.journal.records import OPEN, State
from relayd.journal.rows import Row
from relayd.journal.tables import Reader
from relayd.replies import PlaceReply
from relayd.roster.model import Contact

UNADDRESSED = "unaddressed"  # under an alert, and no message of the event was sent there


@dataclass
class ChannelResult:
    states: Counter[str] = field(default_factory=Counter)
    first: datetime | None = None  # the earliest TS1

    def add(self, row: Row) -> None:
        self.states[row["state"]] += row["number"]
        self.first = _earliest(self.first, row["ts1"])


@dataclass
class RecipientStatus:
    """One recipient's alert and deliveries, over the messages that count for it."""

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
        """A sort key: the threatened first, and among them those of whom the least is known."""
        need, level = list(Reach).index(self.reach), -gravity(self.level)
        return not self.gravity, need, level, self.arrival or NEVER, sort_name(self.name)


def of_message(rows: Iterable[Row], setup: Setup | None) -> list[RecipientStatus]:
    """Return the statuses for one message, from the rows of `queries.by_recipient`.

    Without a setup there are no numbers to ring.
    """
    found = []
    for name, theirs in _grouped(rows).items():
        worst = max(theirs, key=lambda row: (_gravity(row), gravity(_level(row))))
        recipient = RecipientStatus(name, worst["country"], _level(worst))
        recipient.status = worst["status"] and Status(worst["status"])
        same = [row for row in theirs if _gravity(row) == recipient.gravity]
        recipient.arrival = min(filter(None, (row["arrival"] for row in same)), default=None)
        for row in same:
            recipient.add(row)
        found.append(recipient)
    return _finished(found, setup)


def of_event(tx: Reader, event: Event, setup: Setup | None) -> list[RecipientStatus]:
    """Return the statuses for an event.

    Only the messages that told a recipient of its present alert, or of its end, count for it.
    """
    serials = {each.id: each.serial for each in event.messages}
    rows = sorted(queries.by_recipient(tx, serials), key=lambda row: serials[row["bulletin"]])
    rows = [_with_status(row, event) if row["level"] and not row["status"] else row for row in rows]
    coasts = setup.coasts(event.places) if setup else Coasts(event.places)
    members, found = _members(setup), []
    for name, theirs in _grouped(rows).items():
        country = theirs[-1]["country"]
        places = {(each.country, each.points) for each in members.get(name, ())} or {(country, ())}
        alert = most_urgent(filter(None, (coasts.of(*place) for place in places)))
        recipient = RecipientStatus(name, country)
        if alert:
            recipient.level, recipient.status, recipient.arrival = (
                alert.level,
                alert.status,
                alert.arrival,
            )
        for row in _that_count(theirs, alert, event):
            recipient.add(row)
        found.append(recipient)
    return _finished(found, setup)


def _with_status(row: Row, event: Event) -> Row:
    """Add the status to a row of format 1, which stored a level alone, even for its end."""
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
    """Group rows by recipient. Targets of the config, such as gateways, are left out."""
    grouped = defaultdict(list)
    for row in rows:
        if not spec_of(row["channel"]).targets:
            grouped[row["recipient"]].append(row)
    return grouped


def _members(setup: Setup | None) -> dict[str, list[Contact]]:
    return setup.members if setup else {}


def _finished(found: list[RecipientStatus], setup: Setup | None) -> list[RecipientStatus]:
    members = _members(setup)
    for recipient in found:
        numbers = (number for each in members.get(recipient.name, ()) for number in each.voice)
        recipient.voice = tuple(dict.fromkeys(numbers))
    return sorted(found, key=RecipientStatus.urgency)


def _level(row: Row) -> Level | None:
    return Level(row["level"]) if row["level"] else None


def _gravity(row: Row) -> int:
    return gravity(_level(row), row["status"])


def _earliest(one: datetime | None, other: datetime | None) -> datetime | None:
    return min(one, other) if one and other else one or other


class PlaceRow(PlaceReply):
    reach: str | None  # a `Reach`, or "unaddressed"; None where no alert of ours is in effect


def places(
    event: Event, recipients: Sequence[RecipientStatus], setup: Setup | None
) -> list[PlaceRow]:
    """Return the places, the most urgent first. Each has the lowest reach of its recipients.

    A national centre does not answer for other countries, so they are not called unaddressed.
    """
    least: dict[Place, Reach] = {}
    for place, known in _reaches(event, recipients, setup):
        least[place] = min(known, least.get(place, known), key=list(Reach).index)
    countries = {country_key(each.country) for each in recipients if each.country}
    national = setup.is_national if setup else len(countries) <= 1 < len(recipients)
    rows: list[PlaceRow] = []
    for state in named(event.places.values()):
        country = None if national and state.point else least.get((state.place[0], ""))
        found = least.get(state.place) or country or (None if national else UNADDRESSED)
        rows.append({**place_reply(state), "reach": found if state.gravity else None})
    return rows


def _reaches(
    event: Event, recipients: Sequence[RecipientStatus], setup: Setup | None
) -> Iterator[tuple[Place, Reach]]:
    """Each threatened recipient, under its country and under each of its own forecast points."""
    coasts = setup.coasts(event.places) if setup else None
    for each in recipients:
        if not each.gravity:
            continue
        yield (country_key(each.country), ""), each.reach
        members = setup.members.get(each.name, ()) if setup else ()
        for country, point in {(m.country, name) for m in members for name in m.points or ("",)}:
            if coasts and (state := coasts.of(country, [point] if point else [])):
                yield state.place, each.reach
                yield (state.place[0], ""), each.reach
