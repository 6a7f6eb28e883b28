"""A test channel whose targets are URLs in the config. A message is a line in a file."""

from pydantic import Field

from relayd.channels.base import Channel, Outcome, RetryPolicy, Route, Verdict
from relayd.channels.spec import ChannelSpec
from relayd.config.section import ConfigPath, Section


class SirenSettings(Section):
    urls: tuple[str, ...] = Field(description="The sirens.")
    controller: ConfigPath = Field(description="The file that the messages are written to.")


class Controller(Route):
    name = "controller"

    def __init__(self, settings):
        self.settings = settings

    async def send(self, payload, job):
        with self.settings.controller.open("a") as messages:
            print(job.address, payload, file=messages)
        return Outcome(Verdict.ACCEPTED, "sounding")

    async def probe(self):
        return Outcome(Verdict.ACCEPTED, "ready")

    async def close(self):
        pass


class Siren(Channel):
    name = "siren"
    retry = RetryPolicy(attempts=3, delay=1, max_delay=10)

    def __init__(self, settings, context):
        self.routes = [Controller(settings)]

    def render(self, message):
        return message.bulletin.title

    preview = render


async def stand_in(settings, run):
    return SirenSettings(urls=settings.urls, controller=run.out / "siren.txt")


SPEC = ChannelSpec(
    name="siren",
    label="siren",
    proves="The controller took the message.",
    settings=SirenSettings,
    build=Siren,
    stand_in=stand_in,
    targets=lambda settings: settings.urls,
    publishes=True,
)
