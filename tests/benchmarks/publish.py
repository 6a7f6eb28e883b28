"""From submission to a WIS2 subscriber's notification, and what publishing costs the GTS."""

import asyncio
import sys
import tempfile
import time
from contextlib import ExitStack
from itertools import product
from pathlib import Path
from statistics import median

from relayd.net.mqtt import Broker, Connection
from tests.benchmarks.common import Row, machine_load, print_table
from tests.benchmarks.earlier import against_release, code_of
from tests.benchmarks.latency import centre
from tests.benchmarks.running import rest, submit, text
from tests.channels.publishing import SIGNED, make_key, wis2
from tests.channels.samples import CAP, TOPIC
from tests.channels.webhook.test_webhook import endpoint, receiver
from tests.lab.mosquitto import PASSWORD, USER, mosquitto
from tests.live import wait_for

RUNS = 15


async def measure(broker, release, more):
    """The medians of today's notification and first GTS byte, and of the release's, in ms.

    The two daemons take turns. Without `more` there is no notification.
    """
    heard, gts = ([], []), ([], [])
    with ExitStack() as stack:
        sites = [stack.enter_context(centre(62)) for _ in range(2)]
        sites[1].env |= release
        for site in sites:
            make_key(site.folder)
            site.write("relayd.toml", (site.folder / "relayd.toml").read_text() + more)
            stack.enter_context(site.daemon())
        async with Connection(Broker.at(broker.url)) as subscriber:
            await subscriber.subscribe([TOPIC])
            for _, (n, site) in product(range(RUNS), enumerate(sites)):
                rest(sites[1 - n], 0.5)
                site.first_bytes.clear()
                sending = asyncio.create_task(asyncio.to_thread(submit, site, text()))
                if more:
                    subscriber.acknowledge(await subscriber.receive())
                arrived, (began, _) = time.time(), await sending
                heard[n].append(1000 * (arrived - began))
                gts[n].append(1000 * (wait_for(lambda site=site: site.first_bytes)[0] - began))
    return median(heard[0]), *map(median, gts)


async def main():
    with (
        machine_load(),
        tempfile.TemporaryDirectory() as folder,
        mosquitto(Path(folder)) as broker,
        receiver() as hook,
        code_of() as release,
    ):
        login = f'username = "{USER}"\npassword = "{PASSWORD}"\nca_file = "{broker.ca_file}"'
        others = wis2(broker.tls_url, login) + endpoint(hook.url)
        _, alone, _ = await measure(broker, release, "")
        rows = [Row("first GTS byte without CAP, WIS2 and a webhook", alone, "ms")]
        for name, cap in (("unsigned", CAP), ("signed", CAP + SIGNED)):
            heard, gts, released = await measure(broker, release, cap + others)
            rows += [
                Row(f"{name}: the subscriber's notification", heard, "ms", at_most=50),
                *against_release(f"{name}: first GTS byte", gts, released),
                Row("  against no publishing", gts / alone),
            ]
        return print_table(f"Publishing, beside 62 emails and a fax (median of {RUNS})", rows)


if __name__ == "__main__":
    sys.exit(not asyncio.run(main()))
