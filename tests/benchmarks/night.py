"""A SIMULATION of a night's faxes, through the real dispatcher on a virtual clock.

The demo roster has 14 countries under watch and 10 under advisory. There are two lines, a call
takes 60 s, and four messages come ten minutes apart.
"""

import asyncio
import logging
import sys
import tempfile
from pathlib import Path

import structlog

from tests.benchmarks.common import Row, print_table
from tests.benchmarks.cte2 import COUNTRY, FAXES, all_reached
from tests.harness import ACCEPT, bulletin, rig, run_virtual

NAMES = sorted({name.upper() for name in COUNTRY.values()}, reverse=True)
WATCH, ADVISORY = NAMES[:14], NAMES[14:24]


async def last_first_fax(messages):
    with tempfile.TemporaryDirectory() as folder:
        async with rig(Path(folder), FAXES, lines=2) as r:
            r.script = {address: [(ACCEPT, 60)] for address in COUNTRY}
            for number in range(1, messages + 1):
                await r.send(bulletin(number, watch=WATCH, advisory=ADVISORY), channels=("fax",))
                await asyncio.sleep(600)
            await r.settle()
    threatened = (c for c in r.calls if COUNTRY[c.address].upper() in WATCH + ADVISORY)
    return all_reached((call.ended, call.address) for call in threatened)


def main():
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.ERROR))
    one, four = (run_virtual(last_first_fax(messages)) for messages in (1, 4))
    rows = [
        Row("one message", one, "s"),
        Row("four messages", four, "s"),
        Row("four / one", four / one, at_most=1.15),
    ]
    return print_table(
        "SIMULATION of a night: until each threatened country has its first fax", rows
    )


if __name__ == "__main__":
    sys.exit(not main())
