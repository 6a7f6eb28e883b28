"""An idle and a busy daemon, watched for leaks: python -m tests.chaos.soak. See docs/faults.md."""

import argparse
import asyncio
import itertools
import os
import signal
import sys
import time
from functools import partial
from pathlib import Path
from statistics import median

from tests.chaos import campaign, scenarios
from tests.chaos.daemon import launcher
from tests.chaos.receivers import OUTAGE_SECONDS
from tests.chaos.rules import Rule

# How far the median of the last third may lie above that of the middle third. The first third is
# for caches and thread pools to fill. Medians, because single readings vary with the work.
ALLOWED = {"memory, kB": 3000, "objects": 1500, "descriptors": 2, "threads": 1, "tasks": 2}
LEAST_READINGS = 9
LEAST_ALERTS = 1500  # so that relayd's cache of 500 messages is full after the first third
# The alarms watch each real alert of the last 13 hours, which would otherwise be all of them.
ROUND_SECONDS = 3600


async def reading(site) -> dict[str, float]:
    await site.ask("status")
    site.life.signal(signal.SIGUSR1)
    census = await asyncio.wait_for(site.census.get(), site.patience)
    process = Path("/proc", str(site.life.pid))
    status = dict(line.split(":", 1) for line in (process / "status").read_text().splitlines())
    return {
        "memory, kB": int(status["VmRSS"].split()[0]),
        "objects": census["objects"],
        "descriptors": len(list((process / "fd").iterdir())),
        # The loop's pool keeps as many threads as its busiest moment needed, which is no leak.
        "threads": int(status["Threads"]) - census["spare_threads"],
        "tasks": census["tasks"],
    }


def cpu_seconds(site) -> float:
    fields = Path("/proc", str(site.life.pid), "stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def leaks(readings) -> list[str]:
    third = len(readings) // 3
    middle, last = readings[third:-third], readings[-third:]
    return [
        name
        for name, allowed in ALLOWED.items()
        if median(each[name] for each in last) > median(each[name] for each in middle) + allowed
    ]


async def soak(site, seconds: float, busy: bool, leak: str | None = None):
    site.plan |= {"leak": leak} if leak else {}
    await site.start()
    await scenarios.play(site)
    readings, began, cpu = [], time.monotonic(), cpu_seconds(site)
    for turn in itertools.count(1):
        if busy and turn % 5:
            await scenarios.play(site, scenarios.QUICK)
        elif busy:
            await asyncio.sleep(OUTAGE_SECONDS)  # a gateway's fault is not to outlast its route
            await scenarios.play(site, scenarios.QUICK_WHILE_DYING, partial(scenarios.reload, site))
        else:
            await asyncio.sleep(seconds / 30)
        if busy:
            site.step_clock(ROUND_SECONDS)
        readings.append(await reading(site))
        enough = turn >= LEAST_READINGS and (len(site.alerts) >= LEAST_ALERTS or not busy)
        if (spent := time.monotonic() - began) > seconds and enough:
            break
    share, third = (cpu_seconds(site) - cpu) / spent, len(readings) // 3
    name = f"with a planted leak of {leak}" if leak else "busy" if busy else "idle"
    print(f"{name}: {spent:.0f} s, {share:.2%} of a core; medians by thirds")
    for name in ALLOWED:
        values = [each[name] for each in readings]
        parts = values[:third], values[third:-third], values[-third:]
        print(f"  {name:12}", *(f"{median(part):10,.0f}" for part in parts))
    for name in leaks(readings):
        site.breach(Rule.LEAK, f"it leaks {name}")


async def main(options) -> bool:
    run = partial(soak, seconds=options.minutes * 60)
    trials = [campaign.Trial(name, partial(run, busy=name == "busy")) for name in ("idle", "busy")]
    for kind in options.plant:
        leaking = partial(run, busy=True, leak=kind)
        trials.append(campaign.Trial(f"planted leak of {kind}", leaking, expected=Rule.LEAK))
    async with launcher() as forks:
        findings = await asyncio.gather(*(campaign.run(t, forks, options.seed) for t in trials))
    for finding in findings:
        print(finding, dict(finding.tally), sep="\n")
    return all(finding.passed for finding in findings)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m tests.chaos.soak", description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--minutes", type=float, default=15, help="at least")
    kinds = ["memory", "objects"]
    parser.add_argument("--plant", nargs="*", default=["memory"], choices=kinds, help="a leak")
    sys.exit(0 if asyncio.run(main(parser.parse_args())) else 1)
