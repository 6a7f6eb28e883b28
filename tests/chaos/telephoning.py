"""The scenarios for the telephones. Their site has only mail and voice, so a drill can be sent."""

import asyncio

from tests.chaos import scenarios
from tests.chaos.bulletins import Alert
from tests.chaos.exchange import Person
from tests.chaos.judge_voice import FIRST_NUMBERS, LIMIT, SLACK_SECONDS, TELEPHONES
from tests.chaos.officer import Officer
from tests.chaos.rules import Rule
from tests.chaos.site import Site

PEERS = ("smtp", "voice")
SLOW_CALL_SECONDS = 0.15  # for each ring and each sound, so that kills and messages meet calls
COMMITS = 25  # at most, in a daemon's life


async def drill(site: Site, ring: bool):
    """Send an exercise of an earthquake of its own. It asks for calls only with `ring`."""
    drills = site.receivers.evidence.voice.drills
    text = Alert(0, -1 - len(drills), 1, 0, 0, ()).text
    body = {"text": text.replace("TSUNAMI MESSAGE", "TSUNAMI EXERCISE MESSAGE")}
    body |= {"groups": ["drills"], **({"ring": True} if ring else {})}
    key = {"Idempotency-Key": f"drill {len(drills)}"}
    async with asyncio.timeout(site.patience):
        status, answer = await site.ask("bulletins", json=body, headers=key)
    if status >= 300 or answer["mode"] != "exercise":
        site.breach(Rule.BROKEN, f"a drill was not accepted as one: {status} {answer}")
    else:
        drills[answer["id"]] = ring
        site.tally[f"drills {'with' if ring else 'without'} calls asked for"] += 1


async def play(site: Site, mishaps):
    """A round of two events at a slower pace, with drills and the officer's acknowledgements."""
    random = site.random
    alerts, officer = site.hard_round(*random.choices(scenarios.SERIES, k=2)), Officer(site)
    await officer.resend_from_the_round_before()
    for alert in alerts:
        if random.random() < 0.2:
            await drill(site, ring=random.random() < 0.5)
            await asyncio.sleep(random.uniform(0, 0.5))
        if random.random() < 0.5:
            site.receivers.arm(random.choice([each for each in mishaps if each.peer == "voice"]))
        await site.submit(alert)
        await asyncio.sleep(random.uniform(0, 1))
        await officer.after(alert)
        if random.random() < 0.2:
            await site.acknowledge(alert, random.choice(list(alert.states)))
        if random.random() < 0.2:
            await site.settle([alert])
    await site.settle(alerts)


async def kills(site: Site, count: int):
    site.receivers.telephones.seconds = SLOW_CALL_SECONDS
    await scenarios.kills(site, count, play=play, commits=COMMITS)


async def calm_kills(site: Site, count: int):
    """Kills in rounds of one event, whose calls end before its next message comes."""

    async def play_calmly(site: Site, mishaps):
        alerts = site.new_round([1, 2, 3])
        await drill(site, ring=False)
        for alert in alerts:
            site.receivers.arm(site.random.choice(mishaps))
            await site.submit(alert)
            await site.settle([alert])

    mishaps = [each for each in scenarios.QUICK if each.peer == "voice"]
    await scenarios.kills(site, count, mishaps, play_calmly)


async def _kill_in_a_call(site: Site, alert: Alert):
    """Send an alert, and kill the daemon while somebody in Greece listens to it."""
    telephones = site.receivers.telephones
    telephones.people = {FIRST_NUMBERS[0]: [Person.WAITS] * 99}
    before = len(telephones.dials)
    await site.submit(alert)
    await site.until(
        lambda: any(it.heard for it in telephones.dials[before:] if it.number == FIRST_NUMBERS[0])
    )
    await site.stop()
    site.tally["kills"] += 1
    telephones.people = {}


async def time_limit(site: Site):
    """The daemon dies in a call, and stays away until the exchange has ended that."""
    await site.start()
    (alert,) = site.new_round([1])
    await _kill_in_a_call(site, alert)
    await site.until(lambda: site.receivers.telephones.are_quiet, LIMIT + SLACK_SECONDS)
    await site.start()
    await site.settle([alert])


async def provocation(site: Site, sabotage: str | None):
    """Rounds that tempt relayd to break each rule of the calls. The sound product resists."""
    if sabotage:
        site.plan["sabotage"] = sabotage
    telephones = site.receivers.telephones
    await site.start()
    # Italy's level is raised, and then both alerts end. One telephone never gives a key.
    alerts = site.new_round([1, 2, 3])
    telephones.people = {FIRST_NUMBERS[0]: [Person.HANGS_UP] * 99}
    for alert in alerts:
        await site.submit(alert)
        await site.settle([alert])
    # The watch for Greece is lowered before anybody there has confirmed it.
    watch, advisory = site.new_round([1, 3])
    await _kill_in_a_call(site, watch)
    telephones.people = {number: [Person.WAITS] for number in TELEPHONES}
    await site.start()
    await site.submit(advisory)
    telephones.people = {}
    await site.settle([watch, advisory])
    for ring in (False, True):
        await drill(site, ring)
        await site.settle([advisory])
