"""The fault campaign: python -m tests.chaos. See docs/faults.md."""

import argparse
import asyncio
import sys
import time
from collections import Counter
from contextlib import nullcontext

from tests.chaos import campaign
from tests.chaos.daemon import launcher
from tests.chaos.rules import TESTED, Rule


async def main(options) -> bool:
    trials = campaign.trials(options.kills, options.hand_overs, options.voice_kills)
    trials = [each for each in trials if each.name.startswith(tuple(options.only))]
    if not trials:
        sys.exit(f"no trial's name starts with {' or '.join(options.only)}; see docs/faults.md")
    room, began = asyncio.Semaphore(options.jobs), time.monotonic()

    async def run(trial):
        async with nullcontext() if trial.waits else room:
            finding = await campaign.run(trial, forks, options.seed)
        print(finding, flush=True)
        return finding

    async with launcher() as forks:
        findings = await asyncio.gather(*map(run, trials))
    tally = sum((each.tally for each in findings if not each.trial.expected), Counter())
    for name, count in sorted(tally.items()):
        if not name.startswith(TESTED):
            print(f"{count:8,}  {name}")
    for rule in Rule:
        if rule not in (Rule.BROKEN, Rule.LEAK):  # one always applies, and one is the soak's
            print(f"{tally[rule.tested]:8,}  {rule.tested}")
    handing = (each for each in findings if each.trial.name.startswith("hand-overs"))
    if times := sorted(seconds for each in handing for seconds in each.take_overs):
        middle, late, last = (times[int(share * (len(times) - 1))] for share in (0.5, 0.95, 1))
        print(f"{len(times):8,}  take-overs: median {middle:.1f} s, 95 % {late:.1f} s, ", end="")
        print(f"longest {last:.1f} s")
    passed, seconds = sum(each.passed for each in findings), time.monotonic() - began
    print(f"seed {options.seed}: {passed} of {len(findings)} trials passed in {seconds:.0f} s")
    return passed == len(findings)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m tests.chaos", description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--kills", type=int, default=1000, help="random ones, beside the sweep's")
    parser.add_argument("--voice-kills", type=int, default=200, help="among slower calls")
    parser.add_argument("--hand-overs", type=int, default=200, help="to or from a command")
    parser.add_argument("--jobs", type=int, default=4, help="busy trials at a time")
    parser.add_argument("--only", nargs="+", default=[""], metavar="NAME", help="such as disk")
    sys.exit(0 if asyncio.run(main(parser.parse_args())) else 1)
