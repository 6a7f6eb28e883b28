"""An event's places, each with its alert state and whether its recipients have been reached."""

from collections.abc import Iterator, Sequence

from relayd.bulletin.countries import country_key
from relayd.dispatch.recipients import Standing
from relayd.dispatch.submission import Setup
from relayd.events.event import Event, named
from relayd.events.model import Place
from relayd.events.reach import Reach
from relayd.events.view import place_reply
from relayd.reports.replies import PlaceRow

UNADDRESSED = "unaddressed"  # under an alert, and no message of the event was sent there


def places(event: Event, standings: Sequence[Standing], setup: Setup | None) -> list[PlaceRow]:
    """The most urgent first. A place is only as far reached as the least of its recipients.

    A national centre does not answer for other countries, so they are not called unaddressed.
    """
    least: dict[Place, Reach] = {}
    for place, reach in _reaches(event, standings, setup):
        least[place] = min(reach, least.get(place, reach), key=list(Reach).index)
    countries = {country_key(each.country) for each in standings if each.country}
    national = setup.is_national if setup else len(countries) <= 1 < len(standings)
    rows: list[PlaceRow] = []
    for state in named(event.places.values()):
        country = None if national and state.point else least.get((state.place[0], ""))
        found = least.get(state.place) or country or (None if national else UNADDRESSED)
        rows.append({**place_reply(state), "reach": found if state.gravity else None})
    return rows


def _reaches(
    event: Event, standings: Sequence[Standing], setup: Setup | None
) -> Iterator[tuple[Place, Reach]]:
    """Each threatened recipient, under its country and under each of its own forecast points."""
    coasts = setup.coasts(event.places) if setup else None
    for each in standings:
        if not each.gravity:
            continue
        reach = each.reach
        yield (country_key(each.country), ""), reach
        members = setup.members.get(each.name, ()) if setup else ()
        for country, point in {(m.country, name) for m in members for name in m.points or ("",)}:
            if coasts and (state := coasts.of(country, [point] if point else [])):
                yield state.place, reach
                yield (state.place[0], ""), reach
