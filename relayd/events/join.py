"""Decides which event a message belongs to. In doubt it starts a new one, which drops nothing."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import timedelta

from relayd.bulletin.model import Earthquake
from relayd.events.event import Event
from relayd.events.model import AlertState, EventMessage

ORIGIN_REVISION = timedelta(minutes=3)  # providers revise an origin time by a minute or two
EPICENTRE_REVISION_KM = 300
ID_REUSED_AFTER = timedelta(minutes=30)
_EARTH_KM = 6371

Position = tuple[float, float]  # latitude and longitude


@dataclass(frozen=True)
class Choice:
    event: Event | None  # None for a new one
    reason: str


def choose_event(message: EventMessage, recent: Iterable[Event]) -> Choice:
    """`recent` are the events of the message's own mode."""
    facts, recent = message.facts, list(recent)
    for event in recent:
        ids = {id for each in event.messages for id in each.facts.event_ids}
        if (common := ids.intersection(facts.event_ids)) and not _is_reused(message, event):
            return Choice(event, f"it has the same id, {min(common)}")
    quake = facts.earthquake
    if not (facts.provider and quake and quake.origin_time):
        return Choice(None, "relayd found no provider or no origin time in it")

    near = [
        (apart, -each.serial, event)
        for event in recent
        for each in event.messages
        if each.facts.provider == facts.provider and (apart := _apart(quake, each.facts.earthquake))
    ]
    reason = "no recent message of this provider has this earthquake"
    for (is_far, seconds, _), _, event in sorted(near, key=lambda each: each[:2]):
        if not (seconds or is_far):
            return Choice(event, "it has the same provider and origin time")
        if _continues(message, event):
            what = "epicentre" if is_far else "origin time"
            return Choice(event, f"it continues the provider's numbering, with a revised {what}")
        reason = "another earthquake was minutes apart, but that one has had this number already"
    return Choice(None, reason)


def better_fit(message: EventMessage, target: Event, others: Iterable[Event]) -> Event | None:
    """Return the event whose earthquake a text names more exactly than that of `target`."""
    facts = message.facts

    def misfit(event: Event) -> tuple[bool, float, float] | None:
        quakes = (each.facts.earthquake for each in event.messages)
        found = (_apart(facts.earthquake, each) for each in quakes if facts.earthquake)
        ids = {id for each in event.messages for id in each.facts.event_ids}
        if ids.intersection(facts.event_ids) and not _is_reused(message, event):
            return False, 0, 0
        return min(filter(None, found), default=None)

    own = misfit(target)
    better = [
        (found, event)
        for event in others
        if event.id != target.id and (found := misfit(event))
        # Another provider's figures for the same earthquake may be nearer by chance.
        if own is None or (found < own and facts.provider == event.messages[0].facts.provider)
    ]
    return min(better, key=lambda each: each[0])[1] if better else None


def position_of(place: AlertState | Earthquake) -> Position | None:
    if place.latitude is None or place.longitude is None:
        return None
    return place.latitude, place.longitude


def distance_km(one: Position, other: Position) -> float:
    """Between two positions, each a latitude and a longitude, on the great circle."""
    lat1, lon1, lat2, lon2 = map(math.radians, (*one, *other))
    haversine = (
        math.sin((lat2 - lat1) / 2) ** 2
        + math.cos(lat1) * math.cos(lat2) * math.sin((lon2 - lon1) / 2) ** 2
    )
    return 2 * _EARTH_KM * math.asin(min(1, math.sqrt(haversine)))


def _is_reused(message: EventMessage, event: Event) -> bool:
    """Return whether an id that a message shares with an event is that of another earthquake.

    Providers use VTEC numbers again, but they also mistype origin times. So another origin time
    makes another earthquake, unless more than the id shows that the message belongs here.
    """
    quake = message.facts.earthquake
    quakes = [known for each in event.messages if (known := each.facts.earthquake)]
    times = [each.origin_time for each in quakes if each.origin_time]
    if not (quake and quake.origin_time and times):
        return False
    if any(abs(quake.origin_time - time) <= ID_REUSED_AFTER for time in times):
        return False
    here = position_of(quake)
    apart = [distance_km(here, there) for each in quakes if here and (there := position_of(each))]
    if apart and min(apart) > EPICENTRE_REVISION_KM:
        return True
    # A CAP alert's first id is its own, and the others are those that it cites.
    own_ids = {id for each in event.messages for id in each.facts.event_ids[:1]}
    if any(id.startswith("cap:") for id in own_ids.intersection(message.facts.event_ids[1:])):
        return False
    numbers = {each.number for each in event.messages if each.series == message.series}
    if message.number is None or not numbers or not _continues(message, event):
        return True
    return not (apart or numbers & {message.number - 1, message.number + 1})


def _apart(one: Earthquake, other: Earthquake | None) -> tuple[bool, float, float] | None:
    """Whether far apart, then by how many seconds and kilometres. None for another earthquake."""
    if not (other and one.origin_time and other.origin_time):
        return None
    time, km = abs(one.origin_time - other.origin_time), 0.0
    if (here := position_of(one)) and (there := position_of(other)):
        km = distance_km(here, there)
    is_far = km > EPICENTRE_REVISION_KM
    # A far epicentre at the very same time is a typing error, as in a real message of the PTWC.
    if time > ORIGIN_REVISION or (is_far and time):
        return None
    return is_far, time.total_seconds(), km


def _continues(message: EventMessage, event: Event) -> bool:
    """With other parameters, only the numbering tells a revision from a second earthquake."""
    fellows = [
        each for each in event.messages if each.series == message.series and not each.retracts
    ]
    if not fellows or message.correction:
        return True
    if message.number is None:
        return False
    for each in fellows:
        if each.number is None or each.number == message.number:
            return False
        if each.issued_at and message.issued_at and each.issued_at != message.issued_at:
            in_order = (each.number < message.number) == (each.issued_at < message.issued_at)
            if not (in_order or each.correction):
                return False
    return True
