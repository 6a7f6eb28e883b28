"""From submission to the first GTS byte and the first dial command; the CLI; an idle daemon."""

import os
import socket
import sqlite3
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from statistics import median

from relayd.channels.fax.stubs.modem import modem_stub
from tests.benchmarks.common import Row, machine_load, print_table
from tests.benchmarks.earlier import against_release, code_of
from tests.benchmarks.running import email_roster, memory, rest, submit, text
from tests.benchmarks.smtp_sink import smtp_sink
from tests.faulty.smtp import Fault, SmtpStub
from tests.live import Site, wait_for
from tests.peers import peers

RUNS = 15
IDLE_SECONDS = 30


@contextmanager
def gateway(arrivals):
    """Notes the time whenever bytes arrive."""

    def listen():
        with suppress(OSError):
            while link := server.accept()[0]:
                while link.recv(65536):
                    arrivals.append(time.time())

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=listen, daemon=True).start()
        yield server.getsockname()[1]


@contextmanager
def centre(emails, stalled=False):
    """One modem, one gateway and one mail server."""
    with (
        tempfile.TemporaryDirectory() as name,
        smtp_sink() as sink,
        peers(Path(name)) as far,
    ):
        folder, first_bytes, dials, ring = Path(name), [], [], far.phones.ring
        far.phones.ring = lambda number: dials.append(time.time()) or ring(number)
        device = far.enter(modem_stub(folder / "fax", far.phones))
        port = far.enter(SmtpStub(Fault("RCPT", "stall"))).port if stalled else sink.port
        with gateway(first_bytes) as gts_port:
            config = f"""
                recipients = "recipients.csv"
                [email]
                from = "tsunami@centre.example"
                servers = [{{ host = "127.0.0.1", port = {port}, security = "none" }}]
                [fax]
                modems = [{{ device = "{device}", lock_dir = "{folder}" }}]
                [gts]
                alert_heading = "WEME40 XXXX"
                gateways = [{{ url = "tcp://127.0.0.1:{gts_port}" }}]
            """
            site = Site(folder / "site", config, email_roster(emails) + "Port,,+12025550111\n")
            site.first_bytes, site.dials = first_bytes, dials
            yield site


def fill(site, deliveries):
    """Copies of a bulletin that was really sent, on earlier days."""
    with closing(sqlite3.connect(site.folder / "state/journal.db")) as sql, sql:
        (size,) = sql.execute("SELECT count(*) FROM deliveries").fetchone()
        more = f"SELECT n + 1 FROM c WHERE n <= {deliveries // size}"
        numbers = f"WITH RECURSIVE c(n) AS (SELECT 1 UNION ALL {more})"
        changed = {
            "bulletins": {
                "id": "'old' || n",
                "serial": "n",
                "accepted_at": "datetime(accepted_at, -(n / 4 + 1) || ' days')",
                **dict.fromkeys(("fingerprint", "digest", "event", "gts_heading"), "n"),
                "event_id": "'eold' || n",
            },
            "deliveries": {"id": "'old' || n || '.' || position", "bulletin": "'old' || n"},
        }
        for table, values in changed.items():
            columns = [row[1] for row in sql.execute(f"PRAGMA table_info({table})")]
            chosen = ", ".join(values.get(column, f'"{column}"') for column in columns)
            sql.execute(f"INSERT INTO {table} {numbers} SELECT {chosen} FROM c, {table}")


def first_signs(name, release, emails, stalled=False, history=0):
    """Today's daemon and the release's take turns, so that the machine's moods fall on both."""
    with ExitStack() as stack:
        sites = [stack.enter_context(centre(emails, stalled)) for _ in range(2)]
        sites[1].env |= release
        for site in sites:
            if history:
                site.run("send", "-", input=text())
                fill(site, history)
            stack.enter_context(site.daemon())
        gts, dial = ([], []), ([], [])
        for _ in range(RUNS if emails < 1000 else RUNS // 2):
            for n, site in enumerate(sites):
                # With thousands, the alarm rules are still reading the last run after a second.
                time.sleep(1) if stalled else rest(sites[1 - n], 0.5 if emails < 1000 else 4)
                site.first_bytes.clear(), site.dials.clear()
                began, _ = submit(site, text())
                time.sleep(0.3)
                wait_for(lambda site=site: site.first_bytes and site.dials)
                gts[n].append(1000 * (site.first_bytes[0] - began))
                dial[n].append(1000 * (site.dials[0] - began))
    return [
        *against_release(f"first GTS byte, {name}", *map(median, gts)),
        *against_release(f"first dial, {name}", *map(median, dial)),
    ]


def seconds_of(command, site):
    began = time.perf_counter()
    subprocess.run(
        command, cwd=site.folder, env=site.env, check=True, capture_output=True, input=b""
    )
    return time.perf_counter() - began


def command_and_idle():
    send = [
        Path(sys.executable).with_name("relayd"),
        "send",
        "bulletin.txt",
        "--no-wait",
        "--again",
    ]
    with centre(62) as site, site.daemon() as daemon:
        rest(site, 3)
        stat = Path(f"/proc/{daemon.process.pid}/stat")
        before = sum(map(int, stat.read_text().split()[13:15]))
        time.sleep(IDLE_SECONDS)
        ticks = sum(map(int, stat.read_text().split()[13:15])) - before
        rows = [
            Row("idle daemon, memory", memory(daemon, "VmRSS"), "MB", at_most=100),
            Row("idle daemon, CPU", 100 * ticks / os.sysconf("SC_CLK_TCK") / IDLE_SECONDS, "%"),
        ]
        bare, ours = [], []
        for _ in range(RUNS):
            rest(site)
            bare.append(seconds_of([sys.executable, "-c", "pass"], site))
            ours.append(seconds_of(send, site))
    return [
        Row("python -c pass", median(bare) * 1000, "ms"),
        Row("relayd send --no-wait", median(ours) * 1000, "ms"),
        Row("relayd send --no-wait / python -c pass", median(ours) / median(bare), at_most=8),
        *rows,
    ]


def main():
    with machine_load(), code_of() as release:
        rows = [
            *(row for n in (62, 620, 6200) for row in first_signs(f"{n} addresses", release, n)),
            *first_signs("a stalled mail server", release, 62, stalled=True),
            *first_signs("a million deliveries on record", release, 62, history=1_000_000),
            *command_and_idle(),
        ]
        return print_table(f"Latency (median of {RUNS})", rows)


if __name__ == "__main__":
    sys.exit(not main())
