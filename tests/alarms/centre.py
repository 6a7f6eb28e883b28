"""The alarm service on the rig, for timelines on the virtual clock."""

import asyncio
from contextlib import asynccontextmanager

from relayd.alarms import service
from relayd.alarms import state as alarms
from relayd.config.monitoring import AlarmSettings
from relayd.journal import arrivals
from relayd.journal.arrivals import Arrival, Disposition
from tests.harness import email, phone, rig, seconds

OFFICER = "officer@centre.example"
GREECE = email("Greece", "gr")
ITALY = email("Italy", "it")
NORWAY = email("Norway", "no")
PHONES = phone("Greece", 51), phone("Greece", 52), phone("Italy", 53)


class Centre:
    def __init__(self, rig, settings):
        self.rig, self.settings, self.tasks = rig, settings, []

    def start(self):
        if self.settings and any(self.settings.urls_by_person):
            self.rig.config["alarms"] = self.settings
            self.rig.dispatcher.install(self.rig.setup())
        self.tasks.append(
            asyncio.create_task(service.run(self.rig.queue, self.rig.health, self.settings))
        )

    async def stop(self):
        for task in self.tasks:
            if task.done():
                task.result()
            task.cancel()
        await asyncio.wait(self.tasks)
        self.tasks = []

    async def restart(self):
        await self.stop()
        await self.rig.crash()
        self.rig.start()
        self.start()

    async def at(self, second):
        """The kinds of the alarms that stand then."""
        await asyncio.sleep(second - seconds())
        return [alarm["kind"] for alarm in await self.alarms()]

    async def alarms(self):
        return await self.rig.journal.read(alarms.active)

    async def events(self, kind):
        return await self.rig.journal.read(lambda tx: tx.audit(kind=kind))

    async def act(self, work):
        result = await self.rig.queue.transact(work)
        self.rig.queue.announce()
        return result

    async def take(self, name, actor="ana", **more):
        return await self.act(lambda txn: alarms.take(txn.journal, name, actor, txn.now, **more))

    async def hold(self, id="a1", fate=Disposition.HELD, source="mail"):
        arrival = Arrival(id, self.rig.now(), source, fate, b"", reason="unknown sender")
        await self.act(lambda txn: arrivals.save(txn.journal, arrival))

    async def acknowledge(self, id, address):
        delivery = (await self.rig.deliveries(id))[address]
        await self.act(lambda txn: txn.acknowledge(delivery.id, txn.now))

    def minutes(self, address=OFFICER):
        """When each attempt at an address began, to the nearest minute."""
        return [round(call.started / 60) for call in self.rig.calls if call.address == address]

    def told(self, address=OFFICER):
        return [message.bulletin for message in self.rig.received(address)]

    def heard(self):
        return [each.title.partition(":")[0] for each in self.told()]


@asynccontextmanager
async def centre(
    folder, contacts=(GREECE, ITALY, NORWAY, *PHONES), unset=False, config=None, **settings
):
    settings = {"emails": [OFFICER], "unacknowledged_after": 0, "repeat_after": 0, **settings}
    async with rig(folder, contacts, **config or {}) as r:
        made = Centre(r, None if unset else AlarmSettings(**settings))
        made.start()
        try:
            yield made, r
        finally:
            await made.stop()
