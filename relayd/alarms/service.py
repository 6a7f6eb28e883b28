"""The alarm service. It raises, repeats and clears each alarm once, across restarts and hosts.

A look at the journal is taken beside the dispatcher, never in its way. What it changes is then
recorded in one short transaction with the messages that tell of it, unless another host was first.
"""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from datetime import datetime, timedelta
from typing import Any

import structlog

from relayd.alarms import calls, reminders, wording
from relayd.alarms import state as alarms
from relayd.alarms.escalation import Round, next_round, people_of
from relayd.alarms.host import HostFaults, is_cut_off
from relayd.alarms.rules import Findings, evaluate
from relayd.alarms.state import COMMON, SOURCE, Alarm, AlarmSet, Changes, Recorded
from relayd.alarms.wording import News
from relayd.clock import STEP
from relayd.config.monitoring import AlarmSettings
from relayd.dispatch.queue import Queue
from relayd.dispatch.submission import Notice, Prepared, Submission
from relayd.dispatch.transaction import QueueTransaction
from relayd.errors import InputError
from relayd.events.model import NEVER
from relayd.journal.tables import Reader
from relayd.problems import ENDS_UNTOLD
from relayd.roster.model import Contact
from relayd.status.health import Health

log = structlog.get_logger()

TICK_SECONDS = 2  # between checks of what is in memory; the journal is read no more often
IDLE_SECONDS = 15  # between looks when nothing is announced: other hosts' changes are not
GATHER_SECONDS = 10  # between messages
# A host that is away for less than this finds its alarms as it left them.
FORGET_HOST_AFTER = timedelta(hours=1)
NEWS = "alarm_news"  # the mark of the news that waits to be sent


async def run(queue: Queue, health: Health, settings: AlarmSettings | None) -> None:
    await _AlarmService(queue, health, settings or AlarmSettings()).run()


@dataclass(frozen=True)
class _Stored:
    """What the journal holds of the alarms. A change is recorded only if this is still so."""

    alarms: Recorded
    news: Sequence[News]
    calls: calls.Calls

    @classmethod
    def read(cls, tx: Reader) -> "_Stored":
        news = [
            News(each["word"], alarms.restored(each["alarm"]), each["at"], tuple(each["people"]))
            for each in tx.mark(NEWS, [])
        ]
        return cls(alarms.read_recorded(tx), news, calls.read(tx))


class _AlarmService:
    def __init__(self, queue: Queue, health: Health, settings: AlarmSettings) -> None:
        self._queue, self._health, self._settings = queue, health, settings
        self._faults = HostFaults(queue, health, settings.route_down_after)
        self._quiet_until = 0.0

    async def run(self) -> None:
        queue, loop = self._queue, asyncio.get_running_loop()
        self._faults.update()
        while True:
            change = asyncio.create_task(queue.changed(IDLE_SECONDS))
            try:
                due, wanted = min(await self._evaluate(), await self._remind()), False
                while not wanted or loop.time() < self._quiet_until:
                    await asyncio.sleep(TICK_SECONDS)
                    wanted |= self._faults.update() or change.done() or queue.now() >= due
            finally:
                change.cancel()

    async def _evaluate(self) -> datetime:
        """Bring the alarms up to date, and tell of them. Returns when to look again."""
        queue, now = self._queue, self._queue.now()
        setup, sending = queue.setup, tuple(queue.open)

        def read(tx: Reader) -> tuple[_Stored, Findings, set[str], dict[str, str]]:
            stored = _Stored.read(tx)
            ours = {entry.id for id in sending for entry in tx.entries(id=id, source=SOURCE)}
            found = evaluate(tx, stored.alarms.get(COMMON, {}), setup, self._settings, now)
            return stored, found, ours, alarms.silences(tx, now)

        try:
            stored, found, self._faults.messages, silences = await queue.journal.read(read)
        except InputError:  # the file cannot be read, but the writer always has a journal
            stored, found, self._faults.messages, silences = await queue.journal.write(read)
        if calls.has_new_key(stored.calls):
            await queue.transact(calls.take_by_key)
            queue.announce()
            return now
        sets = self._sets(stored.alarms, found, silences, now)
        changes = alarms.changes(stored.alarms, {**stored.alarms, **sets}, found.lapsed)
        people, skew = people_of(self._settings, setup), self._skew()
        standing, interval = alarms.standing(sets), self._settings.repeat_after
        told = next_round(standing, changes.recovered, stored.news, people, interval, now + skew)
        sets = {name: {key: told.alarms[key] for key in group} for name, group in sets.items()}
        changed = {name: it for name, it in sets.items() if it != stored.alarms.get(name, {})}
        ringing = calls.plan(stored.calls, told.alarms, people)
        calls_change = ringing.stop or ringing.place or ringing.keep.keys() != stored.calls.keys()
        has_work = changed or calls_change or told.news != stored.news
        if has_work and not await self._record(stored, changed, changes, told, ringing):
            return now
        repeat = NEVER if told.next_due == NEVER else told.next_due - skew
        return min([found.next_due, repeat, *map(datetime.fromisoformat, silences.values())])

    def _sets(
        self, before: Recorded, found: Findings, silences: Mapping[str, str], now: datetime
    ) -> Recorded:
        """Return the alarms that stand now, by mark. Adds to the keys that `found` has as lapsed.

        Any host repeats another's alarms, except while it is cut off and cannot know of them.
        """
        queue = self._queue
        mine = f"host:{queue.setup.config.host_name}" if queue.journal.replica else "host"
        own = {COMMON: found.alarms, mine: self._faults.group(before.get(mine, {}), now)}
        found.lapsed |= {key for key in before.get(mine, {}) if key.startswith(ENDS_UNTOLD)}
        for name in self._of_departed_hosts(before, now) - own.keys():
            own[name] = {}
            found.lapsed |= before[name].keys()
        sets = {**({} if is_cut_off(queue) else before), **own}
        known = alarms.standing(before)

        def as_it_stands(alarm: Alarm) -> Alarm:
            alarm = alarms.carried_over(alarm, known.get(alarm.key))
            return replace(alarm, silenced_until=silences.get(alarm.key))

        # In one order on every host, so that all take the same words for a problem that they share.
        return {name: {k: as_it_stands(a) for k, a in sets[name].items()} for name in sorted(sets)}

    def _skew(self) -> timedelta:
        """Return how far the database's clock is ahead. By that one, all hosts time the repeats."""
        replica = self._queue.journal.replica
        skew = replica.time() - self._queue.now() if replica else timedelta()
        return skew if abs(skew) > STEP else timedelta()

    async def _remind(self) -> datetime:
        """Send the reminders that are due. Returns when the next one is."""
        queue, after = self._queue, self._settings.remind_after
        if not after:
            return NEVER
        setup, now = queue.setup, queue.now()
        try:
            due = await queue.journal.read(lambda tx: reminders.find_due(tx, setup, after, now))
            if due.send or due.stop:
                await queue.transact(lambda txn: reminders.send_due(txn, setup, after))
        except InputError as error:  # the alarms must go on
            log.error("reminder_not_sent", detail=str(error))
            return NEVER
        return due.next_due

    def _of_departed_hosts(self, recorded: Recorded, now: datetime) -> set[str]:
        """The sets that no host keeps any more."""
        if is_cut_off(self._queue):
            return set()
        return recorded.keys() - {
            f"host:{host['name']}"
            for host in self._health.hosts()
            if host["alive"] or now - datetime.fromisoformat(host["seen"]) < FORGET_HOST_AFTER
        }

    async def _record(
        self,
        stored: _Stored,
        changed: Mapping[str, AlarmSet],
        changes: Changes,
        told: Round,
        ringing: calls.Plan,
    ) -> bool:
        """Commit an evaluation with its messages and calls. False if the journal has moved on."""
        letters = await self._write_letters(told)
        new_calls, kept = await self._write_calls(ringing)
        records: list[tuple[str, Alarm, Mapping[str, Any]]] = [
            *(("alarm", each, {"voice": list(each.voice)}) for each in changes.raised),
            *(("alarm_cleared", each, {"recovered": True}) for each in changes.recovered),
            *(("alarm_cleared", each, {"recovered": False}) for each in changes.lapsed),
        ]

        def record(txn: QueueTransaction) -> bool:
            if _Stored.read(txn.journal) != stored:
                return False
            for name, group in changed.items():
                alarms.save(txn.journal, name, group)
            for kind, alarm, more in records:
                data = {**alarm.on_record(), **more}
                txn.journal.record(kind, bulletin=alarm.bulletin, at=txn.now, data=data)
            if told.news != stored.news:
                txn.journal.set_mark(NEWS, list(map(asdict, told.news)))
            calls.save(txn.journal, kept)
            for id, reason in ringing.stop.items():
                txn.cancel(id, "", reason)
            for prepared in (*letters, *new_calls):
                txn.accept(prepared)
            return True

        if not await self._queue.transact(record):
            return False
        for kind, alarm, more in records:
            write = log.error if kind == "alarm" and not alarm.is_quiet else log.info
            write(kind, key=alarm.key, detail=alarm.text, bulletin=alarm.bulletin, **more)
        if messages := {each.entry.id for each in (*letters, *new_calls)}:
            self._faults.messages |= messages
            self._quiet_until = asyncio.get_running_loop().time() + GATHER_SECONDS
        self._queue.announce()
        return True

    async def _write_letters(self, told: Round) -> list[Prepared]:
        config, now, found = self._queue.setup.config, self._queue.now(), []
        sender = f"relayd on {config.host_name}, {config.centre.name},"
        for each in told.letters:
            if each.person.written:
                words = wording.message(each.alarms, each.news, sender, now)
                found.append(await self._prepare(*words, each.person.written))
        return list(filter(None, found))

    async def _write_calls(self, plan: calls.Plan) -> tuple[list[Prepared], dict[str, calls.Call]]:
        """Return the notices of the new calls, and each person's latest call with those."""
        notices, kept = [], dict(plan.keep)
        for person, theirs in plan.place:
            words, spoken = wording.speech(theirs)
            numbers = tuple(Contact("voice", each) for each in person.numbers)
            if prepared := await self._prepare(words, f"{words}.\n", numbers):
                notices.append(prepared)
            id = prepared.entry.id if prepared else ""
            kept[calls.line_of(person)] = calls.new_call(id, person, theirs, spoken)
        return notices, kept

    async def _prepare(self, subject: str, text: str, to: tuple[Contact, ...]) -> Prepared | None:
        notice = Notice(f"DRY RUN {subject}" if self._queue.setup.dry_run else subject)
        submission = Submission(text.encode(), SOURCE, contacts=to, again=True, notice=notice)
        try:
            return await self._queue.prepare(submission)
        except InputError as error:  # the alarm must still reach the journal and the console
            log.error("alarm_not_sent", detail=str(error))
            return None
