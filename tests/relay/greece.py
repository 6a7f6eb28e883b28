"""The shipped national example in this process, with SMS, calls, the GTS and a fax line."""

import asyncio
import shutil
from contextlib import asynccontextmanager
from email import message_from_bytes
from email.policy import default

from relayd.channels.fax.document import to_tiff
from relayd.channels.fax.stubs.hfaxd import HfaxdStub
from relayd.journal import arrivals
from relayd.problems import Problems
from relayd.relay.intake import RelayIntake
from relayd.sources.fax import forwarder
from relayd.stubs.phones import Phones, Ring
from tests import ROOT
from tests.channels.fax.samples import document
from tests.web.centre import running, until

PROVIDER, STRANGER = "+12025550150", "+12025550199"
OPERATIONS = {"Civil", "Coast", "Fire", "Police", "Health", "Defence"}
RHODES_MOBILE, RHODES_VOICE = "+12025550184", "+12025550164"
MORE = """
[[sms.providers]]
url = "form://sms.centre.example/?-to={number}"
[gts]
alert_heading = "WEME40 XXXX"
gateways = [{ url = "tcp://gts.centre.example:10040" }]
[[relay.rules]]
sources = ["fax"]
channels = ["gts"]
"""
VOICE = """
[voice]
rounds = 1
exchanges = [{ url = "http://pbx.centre.example/ari", username = "u", password = "p", lines = 8 }]
"""


class Greece:
    def __init__(self, centre, line, ana, out):
        self.centre, self.ana, self._line, self._out = centre, ana, line, out

    async def read(self, work):
        return await self.centre.queue.journal.read(work)

    async def fax(self, sender=PROVIDER, tiff=None, settle=True):
        """Let a fax come in, and return its arrival's id."""
        known = {each.id for each in await self.read(arrivals.recent)}
        self._line.receive(tiff or to_tiff(document().pages(None)), sender)

        async def new():
            return {each.id for each in await self.read(arrivals.recent)} - known

        (id,) = await until(new)
        if settle:
            await self.centre.settled()
        return id

    async def post(self, path, status=None, **body):
        answer = await self.ana.post(f"/api/v1/{path}", body)
        assert answer.status == status if status else answer.ok, answer.said
        return answer.said

    async def get(self, path):
        return (await self.ana.get(f"/api/v1/{path}")).said

    async def release(self, id, **marks):
        """Mark a fax, wait until it has gone out, and return its message's id."""
        sent = (await self.post(f"held/{id}/release", **marks))["bulletin"]
        await self.centre.settled()
        return sent

    async def got(self, id, channel):
        """The first word of each institution that has a message by a channel, and its level."""
        return {
            each.institution.split()[0]: each.level and f"{each.level} {each.status}"
            for each in await self.read(lambda tx: tx.deliveries(id))
            if each.channel == channel and each.state == "delivered"
        }

    def mails(self, to):
        paths = sorted(self._out.glob("email/*.eml"), key=lambda path: path.stat().st_mtime_ns)
        every = (message_from_bytes(path.read_bytes(), policy=default) for path in paths)
        return [each for each in every if to in each["To"]]

    def files(self, pattern):
        return sorted(self._out.glob(pattern), key=lambda path: path.stat().st_mtime_ns)


@asynccontextmanager
async def greece(folder, monkeypatch, more="", busy=()):
    monkeypatch.setattr(forwarder, "POLL_SECONDS", 0.05)
    samples = ROOT / "relayd" / "samples"
    shutil.copy(samples / "national-points.csv", folder)
    config = (
        (samples / "national-relay.toml").read_text().replace("national-recipients", "recipients")
    )
    head, *rows = (samples / "national-recipients.csv").read_text().splitlines()
    rows = [f"{row},{RHODES_MOBILE if 'Rhodes' in row else ''}" for row in rows]
    scripts = {RHODES_VOICE: [Ring.NO_ANSWER]} | {each: [Ring.BUSY, Ring.ANSWER] for each in busy}
    phones, roster = Phones(scripts, call_seconds=0.02), "\n".join([f"{head},sms", *rows])
    async with (
        running(folder, roster, config + MORE + more, phones) as centre,
        HfaxdStub(folder / "line", Phones()) as line,
    ):
        assert not (faults := centre.queue.setup.faults), faults
        relay = centre.queue.setup.config.relay
        server = relay.fax_servers[0].model_copy(update={"host": "127.0.0.1", "port": line.port})
        intake = RelayIntake(centre.queue, Problems(), relay)
        task = asyncio.create_task(forwarder.run(intake, server))
        try:
            yield Greece(centre, line, await centre.operator("ana"), folder / "out")
        finally:
            task.cancel()
            await asyncio.wait([task])
