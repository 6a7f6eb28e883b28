"""The trials of a campaign, and how one is run and judged."""

import asyncio
import math
import shutil
import tempfile
from collections import Counter
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from tests.chaos import hand_overs, inbound, scenarios, telephoning
from tests.chaos.daemon import Launcher
from tests.chaos.disk import DAMAGE
from tests.chaos.judge_voice import LIMIT, SLACK_SECONDS
from tests.chaos.receivers import MISHAPS
from tests.chaos.rules import Breach, Rule
from tests.chaos.sabotage import ACTION_SABOTAGE, GUESS_SABOTAGE, SABOTAGE, VOICE_SABOTAGE
from tests.chaos.site import PEERS, Site

KILLS_A_SITE = 50  # the alarm rules read every recent event, so a long history costs time
HAND_OVERS_A_SITE = 20
SHOWN = 5  # breaches of one trial
# A size limit, which stands in for a full disk without root, would stop the folders too.
NO_FOLDER = tuple(peer for peer in PEERS if peer not in ("folder", "wis2"))
NO_VOICE = tuple(peer for peer in PEERS if peer != "voice")
NO_FOLDER_OR_VOICE = tuple(peer for peer in NO_FOLDER if peer != "voice")
WITH_OWN_WORDS = ("smtp", "sms", "webhook")  # where relayd adds notes and levels


@dataclass(frozen=True)
class Trial:
    name: str
    scenario: Callable[[Site], Awaitable[None]]
    peers: tuple[str, ...] = PEERS
    expected: Rule | None = None  # the rule that a sabotaged product has to be caught by
    waits: bool = False  # it spends its time on deadlines, and needs next to no CPU


@dataclass
class Finding:
    trial: Trial
    folder: Path  # kept if the trial failed
    breaches: list[Breach] = field(default_factory=list)
    tally: Counter = field(default_factory=Counter)
    take_overs: list[float] = field(default_factory=list)

    @property
    def passed(self) -> bool:
        rules = {breach.rule for breach in self.breaches}
        if self.trial.expected:  # a sabotage that merely crashes the daemon proves nothing
            return self.trial.expected in rules and Rule.BROKEN not in rules
        return not rules

    def __str__(self) -> str:
        rules = Counter(breach.rule for breach in self.breaches)
        name = " ".join([self.trial.name, *(f"[{rule}: {n}]" for rule, n in rules.items())])
        if self.passed:
            return f"ok     {name}"
        lines = [f"{rule}: {detail}" for rule, detail in self.breaches[:SHOWN]]
        lines += [f"the log and the journal are in {self.folder}"]
        return "\n         ".join([f"FAILED {name}", *lines])


def trials(kills: int = 0, passes: int = 0, voice_kills: int = 0) -> list[Trial]:
    def trial(name, scenario, *, peers=PEERS, expected=None, waits=False, **arguments):
        found.append(Trial(name, partial(scenario, **arguments), peers, expected, waits))

    found = []
    for peer in dict.fromkeys(each.peer for each in MISHAPS):
        for slow in (False, True):
            own = [each for each in MISHAPS if each.peer == peer and each.slow == slow]
            for part in range(parts := math.ceil(len(own) / (7 if slow else 50))):
                name = f"peers/{peer.replace(' ', '-')}/{'slow' if slow else 'quick'}-{part}"
                trial(name, scenarios.peers, peers=(peer,), waits=True, mishaps=own[part::parts])
    trial("teeth/sound", scenarios.provocation, peers=NO_VOICE, sabotage=None)
    for name, sabotage in SABOTAGE.items():
        broken = partial(scenarios.sabotaged, name=name)
        if name == "no-fence":
            broken = partial(hand_overs.frozen_claim, sabotage=name)
        trial(f"teeth/{name}", broken, peers=NO_FOLDER_OR_VOICE, expected=sabotage.rule)
    for name, scenario, sabotages in (
        ("guesses", scenarios.provoke_guesses, GUESS_SABOTAGE),
        ("actions", scenarios.provoke_actions, ACTION_SABOTAGE),
    ):
        trial(f"teeth/{name}/sound", scenario, peers=(*WITH_OWN_WORDS, "voice"), sabotage=None)
        for how, sabotage in sabotages.items():
            own = (*WITH_OWN_WORDS, "voice") if sabotage.needs_voice else WITH_OWN_WORDS
            trial(f"teeth/{name}/{how}", scenario, peers=own, expected=sabotage.rule, sabotage=how)
    voice = partial(trial, peers=telephoning.PEERS)
    voice("voice/teeth/sound", telephoning.provocation, sabotage=None)
    for name, sabotage in VOICE_SABOTAGE.items():
        voice(f"voice/teeth/{name}", telephoning.provocation, expected=sabotage.rule, sabotage=name)
    voice("voice/time-limit", telephoning.time_limit, waits=True)
    for part, done in enumerate(range(0, voice_kills, KILLS_A_SITE)):
        voice(f"voice/kills/{part}", telephoning.kills, count=min(KILLS_A_SITE, voice_kills - done))
    for when in ("running", "crashed", "stopped"):
        trial(f"disk/{when}", scenarios.full_disk, peers=NO_FOLDER, when=when)
    for kind in DAMAGE:
        trial(f"damage/{kind}/running", scenarios.damage, kind=kind, running=True)
        if kind != "deleted":  # that is a first start
            trial(f"damage/{kind}/stopped", scenarios.damage, kind=kind, running=False)
    for seconds in scenarios.CLOCK_STEPS:
        trial(f"clock/{seconds:+}", scenarios.clock, seconds=seconds)
    trial("reloads", scenarios.reloads, count=24)
    for blow in ("kills", "reloads"):
        trial(f"inbound/{blow}", inbound.arrivals, peers=("folder",), blow=blow, count=15)
    for moment in ("before", "after"):
        trial(f"sweep/{moment}", scenarios.sweep, moment=moment)
    for part, done in enumerate(range(0, kills, KILLS_A_SITE)):
        trial(f"kills/{part}", scenarios.kills, count=min(KILLS_A_SITE, kills - done))
    fixed = partial(trial, peers=("smtp", "hfaxd", "gts", "folder", "wis2"))
    fixed("hand-overs/claim/end", hand_overs.frozen_claim)
    fixed("hand-overs/claim/killed", hand_overs.frozen_claim, kill=True)
    fixed("hand-overs/accept/text", hand_overs.frozen_accept, same_text=True)
    fixed("hand-overs/accept/heading", hand_overs.frozen_accept, same_text=False)
    for part, done in enumerate(range(0, passes, HAND_OVERS_A_SITE)):
        count = min(HAND_OVERS_A_SITE, passes - done)
        trial(f"hand-overs/{part}", hand_overs.hand_overs, count=count)
    return found


async def run(trial: Trial, launcher: Launcher, seed: int) -> Finding:
    # A short path, since it holds sockets.
    finding = Finding(trial, Path(tempfile.mkdtemp(prefix="chaos-", dir="/tmp")))
    async with Site(launcher, finding.folder, f"{seed} {trial.name}", trial.peers) as site:
        try:
            await trial.scenario(site)
            await site.until(lambda: site.receivers.telephones.are_quiet, LIMIT + SLACK_SECONDS)
            if not trial.expected and site.judge().breaches():
                await asyncio.sleep(3)  # a copy or its record may still be on the way
                await site.settle(site.alerts[-6:])
        except* TimeoutError:
            site.breach(Rule.BROKEN, f"round {site.receivers.round} did not end")
            site.receivers.collect()
    judge = site.judge()
    finding.breaches = site.breaches + judge.breaches()
    finding.take_overs = site.take_overs
    finding.tally = site.tally + judge.tally
    finding.tally.update(alerts=len(site.alerts), mishaps=site.receivers.struck.total())
    if finding.passed:
        shutil.rmtree(finding.folder)
    return finding
