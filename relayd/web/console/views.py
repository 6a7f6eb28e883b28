"""The data of each live page. It is the same for every operator, so it is drawn only once."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime
from typing import Self
from urllib.parse import urlencode

from aiohttp import web

from relayd.alarms import state as alarms
from relayd.bulletin.model import Mode
from relayd.channels.registry import ringing_channels
from relayd.compose import waiting
from relayd.dispatch.events import as_assessment
from relayd.dispatch.queue import Queue
from relayd.drills import commtest, exercise, schedule
from relayd.journal import arrivals, queries
from relayd.journal.records import Entry
from relayd.journal.tables import Reader
from relayd.replies import all_channels
from relayd.status import calls, events
from relayd.status.health import Health
from relayd.status.history import Search
from relayd.web.console import event, held, history, message
from relayd.web.console.render import render

MOST_EVENTS = 8

Values = dict[str, object]  # a template's variables


@dataclass(frozen=True)
class View:
    name: str
    id: str = ""  # of an event, a bulletin or an arrival
    place: str = ""  # whose deliveries the Message page shows in full
    search: Search = field(default_factory=Search)  # of the History page
    stopped: calls.Obstacles = field(default_factory=dict, compare=False)  # set for each drawing

    @classmethod
    def of(cls, name: str, request: web.Request) -> Self:
        if name not in _VIEWS:
            raise web.HTTPNotFound()
        query = request.query
        return cls(name, query.get("id", ""), query.get("place", ""), Search.of(query))

    @property
    def stream(self) -> str:
        search = {key: value for key, value in asdict(self.search).items() if value}
        query = urlencode({"id": self.id, "place": self.place, **search})
        return f"/console/live/{self.name}?{query}"

    async def draw(self, queue: Queue, health: Health) -> dict[str, str]:
        """HTML, by the id of the element that holds it."""
        gather, now = _VIEWS[self.name], queue.now()
        roster_differs = await queue.setup.roster_file.look()
        view = replace(self, stopped=calls.obstacles(health.obstacle))
        values = await queue.journal.read(
            lambda tx: _in_context(tx, now, view, _on_every_page(tx, now) | gather(tx, queue, view))
        )
        values |= {"daemon": health.overview(), "readiness": health.readiness()}
        values["roster_differs"] = roster_differs
        parts: dict[str, str] = {id: await render(id, **values) for id in ("strip", "context")}
        if template := values.get("template"):
            parts["body"] = await render(str(template), **values)
        return parts


def _on_every_page(tx: Reader, now: datetime) -> Values:
    playing = exercise.current(tx)
    return {
        "serial": tx.last_serial(),
        "alarms": alarms.active(tx),
        "held": arrivals.held(tx),
        "drafts": waiting.waiting(tx, now),
        "playing": None if playing is None or playing.is_over else playing,
    }


def _in_context(tx: Reader, now: datetime, view: View, values: Values) -> Values:
    """Add what the page is about, and the view that keeps it there when another event comes.

    Only the wall goes on to the most urgent event by itself. It has no buttons.
    """
    entry, listed, is_wall = values.get("entry"), values.get("listed"), view.name == "wall"
    if isinstance(entry, Entry):
        of = entry.event_id if entry.notice else entry.id
        listed = events.load(tx, of) if of else None
        view = view if is_wall else replace(view, name="message", id=entry.id)
    elif isinstance(listed, events.Listed) and view.name in ("home", "event"):
        view = View("event", listed.event.id)
    shown = listed.event if isinstance(listed, events.Listed) else None
    others = event.announced(tx, shown, now) if (shown or entry) and not is_wall else []
    context = {"about": listed, "about_entry": entry, "others": others, "pinned": view.stream}
    return values | context | {"is_wall": is_wall}


def _readiness(tx: Reader, queue: Queue, view: View) -> Values:
    last, now = commtest.last_test(tx), queue.now()
    schedules = queue.setup.config.tests.schedules
    coming = (next(schedule.Job(each, "test").runs(now)) for each in schedules)
    return {
        "template": "readiness",
        "events": events.recent(tx, now)[:MOST_EVENTS],
        "without_news": events.without_news(tx, now)[:MOST_EVENTS],
        "bulletins": history.rows(tx, tx.entries(limit=5)),
        "last_test": last,
        "last_test_states": last and all_channels(tx.counts(last.id)),
        "next_test": min(coming, default=None),
    }


def _event(tx: Reader, queue: Queue, view: View) -> Values:
    """The event that is asked for, or else the most urgent, or else the last."""
    now = queue.now()
    current = events.current(tx, now)
    if view.id:
        return _event_page(tx, queue, view, events.load(tx, view.id), current)
    if shown := current or events.recent(tx, now):
        return _event_page(tx, queue, view, shown[0], current)
    return {"template": "event", "listed": None}


def _home(tx: Reader, queue: Queue, view: View) -> Values:
    current = events.current(tx, queue.now())
    if not current:
        return _readiness(tx, queue, view)
    return _event_page(tx, queue, view, current[0], current)


def _wall(tx: Reader, queue: Queue, view: View) -> Values:
    """A drill does not push a real message aside, and last month's alert does not stand here."""
    now = queue.now()
    current = [] if view.id else events.current(tx, now)
    entry = tx.entry(view.id) if view.id else message.current(tx, now)
    if current and (current[0].event.mode is Mode.REAL or not (entry and entry.is_alert)):
        return _event_page(tx, queue, view, current[0], current)
    if entry is None:
        return _readiness(tx, queue, view)
    if not (view.id or entry.notice) and (listed := events.load(tx, entry.id)).event.is_over:
        return _event_page(tx, queue, view, listed, current)
    return _message_page(tx, queue, entry, view.place)


def _event_page(
    tx: Reader, queue: Queue, view: View, listed: events.Listed, current: list[events.Listed]
) -> Values:
    found = event.page(tx, listed, queue.setup, view.stopped, queue.now())
    ids = listed.event.first_version
    found["own_alarms"] = [each for each in alarms.active(tx) if each["bulletin"] in ids]
    return found | {"template": "event", "current": current, "national": queue.setup.is_national}


def _message(tx: Reader, queue: Queue, view: View) -> Values:
    entry = tx.entry(view.id) if view.id else message.current(tx, queue.now())
    entry = entry or next(iter(tx.entries(notice=False, limit=1)), None)
    if entry is None:
        return {"template": "message", "entry": None}
    return _message_page(tx, queue, entry, view.place)


def _message_page(tx: Reader, queue: Queue, entry: Entry, place: str) -> Values:
    if entry.is_assessment:
        its = as_assessment(entry)
        about = {"assessment": its, "event": events.load(tx, its.message).event}
        return about | {"template": "assessment", "entry": entry, "of": tx.entry(its.message)}
    found = message.page(tx, entry, queue.setup, place, queue.now())
    return found | {"template": "message", "calls": queries.calls(tx)}


def _history(tx: Reader, queue: Queue, view: View) -> Values:
    return {"template": "history", **history.page(tx, view.search, view.id)}


def _drills(tx: Reader, queue: Queue, view: View) -> Values:
    tests = schedule.overview(tx, queue.setup.config, queue.now())
    can_ring = any(channel in queue.setup.channels for channel in ringing_channels())
    own = {"template": "drills", "tests": tests, "states": all_channels, "can_ring": can_ring}
    return {**exercise.overview(tx), **own}


# What each view takes from the journal, off the event loop. Without a template, only the strip
# of its page is kept up to date.
_VIEWS: dict[str, Callable[[Reader, Queue, View], Values]] = {
    "home": _home,
    "event": _event,
    "readiness": _readiness,
    "send": lambda tx, _, view: {"listed": events.load(tx, view.id)} if view.id else {},
    "roster": lambda *_: {},
    "annex": lambda *_: {},
    "message": _message,
    "board": _message,  # for pages that were open during an upgrade
    "wall": _wall,
    "history": _history,
    "drills": _drills,
    "held": lambda tx, queue, view: held.page(tx, queue.setup, view.id, queue.now()),
}
