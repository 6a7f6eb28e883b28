"""The data of the form in which an officer records what a message really says."""

from datetime import datetime

from relayd.dispatch.accept.prepare import message_of
from relayd.dispatch.assess import MAX_NOTE, Asked, assess
from relayd.dispatch.events import as_event_message
from relayd.events.event import named
from relayd.journal.tables import Reader
from relayd.status.events import recent


def form(tx: Reader, id: str, now: datetime) -> dict[str, object]:
    """Raises InputError if `id` names nothing that can be assessed."""
    found = assess(tx, Asked(id), now)
    entry, event = found.entry, found.seen
    others = (each.event for each in recent(tx, now))
    return {
        "entry": entry,
        "event": event,
        "text": message_of(entry).bulletin.text,
        "doubt": as_event_message(entry).facts.doubt,
        "is_newest": any(each[-1].id == entry.id for each in event.series.values()),
        "states": named(event.states.get(entry.series, {}).values()),
        "other_events": [e for e in others if e.id != event.id and e.mode is event.mode],
        "max_note": MAX_NOTE,
    }
