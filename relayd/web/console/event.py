"""The data of the event page: what is in effect where, who has to be rung, and the messages."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from relayd import clock
from relayd.bulletin.countries import country_key
from relayd.bulletin.model import Mode
from relayd.dispatch import recipients
from relayd.dispatch.events import EVENT_WINDOW, entries_of_event, event_from
from relayd.dispatch.recipients import RecipientStatus
from relayd.dispatch.setup import Setup
from relayd.events.event import Event
from relayd.events.model import NEVER, AlertState, Reach, gravity
from relayd.events.states import most_urgent
from relayd.journal import queries
from relayd.journal.records import Entry
from relayd.journal.tables import Reader
from relayd.replies import all_channels
from relayd.status.map import event_map
from relayd.status.places import PlaceRow, places, unaddressed
from relayd.status.views import has_no_news

RECENT = timedelta(hours=3)
NO_NEWS_LISTED = timedelta(days=7)
MOST_CALLS = 60  # those left out are the least urgent, and move up as the others are answered
MOST_MESSAGES = 40


@dataclass(frozen=True)
class Listed:
    """An event with the entries of its messages, newest first. A resend is no message."""

    event: Event
    entries: Sequence[Entry]

    @property
    def highest(self) -> AlertState | None:
        return most_urgent(self.event.places.values())

    @property
    def last(self) -> Entry:
        """The newest message that is not withdrawn."""
        return next(each for each in self.entries if each.id not in self.event.withdrawn)

    @property
    def is_unknown(self) -> bool:
        """A real message whose level could not be read. It must not look harmless."""
        return not self.event.places and self.last.is_alert and not self.last.retracts

    @property
    def has_no_news(self) -> bool:
        return has_no_news(self.event, clock.now())

    def is_current(self, now: datetime) -> bool:
        """Not every provider sends an end, so an event is not shown for ever without news."""
        age = now - self.entries[0].accepted_at
        if self.event.is_open:
            return age < (EVENT_WINDOW if self.event.mode is Mode.REAL else RECENT)
        return self.is_unknown and age < RECENT


@dataclass(frozen=True)
class Country:
    state: PlaceRow
    points: list[PlaceRow]


def load(tx: Reader, id: str) -> Listed:
    event = event_from(entries := entries_of_event(tx, id))
    messages = {each.id for each in event.messages}
    return Listed(event, [each for each in entries if each.id in messages])


def recent(tx: Reader, now: datetime) -> list[Listed]:
    """The events of the last day, the newest first. A communication test is not one."""
    entries = tx.entries(since=now - EVENT_WINDOW, notice=False, resends=None)
    ids = dict.fromkeys(each.event_id for each in entries if each.mode is not Mode.TEST)
    return [load(tx, id) for id in ids if id]


def without_news(tx: Reader, now: datetime) -> list[Listed]:
    """The real events of the last week that are open, but have had no message for a day."""
    ids = queries.alerting_events(tx, now - NO_NEWS_LISTED, Mode.REAL)
    found = [each for each in (load(tx, id) for id in ids if id) if each.has_no_news]
    return sorted(found, key=lambda each: -each.entries[0].serial)


def current(tx: Reader, now: datetime) -> list[Listed]:
    """Real before drill, then the gravest, then the newest."""

    def rank(each: Listed) -> tuple[bool, int]:
        return each.event.mode is not Mode.REAL, -(each.highest.gravity if each.highest else 2)

    return sorted((each for each in recent(tx, now) if each.is_current(now)), key=rank)


def announced(tx: Reader, shown: Event | None, now: datetime) -> list[Listed]:
    """Return the events that a page announces beside its own: the open ones, and a newer one."""
    since = shown.messages[-1].accepted_at if shown else NEVER
    newer = [each for each in recent(tx, now)[:1] if each.entries[-1].accepted_at > since]
    found = {each.event.id: each for each in (*current(tx, now), *newer)}
    return [each for id, each in found.items() if not shown or id != shown.id]


def page(tx: Reader, listed: Listed, setup: Setup, now: datetime) -> dict[str, object]:
    event = listed.event
    standings = recipients.of_event(tx, event, setup)
    rows = places(event, standings, setup)
    home = _home(setup)
    threatened = [each for each in standings if each.gravity]
    to_ring = [each for each in threatened if each.reach is not Reach.ACKNOWLEDGED]
    acknowledged = [each for each in threatened if each.reach is Reach.ACKNOWLEDGED]
    quake = event.earthquake
    ours = [s for s in event.places.values() if s.place[0] == home] or event.places.values()
    arrivals = sorted((s for s in ours if s.gravity and s.arrival), key=_by_arrival)
    return {
        "listed": listed,
        "event": event,
        "map": event_map(vars(quake) if quake else None, rows, home),
        "countries": _by_country(rows, home),
        "home": event.places.get((home, "")) if home else None,
        "arrivals": arrivals,
        "next_wave": next((each for each in arrivals if (each.arrival or NEVER) > now), None),
        "threatened": len(threatened),
        "reaches": Counter[str](each.reach for each in threatened),
        "to_ring": to_ring[:MOST_CALLS],
        "left_out": max(0, len(to_ring) - MOST_CALLS),
        "acknowledged": sorted(acknowledged, key=_by_ack, reverse=True)[:MOST_CALLS],
        "unaddressed": unaddressed(setup.coasts(event.places), standings, setup),
        "without_end": [
            each.name
            for each in standings
            if gravity(each.level) and not each.gravity and not each.reach.is_reached
        ],
        "set_by_officer": _set_by_officer(event, to_ring[:MOST_CALLS], setup),
        "messages": list(_messages(tx, listed)),
        "assessments": [each for each in reversed(event.assessments) if not each.undoes],
    }


def _set_by_officer(event: Event, listed: Sequence[RecipientStatus], setup: Setup) -> set[str]:
    """Return the names of the recipients whose level an officer has set."""
    if not event.assessed:
        return set()
    coasts, found = setup.coasts(event.places), set()
    for each in listed:
        theirs = {(m.country, m.points) for m in setup.members.get(each.name, ())}
        alerts = (coasts.of(*place) for place in theirs or {(each.country, ())})
        if (alert := most_urgent(filter(None, alerts))) and alert.by_officer:
            found.add(each.name)
    return found


def _by_arrival(state: AlertState) -> tuple[datetime, bool]:
    return state.arrival or NEVER, not state.point


def _by_ack(recipient: RecipientStatus) -> datetime:
    return recipient.ack.at if recipient.ack else NEVER


def _home(setup: Setup) -> str:
    """The key of a national centre's own country."""
    return country_key(setup.country) if setup.is_national else ""


def _by_country(rows: Sequence[PlaceRow], home: str) -> list[Country]:
    found = {country_key(each["country"]): Country(each, []) for each in rows if not each["point"]}
    for each in rows:
        if each["point"]:
            found.setdefault(country_key(each["country"]), Country(each, [])).points.append(each)
    return [found[key] for key in sorted(found, key=lambda key: key != home)]


def _messages(tx: Reader, listed: Listed) -> Iterator[dict[str, object]]:
    event = listed.event
    latest = {event.first_version[each.id]: each.id for each in event.messages}
    corrected = event.first_version.keys() - latest.values()
    newest = {messages[-1].id for messages in event.series.values()}
    for entry in listed.entries[:MOST_MESSAGES]:
        fate = None if entry.id in newest else "replaced"
        if entry.id in event.withdrawn or entry.id in corrected:
            fate = "withdrawn" if entry.id in event.withdrawn else "corrected"
        counts = tx.counts(entry.id) if fate is None else {}
        yield {"entry": entry, "fate": fate, "states": all_channels(counts)}
