"""Several hosts on PostgreSQL: the time to take over, and the cost of pooling lines.

The lines are modem stubs with simulated calls. These are far shorter than real ones, so any
cost of sharing the journal weighs more here than it would in service.
"""

import asyncio
import signal
import sys
import tempfile
import time
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress
from datetime import datetime
from pathlib import Path
from statistics import median

from relayd.channels.fax.stubs.modem import modem_stub
from tests.benchmarks.common import Row, machine_load, print_table
from tests.benchmarks.running import email_roster, rest, submit, text
from tests.lab.postgresql import postgresql
from tests.live import Site, wait_for
from tests.peers import peers, roster

RUNS = 3
CALL_SECONDS = 3


@contextmanager
def hosts(lines, database, numbers=51):
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        far, sites = stack.enter_context(peers(folder, CALL_SECONDS)), []
        for n, count in enumerate(lines):
            config = f'recipients = "recipients.csv"\nhost_name = "host{n}"\n'
            config += f'database = "{database}"\n' * bool(database)
            for _ in range(count):
                device = far.enter(modem_stub(folder / "fax", far.phones))
                config += f'[[fax.modems]]\ndevice = "{device}"\nlock_dir = "{folder}"\n'
            sites.append(site := Site(folder / f"host{n}", config, roster(numbers)))
            site.running = stack.enter_context(site.daemon())
        time.sleep(5)
        yield far, sites


def broadcast(lines, database=None):
    """Until the last of 51 faxes is confirmed."""
    times = []
    with hosts(lines, database) as (_, sites):
        for _ in range(RUNS):
            began, id = submit(sites[0], text())
            rest(sites[0], 1)
            last = max(each["ts1"] for each in sites[0].json("status", id)["deliveries"])
            times.append(datetime.fromisoformat(last).timestamp() - began)
    return median(times)


def takeover(database, blow):
    """From the blow until the other host rings the number whose call was cut off."""
    with hosts((1, 1), database, numbers=2) as (far, sites):
        submit(sites[0], text())
        wait_for(lambda: len(far.calls()) == 2)
        sites[0].running.process.send_signal(blow)
        struck = time.time()
        wait_for(lambda: 2 in far.calls().values())
        return time.time() - struck


@asynccontextmanager
async def distant(port, round_trip):
    """Yields a port that leads to `port`, with half the round trip added each way."""

    async def carry(reader, writer):
        later = asyncio.get_running_loop().call_later
        with suppress(OSError):
            while data := await reader.read(1 << 20):
                later(round_trip / 2, writer.write, data)
        later(round_trip, writer.close)

    async def serve(reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
        await asyncio.gather(carry(reader, far_writer), carry(far_reader, writer))

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    yield server.sockets[0].getsockname()[1]
    server.close()


def far_from_the_database(server):
    """From submission until the GTS is accepted, and until the first and last of 62 emails are."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        far = stack.enter_context(peers(folder, 0.01))
        port = far.enter(distant(server.port, 0.04))
        database = server.database().replace(f":{server.port}/", f":{port}/")
        site = Site(folder / "host", far.config(top=f'database = "{database}"'), email_roster(62))
        stack.enter_context(site.daemon())
        runs = []
        for _ in range(9):
            rest(site)
            began, id = submit(site, text())
            rest(site)
            times = {"gts": [], "email": []}
            for each in site.json("status", id)["deliveries"]:
                times[each["channel"]].append(datetime.fromisoformat(each["ts1"]).timestamp())
            signs = times["gts"][0], min(times["email"]), max(times["email"])
            runs.append([sign - began for sign in signs])
        return map(median, zip(*runs, strict=True))


def main():
    with machine_load(), postgresql() as server:
        one, two = broadcast((8,)), broadcast((4, 4), server.database())
        rows = [
            Row("51 faxes, one host with 8 lines on SQLite", one, "s"),
            Row("51 faxes, two hosts with 4 lines each", two, "s"),
            Row("two hosts / one host", two / one, at_most=1.1),
        ]
        gts, first, last = far_from_the_database(server)
        rows += [
            Row("database 40 ms away: the GTS", gts, "s", at_most=0.4),
            Row("database 40 ms away: the first of 62 emails", first, "s"),
            Row("database 40 ms away: the last of them", last, "s"),
        ]
        for name, blow in (("kill -9", signal.SIGKILL), ("freezing", signal.SIGSTOP)):
            worst = max(takeover(server.database(), blow) for _ in range(RUNS))
            rows.append(Row(f"takeover after {name}, worst of {RUNS}", worst, "s", at_most=15))
        return print_table(f"Several hosts (simulated calls of {CALL_SECONDS} s)", rows)


if __name__ == "__main__":
    sys.exit(not main())
