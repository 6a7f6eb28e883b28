"""From submission to a WIS2 subscriber's notification, and what publishing costs the GTS."""

import asyncio
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from relayd.net.mqtt import Broker, Connection
from tests.benchmarks.common import Row, machine_load, print_table
from tests.benchmarks.latency import centre
from tests.benchmarks.running import rest, submit, text
from tests.channels.publishing import SIGNED, make_key, wis2
from tests.channels.samples import CAP, TOPIC
from tests.channels.webhook.test_webhook import endpoint, receiver
from tests.lab.mosquitto import PASSWORD, USER, mosquitto
from tests.live import wait_for

RUNS = 15


async def measure(broker, more):
    """The medians of the first GTS byte and, if there is one, the notification, in ms."""
    gts, heard = [], []
    with centre(62) as site:
        make_key(site.folder)
        site.write("relayd.toml", (site.folder / "relayd.toml").read_text() + more)
        with site.daemon():
            async with Connection(Broker.at(broker.url)) as subscriber:
                await subscriber.subscribe([TOPIC])
                for _ in range(RUNS):
                    rest(site, 1)
                    site.first_bytes.clear()
                    sending = asyncio.create_task(asyncio.to_thread(submit, site, text()))
                    if more:
                        subscriber.acknowledge(await subscriber.receive())
                    arrived, (began, _) = time.time(), await sending
                    heard.append(arrived - began)
                    gts.append(wait_for(lambda: site.first_bytes)[0] - began)
    return median(gts) * 1000, median(heard) * 1000


async def main():
    with (
        machine_load(),
        tempfile.TemporaryDirectory() as folder,
        mosquitto(Path(folder)) as broker,
        receiver() as hook,
    ):
        login = f'username = "{USER}"\npassword = "{PASSWORD}"\nca_file = "{broker.ca_file}"'
        others = wis2(broker.tls_url, login) + endpoint(hook.url)
        alone, _ = await measure(broker, "")
        rows = [Row("first GTS byte without CAP, WIS2 and a webhook", alone, "ms")]
        for name, cap in (("unsigned", CAP), ("signed", CAP + SIGNED)):
            gts, heard = await measure(broker, cap + others)
            rows += [
                Row(f"{name}: the subscriber's notification", heard, "ms", at_most=50),
                Row(f"{name}: first GTS byte", gts, "ms"),
                Row(f"{name}: that / without them", gts / alone, at_most=1.1),
            ]
        return print_table(f"Publishing, beside 62 emails and a fax (median of {RUNS})", rows)


if __name__ == "__main__":
    sys.exit(not asyncio.run(main()))
