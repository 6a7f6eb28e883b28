"""A watch in a busy GTS feed: from the sender's write to the first byte at our own gateway."""

import socket
import sys
import tempfile
import time
from contextlib import contextmanager
from datetime import timedelta
from itertools import count
from pathlib import Path
from statistics import median

from relayd import clock
from tests.benchmarks.common import Row, machine_load, print_table
from tests.benchmarks.latency import gateway
from tests.benchmarks.running import rest, text
from tests.lab.needs import free_port
from tests.live import Site, wait_for
from tests.relay.kit import envelope

RUNS = 9
BACKLOG = 3000
RATE = 200  # a second
STATION = "16716 32970 10202 10154 20098 30089 40176 52008 81030 333 10172=\n"
CONFIG = """
[gts]
alert_heading = "WEME40 XXXX"
gateways = [{{ url = "tcp://127.0.0.1:{out}" }}]
[relay]
rules = [{{ channels = "gts" }}]
folders = [{{ name = "files", path = "in", headings = "WE* LIIB" }}]
[[relay.listeners]]
name = "socket"
host = "127.0.0.1"
port = {port}
peers = "127.0.0.1"
headings = "WE* LIIB"
"""
_numbers, _watches = count(1), count(1)


def framed(body, heading):
    message = envelope(body, f"{heading} {clock.now():%d%H%M}", f"{next(_numbers) % 100_000:05}")
    return b"%08dAN" % len(message) + message


def routine():
    """A SYNOP bulletin of 1 kB."""
    return framed("AAXX 10121\n" + STATION * 15, "SMGR01 LGAT")


def watch():
    """The usual text, issued now, about an earthquake of its own."""
    now, number = clock.now(), next(_watches)
    times = {"ISSUED AT": now, "ORIGIN TIME -": now - timedelta(hours=number)}
    lines = text().split("\n")
    for label, at in times.items():
        [place] = [n for n, line in enumerate(lines) if line.strip().startswith(label)]
        lines[place] = f"{label} {at:%H%MZ %d %b %Y}".upper()
    return framed("\n".join(lines), "WEMM40 LIIB")


@contextmanager
def relay():
    first_bytes, port = [], free_port()
    with tempfile.TemporaryDirectory() as name, gateway(first_bytes) as out:
        site = Site(Path(name), CONFIG.format(out=out, port=port))
        site.first_bytes = first_bytes
        with site.daemon() as daemon:
            wait_for(lambda: daemon.log("relay_listening"))
            with socket.create_connection(("127.0.0.1", port)) as link:
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                yield site, link


def timed(site, send, data):
    site.first_bytes.clear()
    began = time.time()
    send(data)
    return (wait_for(lambda: site.first_bytes)[0] - began) * 1000


def behind(site, send, backlog):
    rest(site, 0.2)
    return timed(site, send, b"".join([*(routine() for _ in range(backlog)), watch()]))


def within_a_stream(site, link):
    """The stream goes on while the watch is passed on."""
    site.first_bytes.clear()
    start = time.time()
    for turn in range(RATE * 3 // 2):
        time.sleep(max(start + turn / RATE - time.time(), 0))
        link.sendall(routine())
        if turn == RATE:
            data, began = watch(), time.time()
            link.sendall(data)
    return (wait_for(lambda: site.first_bytes)[0] - began) * 1000


def main():
    with machine_load(), relay() as (site, link):

        def put(data):
            (site.folder / "in/next.tmp").write_bytes(data)
            (site.folder / "in/next.tmp").rename(site.folder / "in/LIIB00000001.a")

        alone = median(behind(site, link.sendall, 0) for _ in range(RUNS))
        backlog = median(behind(site, link.sendall, BACKLOG) for _ in range(RUNS))
        stream = median(within_a_stream(site, link) for _ in range(RUNS))
        in_a_file = median(behind(site, put, BACKLOG) for _ in range(RUNS))
        rows = [
            Row("socket, alone", alone, "ms"),
            Row(f"socket, behind {BACKLOG:,} routine bulletins", backlog, "ms", at_most=500),
            Row(f"socket, within {RATE} a second", stream, "ms", at_most=100),
            Row(f"file, behind {BACKLOG:,} routine bulletins", in_a_file, "ms", at_most=500),
        ]
        return print_table(f"A watch in a GTS feed (median of {RUNS})", rows)


if __name__ == "__main__":
    sys.exit(not main())
