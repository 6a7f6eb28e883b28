"""A test channel of calls, with a roster column of its own. A call is a line in a file."""

import asyncio
import re

from pydantic import Field

from relayd.channels.base import Channel, Outcome, RetryPolicy, Route, Verdict
from relayd.channels.spec import ChannelSpec, RosterColumn
from relayd.config.section import ConfigPath, Section


class IntercomSettings(Section):
    exchange: ConfigPath = Field(description="The file that the calls are written to.")
    lines: int = Field(2, description="How many calls it makes at once.")


class Exchange(Route):
    name = "exchange"
    interruptible = True

    def __init__(self, settings):
        self.settings, self.slots = settings, settings.lines

    async def send(self, payload, job):
        with self.settings.exchange.open("a") as calls:
            print(job.address, payload, file=calls)
        # A test keeps the calls going for as long as this file exists.
        while self.settings.exchange.with_suffix(".hold").exists():
            await asyncio.sleep(0.01)
        return Outcome(Verdict.ACCEPTED, "heard to the end")

    async def probe(self):
        return Outcome(Verdict.ACCEPTED, "dial tone")

    async def close(self):
        pass


class Intercom(Channel):
    name = "intercom"
    retry = RetryPolicy(attempts=3, delay=1, max_delay=10)

    def __init__(self, settings, context):
        self.routes = [Exchange(settings)]

    def render(self, message):
        return f"{message.bulletin.mode} {message.bulletin.title}"

    preview = render


def read_address(typed, region, country):
    if not re.fullmatch(r"sip:\w+@[\w.]+", typed):
        raise ValueError("write it as sip:NAME@HOST")
    return typed, ""


async def stand_in(settings, run):
    return IntercomSettings(exchange=run.out / "intercom.txt", lines=settings.lines)


SPEC = ChannelSpec(
    name="intercom",
    label="intercom",
    proves="The call was heard to its end.",
    settings=IntercomSettings,
    build=Intercom,
    stand_in=stand_in,
    column=RosterColumn("intercom addresses", split=str.split, read=read_address),
    calls=True,
)
