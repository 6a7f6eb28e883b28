"""The events that an officer has to look at: the recent ones, and those that are still open."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from relayd import clock
from relayd.bulletin.model import Mode
from relayd.dispatch.events import EVENT_WINDOW, entries_of_event, event_from
from relayd.events.event import Event
from relayd.events.model import AlertState
from relayd.events.states import most_urgent
from relayd.journal import queries
from relayd.journal.records import Entry
from relayd.journal.tables import Reader

RECENT = timedelta(hours=3)
NO_NEWS_LISTED = timedelta(days=7)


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


def has_no_news(event: Event, now: datetime) -> bool:
    """Whether an open event has had no message for a day. That does not end it."""
    return event.is_open and now - event.messages[-1].accepted_at >= EVENT_WINDOW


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
