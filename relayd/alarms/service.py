"""The alarm service. It raises and clears each alarm once, across restarts and hosts.

A look at the journal is taken beside the dispatcher, never in its way. What it changes is then
recorded in one short transaction with the message that tells of it, unless another host was first.
"""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any

import structlog

from relayd.alarms import state as alarms
from relayd.alarms.rules import Findings, evaluate
from relayd.alarms.state import COMMON, SOURCE, Alarm, AlarmSet, Changes, Recorded
from relayd.channels.registry import spec_of
from relayd.config.monitoring import AlarmSettings
from relayd.dispatch.queue import Queue
from relayd.dispatch.send.routes import RouteState
from relayd.dispatch.submission import Notice, Prepared, Submission
from relayd.dispatch.transaction import QueueTransaction
from relayd.errors import InputError
from relayd.journal.tables import Reader
from relayd.problems import ENDS_UNTOLD
from relayd.roster.model import Contact
from relayd.status.health import Health

log = structlog.get_logger()

TICK_SECONDS = 2  # between checks of what is in memory; the journal is read no more often
IDLE_SECONDS = 15  # between looks when nothing is announced: other hosts' changes are not
GATHER_SECONDS = 10  # between messages
STEADY_SECONDS = 60  # a fault of this host has to stay away for this long to count as over
# A host that is away for less than this finds its alarms as it left them.
FORGET_HOST_AFTER = timedelta(hours=1)


async def run(queue: Queue, health: Health, settings: AlarmSettings | None) -> None:
    await _AlarmService(queue, health, settings or AlarmSettings()).run()


@dataclass
class _Fault:
    """A fault of this host, with any gaps that were too short to count."""

    text: str
    due: float
    seen: float
    raised: bool = False


class _HostFaults:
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
        if not self._resumed:
            # After a start every route counts as up, which is no recovery yet.
            self._resumed, time = True, asyncio.get_running_loop().time()
            self._faults |= {k: _Fault(a.text, time, time, True) for k, a in recorded.items()}
        return {key: alarms.new_alarm(key, text, now) for key, text in self._raised().items()}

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
        if _is_cut_off(queue):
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
                text = f"the {channel} route {name}{on} is down. Why: {route.fault}"
                present[key] = text, self._grace
        return present


class _AlarmService:
    def __init__(self, queue: Queue, health: Health, settings: AlarmSettings) -> None:
        self._queue, self._health, self._settings = queue, health, settings
        self._faults = _HostFaults(queue, health, settings.route_down_after)
        self._quiet_until = 0.0

    async def run(self) -> None:
        queue, loop = self._queue, asyncio.get_running_loop()
        self._faults.update()
        while True:
            change = asyncio.create_task(queue.changed(IDLE_SECONDS))
            try:
                due, wanted = await self._evaluate(), False
                while not wanted or loop.time() < self._quiet_until:
                    await asyncio.sleep(TICK_SECONDS)
                    wanted |= self._faults.update() or change.done() or queue.now() >= due
            finally:
                change.cancel()

    async def _evaluate(self) -> datetime:
        """Returns when to look again at the latest."""
        queue, now = self._queue, self._queue.now()
        setup, sending = queue.setup, tuple(queue.open)

        def read(tx: Reader) -> tuple[Recorded, Findings, set[str], dict[str, str]]:
            recorded = alarms.read_recorded(tx)
            ours = {entry.id for id in sending for entry in tx.entries(id=id, source=SOURCE)}
            return (
                recorded,
                evaluate(tx, recorded.get(COMMON, {}), setup, self._settings, now),
                ours,
                alarms.silences(tx, now),
            )

        try:
            before, found, self._faults.messages, silences = await queue.journal.read(read)
        except InputError:  # the file cannot be read, but the writer always has a journal
            before, found, self._faults.messages, silences = await queue.journal.write(read)
        mine = f"host:{setup.config.host_name}" if queue.journal.replica else "host"
        sets = {COMMON: found.alarms, mine: self._faults.group(before.get(mine, {}), now)}
        found.lapsed |= {key for key in before.get(mine, {}) if key.startswith(ENDS_UNTOLD)}
        for name in self._of_departed_hosts(before, now) - sets.keys():
            sets[name] = {}
            found.lapsed |= before[name].keys()
        known = alarms.standing(before)
        sets = {
            name: {
                key: replace(
                    alarms.carried_over(each, known.get(key)), silenced_until=silences.get(key)
                )
                for key, each in group.items()
            }
            for name, group in sets.items()
        }
        changed = {name: group for name, group in sets.items() if group != before.get(name, {})}
        if changed and not await self._record(before, changed, found.lapsed, now):
            return now
        return min([found.next_due, *map(datetime.fromisoformat, silences.values())])

    def _of_departed_hosts(self, recorded: Recorded, now: datetime) -> set[str]:
        """The sets that no host keeps any more."""
        if _is_cut_off(self._queue):
            return set()
        return recorded.keys() - {
            f"host:{host['name']}"
            for host in self._health.hosts()
            if host["alive"] or now - datetime.fromisoformat(host["seen"]) < FORGET_HOST_AFTER
        }

    async def _record(
        self, before: Recorded, changed: Mapping[str, AlarmSet], lapsed: set[str], now: datetime
    ) -> bool:
        news = alarms.changes(before, {**before, **changed}, lapsed)
        prepared = await self._write_message(news, now) if news.loud or news.cleared else None
        message = prepared and prepared.entry.id
        records: list[tuple[str, Alarm, Mapping[str, Any]]] = [
            *(("alarm", each, {"voice": list(each.voice)}) for each in news.raised),
            *(("alarm_cleared", each, {"recovered": True}) for each in news.recovered),
            *(("alarm_cleared", each, {"recovered": False}) for each in news.lapsed),
        ]

        def record(txn: QueueTransaction) -> bool:
            if alarms.read_recorded(txn.journal) != before:
                return False
            for name, group in changed.items():
                alarms.save(txn.journal, name, group)
            for kind, alarm, more in records:
                data = {**alarm.on_record(), **more}
                txn.journal.record(kind, bulletin=alarm.bulletin, at=txn.now, data=data)
            if prepared:
                txn.accept(prepared)
            return True

        if not await self._queue.transact(record):
            return False
        for kind, alarm, more in records:
            write = log.error if kind == "alarm" and not alarm.is_quiet else log.info
            write(kind, key=alarm.key, detail=alarm.text, bulletin=alarm.bulletin, **more)
        if message:
            self._faults.messages.add(message)
            self._quiet_until = asyncio.get_running_loop().time() + GATHER_SECONDS
        self._queue.announce()
        return True

    async def _write_message(self, news: Changes, now: datetime) -> Prepared | None:
        setup, settings = self._queue.setup, self._settings
        contacts = [Contact("email", address) for address in settings.emails]
        contacts += setup.targets(alarms=True)
        if not contacts:
            return None
        sender = f"relayd on {setup.config.host_name}, {setup.config.centre.name},"
        subject, text = alarms.message(news, sender, now)
        notice = Notice(f"DRY RUN {subject}" if setup.dry_run else subject)
        raw = text.encode()
        submission = Submission(raw, SOURCE, contacts=tuple(contacts), again=True, notice=notice)
        try:
            return await self._queue.prepare(submission)
        except InputError as error:  # the alarm must still reach the journal and the console
            log.error("alarm_not_sent", detail=str(error))
            return None


def _is_cut_off(queue: Queue) -> bool:
    """Then nothing is known of the other hosts."""
    replica = queue.journal.replica
    return replica is not None and not replica.attached
