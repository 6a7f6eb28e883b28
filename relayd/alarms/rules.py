"""The alarm rules over the journal: held bulletins, silent countries, failed deliveries.

It only reads, and the time is an argument. An alarm that stands is kept for as long as its cause,
whatever the clock says, so hosts whose clocks or settings differ do not undo each other's work.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cache, partial

from relayd.alarms.state import SOURCE, Alarm, AlarmSet, new_alarm
from relayd.bulletin.countries import country_key
from relayd.bulletin.model import Level, Mode, Phase
from relayd.channels.registry import spec_of
from relayd.config.alarms import AlarmSettings
from relayd.dispatch.order import NEVER
from relayd.dispatch.submission import Setup
from relayd.dispatch.supersede import is_later
from relayd.journal import arrivals, queries
from relayd.journal.records import Entry
from relayd.journal.rows import Row
from relayd.journal.tables import Reader

WATCHED = timedelta(hours=12)  # after a message's deliveries can last have been tried
LAST_CALL = timedelta(hours=1)  # nothing is raised this shortly before it would lapse
MOST_FAILURES = 50  # named for one message
MOST_NUMBERS = 8  # to ring in one alarm


@dataclass
class Findings:
    alarms: dict[str, Alarm] = field(default_factory=dict)
    lapsed: set[str] = field(default_factory=set)  # keys that have ended without a recovery
    next_due: datetime = NEVER  # when time alone will raise another


def evaluate(
    tx: Reader, standing: AlarmSet, setup: Setup, settings: AlarmSettings, now: datetime
) -> Findings:
    return _Evaluation(tx, standing, setup, settings, now).run()


class _Evaluation:
    def __init__(
        self, tx: Reader, standing: AlarmSet, setup: Setup, settings: AlarmSettings, now: datetime
    ) -> None:
        self._tx, self._standing, self._setup = tx, standing, setup
        self._settings, self._now = settings, now
        self._since = now - WATCHED - timedelta(seconds=setup.config.expire_after)
        self._countries = cache(partial(queries.countries, tx))
        self._numbers = cache(self._phone_book)
        self._found = Findings()

    def run(self) -> Findings:
        tx, watched = self._tx, set()
        self._held()
        setback = queries.last_setbacks(tx, self._since)
        recent = {each.id: each for each in tx.entries(since=self._since, mode=Mode.REAL)}
        older = [each for id in setback.keys() - recent for each in tx.entries(id=id)]
        # What crashes the daemon in a drill would crash it in an alert too.
        set_aside = {each.bulletin for each in tx.audit(kind="set_aside", since=self._since)}
        entries = [
            e for e in (*recent.values(), *older) if e.mode is Mode.REAL or e.id in set_aside
        ]
        entries = [entry for entry in entries if entry.source != SOURCE]
        by_event, corrections = defaultdict(list), defaultdict(list)
        for entry in entries:
            by_event[entry.event or entry.id].append(entry)
            corrections[entry.corrects].append(entry.id)
        for entry in entries:
            if queries.is_cancelled(tx, entry.id):
                continue
            watched.add(entry.id)
            later = [e.id for e in by_event[entry.event or entry.id] if is_later(e, entry)]
            later += corrections[entry.id]
            if entry.is_alert and entry.id in recent:
                self._threatened(entry, later)
            self._failed(entry, later, setback.get(entry.id, entry.accepted_at))
        for key, alarm in self._standing.items():
            if alarm.bulletin and alarm.bulletin not in (
                watched if alarm.kind == "failed" else watched & recent.keys()
            ):
                self._found.lapsed.add(key)
        return self._found

    def _note(self, key: str, due: datetime, make: Callable[[], Alarm]) -> None:
        if key in self._standing:
            self._found.alarms[key] = self._standing[key]
        elif due <= self._now:
            self._found.alarms[key] = make()
        else:
            self._found.next_due = min(self._found.next_due, due)

    def _due(self, start: datetime, seconds: float = 0) -> datetime:
        if start < self._since + LAST_CALL:
            return NEVER
        return start + timedelta(seconds=seconds) if seconds else self._now

    def _held(self) -> None:
        held = arrivals.held(self._tx)
        for each in held:
            key = f"held:{each.id}"
            text = (
                f"a bulletin from {each.source} is held. Release or discard {each.id} with "
                f"`relayd held`. Why: {each.reason}. Its title: {each.title or 'none'}"
            )
            self._note(key, self._now, partial(new_alarm, key, text, self._now))
        if len(held) == arrivals.MOST_LISTED:  # the oldest may only have dropped off the list
            self._found.lapsed |= {k for k, each in self._standing.items() if each.kind == "held"}

    def _threatened(self, entry: Entry, later: Sequence[str]) -> None:
        rows = [row for id in (entry.id, *later) for row in self._countries(id)]
        acknowledged = {country_key(row["country"]) for row in rows if row["acknowledged"]}
        reached = acknowledged | {country_key(row["country"]) for row in rows if row["delivered"]}
        duties = [("unreached", "has not been reached", reached, self._settings.unreached_after)]
        wait = self._settings.unacknowledged_after
        if wait and entry.phase not in (Phase.END, Phase.CANCELLATION):
            duties.append(("unacknowledged", "has not acknowledged", acknowledged, wait))
        for level in (Level.WATCH, Level.ADVISORY):
            for row in self._countries(entry.id):
                country = country_key(row["country"])
                for kind, words, done, seconds in duties:
                    if row["level"] == level and country not in done:
                        key = f"{kind}:{entry.id}:{country}"
                        text = f"{row['country']} ({level}) {words}. {_about(entry)}"
                        make = partial(self._to_ring, key, text, entry, country)
                        self._note(key, self._due(entry.accepted_at, seconds), make)

    def _failed(self, entry: Entry, later: Sequence[str], setback: datetime) -> None:
        mine = [a for a in self._standing.values() if (a.kind, a.bulletin) == ("failed", entry.id)]
        known = [alarm.key.partition(":")[2] for alarm in mine]
        rows = queries.failures(self._tx, entry.id, later, known, MOST_FAILURES + 1)
        due, more = self._due(setback), f"failed:{entry.id}"
        # Once the list has overflowed, the rest are no news when their turn comes to be named.
        overflowed = more in self._standing
        named = [row for row in rows[:MOST_FAILURES] if not overflowed or row["id"] in known]
        if len(rows) > len(named):
            text = f"more than {MOST_FAILURES} deliveries failed. See `relayd status {entry.id}`"
            self._note(more, due, partial(new_alarm, more, text, self._now, entry.id))
        for row in named:
            key, country = f"failed:{row['id']}", country_key(row["country"])
            text = _failure(row, entry)
            make = partial(self._to_ring, key, text, entry, country, row["institution"])
            self._note(key, due, make)

    def _to_ring(
        self, key: str, text: str, entry: Entry, country: str, institution: str | None = None
    ) -> Alarm:
        numbers = list(self._numbers().get((country, institution), ()))
        if not numbers and institution is None:
            text += ". The roster has no voice number for it"
        return new_alarm(key, text, self._now, entry.id, numbers[:MOST_NUMBERS])

    def _phone_book(self) -> dict[tuple[str, str | None], dict[str, None]]:
        """In the roster's order, by country and institution; None stands for any institution."""
        book: dict[tuple[str, str | None], dict[str, None]] = {}
        for contact in self._setup.roster.contacts:
            for institution in (contact.institution, None) if contact.voice else ():
                numbers = book.setdefault((country_key(contact.country), institution), {})
                numbers.update(dict.fromkeys(contact.voice))
        return book


def _about(entry: Entry) -> str:
    return f"Message: {entry.title[:100]} ({entry.id}, TS0 {entry.ts0:%H:%M:%S} UTC)"


def _failure(row: Row, entry: Entry) -> str:
    who = ", ".join(filter(None, (row["institution"], row["country"])))
    to = f"{who} ({row['address']})" if who else row["address"]
    channel = spec_of(row["channel"]).label
    return f"{channel} to {to} failed. {_about(entry)}. Why: {row['detail']}"
