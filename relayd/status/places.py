"""How far each place of an event has been reached, and who is threatened but was sent nothing."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache

from relayd.bulletin.countries import country_key
from relayd.dispatch.recipients import RecipientStatus
from relayd.dispatch.setup import Setup
from relayd.events.coasts import Coasts
from relayd.events.event import Event, named
from relayd.events.model import AlertState, Place, Reach, place_reply
from relayd.events.states import most_urgent
from relayd.journal.right_of_way import giving_way
from relayd.replies import PlaceReply

UNADDRESSED = "unaddressed"  # under an alert, and no message of the event was sent there
_RANKS = {each: rank for rank, each in enumerate(Reach)}


def unaddressed(
    states: Coasts, addressed: Iterable[RecipientStatus], setup: Setup
) -> list[RecipientStatus]:
    """Return the threatened who were sent nothing: those of the roster, and then the others."""
    known, alert_of, found = {each.name for each in addressed}, cache(states.of), []
    for name, members in setup.members.items():
        places = () if name in known else ((each.country, each.points) for each in members)
        if (alert := most_urgent(filter(None, (alert_of(*p) for p in places)))) and alert.gravity:
            recipient = _under(alert, name, members[0].country)
            recipient.numbers = setup.numbers_of(name)
            found.append(recipient)
    threatened = (s.country for s in named(states.states.values()) if s.gravity and not s.point)
    sent_to = set(map(country_key, known))  # they may have left the roster since
    lacking = (name for name in setup.lacks(threatened) if country_key(name) not in sent_to)
    return found + [_under(alert_of(name, ()), name.title(), name) for name in lacking]


def _under(alert: AlertState | None, name: str, country: str) -> RecipientStatus:
    if alert is None:
        return RecipientStatus(name, country)
    return RecipientStatus(name, country, alert.level, alert.status, alert.arrival, alert.assumed)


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
        least[place] = min(known, least.get(place, known), key=_RANKS.__getitem__)
    institutions = any(country_key(each.name) != country_key(each.country) for each in recipients)
    national = setup.is_national if setup else institutions and len(recipients) > 1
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
    alert_of = cache(setup.coasts(event.places).of) if setup else None
    for each in giving_way(recipients):
        if not each.gravity:
            continue
        yield (country_key(each.country), ""), each.reach
        members = setup.members.get(each.name, ()) if setup else ()
        for country, point in {(m.country, name) for m in members for name in m.points or ("",)}:
            if alert_of and (state := alert_of(country, (point,) if point else ())):
                yield state.place, each.reach
                yield (state.place[0], ""), each.reach
