"""From an acknowledgement until Chromium shows it on the event page, with 500 recipients."""

import asyncio
import logging
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from relayd.daemon import logs
from tests.benchmarks.common import Row, machine_load, print_table
from tests.web.centre import REAL, running
from tests.web.test_browser import console

RECIPIENTS, RUNS = 500, 15
SHOWS = "text => document.querySelector('#calls').textContent.includes(text)"


async def measure(folder):
    rows = (f"Greece,Office {n},duty@{n}.example,+12025550111" for n in range(RECIPIENTS))
    async with running(folder, "\n".join(["country,institution,email,voice", *rows])) as centre:
        api, times = centre.client("seiscomp"), []
        id = (await api.post("/api/v1/bulletins", {"text": REAL})).said["id"]
        await centre.settled()
        async with console(centre, "ana") as page:
            for n in range(RUNS):
                began = time.perf_counter()
                await api.post(f"/api/v1/bulletins/{id}/ack", {"who": f"Office {n}"})
                await page.wait_for_function(SHOWS, arg=f"{n + 1} of {RECIPIENTS} acknowledged")
                times.append(time.perf_counter() - began)
    return times


def main():
    logs.configure(logging.ERROR)
    with machine_load(), tempfile.TemporaryDirectory() as folder:
        times = asyncio.run(measure(Path(folder)))
        rows = [Row("median", median(times), "s"), Row("longest", max(times), "s", at_most=1)]
        return print_table(f"An update on the event page, {RUNS} in a row", rows)


if __name__ == "__main__":
    sys.exit(not main())
