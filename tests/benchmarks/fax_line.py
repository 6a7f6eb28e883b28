"""From submission to the confirmed last page: relayd beside HylaFAX and efax. Needs root.

Each call has its own sender, softmodem pair and receiver, and all are ready and idle beforehand.
The clock starts just before the sender's command does, and stops when the receiver has sent its
confirmation of the last page. The calls overlap, but start a second apart.
"""

import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from threading import Barrier
from typing import NamedTuple

from tests.benchmarks.common import Row, machine_load, print_table
from tests.benchmarks.earlier import LIMIT, RELEASE, code_of
from tests.benchmarks.fax_receiver import CONFIG, answered_calls, modem_table, wait_until_ended
from tests.lab import needs
from tests.lab.hylafax import OFFER_JBIG, SENDER_ID, hylafax
from tests.lab.softmodems import softmodems
from tests.live import Site

NUMBER = "+12025550111"
FLOOR = 16.0  # seconds of T.30 handshake and closing in any call
TARGET = 0.60  # against HylaFAX, for the long text to a receiver without JBIG
OURS, BASELINE = "relayd, own modem", "HylaFAX, defaults"
RELEASED = f"relayd at {RELEASE}, own modem"
LONG, SHORT = "ingv-2018-5-ongoing.txt", "cenalt-communication-test.txt"


class Timing(NamedTuple):
    before: float  # from submission until the receiver answers
    total: float
    pages: int
    coding: str


def run(*command, **options):
    subprocess.run(command, check=True, capture_output=True, timeout=300, **options)


@contextmanager
def relayd(folder, line, env=None):
    site = Site(folder, CONFIG + line, f"country,fax\nGreece,{NUMBER}\n")
    site.env |= env or {}
    with site.daemon():
        yield lambda file: site.run("send", file)


def relayd_on_a_modem(folder, modem):
    return relayd(folder, modem_table(modem))


@contextmanager
def release_on_a_modem(folder, modem):
    with code_of() as release, relayd(folder, modem_table(modem), release) as send:
        yield send


@contextmanager
def relayd_through_hylafax(folder, modem, *, tuned):
    with (
        hylafax([modem], fast=tuned) as server,
        relayd(folder, f'[[fax.servers]]\nhost = "127.0.0.1"\nport = {server.port}\n') as send,
    ):
        yield send


@contextmanager
def sendfax(folder, modem, *, tuned):
    """Tuned means without the modem reset pauses, as docs/fax.md advises."""
    with hylafax([modem], fast=tuned) as server:
        yield partial(run, "sendfax", "-h", f"127.0.0.1:{server.port}", "-n", "-d", NUMBER)


@contextmanager
def efax(folder, modem, *, options=()):
    def send(file):
        run("fax", "make", *options, file, cwd=folder)
        pages = sorted(folder.glob(f"{file.name}.0*"))
        run("efax", "-d", modem, "-l", SENDER_ID, "-t", NUMBER, *pages)

    yield send


SENDERS = {
    OURS: relayd_on_a_modem,
    RELEASED: release_on_a_modem,
    "relayd through HylaFAX, defaults": partial(relayd_through_hylafax, tuned=False),
    "relayd through HylaFAX, tuned": partial(relayd_through_hylafax, tuned=True),
    BASELINE: partial(sendfax, tuned=False),
    "HylaFAX, tuned": partial(sendfax, tuned=True),
    "efax, defaults (196 dpi)": efax,
    "efax, 98 dpi": partial(efax, options=["-l"]),
}


def measure(sender, text, jbig, ready, delay):
    try:
        with (
            needs.open_folder() as folder,
            softmodems() as modems,
            SENDERS[sender](folder, modems / "a0") as send,
            hylafax(receive=[modems / "b0"], receive_conf=OFFER_JBIG * jbig) as receiver,
        ):
            file = Path(shutil.copy(needs.shared(f"bulletins/neam/{text}"), folder))
            ready.wait()
            time.sleep(delay)
            submitted = time.time()
            send(file)
            (call,) = answered_calls(receiver, 1)
            wait_until_ended([call])
            before, total = call.answered - submitted, call.confirmed - submitted
            return Timing(before, total, len(call.pages), call.coding)
    except BaseException:
        ready.abort()
        raise


def report(text, jbig, timings):
    ours = timings[OURS].total
    rows = [
        Row(f"{sender}: {t.before:.1f} s until answered, {t.pages} p., {t.coding}", t.total, "s")
        for sender, t in timings.items()
    ]
    for sender, timing in timings.items():
        if not sender.startswith("relayd"):
            target = TARGET if (text, jbig, sender) == (LONG, False, BASELINE) else None
            rows.append(Row(f"{OURS} / {sender}", ours / timing.total, at_most=target))
    rows.append(Row(f"{OURS} / {RELEASE}", ours / timings[RELEASED].total, at_most=LIMIT))
    rows.append(Row(f"{OURS}, above the floor of {FLOOR:g} s", ours - FLOOR, "s"))
    receiver = f"a receiver {'with' if jbig else 'without'} JBIG"
    return print_table(f"{text} to {receiver}, from submission to the confirmed last page", rows)


def main():
    works = [(LONG, True), (LONG, False), (SHORT, False)]
    calls = [(sender, *work) for work in works for sender in SENDERS]
    ready = Barrier(len(calls))
    with machine_load(), ThreadPoolExecutor(len(calls)) as pool:
        runs = {call: pool.submit(measure, *call, ready, n) for n, call in enumerate(calls)}
        met = [
            report(*work, {sender: runs[sender, *work].result() for sender in SENDERS})
            for work in works
        ]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
