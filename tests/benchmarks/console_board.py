"""The CPU that one drawing of the live board takes at 6,200 deliveries, against the full status."""

import asyncio
import json
import logging
import tempfile
import time
from pathlib import Path
from statistics import median

import pycountry

from relayd.daemon import logs
from relayd.dispatch.submission import Submission
from relayd.reports import status
from relayd.web.console.views import View
from tests.web.centre import REAL, running

ADDRESSES = 6200
COUNTRIES = ["Greece", "Italy", *(each.alpha_3 for each in list(pycountry.countries)[:29])]


async def cpu_ms(work):
    times = []
    for _ in range(9):
        began = time.process_time()
        await work()
        times.append(time.process_time() - began)
    return 1000 * median(times)


async def measure(folder):
    rows = (f"{COUNTRIES[n % 31]},Office {n},duty@{n}.example" for n in range(ADDRESSES))
    async with running(folder, "\n".join(["country,institution,email", *rows])) as centre:
        queue = centre.queue
        id = (await queue.accept(Submission(REAL.encode()))).entry.id
        while id in queue.open:
            await asyncio.sleep(1)
        await asyncio.sleep(5)
        board = await cpu_ms(lambda: View("board").draw(queue, centre.health))
        full = await cpu_ms(
            lambda: queue.journal.read(lambda tx: json.dumps(status.bulletin(tx, id)))
        )
        size = len((await View("board").draw(queue, centre.health))["body"])
    print(f"board: {board:.0f} ms, {size // 1000} kB; status: {full:.0f} ms; {board / full:.2f}x")


if __name__ == "__main__":
    logs.configure(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(measure(Path(folder)))
