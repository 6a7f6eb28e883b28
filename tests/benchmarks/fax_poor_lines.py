"""A short watch over poor lines: relayd beside HylaFAX, to HylaFAX's receiver. Needs root.

Each fax has a softmodem pair of its own and three calls, 20 s apart. Both senders get the same
seeds, at the same time. Arguments choose among the lines, as in `fax_poor_lines 0 2`.
"""

import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.benchmarks.common import Row, machine_load, print_table
from tests.benchmarks.fax_receiver import CONFIG, Call, finished, modem_table
from tests.channels.fax.samples import pixels, sent_pages
from tests.lab import needs
from tests.lab.hylafax import hylafax
from tests.lab.softmodems import softmodems
from tests.live import Site, wait_for

TEXT = Path(__file__).parents[1] / "channels" / "fax" / "short-watch.txt"
ATTEMPTS = 3
SECONDS = 1500
LINES = [  # the line, and how many faxes each sender has
    ("loss=0.01", 30),
    ("loss=0.03", 10),
    ("noise=19", 5),
    ("hiss=19", 5),
    ("delay=0.3 echo=20", 5),
    ("loss=0.02", 10),
]


def number(n):
    return f"+1202555{100 + n:04}"


def by_relayd(line, count):
    """For each delivered fax, its calls; how many differ by a pixel; how many had no ECM."""
    with needs.open_folder() as folder, softmodems(count, line) as modems:
        config = CONFIG.replace("attempts = 1", f"attempts = {ATTEMPTS}")
        config += "".join(modem_table(modems / f"a{n}") for n in range(count))
        roster = "".join(f"Coast {n},{number(n)}\n" for n in range(count))
        site = Site(folder, config, "institution,fax\n" + roster)
        with site.daemon(), hylafax(receive=[modems / f"b{n}" for n in range(count)]) as receiver:
            sent = site.json("send", TEXT, "--no-wait")
            deliveries = finished(site, sent["id"], SECONDS)
            time.sleep(10)  # the receivers close their files
            expected = pixels(sent_pages(TEXT, sent, None))
            calls = [Call(log) for log in (receiver.spool / "log").glob("c0*")]
            copies = [pixels(call.pages) == expected for call in calls if call.has_confirmed_ecm]
    delivered = [
        [each for each in delivery["attempts"] if each["outcome"] != "route_down"]
        for delivery in deliveries
        if delivery["state"] == "delivered"
    ]
    with_ecm = sum(bool(attempts[-1]["ecm"]) for attempts in delivered)
    wrong = max(copies.count(False), with_ecm - copies.count(True))
    return [len(attempts) for attempts in delivered], wrong, len(delivered) - with_ecm


def by_hylafax(line, count):
    """For each delivered fax, its calls."""
    with (
        softmodems(count, line) as modems,
        hylafax([modems / f"a{n}" for n in range(count)]) as sender,
        hylafax(receive=[modems / f"b{n}" for n in range(count)]),
    ):
        tries = ["-t", str(ATTEMPTS), "-T", str(ATTEMPTS), "-I", "20"]
        for n in range(count):
            host = f"{str(modems / f'a{n}').replace('/', '_')}@127.0.0.1:{sender.port}"
            command = ["sendfax", "-h", host, "-n", *tries, "-d", number(n), TEXT]
            subprocess.run(command, check=True, capture_output=True)
        done = sender.spool / "doneq"
        wait_for(lambda: time.sleep(1) or len(list(done.glob("q*"))) == count, SECONDS)
        jobs = [job.read_text() for job in done.glob("q*")]
    return [int(re.search(r"totdials:(\d+)", job)[1]) for job in jobs if "\nstate:7\n" in job]


def measure(line, count):
    with ThreadPoolExecutor() as pool:
        peer = pool.submit(by_hylafax, line, count)
        (ours, wrong, unverified), theirs = by_relayd(line, count), peer.result()
    first = line == LINES[0][0]
    rows = [
        Row("relayd: confirmed at the first call", ours.count(1)),
        Row("HylaFAX: confirmed at the first call", theirs.count(1)),
        Row(f"relayd: confirmed within {ATTEMPTS} calls", len(ours)),
        Row(f"HylaFAX: confirmed within {ATTEMPTS} calls", len(theirs)),
        Row("relayd: of those, without ECM", unverified),
        Row("relayd: ECM copies that differ by a pixel", wrong, at_most=0),
        Row("HylaFAX's lead within three calls", len(theirs) - len(ours), at_most=0),
    ]
    if first:
        rows += [
            Row("relayd: first calls that failed", count - ours.count(1), at_most=2),
            Row("HylaFAX's lead at the first call", theirs.count(1) - ours.count(1), at_most=-1),
        ]
    return print_table(f"{line}: {count} faxes from each sender", rows)


def main():
    chosen = [LINES[int(n)] for n in sys.argv[1:]] or LINES
    with machine_load():
        met = [measure(*each) for each in chosen]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
