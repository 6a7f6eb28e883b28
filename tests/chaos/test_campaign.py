"""A short campaign against the real daemon, and proof that its judge notices a broken one."""

import asyncio
from collections import Counter
from dataclasses import replace
from functools import partial

from tests.chaos import campaign, inbound, scenarios, telephoning
from tests.chaos.daemon import launcher
from tests.chaos.sabotage import ACTION_SABOTAGE, GUESS_SABOTAGE

SHORT = [
    campaign.Trial(
        "kills", partial(scenarios.kills, count=12, mishaps=scenarios.QUICK_WHILE_DYING)
    ),
    campaign.Trial("reloads", partial(scenarios.reloads, count=1)),
    campaign.Trial("inbound", partial(inbound.arrivals, blow="reloads", count=3), ("folder",)),
]
FROM_THE_FULL = ("disk/running", "damage/everything/running", "clock/-7200")
LEFT_TO_THE_FULL = ("keep-quiet", "for-guess", "old-late-note", "ack-newest", "after-undo")
OF_GUESSES_AND_ACTIONS = {each.rule for each in (GUESS_SABOTAGE | ACTION_SABOTAGE).values()}
VOICE = campaign.Trial("voice", partial(telephoning.calm_kills, count=6), telephoning.PEERS)


def without_voice(trial):
    """Calls that race with the next message are left to the full campaign."""
    return replace(trial, peers=tuple(peer for peer in trial.peers if peer != "voice"))


async def run(trials):
    async with launcher() as forks:
        findings = await asyncio.gather(*(campaign.run(each, forks, seed=1) for each in trials))
    assert not "\n".join(str(each) for each in findings if not each.passed)
    return {each.trial.name: each for each in findings}


async def test_the_promises_hold_under_faults():
    trials = SHORT + [each for each in campaign.trials(0) if each.name in FROM_THE_FULL]
    found = await run([*map(without_voice, trials), VOICE])
    assert found["kills"].tally["kills"] == 12
    assert found["voice"].tally["voice statements"]
    assert found["voice"].tally["voice calls with a known claim"]
    assert found["disk/running"].tally["journal alarms received"] == 1
    assert all(each.tally["received"] + each.tally["passed on"] for each in found.values())


async def test_each_rule_catches_a_sabotaged_daemon():
    teeth = [each for each in campaign.trials(0) if each.name.startswith("teeth/")]
    tested = Counter()
    # Silence shows only after a long wait, so that one is left to the full campaign.
    # So are those that plant a second fault for a rule, to save time.
    found = await run([each for each in teeth if not each.name.endswith(LEFT_TO_THE_FULL)])
    for name in ("teeth/guesses/sound", "teeth/actions/sound"):
        tested += found.pop(name).tally
    assert all(tested[rule.tested] for rule in OF_GUESSES_AND_ACTIONS)
    assert found.pop("teeth/sound").tally["received more than once"] >= 1
    assert len({each.trial.expected for each in found.values()}) == 5 + len(OF_GUESSES_AND_ACTIONS)


async def test_the_promises_hold_when_a_daemon_freezes_in_a_commit():
    found = await run([each for each in campaign.trials(0) if each.name.startswith("hand-overs/")])
    assert len(found) == 4
    assert all(each.tally["hand-overs"] >= 2 and each.tally["received"] for each in found.values())
