"""A centre with an international and an Italian product, on the stubs of a dry run."""

import asyncio
import os
import sys
from contextlib import asynccontextmanager
from email import message_from_string, policy

from relayd import clock
from tests.channels import samples
from tests.web.centre import running

PRODUCTS = """
[[products]]
name = "international"
groups = ["international"]
channels = ["email", "gts"]

[[products]]
name = "national"
groups = ["regions"]
channels = ["email", "sms", "voice"]
language = "it"
time_zone = "Europe/Rome"
"""
ROSTER = """country,institution,email,sms,voice,groups
Greece,TWC-GR,duty@gr.example,+1 202 555 0171,,international
Italy,Sala Italia,sala@it.example,,,international;regions
Italy,Regione Calabria,sala@calabria.example,+1 202 555 0172,+1 202 555 0152,regions
"""
POINTS = """country,name,lat,lon,travel_minutes
Greece,Alpha,37.6,21.3,13
Italy,Cirò,39.3,16.0,39
"""
ABROAD, BOTH, REGION = "duty@gr.example", "sala@it.example", "sala@calabria.example"


def config(products=PRODUCTS, drafting="", more=""):
    channels = samples.config("email", "gts", "sms", "voice")
    points = 'forecast_points = "points.csv"\ncountry = "Italy"'
    return f'state_dir = "state"\n{channels}\n[drafting]\n{points}\n{drafting}\n{products}\n{more}'


def earthquake():
    """One that puts Greece under watch, and Italy under advisory."""
    place = {"latitude": "37.5", "longitude": "20.5", "depth": "19", "magnitude": "6.8"}
    return {"origin": f"{clock.now():%Y-%m-%dT%H:%M}", **place}


def quake_options():
    return [f"--{key}={value}" for key, value in earthquake().items()]


class Desk:
    def __init__(self, centre, folder):
        self.centre, self.folder, self.api = centre, folder, centre.client("seiscomp")

    async def run(self, *arguments, answer=None, status=0):
        """Run a command, and return its words. An `answer` is typed at a terminal."""
        ours, theirs = os.openpty()
        os.write(ours, f"{answer}\n".encode())
        command = await asyncio.create_subprocess_exec(
            *(sys.executable, "-m", "relayd", *arguments),
            cwd=self.folder,
            env={**os.environ, "RELAYD_CONFIG": str(self.folder / "relayd.toml")},
            stdin=theirs if answer else asyncio.subprocess.DEVNULL,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.STDOUT,
        )
        said = (await command.communicate())[0].decode()
        os.close(ours)
        os.close(theirs)
        assert command.returncode == status, said
        return said

    async def first_draft(self, **more):
        """The request for a first message, as the Send page drafts it."""
        officer = await self.centre.operator("ana")
        drafted = await officer.post("/console/compose", earthquake() | more)
        assert drafted.ok, drafted.said
        return request_for(drafted.said)

    async def next_draft(self, id, **asked):
        drafted = await self.api.post(f"/api/v1/bulletins/{id}/draft", asked)
        assert drafted.ok, drafted.said
        return request_for(drafted.said)

    async def preview(self, body):
        shown = await self.api.post("/api/v1/preview", body)
        assert shown.ok, shown.said
        return shown.said

    async def send(self, body, **more):
        sent = await self.api.post("/api/v1/bulletins", body, **more)
        assert sent.ok, sent.said
        await self.centre.settled()
        return sent.said

    async def audience(self, id):
        found = await self.centre.queue.journal.read(lambda tx: tx.deliveries(id))
        return {each.address if each.channel == "email" else each.channel for each in found}

    async def states(self, id):
        """Each country's alert in the whole event."""
        event = (await self.api.get(f"/api/v1/bulletins/{id}/event")).said
        places = (each for each in event["places"] if not each["point"])
        return {p["country"]: (p["level"], p["state"], p["basis"]) for p in places}

    def mails(self, address):
        """What the mail server has received for an address, the oldest first."""
        found = (message_from_string(each, policy=policy.default) for each in self.texts("email"))
        return [each for each in found if each["To"] == address]

    def texts(self, channel):
        files = sorted((self.folder / "out" / channel).rglob("*"), key=os.path.getmtime)
        return [each.read_bytes().decode() for each in files if each.is_file()]


def request_for(drafted):
    first, *others = drafted["products"] or [{"text": drafted["text"], **drafted.get("send", {})}]
    return {**first, "also": others, "based_on": drafted.get("revision")}


@asynccontextmanager
async def desk_in(folder, text=None, roster=ROSTER):
    if not (folder / "points.csv").exists():
        (folder / "points.csv").write_text(POINTS)
    async with running(folder, roster, text or config()) as centre:
        yield Desk(centre, folder)
