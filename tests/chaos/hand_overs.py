"""Officers send by command, while the daemon and the commands are frozen, killed and woken."""

import asyncio
import json
import re
import signal
import time
from contextlib import asynccontextmanager
from random import Random

from relayd.stubs.phones import Ring
from tests.chaos.bulletins import Alert
from tests.chaos.daemon import Life
from tests.chaos.judge import Report
from tests.chaos.officer import Commands, Officer
from tests.chaos.rules import Rule
from tests.chaos.scenarios import QUICK_WHILE_DYING, SERIES
from tests.chaos.site import MAILBOXES, OWN_NUMBERS, Site

TAKE_OVER_SECONDS = 5
BLOWS_A_ROUND = 10
TICK_SECONDS = 0.05
LONGEST_ABSENCE = 6  # seconds for which a process stays frozen, or the daemon stays down
_ACCEPTED = re.compile(r"(?:^Accepted|already accepted as) ([\w-]+)", re.MULTILINE)


async def hand_overs(site: Site, count: int, limit: float = TAKE_OVER_SECONDS):
    """Play rounds until the engine has passed `count` times from one process to another."""
    while site.tally["hand-overs"] < count:
        await Round(site, count).play()
    judge_hand_overs(site, limit)


async def frozen_claim(site: Site, kill: bool = False, sabotage: str | None = None):
    """The daemon freezes in the commit that claims a watch. A command sends the end.

    With `kill`, the command dies in mid-send, while it cannot write the journal.
    """
    watch, end = site.new_round([1, 3])
    async with _frozen_daemon(site, watch, "sending", sabotage):
        site.alerts.append(end)
        plan = {"freeze_at": "email delivered"} if kill else {}
        command = await site.command(*_send(site, end), **plan)
        if kill:
            await site.until(lambda: command.is_frozen)
            command.signal(signal.SIGKILL)
        await command.ended
        _hear_out(site, end, command)


async def frozen_accept(site: Site, same_text: bool):
    """The daemon freezes in the commit that accepts a watch. A command cannot see that one.

    It sends the same text, or a message of another event that wants the same heading.
    """
    alerts = site.new_round([1]) if same_text else _in_the_same_minutes(site.new_round([1], [1]))
    site.receivers.rings = {OWN_NUMBERS[0]: [Ring.BUSY] * 99}  # no fax supersedes another here
    async with _frozen_daemon(site, alerts[0], "bulletins"):
        site.alerts += alerts[1:]
        command = await site.command(*_send(site, alerts[-1]))
        await command.ended
        _hear_out(site, alerts[-1], command)


@asynccontextmanager
async def _frozen_daemon(site: Site, alert: Alert, rows: str, sabotage: str | None = None):
    """Freeze a daemon as it commits those rows of the alert. On leaving, wake it and judge.

    Nothing is on its way at the freeze, and nothing is timed, so a busy machine changes no verdict.
    """
    daemon = await site.start(freeze_at=rows, **({"sabotage": sabotage} if sabotage else {}))
    await daemon.started.wait()
    submitting = asyncio.create_task(site.submit(alert))
    await site.until(lambda: daemon.is_frozen)
    submitting.cancel()  # whoever submitted it gives up
    yield
    daemon.wake(replaced=True)
    mails = site.receivers.evidence.copies["email", MAILBOXES[0]]
    await site.until(lambda: site.engine is daemon or (sabotage and mails[-1] == alert.serial))
    if site.engine is not daemon:
        await site.stop()
        await site.start()
    newest_first = (await site.ask("bulletins"))[1]["bulletins"]
    alert.id = next(b["id"] for b in newest_first if b["title"].endswith(f"REF {alert.serial}"))
    await site.settle(site.alerts)
    judge_hand_overs(site, site.patience)


def judge_hand_overs(site: Site, limit: float):
    judge = site.judge()
    site.breaches += judge.breaches_of_hand_overs()
    site.tally += judge.tally
    site.tally[Rule.SLOW.tested] += len(site.take_overs)
    for seconds in site.take_overs:
        if seconds > limit:
            site.breach(Rule.SLOW, f"a daemon took {seconds:.1f} s to become the engine")


class Round:
    """Two events, each with an officer of its own, and some blows to any process."""

    def __init__(self, site: Site, goal: int):
        self._site, self._goal, self._blows = site, goal, 0
        self._is_over = False  # all commands have ended
        self._random = Random(site.random.random())  # the alerts draw from the other
        self._stormy = site.folder / "stormy"  # while it exists, processes freeze in their commits
        self._plan = {"stormy": str(self._stormy)}
        self._officer = Officer(site, Commands(site, self._command))

    async def play(self):
        site = self._site
        alerts = site.hard_round(site.random.choice(SERIES), site.random.choice(SERIES))
        site.alerts += _in_the_same_minutes(alerts)
        self._stormy.touch()
        async with asyncio.timeout(site.patience), asyncio.TaskGroup() as group:
            group.create_task(self._keep_daemon())
            async with asyncio.TaskGroup() as officers:
                officers.create_task(self._resend())
                for event in {alert.event for alert in alerts}:
                    own = [alert for alert in alerts if alert.event == event]
                    officers.create_task(self._send_event(own, officers))
            self._stormy.unlink(missing_ok=True)
            self._is_over = True
        await site.settle(alerts)

    async def _keep_daemon(self):
        """Start the daemon again, some time after each end. The round ends with one running."""
        site = self._site
        while True:
            if not site.life:
                await self._absence()
                await site.start(**self._plan, seed=self._random.random())
            life = site.life
            while not life.ended.done():
                if self._is_over and not life.is_frozen and life is site.engine:
                    return
                await self._attend(life, chance=0.04)
            await site.outlive()

    async def _resend(self):
        await asyncio.sleep(self._random.uniform(0, 3))
        await self._officer.resend_from_the_round_before()

    async def _send_event(self, alerts: list[Alert], officers: asyncio.TaskGroup):
        """Send each message once the one before is accepted, whether or not that has gone out."""
        site, random = self._site, self._random
        mishaps = [each for each in QUICK_WHILE_DYING if each.peer in site.peers]
        for alert in alerts:
            await asyncio.sleep(random.uniform(0, 2))
            if random.random() < 0.5:
                site.receivers.arm(random.choice(mishaps))
            sending = officers.create_task(self._send(alert))
            await site.until(lambda alert=alert, sending=sending: alert.id or sending.done())
            if alert.id and random.random() < 0.15:
                alert.cancelled = True
                await self._run(alert, "cancel", alert.id, "--json")
            await self._officer.after(alert)

    async def _send(self, alert: Alert):
        """An officer whose command dies without a word runs it again."""
        status = await self._run(alert, *_send(self._site, alert))
        while status == -signal.SIGKILL and not alert.id:
            status = await self._run(alert, *_send(self._site, alert))
        if alert.id and status and not alert.cancelled and self._random.random() < 0.5:
            alert.retries += 1
            await self._run(alert, "retry", alert.id, "--json")

    async def _run(self, alert: Alert, *arguments: str) -> int:
        life = await self._command(*arguments, watch=lambda life: _note_id(alert, life))
        _hear_out(self._site, alert, life)
        return life.status

    async def _command(self, *arguments: str, watch=lambda life: None) -> Life:
        site = self._site
        life = await site.command(*arguments, **self._plan, seed=self._random.random())
        while not life.ended.done():
            await self._attend(life, chance=0.015 if life is site.engine else 0.003)
            watch(life)
        if life is site.engine:
            site.receivers.evidence.voice.engine_ended(time.monotonic())
        return life

    async def _attend(self, life: Life, chance: float):
        """Let a tick pass. Then end a freeze after a while, or else perhaps deal a blow."""
        await asyncio.sleep(TICK_SECONDS)
        random = self._random
        if life.is_frozen:
            self._count(life, "freezes")
            await self._absence()
            if random.random() < 0.75:
                life.wake(replaced=life is not self._site.engine)
            else:
                await self._kill(life)
        elif self._stormy.exists() and random.random() < chance:
            await (self._freeze(life) if random.random() < 0.6 else self._kill(life))

    async def _freeze(self, life: Life):
        life.signal(signal.SIGSTOP)
        await self._site.until(lambda: life.is_frozen or life.ended.done())

    async def _kill(self, life: Life):
        self._count(life, "kills")
        self._site.count_kill()
        life.signal(signal.SIGKILL)
        await asyncio.shield(life.ended)

    def _count(self, life: Life, blow: str):
        site = self._site
        life.due_since = None
        site.tally[f"{blow} of a {'daemon' if life is site.life else 'command'}"] += 1
        site.receivers.daemon_ended(killed=True)
        self._blows += 1
        if self._blows >= BLOWS_A_ROUND or site.tally["hand-overs"] >= self._goal:
            self._stormy.unlink(missing_ok=True)

    async def _absence(self):
        await asyncio.sleep(self._random.uniform(0, LONGEST_ABSENCE))


def _in_the_same_minutes(alerts: list[Alert]) -> list[Alert]:
    """Have the events' messages issued at the same times, so that they want the same headings."""
    for alert in alerts:
        alert.hours_late = max(each.event for each in alerts) - alert.event
    return alerts


def _send(site: Site, alert: Alert) -> list[str]:
    site.write(name := f"alert-{alert.serial}.txt", alert.text)
    groups = ["--group", "shared", "--group", f"own-{alert.slot}"]
    event = [] if alert.follows is None else ["--event", site.alerts[alert.follows].id]
    return ["send", str(site.folder / name), *groups, *event, "--json"]


def _note_id(alert: Alert, command: Life):
    if not alert.id and (found := _ACCEPTED.search(command.said)):
        alert.id = found[1]


def _hear_out(site: Site, alert: Alert, command: Life):
    """Keep the last word of a command that has ended, unless we killed it."""
    name, status = command.plan["arguments"][0], command.status
    _note_id(alert, command)
    site.tally[f"commands: {name}"] += 1
    if status == -signal.SIGKILL:
        return
    try:
        printed = json.loads(command.printed())
    except ValueError:
        detail = f"{name} of {alert} gave status {status} and no result: {command.said[-600:]}"
        site.breach(Rule.COMMAND, detail)
        return
    alert.id = printed["id"]
    deliveries = {(each["channel"], each["address"]): each for each in printed["deliveries"]}
    site.receivers.evidence.reports.append(Report(alert.serial, name, status, alert.id, deliveries))
