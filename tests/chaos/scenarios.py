"""What is done to a site. Each scenario leaves a daemon running, for the judge to ask."""

import asyncio
import itertools
import signal
from random import Random

from relayd.dispatch.events import EVENT_WINDOW
from relayd.journal.store import FILE_NAME
from relayd.stubs.phones import Ring
from tests.chaos.bulletins import ASSUMED_STORY, UNREADABLE_STORY
from tests.chaos.disk import DAMAGE, small_disk
from tests.chaos.exchange import Person
from tests.chaos.judge_voice import FIRST_NUMBERS, TELEPHONES
from tests.chaos.officer import Officer
from tests.chaos.receivers import MISHAPS, Mishap
from tests.chaos.rules import Rule
from tests.chaos.site import OWN_NUMBERS, Site

SERIES = ([1], [1, 2], [1, 2, 3], [1, 2, 3], [1, 3, 2], [2, 1])
CLOCK_STEPS = (30, -30, 7200, -7200, 3 * 86400, -3 * 86400)
# A gateway that throws away what its TCP has acknowledged can only be noticed by a living daemon.
DISCARDING = {
    Mishap("gts", "link", each)
    for each in ("stall", "drop", "discard", "reset", "close", "hang_up", "turn_away")
}
QUICK = [each for each in MISHAPS if not each.slow]
WHILE_DYING = [each for each in MISHAPS if each not in DISCARDING]
QUICK_WHILE_DYING = [each for each in WHILE_DYING if not each.slow]
ALARM_SECONDS = 40


async def play(site: Site, mishaps=(), meanwhile=None, officer: Officer | None = None):
    """A round: up to six alerts of two events, a few mishaps, and one thing more in mid-send."""
    random, new_round = site.random, site.hard_round if officer else site.new_round
    alerts = new_round(random.choice(SERIES), random.choice(SERIES))
    mishaps = [each for each in mishaps if each.peer in site.peers]
    moment = random.randrange(len(alerts))
    for alert in alerts:
        if mishaps and random.random() < 0.5:
            site.receivers.arm(random.choice(mishaps))
        await site.submit(alert)
        await asyncio.sleep(random.choice([0, 0.01, 0.05, 0.2]))
        if officer:
            await officer.after(alert)
        if "voice" in site.peers and random.random() < 0.2:
            await site.acknowledge(alert, random.choice(list(alert.states)))
        if meanwhile and alert.slot == moment:
            await meanwhile()
    await site.settle(alerts)


async def play_with_an_officer(site: Site, mishaps=()):
    officer = Officer(site)
    await play(site, mishaps, officer.resend_from_the_round_before, officer)


async def kills(site: Site, count: int, mishaps=WHILE_DYING, play=play_with_an_officer, commits=14):
    """Just before a commit, just after one, or at a random moment, start-up included."""
    random = Random(site.random.random())  # the rounds draw from the other
    site.patience += 5 * count  # any kill may set a round back

    async def reap():
        for _ in range(count):
            moment = random.choice(["before", "after", "later", "later"])
            commit = random.randint(0 if moment == "later" else 1, commits)
            life = await site.start(commit=commit, moment=moment)
            if commit:
                await _first(life.struck.wait(), _idles(life), asyncio.shield(life.ended))
            delay = random.uniform(0, 0.05 if commit else 0.3)
            aimed = life.struck.is_set() and moment != "later"
            await asyncio.sleep(0 if aimed else delay)
            await site.stop()
            kind = f"kills {moment} a commit" if aimed else "kills at a random moment"
            site.count_kill("kills", kind)
        await site.start()

    async with asyncio.TaskGroup() as group:
        reaper = group.create_task(reap())
        while not reaper.done():
            await play(site, mishaps)


async def _idles(life):
    """A daemon that waits for a stalled peer commits nothing."""
    await life.started.wait()
    await asyncio.sleep(3)


async def _first(*waits):
    tasks = [asyncio.ensure_future(each) for each in waits]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()


async def sweep(site: Site, moment: str):
    """The same two alerts again and again, killed at the first commit, the second, and so on."""

    async def restart(life):
        await life.struck.wait()
        await site.outlive()
        site.count_kill("kills", f"kills {moment} a commit", "kills in the sweep")
        await site.start()

    for commit in itertools.count(1):
        await site.stop()
        life = await site.start(commit=commit, moment=moment)
        async with asyncio.TaskGroup() as group:
            restarting = group.create_task(restart(life))
            alerts = site.new_round([1, 2])
            site.receivers.rings = {OWN_NUMBERS[0]: [Ring.BUSY] * 99}
            site.receivers.telephones.people = {FIRST_NUMBERS[0]: [Person.HANGS_UP] * 99}
            for alert in alerts:
                await site.submit(alert)
            await site.settle(alerts)
            if not life.struck.is_set():  # the round has fewer commits than that
                restarting.cancel()
                break
    await site.stop()
    await site.start()


async def peers(site: Site, mishaps):
    """Each mishap by itself, with relayd's real deadlines and no kill to end a stall."""
    await site.start()
    for mishap in mishaps:
        alerts = site.new_round([1, 2])
        site.receivers.rings, site.receivers.telephones.people = {}, {}
        await site.ask("probe", json={})  # so that no probe is under way to take the blow
        site.receivers.arm(mishap)
        for alert in alerts:
            await site.submit(alert)
            if mishap.peer == "voice":  # or the next message might stop the calls first
                await site.settle([alert])
        await site.settle(alerts)
        if mishap.peer == "gts":
            await asyncio.sleep(1.5)  # until the gateway has recovered
            await site.settle(alerts)
        if not site.receivers.struck[mishap]:
            site.tally[f"never struck: {mishap}"] += 1


async def reload(site: Site):
    """Replaces every route, or offers a broken config, which has to be refused."""
    await site.ask("status")
    if site.random.random() < 0.2:
        site.write("relayd.toml", "[email")
    else:
        site.configure(site.random.randrange(4))
    answers = site.heard["reloaded"] + site.heard["reload_refused"]
    site.life.signal(signal.SIGHUP)
    if not await site.until(
        lambda: site.heard["reloaded"] + site.heard["reload_refused"] > answers
    ):
        site.breach(Rule.BROKEN, "a reload was neither done nor refused")
    site.tally["reloads"] += 1


async def reloads(site: Site, count: int):
    async def restart():
        site.configure()
        await asyncio.wait_for(site.stop(signal.SIGTERM), site.patience)
        await site.start()
        site.tally["orderly restarts"] += 1

    await site.start()
    for turn in range(count):
        await play(site, QUICK_WHILE_DYING, restart if turn % 4 == 3 else lambda: reload(site))


async def clock(site: Site, seconds: int):
    """A step in mid-send, one just before an alert and, if backwards, one during a crash."""

    async def step():
        site.step_clock(seconds)
        site.tally["clock steps"] += 1

    async def reboot():
        await site.stop()
        await step()
        await site.start()

    await site.start()
    await play(site, meanwhile=step)
    await step()
    await play(site)
    if seconds < 0:  # forwards it is an outage, and expiry is right
        await play(site, meanwhile=reboot)
    if seconds > EVENT_WINDOW.total_seconds():
        return  # by then an old message counts as a replay, and is sent
    # An old message that comes late, with a step between it and the newer one.
    newer, older = site.new_round([2, 1])
    for alert in (newer, older):
        await site.submit(alert)
        await site.settle([alert])
        await step()


async def _expect_alarm(site: Site, words: str):
    """Loud means that the duty officer is sent a mail."""
    alarms = site.receivers.alarms
    site.tally[Rule.SILENT.tested] += 1
    if await site.until(lambda: any(words in each for each in alarms), ALARM_SECONDS):
        site.tally["journal alarms received"] += 1
    else:
        site.breach(Rule.SILENT, f"the duty officer was never told {words!r}")


async def full_disk(site: Site, when: str):
    """Rounds end while the disk is full. Afterwards their record has to survive a kill."""
    async with small_disk(site) as set_full:

        async def fill():
            if when != "running":
                await site.stop(signal.SIGKILL if when == "crashed" else signal.SIGTERM)
            set_full(True)
            if when != "running":
                await site.start()

        await site.start()
        await play(site, meanwhile=fill)
        await play(site)
        await _expect_alarm(site, "cannot be written")
        restored = site.heard["journal_restored"]

        async def free():
            set_full(False)

        await play(site, meanwhile=free)
        if not await site.until(lambda: site.heard["journal_restored"] > restored, ALARM_SECONDS):
            site.breach(Rule.LOST, "the record did not return to the disk")
        await site.stop()
        await site.start()
        await site.settle(site.alerts)


async def damage(site: Site, kind: str, running: bool):
    """Records may go, but not in silence, and sending goes on."""
    site.log_will_do = True

    async def spoil():
        DAMAGE[kind](site.state / FILE_NAME, site.random)
        site.tally["journals damaged"] += 1

    await site.start()
    await play(site)
    await site.stop(signal.SIGTERM)  # which moves everything from the write-ahead log to the file
    if not running:
        await spoil()
    await site.start()
    await play(site, meanwhile=spoil if running else None)
    await play(site)
    await site.settle(site.alerts)
    if site.tally["records not readable"]:
        await _expect_alarm(site, "journal")
    # What is accepted from now on is safe again.
    alerts = site.new_round([1, 2])
    for alert in alerts:
        await site.submit(alert)
    await site.stop()
    await site.start()
    await site.settle(alerts)


async def provocation(site: Site, sabotage: str | None):
    """One round that tempts relayd to break each rule. The sound product resists."""
    if sabotage:
        site.plan["sabotage"] = sabotage
    await site.start()
    alerts = site.new_round([2, 1])
    site.receivers.rings = {OWN_NUMBERS[0]: [Ring.BUSY] * 99}
    site.receivers.arm(Mishap("smtp", "body", "drop"))
    for alert in alerts:
        await site.submit(alert)
        await site.settle([alert])


async def provoke_guesses(site: Site, sabotage: str | None):
    """Two events: one has a level to assume, and the other a message that cannot be read."""
    site.plan |= {"sabotage": sabotage} if sabotage else {}
    await site.start()
    alerts = site.new_round([1], [1, 2])
    site.receivers.telephones.people = {}
    for alert in alerts:
        alert.story = UNREADABLE_STORY if alert.event else ASSUMED_STORY
        await site.submit(alert)
    await site.settle(alerts)


async def provoke_actions(site: Site, sabotage: str | None):
    """Each action of the officer is for one event, while the other has the newest message."""
    site.plan |= {"sabotage": sabotage} if sabotage else {}
    await site.start()
    alerts = first, second = site.new_round([1, 2])
    alerts += site.new_round([1])
    other, officer = alerts[-1], Officer(site)
    # The serials follow the order of submission.
    other.serial, second.serial, second.follows = 1, 2, first.serial
    site.receivers.telephones.people = {number: [Person.WAITS] for number in TELEPHONES}
    await site.submit(first)
    await officer.look(first)
    await site.submit(other)
    await site.submit(second)
    await officer.mend_a_mistake(other, "GREECE", slowly=True)
    site.receivers.telephones.people = {}
    await officer.act_on_what_was_seen(second)
    await site.settle(alerts)
    await officer.resend(first)
    await site.settle(alerts)


async def sabotaged(site: Site, name: str):
    if name != "keep-quiet":
        return await provocation(site, name)
    site.plan["sabotage"] = name
    return await full_disk(site, "running")
