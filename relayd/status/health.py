"""The engine's health: whether it lives, whether it could send now, and what is wrong with it."""

import os

from relayd import clock
from relayd.channels.registry import spec_of
from relayd.clock import STEP
from relayd.dispatch.send.dispatcher import Dispatcher
from relayd.problems import SAME_NAME, Problem, Problems
from relayd.replies import DaemonStatus, HostStatus, Readiness

STALLED_SECONDS = 15  # an idle dispatcher takes a turn every two


class Health:
    """Answers questions about a running engine, without reading the disk."""

    def __init__(self, dispatcher: Dispatcher, is_daemon: bool = True) -> None:
        self._kind = "daemon" if is_daemon else "command"
        self._dispatcher, self._queue = dispatcher, dispatcher.queue
        self.routes, self.obstacle = dispatcher.routes, dispatcher.obstacle
        self.engine_since = 0.0  # the uptime at which it last took the lock
        self.reported = Problems(self._queue.announce)

    @property
    def turn_age(self) -> float:
        return self._queue.uptime() - max(self._dispatcher.last_turn, self.engine_since)

    @property
    def is_alive(self) -> bool:
        return self.turn_age < STALLED_SECONDS

    def overview(self) -> DaemonStatus:
        setup = self._queue.setup
        return {
            "engine": {"kind": self._kind, "pid": os.getpid()},
            "centre": setup.config.centre.name,
            "host": setup.config.host_name,
            "dry_run": setup.dry_run,
            "time": clock.iso(self._queue.now()),
            "clock": clock.state(),
            "routes": self.routes.health(),
            "open": sorted(self._queue.open),
            "hosts": self.hosts(),
            "problems": self._to_tell(),
        }

    def readiness(self) -> Readiness:
        """Say whether it could send now. One route that is up is enough."""
        routes = {k: v for k, v in self.routes.states.items() if not spec_of(k[0]).alarms_only}
        down = [
            f"{channel} route {name} is down: {route.fault}"
            for (channel, name), route in routes.items()
            if not route.up
        ]
        reasons = []
        if not self.is_alive:
            reasons.append(f"the dispatcher has done nothing for {self.turn_age:.0f} s")
        if len(down) == len(routes):
            reasons.append("no route is up")
        return {
            "ready": not reasons,
            "dry_run": self._queue.setup.dry_run,
            "reasons": reasons,
            "warnings": [*down, *self._to_tell()],
        }

    def _to_tell(self) -> list[str]:
        """The problems, and a changed roster. That raises no alarm: someone is at work on it."""
        return [*(each.text for each in self.problems()), *self._queue.setup.roster_file.warnings]

    def problems(self) -> list[Problem]:
        """What the services have reported, and what the journal and the other hosts show."""
        journal, found = self._queue.journal, list(self.reported)
        if journal.fault:
            text = (
                f"{journal.fault}. Real messages still go out, but their record is only in memory"
            )
            found.append(Problem("journal", text, transient=journal.is_upgrading))
        if journal.damage:
            found.append(Problem("journal-damaged", journal.damage))
        if journal.unreadable:
            found.append(Problem("journal-unsaved", journal.unreadable))
        if (replica := journal.replica) is None:
            return found
        if not replica.attached:
            text = (
                f"the database cannot be reached ({replica.link.fault}). This host sends on its "
                "own, so recipients may get two copies; the records are merged when it is back"
            )
            found.append(Problem("database", text, transient=True))
        if abs(replica.time() - self._queue.now()) > STEP:
            text = "this host's clock and the database's differ by over 5 s; check NTP"
            found.append(Problem("clock", text))
        for host in self.hosts()[1:] if replica.attached else ():
            name = host["name"]
            if not host["alive"]:
                text = (
                    f"host {name} has been down since {host['seen']}. Check that host and its "
                    "daemon"
                )
                found.append(Problem(f"host:{name}", text, common=True, transient=True))
            elif name == self._queue.setup.config.host_name:
                text = f"two hosts are called {name}; give each its own host_name, and restart it"
                found.append(Problem(SAME_NAME, text, common=True, transient=True))
            elif host["differs"]:
                text = (
                    f"host {name} differs from this one in: {', '.join(host['differs'])}; "
                    "give both the same config and roster, and reload"
                )
                found.append(Problem(f"drift:{name}", text, transient=True))
        return found

    def hosts(self) -> list[HostStatus]:
        """The daemons that share the journal, this one first. Empty for a daemon on its own."""
        if (replica := self._queue.journal.replica) is None:
            return []
        mine = replica.about["digests"]
        this = HostStatus(
            name=self._queue.setup.config.host_name,
            alive=True,
            seen=clock.iso(self._queue.now()),
            routes=self.routes.health(),
            differs=[],
        )
        # A host that was set up anew under its old name has replaced its old self.
        living = {this["name"]} | {host.name for host in replica.hosts if host.alive}
        return [this] + [
            HostStatus(
                name=host.name,
                alive=host.alive and replica.attached,
                seen=clock.iso(host.seen),
                routes=host.about.get("routes", []),
                # A section that only one of them has is no fault: that one sends for both.
                differs=sorted(
                    key
                    for key, theirs in host.about.get("digests", {}).items()
                    if theirs != mine.get(key, theirs)
                ),
            )
            for host in replica.hosts
            if host.alive or host.name not in living
        ]
