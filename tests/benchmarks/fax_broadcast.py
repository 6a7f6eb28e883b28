"""CTE2's fax broadcast in real time: 51 numbers over 8 softmodem lines. Needs root.

Each machine has a softmodem of its own behind an exchange. As in CTE2, 33 answer the first call,
11 are busy once, and 7 ring and never answer. The argument is the seed that deals those out.
"""

import sys
import time
from datetime import datetime

from tests.benchmarks.common import Row, machine_load, print_table
from tests.benchmarks.cte2 import COUNTRY, all_reached, deal
from tests.benchmarks.fax_receiver import CONFIG, finished, modem_table
from tests.channels.fax.samples import pixels, sent_pages, tiff_pages
from tests.lab import needs
from tests.lab.hylafax import hylafax
from tests.lab.softmodems_exchange import exchange
from tests.live import SAMPLES, Site

LINES = 8
AIM = 240


def main(seed="0"):
    needs.program("iaxmodem")
    text = needs.shared("bulletins/neam/cenalt-communication-test.txt")
    calls = {"00" + number[1:]: len(script) for number, script in deal(int(seed)).items()}
    busy_once = [number for number in calls if calls[number] == 2]
    machines = [number for number in calls if calls[number] < 3]
    with (
        machine_load(),
        needs.open_folder() as folder,
        exchange(modems := folder / "m", LINES, machines, busy_once),
    ):
        answering = [modems / f"b{n}" for n in range(len(machines))]
        config = CONFIG.replace("attempts = 1", "attempts = 3")
        config += "".join(modem_table(modems / f"a{n}") for n in range(LINES))
        site = Site(folder, config, (SAMPLES / "demo-recipients.csv").read_text())
        with site.daemon(), hylafax(receive=answering) as receiver:
            submitted = time.time()
            sent = site.json("send", text, "--channel", "fax", "--no-wait")
            deliveries = finished(site, sent["id"], 900)
            ended = time.time() - submitted
            expected = pixels(sent_pages(text, sent, None))
            whole = sum(pixels(tiff_pages(f.read_bytes())) == expected for f in receiver.received())
        copies = [
            (datetime.fromisoformat(each["ts1"]).timestamp() - submitted, each["address"])
            for each in deliveries
            if each["state"] == "delivered"
        ]
        details = [attempt["detail"] for each in deliveries for attempt in each["attempts"]]
        rows = [
            Row("until every reachable country has a copy", all_reached(copies), "s", at_most=AIM),
            Row("until every number that answers has one", max(copies)[0], "s"),
            Row("until the dead numbers are given up", ended, "s"),
            Row("countries reached", len({COUNTRY[number] for _, number in copies})),
            Row("calls", len(details)),
            Row("  busy", sum("BUSY" in detail for detail in details)),
            Row("  unanswered", sum("NO ANSWER" in detail for detail in details)),
            Row("answering numbers without a copy", len(answering) - len(copies), at_most=0),
            Row("copies that differ by a pixel", len(copies) - whole, at_most=0),
        ]
        return print_table(f"{len(calls)} numbers over {LINES} lines, seed {seed}", rows)


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))
