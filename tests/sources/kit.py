"""Runs sources under the supervisor, in this process."""

import asyncio
from contextlib import asynccontextmanager, suppress

from relayd.daemon.supervisor import Supervisor, source_services
from tests.harness import EPOCH
from tests.relay.kit import relay


@asynccontextmanager
async def running(folder, now=EPOCH, **sources):
    async with relay(folder, **{"mailboxes": []} | sources) as x:
        await x.set_clock(now)
        x.supervisor = Supervisor(x.r.problems)
        await x.supervisor.apply(source_services(x.r.queue.setup.config, x.r.queue, x.r.problems))
        try:
            yield x
        finally:
            await x.supervisor.apply({})


async def arrived(x, count):
    async with asyncio.timeout(120):
        while len(found := await x.arrivals()) < count:
            await x.r.queue.changed(0.1)
    await x.r.settle()
    return found


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.02)


def socket_source(port, **keys):
    peers = {"peers": "127.0.0.1", "headings": "WEME40 LTAA"}
    return [{"name": "socket", "host": "127.0.0.1", "port": port, **peers, **keys}]


async def link(port, source="127.0.0.1"):
    async with asyncio.timeout(60):
        while True:
            with suppress(ConnectionRefusedError):
                return await asyncio.open_connection("127.0.0.1", port, local_addr=(source, 0))
            await asyncio.sleep(0.02)
