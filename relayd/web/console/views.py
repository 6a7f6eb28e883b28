"""The data of each live page. It is the same for every operator, so it is drawn only once."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self
from urllib.parse import urlencode

from aiohttp import web

from relayd.alarms import state as alarms
from relayd.alarms.health import Health
from relayd.dispatch.queue import Queue
from relayd.drills import commtest, exercise, schedule
from relayd.intake.relay import held
from relayd.journal import arrivals, queries
from relayd.journal.tables import Reader
from relayd.reports import status
from relayd.web.console import board
from relayd.web.console.render import render
from relayd.web.status import overview

PAGE = 25  # bulletins of the history

Values = dict[str, object]  # a template's variables


@dataclass(frozen=True)
class View:
    name: str
    id: str = ""  # of a bulletin, or of an arrival
    place: str = ""  # whose deliveries the board shows in full

    @classmethod
    def of(cls, name: str, request: web.Request) -> Self:
        if name not in _VIEWS:
            raise web.HTTPNotFound()
        return cls(name, request.query.get("id", ""), request.query.get("place", ""))

    @property
    def stream(self) -> str:
        return f"/console/live/{self.name}?{urlencode({'id': self.id, 'place': self.place})}"

    async def draw(self, queue: Queue, health: Health) -> dict[str, str]:
        """HTML, by the id of the element that holds it."""
        template, gather = _VIEWS[self.name]
        values = await queue.journal.read(lambda tx: _on_every_page(tx) | gather(tx, queue, self))
        values |= {"daemon": overview(queue, health), "readiness": health.readiness()}
        parts: dict[str, str] = {"strip": await render("strip", **values)}
        if template:
            parts["body"] = await render(template, **values)
        return parts


def _on_every_page(tx: Reader) -> Values:
    playing = exercise.current(tx)
    return {
        # Problems and held bulletins have places of their own, which do not wait for an alarm.
        "alarms": [
            each
            for each in alarms.active(tx)
            if each["kind"] not in ("problem", "held") and not each["quiet"]
        ],
        "held": arrivals.held(tx),
        "playing": None if playing is None or playing.is_over else playing,
    }


def _readiness(tx: Reader, queue: Queue, view: View) -> Values:
    last, now = commtest.last_test(tx), queue.now()
    schedules = queue.setup.config.tests.schedules
    coming = (next(schedule.Job(each, "test").runs(now)) for each in schedules)
    return {
        "bulletins": _bulletins(tx, 5),
        "last_test": last,
        "last_test_states": last and _states(tx.counts(last.id)),
        "next_test": min(coming, default=None),
    }


def _board(tx: Reader, queue: Queue, view: View) -> Values:
    entry = tx.entry(view.id) if view.id else board.current(tx, queue.now())
    if entry is None and view.name == "board":
        entry = next(iter(tx.entries(notice=False, limit=1)), None)
    if entry is None:  # last month's alert must not stand on the wall
        return {"entry": None, "wall": view.name == "wall"} | _readiness(tx, queue, view)
    return board.board(tx, entry, queue.setup, view.place) | {"calls": queries.calls(tx)}


def _history(tx: Reader, queue: Queue, view: View) -> Values:
    found = _bulletins(tx, PAGE + 1, view.id)
    return {
        "bulletins": found[:PAGE],
        "more": len(found) > PAGE,
        "before": view.id,
        "audit": tx.audit(limit=PAGE)[::-1],
    }


def _drills(tx: Reader, queue: Queue, view: View) -> Values:
    tests = schedule.overview(tx, queue.setup.config, queue.now())
    return {**exercise.overview(tx), "tests": tests, "states": _states}


def _held(tx: Reader, queue: Queue, view: View) -> Values:
    setup = queue.setup
    return {
        "arrival": held.describe(tx, setup, view.id, queue.now()),
        "channels": sorted(
            {each.channel for each in setup.roster.contacts} & setup.channels.keys()
        ),
    }


def _bulletins(tx: Reader, limit: int, before: str = "") -> list[Values]:
    return [
        {**each, "states": _states(each["counts"])} for each in status.recent(tx, limit, before)
    ]


def _states(counts: dict[str, dict[str, int]]) -> Counter[str]:
    return sum(map(Counter, counts.values()), Counter())


# Each view's template, and what it takes from the journal. That runs off the event loop.
_VIEWS: dict[str, tuple[str | None, Callable[[Reader, Queue, View], Values]]] = {
    "readiness": ("readiness", _readiness),
    "send": (None, lambda *_: {}),
    "board": ("board", _board),
    "wall": ("board", _board),
    "history": ("history", _history),
    "drills": ("drills", _drills),
    "held": ("held", _held),
}
