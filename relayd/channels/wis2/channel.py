"""The WIS2 channel. Each broker is one delivery, over a connection that is kept open."""

import asyncio
import json
from contextlib import suppress
from dataclasses import replace

from relayd import clock
from relayd.channels.base import Channel, Job, Message, Outcome, RetryPolicy, Route, Verdict
from relayd.channels.cap.folder import Folder, FolderError
from relayd.channels.cap.settings import CapSettings
from relayd.channels.cap.writer import AlertFiles
from relayd.channels.spec import Context
from relayd.channels.wis2 import documents
from relayd.channels.wis2.documents import Publication
from relayd.channels.wis2.settings import WARNINGS, BrokerSettings, Wis2Settings
from relayd.formats.addresses import is_loopback
from relayd.net.mqtt import NO_SUBSCRIBERS, Connection, MqttError, RefusedError

MAX_RETRY_DELAY = 30

RECONNECT_SECONDS = 1, 2, 5, 10, 30  # the last one repeats


class Wis2Channel(Channel[Publication]):
    name = "wis2"

    def __init__(self, settings: Wis2Settings, context: Context) -> None:
        cap: CapSettings = context.settings["cap"]
        self._settings, self._files = settings, AlertFiles(cap, context.centre_name)
        delay = settings.retry_delay
        self.retry = RetryPolicy(settings.attempts, delay, max(delay, MAX_RETRY_DELAY))
        self.routes = [BrokerRoute(*each, settings, context) for each in settings.named.items()]

    def render(self, message: Message) -> Publication:
        # Another centre's heading must not return to the GTS with our file under it.
        named = self._settings.gts_heading and not message.relayed
        heading = message.heading if named else None
        return Publication(self._files.of(message), message.accepted_at, heading)

    def preview(self, message: Message) -> str:
        settings, of = self._settings, self.render(message)
        kinds, shown = {each.wis2box for each in settings.brokers}, []
        if False in kinds:
            said = documents.notification(of, settings, self._files.settings.base_url, of.sent)
            shown += [f"Topic: {settings.topic}", json.dumps(said, indent=2)]
        if True in kinds:
            shown += [f"To wis2box, for {settings.dataset}: {of.file.name}"]
        return "\n".join(shown)

    def review(self) -> list[str]:
        found = [
            f"wis2 broker {name}: it is reached without TLS; write its url as mqtts://"
            for name, each in self._settings.named.items()
            if not (each.broker.secure or is_loopback(each.broker.host))
        ]
        if not self._settings.topic.endswith(f"/{WARNINGS}"):
            found.append(f"wis2.topic: WMO's topic for CAP ends in /{WARNINGS}, and this does not")
        return found


class BrokerRoute(Route[Publication]):
    slots = 4

    def __init__(
        self, name: str, broker: BrokerSettings, wis2: Wis2Settings, context: Context
    ) -> None:
        cap: CapSettings = context.settings["cap"]
        self.name = name
        self.settings = broker, wis2.topic, wis2.dataset, cap.folder, cap.base_url
        self._broker, self._wis2, self._base_url = broker.broker, wis2, cap.base_url
        self._folder = None if broker.wis2box else Folder(cap, context)
        self._connection: Connection | None = None
        self._connecting = asyncio.Lock()
        self._keeper: asyncio.Task[None] | None = None

    def serves(self, address: str) -> bool:
        return address.casefold() == self.name.casefold()

    async def send(self, payload: Publication, job: Job) -> Outcome:
        try:
            connection = await self._connected()
            topic, message = await self._message(payload)
        except (MqttError, FolderError) as error:
            return Outcome(Verdict.ROUTE_DOWN, str(error))
        try:
            words = await connection.publish(topic, message)
        except RefusedError as error:
            return Outcome(Verdict.REFUSED if error.for_good else Verdict.TRY_LATER, str(error))
        except MqttError as error:
            return Outcome(Verdict.UNKNOWN, f"no PUBACK: {error}")
        if words == NO_SUBSCRIBERS and not self._folder:
            return Outcome(Verdict.TRY_LATER, "the broker runs, but wis2box is not subscribed")
        return Outcome(Verdict.ACCEPTED, f"PUBACK: {words}")

    async def probe(self) -> Outcome:
        try:
            await self._connected()
            if self._folder:
                await self._folder.check()
        except (MqttError, FolderError) as error:
            return Outcome(Verdict.ROUTE_DOWN, str(error))
        return Outcome(Verdict.ACCEPTED, "connected")

    async def close(self) -> None:
        if self._keeper:
            self._keeper.cancel()
            await asyncio.wait([self._keeper])
        if self._connection:
            self._connection.close()

    async def _message(self, of: Publication) -> tuple[str, bytes]:
        if self._folder is None:
            document = documents.hand_over(of.file, self._wis2)
            return documents.WIS2BOX_TOPIC, documents.encoded(document)
        # Whichever channel comes first writes the file, and the hash is of what is then there.
        of = replace(of, file=replace(of.file, content=await self._folder.put(of.file)))
        document = documents.notification(of, self._wis2, self._base_url, clock.now())
        return self._wis2.topic, documents.encoded(document)

    async def _connected(self) -> Connection:
        async with self._connecting:
            if not (self._connection and self._connection.is_open):
                self._connection = await Connection(self._broker).open()
                self._keeper = self._keeper or asyncio.create_task(self._keep_open())
            return self._connection

    async def _keep_open(self) -> None:
        failures = 0
        while True:
            try:
                connection, failures = await self._connected(), 0
                with suppress(MqttError):
                    await connection.receive()  # nothing is subscribed, so this waits for its end
            except MqttError:
                failures = min(failures + 1, len(RECONNECT_SECONDS) - 1)
            await asyncio.sleep(RECONNECT_SECONDS[failures])
