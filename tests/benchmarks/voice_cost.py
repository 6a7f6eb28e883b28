"""What voice costs: the time to the first ring, the delay to the other channels, and memory.

Two daemons run side by side, one with `[voice]` and piper, and take turns with the same bulletins.
Each is a new earthquake that threatens 31 countries. Asterisk and the telephones share the cores.
"""

import random
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from statistics import median

from tests.benchmarks.common import Row, machine_load, print_table
from tests.benchmarks.earlier import code_of
from tests.benchmarks.latency import centre
from tests.benchmarks.running import addresses, memory, rest, submit, text
from tests.benchmarks.voice_common import COUNTRIES, NUMBER, piper_voice, voice_section, wave_time
from tests.harness import bulletin
from tests.lab.asterisk import Person, exchange
from tests.live import wait_for

RUNS, EMAILS = 11, 62
BEFORE_VOICE, UNCHANGED = "6afec10", 1.02


def roster():
    rows = [f"{c},Duty,{a},,{NUMBER[c]}" for c, a in zip(COUNTRIES, addresses(31), strict=True)]
    return "\n".join(["country,institution,email,fax,voice", *rows, ",Port,,+12025550111,\n"])


def earthquake(run):
    order = [each.upper() for each in random.Random(run).sample(COUNTRIES, len(COUNTRIES))]
    points = [(country, wave_time(31 * run + n), "WATCH") for n, country in enumerate(order)]
    return bulletin(watch=order, points=points, origin=f"{run + 1:02}20")


def family(daemon):
    """The folders in /proc of the daemon and its children."""
    own = Path(f"/proc/{daemon.process.pid}")
    children = " ".join(each.read_text() for each in own.glob("task/*/children")).split()
    return [own, *(Path("/proc", pid) for pid in children)]


def megabytes(daemon, field):
    lines = (line for each in family(daemon) for line in (each / "status").read_text().splitlines())
    return sum(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


def wait_until_idle(daemon):
    """Speech goes on after the calls have ended."""

    def ticks():
        stats = ((each / "stat").read_text().split() for each in family(daemon))
        return sum(int(stat[13]) + int(stat[14]) for stat in stats)

    before = -9
    while (now := ticks()) - before > 3:
        before = now
        time.sleep(0.5)


def first_signs(site, daemon, body):
    """When it was submitted, and the seconds to the first GTS byte and to the first dial."""
    site.first_bytes.clear(), site.dials.clear()
    began, _ = submit(site, body)
    time.sleep(0.5)
    wait_for(lambda: site.first_bytes and site.dials)
    rest(site)
    wait_until_idle(daemon)
    return began, site.first_bytes[0] - began, site.dials[0] - began


def beside_voice():
    with ExitStack() as stack:
        lab = stack.enter_context(exchange(dict.fromkeys(NUMBER.values(), Person(answer_after=99))))
        stack.enter_context(lab.inside())
        sites = plain, speaking = [stack.enter_context(centre(0)) for _ in range(2)]
        voice = voice_section(lab, speaking.folder, settings="rounds = 1\nring_seconds = 1")
        speaking.write("relayd.toml", (speaking.folder / "relayd.toml").read_text() + voice)
        plain.write("recipients.csv", roster()), speaking.write("recipients.csv", roster())
        daemons = [stack.enter_context(site.daemon()) for site in sites]
        time.sleep(5)
        wait_until_idle(daemons[1])
        idle = [megabytes(each, "VmRSS") for each in daemons]
        without, with_voice = [], []
        for run in range(RUNS):
            without.append(first_signs(plain, daemons[0], earthquake(run)))
            with_voice.append(first_signs(speaking, daemons[1], earthquake(run)))
        peak = [megabytes(each, "VmHWM") for each in daemons]
        own = memory(daemons[1], "VmHWM") - memory(daemons[0], "VmHWM")
        rang = [call.rang for phone in lab.telephones.values() for call in phone.calls]
    rings = [min(at for at in rang if at > began) - began for began, *_ in with_voice]
    rows = [
        Row("first ring", 1000 * median(rings), "ms", at_most=1000),
        Row("first ring, slowest", 1000 * max(rings), "ms", at_most=1000),
        Row("telephones rung for each bulletin", len(rang) / RUNS),
    ]
    for column, name in ((1, "first GTS byte"), (2, "first fax dial")):
        before, after = (median(run[column] for run in runs) for runs in (without, with_voice))
        rows += [
            Row(f"{name}, without voice", 1000 * before, "ms"),
            Row(f"{name}, with voice", 1000 * after, "ms"),
            Row(f"{name}, with / without", after / before, at_most=1.15),
        ]
    return [
        *rows,
        Row("piper and voice add, when idle", idle[1] - idle[0], "MB", at_most=350),
        Row("piper and voice add, at each process's peak", peak[1] - peak[0], "MB", at_most=350),
        Row("  of that, in the daemon itself", own, "MB"),
    ]


def memory_of(env):
    """Of a daemon without `[voice]` that runs in this environment: idle, and after one bulletin."""
    runs = []
    for _ in range(3):
        with centre(EMAILS) as site, site.daemon(env=env) as daemon:
            wait_until_idle(daemon)
            idle = memory(daemon, "VmRSS")
            submit(site, text())
            rest(site, 2)
            runs.append((idle, memory(daemon, "VmRSS")))
    return [median(each) for each in zip(*runs, strict=True)]


def without_voice():
    with code_of(BEFORE_VOICE) as earlier:
        before, now = memory_of(earlier), memory_of({})
    return [
        Row(f"idle memory at {BEFORE_VOICE}, before there was voice", before[0], "MB"),
        Row("idle memory now, without [voice]", now[0], "MB"),
        Row("now / before", now[0] / before[0], at_most=UNCHANGED),
        # These move by 5 MB between runs of the same code, so they have no target.
        Row("after a bulletin, before", before[1], "MB"),
        Row("after a bulletin, now", now[1], "MB"),
    ]


def main(half=None):
    piper_voice()
    halves = {"with": beside_voice, "without": without_voice}
    with machine_load():
        rows = halves[half]() if half else [row for each in halves.values() for row in each()]
        return print_table(f"The cost of voice (times are medians of {RUNS})", rows)


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))
