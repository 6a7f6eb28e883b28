"""An event as its report shows it: each place's alert states over time, and the widest alert."""

from dataclasses import asdict

from relayd.clock import iso
from relayd.dispatch import recipients
from relayd.events.event import Event, named
from relayd.events.model import THREATS, Place
from relayd.journal.tables import Reader
from relayd.reports.places import places
from relayd.reports.replies import EventReport, PlaceHistory


def event_report(tx: Reader, event: Event) -> EventReport:
    """As it stood after each message, so a mistake shows, and then its retraction."""
    steps = [Event(event.id, event.mode, event.messages[:n]) for n in range(1, len(event.messages))]
    steps.append(event)
    histories: dict[Place, PlaceHistory] = {}
    for step in steps:
        message = step.messages[-1]
        for state in named(step.places.values()):
            if state.level in THREATS:
                new: PlaceHistory = {"country": state.country, "point": state.point, "changes": []}
                histories.setdefault(state.place, new)
        for place, history in histories.items():
            now, changes = step.places.get(place), history["changes"]
            level, status = (now.level, now.status) if now else (None, None)
            if not changes or (changes[-1]["level"], changes[-1]["state"]) != (level, status):
                at = iso(message.accepted_at)
                changes.append({"bulletin": message.id, "at": at, "level": level, "state": status})
    standing = [each for each in steps if each.messages[-1].id not in event.withdrawn]
    widest = max(standing[::-1], key=lambda step: sum(s.gravity for s in step.places.values()))
    quake = event.earthquake
    return {
        "id": event.id,
        "earthquake": asdict(quake) | {"origin_time": iso(quake.origin_time)} if quake else None,
        "widest": widest.messages[-1].id,
        "places": places(widest, recipients.of_event(tx, widest, None), None),
        "history": list(histories.values()),
    }
