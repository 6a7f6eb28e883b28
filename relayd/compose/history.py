"""What the journal holds that an event's next message depends on."""

from dataclasses import dataclass, replace
from datetime import datetime

from relayd.bulletin.model import Bulletin
from relayd.compose.content import OtherAlert
from relayd.compose.levels import Levels
from relayd.dispatch.events import entries_of_event, event_from, other_events
from relayd.dispatch.prepare import read
from relayd.events.event import Event
from relayd.events.model import THREATS
from relayd.journal.records import Entry
from relayd.journal.tables import Reader


@dataclass(frozen=True)
class History:
    entry: Entry  # the message that was named; if the event was, its newest
    entries: dict[str, Entry]  # all of the event
    event: Event
    other_events: tuple[Event, ...]  # the recent ones of the same mode

    def bulletin(self, id: str) -> Bulletin:
        """In the mode that it was sent in, which the officer may have settled."""
        entry = self.entries[id]
        return replace(read(entry.raw, entry.accepted_at), mode=entry.mode)

    def last_number(self, series: str) -> int | None:
        """A withdrawn message has used up its number too."""
        numbers = (each.number for each in self.event.messages if each.series == series)
        return max(filter(None, numbers), default=None)

    def other_alerts(self, series: tuple[str, ...], keys: set[str]) -> tuple[OtherAlert, ...]:
        """What stands for these countries in other events, and in other series than these."""
        found = []
        for event in (self.event, *self.other_events):
            for name, states in event.states.items():
                if event is self.event and name in series:
                    continue
                facts = event.series[name][-1].facts
                origin = facts.earthquake.origin_time if facts.earthquake else None
                for level in THREATS:
                    names = [
                        state.country
                        for (key, point), state in states.items()
                        if state.gravity and state.level is level and not point
                        if key in keys or "" in keys or not key
                    ]
                    if names and keys:
                        listed = tuple(sorted(filter(None, names)))
                        found.append(OtherAlert(level, listed, origin, facts.provider))
        return tuple(dict.fromkeys(found))


def closed_in(levels: Levels) -> set[str]:
    """The keys of the countries whose alert a draft ends or cancels."""
    return {key for key, area in levels.areas.items() if area.level in THREATS and not area.gravity}


def read_history(tx: Reader, id: str, now: datetime) -> History:
    """`id` is that of a message or of an event, or `last`."""
    entries = {each.id: each for each in entries_of_event(tx, id)}
    entry = next(iter(entries.values()))
    if id != entry.event_id:
        entry = tx.entry(id)
    others = tuple(other_events(tx, entry, now))
    return History(entry, entries, event_from(entries.values()), others)
