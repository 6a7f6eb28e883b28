"""The live board: who has a bulletin and who has not, with those most in need on top."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import lru_cache

from relayd.bulletin.countries import country_key, sort_name
from relayd.bulletin.model import Bulletin, Level
from relayd.channels.registry import SPECS, spec_of
from relayd.dispatch.order import NEVER, THREAT, priority
from relayd.dispatch.prepare import read
from relayd.journal import queries
from relayd.journal.records import OPEN, Entry, State
from relayd.journal.rows import Row
from relayd.journal.tables import Reader
from relayd.roster.model import Roster

MAX_PLACES = 250  # rows; those left out are the ones least in need
MAX_DELIVERIES = 50
RECENT = timedelta(hours=3)


@dataclass
class Cell:
    states: Counter[str] = field(default_factory=Counter)
    first: datetime | None = None

    def add(self, row: Row) -> None:
        self.states[row["state"]] += row["number"]
        self.first = _earliest(self.first, row["ts1"])


@dataclass
class Place:
    name: str
    level: Level | None = None
    arrival: datetime | None = None
    acknowledged: datetime | None = None
    voice: tuple[str, ...] = ()
    cells: dict[str, Cell] = field(default_factory=dict)

    @property
    def threatened(self) -> bool:
        return self.level in THREAT

    @property
    def standing(self) -> str:
        """A server's acceptance proves less than a completed call, and a person proves most."""
        if self.acknowledged:
            return "acknowledged"
        got = {channel for channel, cell in self.cells.items() if cell.first}
        if not got:
            return "unreached"
        calls = {channel for channel in self.cells if spec_of(channel).calls}
        return "unconfirmed" if calls and not calls & got else "reached"

    def rank(self) -> tuple[object, ...]:
        need = ("unreached", "unconfirmed", "reached", "acknowledged").index(self.standing)
        level = THREAT.get(self.level, 2) if self.level else 2
        return not self.threatened, need, level, self.arrival or NEVER, sort_name(self.name)


def current(tx: Reader, now: datetime) -> Entry | None:
    """The newest of the most urgent recent bulletins: a drill does not push a real alert aside."""
    return min(tx.entries(since=now - RECENT, notice=False, limit=50), key=priority, default=None)


def board(tx: Reader, entry: Entry, roster: Roster, place: str) -> dict[str, object]:
    rows = queries.by_place(tx, entry.id)
    totals: dict[str, Cell] = {}
    for row in rows:
        totals.setdefault(row["channel"], Cell()).add(row)
    names = [name for name in dict.fromkeys((*SPECS, *totals)) if name in totals]
    places = _places(rows, roster)
    states = sum((cell.states for cell in totals.values()), Counter[str]())
    threatened = Counter(each.standing for each in places if each.threatened)
    bulletin = _read(entry.raw, entry.accepted_at)
    named = {country_key(name) for level in THREAT for name in bulletin.areas.get(level, ())}
    failures = states[State.FAILED] + states[State.EXPIRED]
    return {
        "entry": entry,
        "text": bulletin.text,
        "unaddressed": 0 if entry.notice else len(named - {country_key(p.name) for p in places}),
        "totals": {name: totals[name] for name in names},
        "places": places[:MAX_PLACES],
        "left_out": max(0, len(places) - MAX_PLACES),
        "threatened": threatened.total(),
        **{name: threatened[name] for name in ("unreached", "unconfirmed", "acknowledged")},
        "channels": [name for name in names if not spec_of(name).targets],
        "calling": [name for name in names if spec_of(name).calls],
        "targets": {
            name: [row for row in rows if row["channel"] == name]
            for name in names
            if spec_of(name).targets
        },
        "waiting": sum(states[state] for state in OPEN),
        "failures": failures,
        "failed": queries.given_up(tx, entry.id, MAX_DELIVERIES) if failures else [],
        "place": place,
        "details": queries.to_place(tx, entry.id, place, MAX_DELIVERIES) if place else [],
        "audit": tx.audit(bulletin=entry.id, limit=12)[::-1],
    }


@lru_cache(maxsize=8)
def _read(raw: bytes, accepted_at: datetime) -> Bulletin:
    return read(raw, accepted_at)


def _places(rows: Iterable[Row], roster: Roster) -> list[Place]:
    places: dict[str, Place] = {}
    for row in rows:
        if not spec_of(row["channel"]).targets:
            name = row["place_name"]
            place = places.setdefault(country_key(name) or name, Place(name))
            place.level = row["level"] and Level(row["level"])
            place.arrival = row["arrival"]
            place.acknowledged = _earliest(place.acknowledged, row["ts2"])
            place.cells.setdefault(row["channel"], Cell()).add(row)
    for country, voice in dict.fromkeys((c.country, c.voice) for c in roster.contacts if c.voice):
        if found := places.get(country_key(country)):
            found.voice += voice
    return sorted(places.values(), key=Place.rank)


def _earliest(one: datetime | None, other: datetime | None) -> datetime | None:
    return min(one, other) if one and other else one or other
