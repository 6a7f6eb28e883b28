"""From submission to the last first copy, at mocks of the providers' published limits.

The cases mostly wait, so they run side by side, each with a daemon and a mock of its own.
"""

import asyncio
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.benchmarks.common import Row, machine_load, print_table
from tests.benchmarks.mail import config
from tests.benchmarks.running import email_roster, rest, submit, text
from tests.channels.email.provider import AMAZON_SES, MICROSOFT_365, Provider
from tests.live import Site

HELD_BACK = MICROSOFT_365 | {"step": "hold"}
STATED = "messages_per_minute = 30"
# The mock, the server's keys, and the target for each size of roster: when the limit is first met,
# and after a restart.
CASES = {
    "Microsoft 365, configured": (MICROSOFT_365, STATED, {62: [5], 620: [10]}),
    "Microsoft 365": (MICROSOFT_365, "", {62: [70, 5], 620: [70, 10]}),
    "Microsoft 365, 250 held back": (HELD_BACK, "", {62: [70, 5], 620: [70, 10]}),
    "Amazon SES": (AMAZON_SES, "", {620: [50]}),
    "each 250 after 30 s": ({"scan": 30}, "", {620: [None]}),
}


def send(site, provider, count):
    with site.daemon():
        rest(site, 1)
        began, _ = submit(site, text())
        rest(site)
    first = {}
    for message in provider.taken:
        for address in message.recipients:
            first.setdefault(address, message.at)
    assert len(first) == count
    return max(first.values()) - began, provider.copies.total() - count


async def case(name, count, start):
    (limits, keys, targets), rows = CASES[name], []
    await asyncio.sleep(start)
    with tempfile.TemporaryDirectory() as folder:
        for again, target in enumerate(targets[count]):
            async with Provider(delay=0.02, **limits) as provider:
                server = config(provider.port, f'name = "provider"\n{keys}')
                site = Site(Path(folder), server, email_roster(count))
                seconds, duplicates = await asyncio.to_thread(send, site, provider, count)
            label = f"{count}: {name}{', learnt' * again}"
            rows += [Row(label, seconds, "s", target), Row("  duplicates", duplicates, at_most=0)]
    return rows


async def main():
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(16))
    runs = [(name, count) for name, (_, _, targets) in CASES.items() for count in targets]
    with machine_load():
        tables = await asyncio.gather(*(case(*run, 3 * n) for n, run in enumerate(runs)))
        return print_table("Email under limits", [row for rows in tables for row in rows])


if __name__ == "__main__":
    sys.exit(not asyncio.run(main()))
