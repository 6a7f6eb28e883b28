"""The alarms that a host raises about itself: its problems, and its routes that are down."""

import asyncio
from dataclasses import dataclass
from datetime import datetime

from relayd.alarms.state import AlarmSet, new_alarm
from relayd.channels.registry import spec_of
from relayd.dispatch.queue import Queue
from relayd.dispatch.send.routes import RouteState
from relayd.status.health import Health

STEADY_SECONDS = 60  # a fault of this host has to stay away for this long to count as over


@dataclass
class _Fault:
    """A fault of this host, with any gaps that were too short to count."""

    text: str
    due: float
    seen: float
    raised: bool = False


class HostFaults:
    """This host's own faults, smoothed. Only the timing is in memory; the journal has the rest."""

    def __init__(self, queue: Queue, health: Health, grace: float) -> None:
        self._queue, self._health, self._grace = queue, health, grace
        self._faults: dict[str, _Fault] = {}
        self._since: dict[RouteState, datetime] = {}
        self._resumed = False
        self.messages: set[str] = set()  # the alarm messages that are on their way

    def update(self) -> bool:
        """Whether any has become, or ceased to be, an alarm."""
        now, before = asyncio.get_running_loop().time(), self._raised()
        for key, (text, grace) in self._present().items():
            fault = self._faults.setdefault(key, _Fault(text, now + grace, now))
            fault.text, fault.seen, fault.raised = text, now, fault.raised or now >= fault.due
        self._faults = {k: s for k, s in self._faults.items() if now - s.seen < STEADY_SECONDS}
        return self._raised().keys() != before.keys()

    def group(self, recorded: AlarmSet, now: datetime) -> AlarmSet:
        """Return this host's alarms. `recorded` are those that the journal has for it."""
        if not self._resumed:
            # After a start every route counts as up, which is no recovery yet.
            self._resumed, time = True, asyncio.get_running_loop().time()
            self._faults |= {k: _Fault(a.text, time, time, True) for k, a in recorded.items()}
        return {key: new_alarm(key, text, now) for key, text in self._raised().items()}

    def _raised(self) -> dict[str, str]:
        return {key: fault.text for key, fault in self._faults.items() if fault.raised}

    def _present(self) -> dict[str, tuple[str, float]]:
        """The text and the grace of what is wrong just now."""
        queue = self._queue
        present: dict[str, tuple[str, float]] = {}
        host = queue.setup.config.host_name
        at, on = (f"@{host}", f" on {host}") if queue.journal.replica else ("", "")
        for problem in self._health.problems():
            grace = self._grace if problem.transient else 0
            if problem.common or not at:
                present[f"problem:{problem.key}"] = problem.text, grace
            else:
                present[f"problem:{problem.key}{at}"] = f"on {host}: {problem.text}", grace
        if is_cut_off(queue):
            present |= {
                k: (t, 0) for k, t in self._raised().items() if k.startswith("problem:host:")
            }
        only_alarms = bool(queue.open) and queue.open <= self.messages
        before, self._since = self._since, {p: p.since for p in self._health.routes.states.values()}
        for (channel, name), route in self._health.routes.states.items():
            if spec_of(channel).alarms_only:
                continue
            key, flapped = (
                f"route:{channel}:{name}{at}",
                before.get(route, route.since) != route.since,
            )
            if flapped and only_alarms and key not in self._raised():
                # It may be the alarm itself that upsets it. Only staying down counts.
                self._faults.pop(key, None)
            elif flapped or not route.up:
                text = (
                    f"the {channel} route {name}{on} is down. Mend it, or tell the administrator. "
                    f"Why: {route.fault}"
                )
                present[key] = text, self._grace
        return present


def is_cut_off(queue: Queue) -> bool:
    """Whether the shared database is away, so that nothing is known of the other hosts."""
    replica = queue.journal.replica
    return replica is not None and not replica.attached
