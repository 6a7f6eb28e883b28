"""One daemon makes 8 and 32 real softmodem calls at once, at rest and under load. Needs root.

Under load, the same daemon is three times given 620 emails and a fax of 250 kB to render and
dial on a spare line: as the handshake turns to the sender, in mid-page, and as the page ends.
Every figure about a call comes from its receiver. A single call is the yardstick.
"""

import sys
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from statistics import median

from tests.benchmarks.common import Row, machine_load, print_table
from tests.benchmarks.fax_receiver import CONFIG, answered_calls, modem_table, wait_until_ended
from tests.benchmarks.smtp_sink import smtp_sink
from tests.channels.fax.samples import ROW, pixels, sent_pages
from tests.lab import needs
from tests.lab.hylafax import hylafax
from tests.lab.softmodems import softmodems
from tests.live import Site

EMAILS = 620
LARGE = ROW * (250_000 // len(ROW))
RUNS = [(8, False), (8, True), (32, False), (32, True)]  # calls, and whether under load
EMAIL = """
[email]
from = "tsunami@centre.example"
servers = [{{host = "127.0.0.1", port = {}, security = "none"}}]
"""


def roster(calls, spares):
    rows = [f"Coast {n},,+1 202 555 {100 + n:04},coasts" for n in range(calls)]
    rows += [f"Spare {n},,+1 303 555 {100 + n:04},spare{n}" for n in range(spares)]
    rows += [f"Agency {n},duty{n}@agency.example,,agencies" for n in range(EMAILS)]
    return "\n".join(["institution,email,fax,groups", *rows])


def burst(site, sink, spare):
    """Returns the Unix times between which the emails went."""
    site.write("large.txt", LARGE)
    with ThreadPoolExecutor() as pool:
        large = pool.submit(site.json, "send", "large.txt", "--group", spare, "--no-wait")
        mails = site.json("send", "bulletin.txt", "--group", "agencies", "--again", "--no-wait")
        large.result()
    tally = sink.wait_for(EMAILS)
    assert tally.count == EMAILS
    return datetime.fromisoformat(mails["accepted_at"]).timestamp(), tally.last


def measure(count, bursts=()):
    """`bursts` are in seconds after the calls were answered. Gives the median call, and rows."""
    bulletin = needs.shared("bulletins/neam/ingv-2018-5-ongoing.txt")
    lines = range(count + len(bursts))
    with (
        needs.open_folder() as folder,
        softmodems(len(lines)) as modems,
        smtp_sink() as sink,
    ):
        tables = "".join(modem_table(modems / f"a{n}") for n in lines)
        site = Site(folder, CONFIG + tables + EMAIL.format(sink.port), roster(count, len(bursts)))
        with site.daemon(), hylafax(receive=[modems / f"b{n}" for n in lines]) as receiver:
            submitted = time.time()
            sent = site.json("send", bulletin, "--group", "coasts", "--no-wait")
            calls = answered_calls(receiver, count)
            answered, rows = time.time(), []
            for n, offset in enumerate(bursts):
                time.sleep(max(0, answered + offset - time.time()))
                began, ended = burst(site, sink, f"spare{n}")
                name = f"{EMAILS} emails from second {began - answered:.1f} of the calls took"
                rows.append(Row(name, ended - began, "s"))
            wait_until_ended(calls)
            answered_calls(receiver, len(lines))  # so each large fax was rendered and dialled

            expected = pixels(sent_pages(bulletin, sent, None))
            spoiled = sum(pixels(call.pages) != expected for call in calls)
            deliveries = site.json("status", sent["id"], status=None)["deliveries"]
            lost = count - sum(each["state"] == "delivered" for each in deliveries)
            lengths = [call.confirmed - call.answered for call in calls]
            return median(lengths), [
                Row("faxes that differ by a pixel or more", spoiled, at_most=0),
                Row("faxes not on record as delivered", lost, at_most=0),
                Row("repeats and retrainings", sum(call.repairs for call in calls), at_most=0),
                Row("longest wait for the sender", max(c.longest_pause for c in calls), "s"),
                Row("submission to last answer", max(c.answered for c in calls) - submitted, "s"),
                Row("submission to last page", max(c.confirmed for c in calls) - submitted, "s"),
                Row("median call", median(lengths), "s"),
                Row("longest call", max(lengths), "s"),
                *rows,
            ]


def main():
    met = []
    with machine_load():
        alone, rows = measure(1)
        met.append(print_table("1 call", rows))
        # DIS ends at second 6, and the page 3 s before its confirmation. A command takes a moment.
        bursts = (5, alone / 2, alone - 4)
        for count, loaded in RUNS:
            length, rows = measure(count, bursts if loaded else ())
            rows.append(Row("median call / the single call", length / alone))
            met.append(print_table(f"{count} calls, {'under load' if loaded else 'at rest'}", rows))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
