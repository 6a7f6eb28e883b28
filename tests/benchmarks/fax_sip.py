"""Fax over SIP, through the shipped Asterisk configuration, in real time. Needs root and Asterisk.

The path is relayd, iaxmodem, the centre's T.38 gateway, SIP, the carrier's T.38 gateway, and a
softmodem for each number. HylaFAX answers there, as in `fax_broadcast` and `fax_poor_lines`, whose
texts and numbers are used. The argument `broadcast` or `loss` chooses one half; a seed may follow.
"""

import socket
import sys
import time
from contextlib import contextmanager, suppress
from datetime import datetime
from statistics import median

from tests.benchmarks.common import Row, machine_load, print_table
from tests.benchmarks.cte2 import COUNTRY, all_reached, deal
from tests.benchmarks.fax_poor_lines import TEXT, number
from tests.benchmarks.fax_receiver import CONFIG, Call, finished
from tests.channels.fax.samples import pixels, sent_pages
from tests.lab import needs
from tests.lab.asterisk import BUSY, MACHINE, NEVER_ANSWERS, exchange
from tests.lab.hylafax import hylafax
from tests.live import SAMPLES, Site

CHANNELS, AIM = 32, 90
FAXES, LOSS = 10, 0.03
BY_CALLS = {1: [MACHINE], 2: [BUSY, MACHINE], 3: [NEVER_ANSWERS]}  # the length of a CTE2 script


@contextmanager
def centre(numbers, lines, roster):
    with exchange(numbers) as lab, hylafax(receive=list(lab.machines.values())) as receiver:
        config = CONFIG.replace("attempts = 1", "attempts = 3") + lab.fax_lines(lines)
        site = Site(lab.folder / "site", config, roster)
        with site.daemon():
            yield lab, site, receiver


def send(site, text):
    """The message, its deliveries once all have ended, and (seconds, number) of each copy."""
    submitted = time.time()
    sent = site.json("send", text, "--channel", "fax", "--no-wait")
    deliveries = finished(site, sent["id"], 1500)
    time.sleep(10)  # the receivers close their files
    copies = [
        (datetime.fromisoformat(each["ts1"]).timestamp() - submitted, each["address"])
        for each in deliveries
        if each["state"] == "delivered"
    ]
    return sent, deliveries, copies


def check_copies(receiver, pages, deliveries):
    """Compares each page that the receiver confirmed under ECM, a duplicate too."""
    calls = [Call(log) for log in (receiver.spool / "log").glob("c0*")]
    whole = [pixels(call.pages) == pixels(pages) for call in calls if call.has_confirmed_ecm]
    ecm = [each["attempts"][-1]["ecm"] for each in deliveries if each["state"] == "delivered"]
    wrong = max(whole.count(False), sum(ecm) - whole.count(True))
    return [
        Row("confirmed without ECM", len(ecm) - sum(ecm)),
        Row("ECM copies that differ by a pixel", wrong, at_most=0),
    ]


def seconds(attempt):
    began, ended = (datetime.fromisoformat(attempt[key]) for key in ("started", "ended"))
    return (ended - began).total_seconds()


def broadcast(seed="0"):
    """As in CTE2, 33 numbers answer the first call, 11 are busy once, and 7 never answer."""
    text = needs.shared("bulletins/neam/cenalt-communication-test.txt")
    numbers = {number: BY_CALLS[len(script)] for number, script in deal(int(seed)).items()}
    roster = (SAMPLES / "demo-recipients.csv").read_text()
    with centre(numbers, CHANNELS, roster) as (lab, site, receiver):
        sent, deliveries, copies = send(site, text)
        checks = check_copies(receiver, sent_pages(text, sent, None), deliveries)
        by_t38 = lab.t38_calls()
    attempts = [attempt for each in deliveries for attempt in each["attempts"]]
    good = [seconds(attempt) for attempt in attempts if attempt["outcome"] == "accepted"]
    busy = sum("BUSY" in attempt["detail"] for attempt in attempts)
    unanswered = sum("NO ANSWER" in attempt["detail"] for attempt in attempts)
    missed = {COUNTRY[n] for n in lab.machines} - {COUNTRY[n] for _, n in copies}
    rows = [
        Row("until every reachable country has a copy", all_reached(copies), "s", at_most=AIM),
        Row("until every number that answers has one", max(copies)[0], "s"),
        Row("a call that delivers, median", median(good), "s"),
        Row("a call that delivers, longest", max(good), "s"),
        Row("calls", len(attempts)),
        Row("  by T.38", by_t38),
        Row("  busy", busy),
        Row("  unanswered", unanswered),
        Row("  failed otherwise", len(attempts) - len(good) - busy - unanswered),
        Row("reachable countries without a copy", len(missed), at_most=0),
        Row("answering numbers without a copy", len(lab.machines) - len(copies), at_most=0),
        *checks,
    ]
    return print_table(f"{len(numbers)} numbers over {CHANNELS} SIP channels, seed {seed}", rows)


def share_lost(lab, packets=20_000):
    """Counts what the filter really drops, on a port that nothing else uses."""
    arrived = 0
    with lab.inside(), socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 9000))
        probe.setblocking(False)
        for _ in range(packets):
            probe.sendto(b"?", probe.getsockname())
            with suppress(BlockingIOError):
                arrived += len(probe.recv(1))
    return 1 - arrived / packets


def loss():
    """The kernel chooses the packets, so there is no seed, and each run is a new sample."""
    numbers = {number(n): MACHINE for n in range(FAXES)}
    roster = "institution,fax\n" + "".join(f"Coast {n},{number(n)}\n" for n in range(FAXES))
    with centre(numbers, FAXES, roster) as (lab, site, receiver):
        lab.lose_packets(LOSS)
        lost = share_lost(lab)
        sent, deliveries, copies = send(site, TEXT)
        checks = check_copies(receiver, sent_pages(TEXT, sent, None), deliveries)
        by_t38 = lab.t38_calls()
    delivered = [each["attempts"] for each in deliveries if each["state"] == "delivered"]
    rows = [
        Row("packets lost, as measured", 100 * lost, "%"),
        Row("calls", sum(len(each["attempts"]) for each in deliveries)),
        Row("  by T.38", by_t38),
        Row("confirmed at the first call", sum(len(attempts) == 1 for attempts in delivered)),
        Row("not confirmed within three calls", FAXES - len(delivered), at_most=1),
        *checks,
        Row("until the last copy", max(copies, default=(float("nan"),))[0], "s"),
    ]
    return print_table(f"{FAXES} faxes by T.38, with {LOSS:.0%} of packets lost each way", rows)


def main(half=None, *arguments):
    halves = {"broadcast": broadcast, "loss": loss}
    with machine_load():
        met = [halves[half](*arguments)] if half else [each() for each in halves.values()]
    return all(met)


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))
