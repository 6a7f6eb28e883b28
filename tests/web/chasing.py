"""A centre with two events open, for the tests of the call list. Commands run as processes."""

import asyncio
import json
from contextlib import asynccontextmanager

from relayd.receipts.mailbox import FetchedMail, key_of
from relayd.receipts.service import take
from relayd.stubs.phones import Phones, Ring
from tests.harness import bulletin
from tests.live import Site
from tests.receipts.letters import mail
from tests.web.centre import running, until

CONFIG = """
recipients = "recipients.csv"
state_dir = "state"
[centre]
region = "US"
recipients = "countries"
[email]
from = "tsunami@centre.example"
servers = [{ host = "mail.centre.example" }]
"""
VOICE = """
[voice]
rounds = 2
[[voice.exchanges]]
url = "http://pbx.centre.example:8088/ari"
username = "relayd"
password = "not a secret"
"""
GREECE, ITALY, MALTA, CYPRUS, SPAIN = (f"+1202555015{n}" for n in range(1, 6))
# Malta's mayor has only a telephone. Cyprus is in no group that the messages go to.
ROSTER = f"""country,institution,email,voice,groups
Greece,Watch,duty@gr.example,{GREECE},told
Italy,Sala,duty@it.example,{ITALY},told
Malta,Mayor,,{MALTA},told
Cyprus,Port,duty@cy.example,{CYPRUS},other
Spain,Centro,duty@es.example,{SPAIN},told
"""
WAVES = ("MALTA", "1450", "WATCH"), ("ITALY", "1505", "ADVISORY"), ("GREECE", "1520", "WATCH")
FIRST, SECOND = "M 7.1, 36.00N 22.00E, 10 Mar 14:20 UTC", "M 7.1, 36.00N 9.00W, 10 Mar 13:05 UTC"


def east(number=1, **more):
    """A message of the first event."""
    alerts = {"watch": ("GREECE", "MALTA", "CYPRUS", "LIBYA"), "advisory": ("ITALY",)}
    return bulletin(number, epicentre="36.00 NORTH 22.00 EAST", **alerts | {"points": WAVES} | more)


def west():
    """The message of the second event. Its wave comes later."""
    about = {"origin": "1305", "epicentre": "36.00 NORTH 9.00 WEST"}
    return bulletin(watch=("SPAIN", "MALTA"), points=[("SPAIN", "1600", "WATCH")], **about)


class Night:
    def __init__(self, site, centre):
        self.site, self.centre, self.api = site, centre, centre.client("seiscomp")

    async def send(self, text, wait=True):
        answer = await self.api.post("/api/v1/bulletins", {"text": text, "groups": ["told"]})
        assert answer.ok, answer.said
        if wait:
            await self.centre.settled()
        return answer.said["id"]

    async def run(self, *arguments, **options):
        done = await asyncio.to_thread(self.site.run, *arguments, **options)
        return done.stdout + done.stderr

    async def json(self, *arguments):
        return json.loads(await self.run(*arguments, "--json"))

    async def ack(self, id, who, by=None, **more):
        return await (by or self.api).post(f"/api/v1/bulletins/{id}/ack", {"who": who, **more})

    async def rows(self, id):
        """The call list of a message's event, by name."""
        (event,) = (await self.api.get(f"/api/v1/bulletins/{id}/calls")).said["events"]
        return {each["name"]: each for each in event["calls"]}

    async def row_once(self, id, name, condition):
        async def found():
            row = (await self.rows(id)).get(name)
            return row if row and condition(row) else None

        return await until(found)

    async def reply(self, id, address, words):
        """Let a recipient answer its email."""
        sent = (await self.api.get(f"/api/v1/bulletins/{id}")).said
        (copy,) = (each["id"] for each in sent["deliveries"] if each["address"] == address)
        raw = mail(words, address, f"Re: {sent['title']}", in_reply_to=f"<{copy}@centre.example>")
        queue = self.centre.queue
        await take(queue, FetchedMail(raw, queue.now(), False, key_of(raw)))


@asynccontextmanager
async def night(folder, voice="", roster=ROSTER, call_seconds=0.05):
    """With `voice`, relayd rings: Malta never answers, and Italy is busy."""
    site = Site(folder, CONFIG + voice, roster)
    phones = Phones({MALTA: [Ring.NO_ANSWER], ITALY: [Ring.BUSY]}, call_seconds)
    async with running(folder, roster, CONFIG + voice, phones) as centre:
        yield Night(site, centre)
