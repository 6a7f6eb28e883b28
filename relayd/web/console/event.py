"""The data of the event page: what is in effect where, who has to be rung, and the messages."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime

from relayd.bulletin.countries import country_key
from relayd.dispatch.recipients import RecipientStatus
from relayd.dispatch.setup import Setup
from relayd.events.event import Event
from relayd.events.model import NEVER, AlertState, Reach, gravity
from relayd.journal.tables import Reader
from relayd.replies import all_channels
from relayd.status.calls import Chase, Obstacles
from relayd.status.events import Listed, current, recent
from relayd.status.map import event_map
from relayd.status.places import PlaceRow, places

MOST_CALLS = 60  # those left out are the least urgent, and move up as the others are answered
MOST_MESSAGES = 40


@dataclass(frozen=True)
class Country:
    state: PlaceRow
    points: list[PlaceRow]


def announced(tx: Reader, shown: Event | None, now: datetime) -> list[Listed]:
    """Return the events that a page announces beside its own: the open ones, and a newer one."""
    since = shown.messages[-1].accepted_at if shown else NEVER
    newer = [each for each in recent(tx, now)[:1] if each.entries[-1].accepted_at > since]
    found = {each.event.id: each for each in (*current(tx, now), *newer)}
    return [each for id, each in found.items() if not shown or id != shown.id]


def page(
    tx: Reader, listed: Listed, setup: Setup, stopped: Obstacles, now: datetime
) -> dict[str, object]:
    """Return the page's variables. `stopped` says why relayd cannot ring now."""
    event, chase = listed.event, Chase(tx, listed, setup)
    standings = chase.statuses
    rows = places(event, standings, setup)
    home = _home(setup)
    threatened = [each for each in standings if each.gravity]
    alerted = (each for each in standings if gravity(each.level))
    acknowledged = [each for each in alerted if each.reach is Reach.ACKNOWLEDGED]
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
        "call_list": chase.call_list(stopped, MOST_CALLS),
        "acknowledged": sorted(acknowledged, key=_by_ack, reverse=True)[:MOST_CALLS],
        "unaddressed": len(chase.unsent),
        "without_end": [
            each.name
            for each in standings
            if gravity(each.level) and not each.gravity and not each.reach.is_reached
        ],
        "messages": list(_messages(tx, listed)),
        "assessments": [each for each in reversed(event.assessments) if not each.undoes],
    }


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
