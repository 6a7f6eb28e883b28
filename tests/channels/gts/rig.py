"""A GTS channel without a dispatcher: counters in memory, and a record of what was doubted."""

import asyncio
from collections import Counter
from contextlib import asynccontextmanager
from datetime import UTC, datetime

from relayd.bulletin.heading import Heading
from relayd.bulletin.model import Bulletin
from relayd.channels.base import Job, Message
from relayd.channels.gts.channel import GtsChannel
from relayd.channels.gts.settings import GtsSettings

HEADING = "WEME40 LTAA 101430"
NOW = datetime(2026, 3, 10, 14, 30, 5, tzinfo=UTC)


def message(text="TSUNAMI TEST\n", heading=HEADING, relayed=False):
    return Message("b1", Bulletin(text, text, "TEST"), Heading.parse(heading), NOW, relayed=relayed)


def envelope(number):
    """What `message()` must look like on the wire."""
    return b"\x01\r\r\n%s\r\r\nWEME40 LTAA 101430\r\r\nTSUNAMI TEST\r\r\n\x03" % number.encode()


def settings(*gateways):
    return GtsSettings(alert_heading="WEME40 LTAA", gateways=gateways)


class Rig:
    def __init__(self, gts, email=None):
        self.counters = Counter()
        self.doubted = []
        self.channel = GtsChannel(gts, email, self)
        self.route = self.channel.routes[0]

    async def next_number(self, counter):
        await asyncio.sleep(0)
        self.counters[counter] += 1
        return self.counters[counter] - 1

    def doubt(self, deliveries, reason):
        self.doubted += deliveries

    async def send(self, delivery="d1", route=0, **how):
        payload = self.channel.render(message(**how))
        return await self.channel.routes[route].send(payload, Job(delivery, "a1", "gateway"))

    async def close(self):
        for route in self.channel.routes:
            await route.close()


@asynccontextmanager
async def gateway(url, email=None, **keys):
    rig = Rig(settings({"url": url, **keys}), email)
    try:
        yield rig
    finally:
        await rig.close()


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.005)


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}
