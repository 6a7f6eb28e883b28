"""A long night: 40 messages of one event, to 600 and to 6,000 institutions. The cost stays flat.

One address in a hundred is unusable, so each message leaves failures for the alarm rules.
"""

import asyncio
import logging
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from statistics import median
from urllib.request import Request, urlopen

from relayd import clock
from relayd.alarms import state as alarms
from relayd.alarms.rules import evaluate
from relayd.cli.client import Client
from relayd.config.load import load
from relayd.config.monitoring import AlarmSettings
from relayd.daemon import logs
from relayd.dispatch.queue import Queue
from relayd.engine.loader import offline_setup
from relayd.journal.journal import Journal
from relayd.journal.upkeep import back_up
from relayd.receipts.mailbox import FetchedMail
from relayd.receipts.service import take
from relayd.web.credentials import hash_token
from tests.benchmarks.common import Row, machine_load, print_table
from tests.benchmarks.latency import gateway
from tests.benchmarks.running import memory, rest, text
from tests.benchmarks.smtp_sink import smtp_sink
from tests.lab.needs import free_port
from tests.live import Site, wait_for
from tests.receipts.letters import dsn

SIZES, MESSAGES, RUNS = (600, 6000), 40, 9
FLAT, DELAY, MEMORY, TENFOLD = 1.5, 0.2, 300, 11


def numbered(number, minute="54"):
    """The benchmarks' bulletin under another number, or for an earthquake at another minute."""
    own = text().replace("NUMBER 005", f"NUMBER {number:03}")
    assert own.count("2254Z") == 1
    return own.replace("2254Z", f"22{minute}Z")


def timed(work, runs=RUNS, now=time.perf_counter):
    times = []
    for _ in range(runs):
        began = now()
        work()
        times.append(now() - began)
    return median(times)


class Night:
    def __init__(self, site, daemon, sink, size, url, first_bytes):
        self.daemon = daemon
        self.site, self.sink, self.url, self.first_bytes = site, sink, url, first_bytes
        self.usable, self.ids = size - size // 100, []
        self._institutions = (n for n in count() if n % 100)
        self._minutes = count(0, 4)

    def client(self):
        return Client(self.site.folder / "state")

    def send(self):
        """Returns the seconds until the last address has the next message."""
        rest(self.site, 1)
        body, began = {"text": numbered(len(self.ids) + 1)}, time.time()
        self.ids.append(self.client().post("bulletins", body=body)["id"])
        return self.sink.wait_for(self.usable).last - began

    def get(self, path):
        asked = Request(self.url + path, headers={"Authorization": "Bearer wall"})
        with urlopen(asked, timeout=600) as answer:
            while answer.read(1 << 20):
                pass

    def ack(self):
        who = {"who": f"Agency {next(self._institutions)}"}
        self.client().post("bulletins", self.ids[0], "ack", body=who)

    def requests(self):
        return {
            "the event's JSON": timed(
                lambda: self.get(f"api/v1/bulletins/{self.ids[0]}/event"), runs=1
            ),
            "the event page": timed(lambda: self.get(f"event?id={self.ids[0]}"), runs=1),
            "an acknowledgement of message 1": timed(self.ack, runs=1),
        }

    async def on_a_copy(self):
        """What no request starts is run in this process, on a copy of the journal."""
        with tempfile.TemporaryDirectory() as name:
            back_up(self.site.folder / "state", Path(name, "journal.db"))
            queue = Queue(journal := Journal(Path(name)))
            queue.setup = setup = offline_setup(load(self.site.folder / "relayd.toml"))
            sent = await journal.read(lambda tx: tx.deliveries(self.ids[0]))
            times = []
            for each in [d for d in sent if d.ts1][-RUNS:]:
                raw, began = dsn(each.id, to=each.address), time.perf_counter()
                await take(queue, FetchedMail(raw, clock.now(), False, each.id))
                times.append(time.perf_counter() - began)
                assert (await journal.read(lambda tx, id=each.id: tx.delivery(id))).ts1 is None

            def rules(tx):
                standing = alarms.read_recorded(tx).get(alarms.COMMON, {})
                work = lambda: evaluate(tx, standing, setup, AlarmSettings(), clock.now())  # noqa: E731
                assert work().alarms
                return timed(work, now=time.thread_time)

            found = {"a bounce of message 1": median(times)}
            found["a pass of the alarm rules (CPU)"] = await journal.read(rules)
            await journal.close()
        return found

    def first_byte(self, meanwhile=lambda: None):
        """Of a new earthquake's watch, which is submitted just after `meanwhile` has begun."""
        rest(self.site, 2.5)
        body = {"text": numbered(1, f"{next(self._minutes) % 48:02}"), "new_event": True}
        self.first_bytes.clear()
        with ThreadPoolExecutor() as pool:
            other = pool.submit(meanwhile)
            time.sleep(0.01)
            began = time.time()
            id = self.client().post("bulletins", body=body | {"again": True})["id"]
            wait_for(lambda: self.first_bytes)
            self.client().post("bulletins", id, "cancel")
            other.result()
        return self.first_bytes[0] - began

    def delays(self):
        first, api = self.ids[0], f"api/v1/bulletins/{self.ids[0]}"
        alone = median(self.first_byte() for _ in range(5))
        rows = [Row("a new watch's first GTS byte, alone", alone * 1000, "ms")]
        for name, work, runs in (
            ("an acknowledgement of message 1", self.ack, 3),
            ("the event's JSON", lambda: self.get(f"{api}/event"), 3),
            ("the event page", lambda: self.get(f"event?id={first}"), 3),
            ("message 1's JSON", lambda: self.get(api), 3),
            ("message 1's page", lambda: self.get(f"board?id={first}"), 3),
            ("message 1's report", lambda: self.get(f"{api}/report?format=html"), 3),
            ("the event's report", lambda: self.get(f"{api}/report?format=html&scope=event"), 1),
        ):
            behind = median(self.first_byte(work) for _ in range(runs))
            rows.append(Row(f"  later behind {name}", (behind - alone) * 1000, "ms", DELAY * 1000))
        return rows


@contextmanager
def night_of(size, messages):
    """A daemon that has sent so many messages."""
    first_bytes, port = [], free_port()
    with (
        tempfile.TemporaryDirectory() as name,
        smtp_sink(chunking=True) as sink,
        gateway(first_bytes) as gts_port,
    ):
        config = f"""
            recipients = "recipients.csv"
            [email]
            from = "tsunami@centre.example"
            servers = [{{ host = "127.0.0.1", port = {sink.port}, security = "none" }}]
            [gts]
            alert_heading = "WEME40 XXXX"
            gateways = [{{ url = "tcp://127.0.0.1:{gts_port}" }}]
            [web]
            port = {port}
            tokens = [{{ name = "wall", role = "viewer", token_hash = "{hash_token("wall")}" }}]
        """
        at = ("@" if n % 100 else " at " for n in range(size))
        rows = (f"Greece,Agency {n},duty{sign}agency{n}.example" for n, sign in enumerate(at))
        site = Site(Path(name), config, "\n".join(["country,institution,email", *rows]) + "\n")
        with site.daemon() as daemon:
            night = Night(site, daemon, sink, size, f"http://127.0.0.1:{port}/", first_bytes)
            for _ in range(messages):
                night.send()
            rest(site, 3)
            yield night


def by_turns(nights, runs, costs):
    """The median of each cost in each night. They take turns, since the machine's speed drifts."""
    rounds = [[costs(night) for night in nights] for _ in range(runs)]
    return {
        name: [median(each[n][name] for each in rounds) for n in range(len(nights))]
        for name in rounds[0][0]
    }


def measure(size):
    """Returns the rows, and the time that sending took late in the night."""
    with night_of(size, 2) as short, night_of(size, MESSAGES) as long:
        nights = short, long

        def sending(night):
            for each in nights:
                rest(each.site, 1)
            return {"sending": night.send()}

        costs = by_turns(nights, RUNS, Night.requests)
        costs |= by_turns(nights, 3, lambda night: asyncio.run(night.on_a_copy()))
        costs = by_turns(nights, 3, sending) | costs
        found = []
        for name, (early, late) in costs.items():
            found += [
                Row(f"{name}, after message 2", early * 1000, "ms"),
                Row(f"  after message {MESSAGES}", late * 1000, "ms"),
                Row("  ratio", late / early, at_most=FLAT),
            ]
        found += long.delays()
        found.append(Row("the daemon's peak memory", memory(long.daemon, "VmHWM"), "MB", MEMORY))
    return found, costs["sending"][1]


def main():
    logs.configure(logging.ERROR)
    met, sending = [], []
    with machine_load():
        for size in SIZES:
            rows, seconds = measure(size)
            sending.append(seconds)
            if sending[1:]:
                rows.append(Row("sending, against a tenth", seconds / sending[0], at_most=TENFOLD))
            met.append(print_table(f"A long night, with {size:,} institutions", rows))
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
