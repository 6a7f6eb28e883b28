"""From submission to the last acceptance, at an SMTP sink that answers after 20 ms."""

import smtplib
import sys
import tempfile
import time
from datetime import datetime
from pathlib import Path
from statistics import median

import apprise

from relayd.channels.email.batches import BATCH
from tests.benchmarks.common import Row, machine_load, print_table
from tests.benchmarks.running import addresses, email_roster, memory, rest, submit, text
from tests.benchmarks.smtp_sink import smtp_sink
from tests.lab.mailservers import mailservers
from tests.live import Site

RUNS = 5
SENDER = "relayd@example.test"
TARGETS = {62: 0.8, 620: 0.7, 6200: 0.7}  # against Postfix with one message to all


def config(port, keys="", email=""):
    return f"""
        recipients = "recipients.csv"
        [email]
        from = "{SENDER}"
        {email}
        [[email.servers]]
        host = "127.0.0.1"
        port = {port}
        security = "none"
        {keys}
    """


def by_relayd(sink, count):
    """The times of five messages of one event, and the highest memory.

    The first finds only the connections that an idle daemon keeps. The others find those of the
    message before.
    """
    with tempfile.TemporaryDirectory() as folder:
        site, times = Site(Path(folder), config(sink.port), email_roster(count)), []
        with site.daemon() as daemon:
            for _ in range(RUNS):
                rest(site, 1.5)
                began, _ = submit(site, text())
                times.append(took(sink, count, began))
            rest(site)
            return times, memory(daemon, "VmHWM")


def by_postfix(postfix, sink, envelopes):
    message = f"Subject: TSUNAMI MESSAGE\r\n\r\n{text()}".replace("\n", "\r\n").replace(
        "\r\r", "\r"
    )
    times = []
    for _ in range(RUNS):
        time.sleep(0.5)
        began = time.time()
        with smtplib.SMTP("127.0.0.1", postfix.smtp_port, "localhost") as client:
            for recipients in envelopes:
                client.sendmail(SENDER, recipients, message)
        times.append(took(sink, sum(map(len, envelopes)), began))
    return median(times)


def by_apprise(sink, count):
    """One run: it takes seconds."""
    url = f"mailto://127.0.0.1:{sink.port}?from={SENDER}&mode=insecure&format=text&to="
    notifier, began = apprise.Apprise(url + ",".join(addresses(count))), time.time()
    assert notifier.notify(text(), "TSUNAMI MESSAGE")
    return took(sink, count, began)


def took(sink, count, began):
    tally = sink.wait_for(count)
    assert tally.count == count, tally
    return (tally.last - began) * 1000


def one_domain(count):
    """Postfix opens connections by destination, and the sink is one destination."""
    return [f"duty{n}@agency.example" for n in range(count)]


def against_a_sink(chunking):
    """relayd's times beside Postfix's, for each size of roster."""
    rows = []
    with (
        smtp_sink(0.02, chunking) as sink,
        mailservers(sink.port, smtpd_recipient_limit=max(TARGETS)) as postfix,
    ):
        for count, target in TARGETS.items():
            times, peak = by_relayd(sink, count)
            theirs = by_postfix(postfix, sink, [one_domain(count)])
            is_small = count <= BATCH
            which, ours = ("median", median(times)) if is_small else ("fifth message", times[-1])
            if is_small and not chunking:
                target = None
            rows += [
                Row(f"{count}: Postfix, one message to all", theirs, "ms"),
                Row(f"{count}: relayd, {which}", ours, "ms"),
                Row("  against Postfix", ours / theirs, "", target),
                Row(f"{count}: relayd, first message", times[0], "ms"),
                Row("  against Postfix", times[0] / theirs),
                Row(f"{count}: relayd's highest memory", peak, "MB", at_most=200),
            ]
            if is_small and not chunking:
                each = by_postfix(postfix, sink, [[address] for address in one_domain(count)])
                rows += [
                    Row(f"{count}: Postfix, a message per address", each, "ms"),
                    Row("  relayd against that", ours / each, "", 0.6),
                    Row(f"{count}: Apprise", by_apprise(sink, count), "ms"),
                ]
    return rows


def into_postfix(postfix, count, keys):
    """Until the last TS1. Postfix puts each message on disk, and then drops it."""
    with tempfile.TemporaryDirectory() as folder:
        site = Site(
            Path(folder),
            config(postfix.smtp_port, keys, "delivery_reports = false"),
            email_roster(count),
        )
        times = []
        with site.daemon():
            for _ in range(RUNS):
                rest(site, 1)
                began, bulletin = submit(site, text())
                rest(site, 0)
                deliveries = site.json("status", bulletin)["deliveries"]
                last = max(datetime.fromisoformat(each["ts1"]) for each in deliveries)
                times.append((last.timestamp() - began) * 1000)
    return median(times)


def against_postfix():
    rows = []
    with mailservers(default_transport="discard", delay_warning_time=0) as postfix:
        for count, target in ((62, None), (620, 1.2)):
            ours = into_postfix(postfix, count, "")
            batches = into_postfix(postfix, count, "recipients_per_message = 100")
            rows += [
                Row(f"{count}: the default config", ours, "ms"),
                Row(f"{count}: batches of 100", batches, "ms"),
                Row("  default against batches", ours / batches, "", target),
            ]
    return rows


def main():
    with machine_load():
        tables = {
            "to a sink with CHUNKING": against_a_sink(chunking=True),
            "to a sink without": against_a_sink(chunking=False),
            "into Postfix": against_postfix(),
        }
        met = [print_table(f"Email {to}", rows) for to, rows in tables.items()]
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
