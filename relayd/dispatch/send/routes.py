"""The health of each route. One that is down takes no work, and is probed until it is back."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from datetime import datetime
from functools import partial
from itertools import islice
from typing import Any

import structlog

from relayd import clock
from relayd.channels.base import Channel, Outcome, Route, Verdict
from relayd.dispatch.active import OpenMessage
from relayd.dispatch.send.order import Offer
from relayd.dispatch.setup import Setup
from relayd.journal.records import INTERRUPTED, UNVERIFIED
from relayd.replies import RouteHealth

log = structlog.get_logger()

PROBE_SECONDS = 90  # a backstop: every route has shorter deadlines of its own
CLOSE_SECONDS = 15
LONGEST_PAUSE = 10
STEADY_SECONDS = 60  # up for this long, and its faults are forgotten


async def probe(route: Route[Any]) -> Outcome:
    try:
        return checked(await guarded(lambda: route.probe(), PROBE_SECONDS))
    except RouteFaultError as fault:
        log.exception("probe_failed", route=route.name)
        return Outcome(Verdict.ROUTE_DOWN, f"the probe failed: {fault}")


class RouteState:
    """A route in service: whether it is up, and how busy."""

    def __init__(
        self, channel: Channel[Any], route: Route[Any], changed: Callable[[], None]
    ) -> None:
        self.channel, self.route = channel, route
        self.running = 0
        self.up = True  # until shown otherwise, so that no send waits for a probe
        self.opened = False  # False while the route that it replaces still has the device
        self.faults = 0  # since it last worked
        self.detail = "not probed yet"
        self.fault = ""  # the last one
        self.since: datetime = clock.now()
        self.probed: datetime | None = None
        self._changed = changed
        self._prompt = asyncio.Event()

    def report(self, outcome: Outcome) -> None:
        """Learn from an attempt."""
        if outcome.verdict is Verdict.ROUTE_DOWN:
            if self.up:
                self._set(False, outcome.detail)
                self._prompt.set()
        elif outcome.verdict is not Verdict.NO_ROOM:
            self.faults = 0

    @property
    def slots(self) -> int:
        try:
            return int(self.route.slots)
        except Exception:  # noqa: BLE001 - one at a time is safe on any route
            return 1

    def serves(self, address: str) -> bool:
        try:
            return bool(self.route.serves(address))
        except Exception:  # noqa: BLE001 - the attempt will then show what is wrong
            return True

    def batch(self, setup: Setup, message: OpenMessage) -> int:
        entry = message.entry
        if entry.has_questionnaire and entry.notice:
            return 1  # a reminder is in no hurry, and its form is filled in for its reader
        any_delivery = next(iter(message.deliveries))
        personal = entry.has_questionnaire or bool(setup.link_in(entry, any_delivery))
        try:
            return max(1, int(self.route.batch(message.addresses(self.channel.name), personal)))
        except Exception:  # noqa: BLE001 - one to a slot is safe on any route
            return 1

    def prompt(self) -> None:
        self._prompt.set()

    async def watch(self) -> None:
        loop = asyncio.get_running_loop()
        self.opened = True
        self._changed()
        while True:
            self._prompt.clear()
            faults = self.faults
            outcome = await probe(self.route)
            self.probed = clock.now()
            if self.faults <= faults:  # otherwise an attempt has failed meanwhile, and knows best
                self._set(outcome.verdict is Verdict.ACCEPTED, outcome.detail)
            if self.up:
                since = loop.time()
                await self._prompt.wait()
                if loop.time() - since > STEADY_SECONDS:
                    self.faults = 0 if self.up else 1
            if not self.up:
                self._prompt.clear()
                with suppress(TimeoutError):
                    async with asyncio.timeout(min(2 ** min(self.faults, 9) / 4, LONGEST_PAUSE)):
                        await self._prompt.wait()

    def _set(self, up: bool, detail: str) -> None:
        if not up:
            self.faults += 1
            self.fault = detail
        self.detail = detail
        if up != self.up:
            self.up, self.since = up, clock.now()
            write = log.info if up else log.error
            write("route_up" if up else "route_down", **self.label(), detail=detail)
            self._changed()

    def label(self) -> dict[str, str]:
        return {"channel": self.channel.name, "route": self.route.name}


class Routes:
    def __init__(self, changed: Callable[[], None]) -> None:
        self.states: dict[tuple[str, str], RouteState] = {}
        self._changed = changed
        self._watchers: dict[RouteState, asyncio.Task[None]] = {}
        self._retired: set[RouteState] = set()
        self._closing: dict[RouteState, asyncio.Task[None]] = {}

    def install(self, channels: Mapping[str, Channel[Any]]) -> None:
        """Routes whose settings are unchanged carry on. The others end with their last attempt."""
        old, self.states = self.states, {}
        for channel in channels.values():
            for route in channel.routes:
                key = channel.name, route.name
                if key in old and old[key].route.settings == route.settings:
                    self.states[key] = old.pop(key)
                    self.states[key].channel = channel
                else:
                    self.states[key] = RouteState(channel, route, self._changed)
        self._retired |= set(old.values())

    def open_and_close(self) -> None:
        """Open and close what a reload left to do. Called between turns."""
        for state in [state for state in self._retired if not state.running]:
            self._retired.remove(state)
            self._closing[state] = closing = asyncio.create_task(self._close(state))
            closing.add_done_callback(partial(self._closed, state))
        leaving = (*self._retired, *self._closing)
        held = {(each.channel.name, each.route.name) for each in leaving if each.route.exclusive}
        for key, state in self.states.items():
            if state not in self._watchers and key not in held:
                self._watchers[state] = asyncio.create_task(state.watch())

    def offers(self, setup: Setup) -> list[Offer]:
        up = [state for state in self.states.values() if state.up and state.opened]
        # In a pool, a line that has just been at fault is the last to be asked.
        up.sort(key=lambda state: 0 if state.channel.failover else state.faults)
        # The attempts of a replaced route still take up lines at the same server.
        outgoing: Counter[tuple[str, str]] = Counter()
        for state in self._retired:
            outgoing[state.channel.name, state.route.name] += state.running
        return [
            Offer(
                state.channel.name,
                state.route.name,
                state.slots - state.running - outgoing[state.channel.name, state.route.name],
                state.serves,
                state.channel.failover,
                state.channel.by_threat,
                partial(state.batch, setup),
            )
            for state in up
        ]

    def obstacle(self, channel: str, address: str) -> str | None:
        """Why nothing can be sent to an address just now, if so."""
        states = [
            state
            for state in self.states.values()
            if state.channel.name == channel and state.serves(address)
        ]
        # A modem without a dial tone passes every probe, so repeated faults count as down.
        if any(state.up and (state.faults < 2 or state.running) for state in states):
            return None
        faults = "; ".join(f"{state.route.name}: {state.fault}" for state in states[:3])
        return f"no route is up ({faults})" if states else "no route for it is configured"

    def expect_alert(self) -> None:
        for state in self.states.values():
            try:
                state.route.expect_alert()
            except Exception:
                log.exception("route_failed", **state.label())

    def probe_idle(self) -> None:
        for state in self.states.values():
            if not state.running:
                state.prompt()

    def probe_down(self) -> None:
        for state in self.states.values():
            if not state.up:
                state.prompt()

    def health(self) -> list[RouteHealth]:
        return [
            {
                "channel": state.channel.name,
                "name": state.route.name,
                "up": state.up,
                "detail": state.detail,
                "since": clock.iso(state.since),
                "probed": clock.iso(state.probed),
                "slots": state.slots,
                "busy": state.running,
            }
            for state in self.states.values()
        ]

    async def close(self) -> None:
        states = [*self.states.values(), *self._retired]
        self._retired.clear()
        closing = *self._closing.values(), *map(self._close, states)
        await asyncio.gather(*closing, return_exceptions=True)

    async def _close(self, state: RouteState) -> None:
        if watcher := self._watchers.pop(state, None):
            watcher.cancel()
            await asyncio.wait([watcher])
        try:
            await guarded(lambda: state.route.close(), CLOSE_SECONDS)
        except RouteFaultError:
            log.exception("close_failed", **state.label())

    def _closed(self, state: RouteState, task: object) -> None:
        del self._closing[state]
        self._changed()


MAX_DETAIL = 1000
MAX_FACTS = 30
_VERDICTS = tuple(Verdict)
# The keys that stand beside an attempt's facts in the log and in JSON.
_TAKEN = {
    *("event", "level", "timestamp", "exc_info", "bulletin", "channel", "address", "route", "host"),
    *("started", "ended", "outcome", "detail", INTERRUPTED, UNVERIFIED),
}


class RouteFaultError(Exception):
    """A route's code broke its contract. The message is the kind of fault, and holds no secret."""


async def guarded(call: Callable[[], Awaitable[object]], seconds: float) -> object:
    """Raises only RouteFaultError, or the cancellation of the calling task."""
    try:
        async with asyncio.timeout(seconds):
            return await call()
    except (Exception, asyncio.CancelledError, SystemExit) as error:
        task = asyncio.current_task()
        if task and task.cancelling():
            raise asyncio.CancelledError from error
        raise RouteFaultError(type(error).__name__) from error


def checked(outcome: object) -> Outcome:
    """An outcome that can be stored and logged. Raises RouteFaultError if there is no verdict."""
    if not isinstance(outcome, Outcome) or outcome.verdict not in _VERDICTS:
        raise RouteFaultError("the route did not say whether the attempt worked")
    facts = outcome.facts if isinstance(outcome.facts, Mapping) else {}
    return Outcome(
        Verdict(outcome.verdict),
        str(outcome.detail)[:MAX_DETAIL],
        outcome.at if isinstance(outcome.at, datetime) and outcome.at.tzinfo else None,
        {
            f"route_{key}" if key in _TAKEN else str(key): (
                value if isinstance(value, int) else str(value)[:MAX_DETAIL]
            )
            for key, value in islice(facts.items(), MAX_FACTS)
        },
        bool(outcome.verified),
        min(outcome.wait, 3600)
        if isinstance(outcome.wait, int | float) and outcome.wait > 0
        else 0,
        bool(outcome.repeated),
    )
