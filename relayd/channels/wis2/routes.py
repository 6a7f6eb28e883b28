"""The two ways into WIS2: a broker that takes relayd's notification, and a wis2box."""

import asyncio
from contextlib import suppress
from dataclasses import replace

from relayd import clock
from relayd.channels.base import Job, Outcome, Route, Verdict
from relayd.channels.cap.folder import Folder, FolderError
from relayd.channels.cap.settings import CapSettings
from relayd.channels.spec import Context
from relayd.channels.wis2 import documents
from relayd.channels.wis2.documents import Publication
from relayd.channels.wis2.settings import BrokerSettings, Wis2Settings
from relayd.net.mqtt import NO_SUBSCRIBERS, Connection, MqttError, RefusedError

RECONNECT_SECONDS = 1, 2, 5, 10, 30  # the last one repeats
ANNOUNCEMENTS = "origin/a/wis2/#"  # the wis2box chooses the topic, so it may not be `wis2.topic`
MOST_ANNOUNCED = 1000  # files that are remembered
BLIND_ATTEMPTS = 2  # at a wis2box from which no announcement has ever come


class _Route(Route[Publication]):
    """A connection that is kept open."""

    slots = 4

    def __init__(
        self, name: str, broker: BrokerSettings, wis2: Wis2Settings, context: Context
    ) -> None:
        cap: CapSettings = context.settings["cap"]
        self.name = name
        self.settings = (
            broker,
            wis2.topic,
            wis2.dataset,
            wis2.announce_timeout,
            cap.folder,
            cap.base_url,
        )
        self._broker, self._wis2, self._base_url = broker.broker, wis2, cap.base_url
        self._connection: Connection | None = None
        self._connecting = asyncio.Lock()
        self._keeper: asyncio.Task[None] | None = None
        self._reader: asyncio.Task[None] | None = None  # ends with the connection

    def serves(self, address: str) -> bool:
        return address.casefold() == self.name.casefold()

    async def probe(self) -> Outcome:
        try:
            await self._connected()
        except MqttError as error:
            return Outcome(Verdict.ROUTE_DOWN, str(error))
        return Outcome(Verdict.ACCEPTED, "connected")

    async def close(self) -> None:
        for task in filter(None, (self._keeper, self._reader)):
            task.cancel()
            await asyncio.wait([task])
        if self._connection:
            self._connection.close()

    async def _publish(self, topic: str, document: dict[str, object]) -> Outcome:
        """Return what the broker has said, which is ACCEPTED for a PUBACK without an error."""
        try:
            connection = await self._connected()
        except MqttError as error:
            return Outcome(Verdict.ROUTE_DOWN, str(error))
        try:
            words = await connection.publish(topic, documents.encoded(document))
        except RefusedError as error:
            return Outcome(Verdict.REFUSED if error.for_good else Verdict.TRY_LATER, str(error))
        except MqttError as error:
            return Outcome(Verdict.UNKNOWN, f"no PUBACK: {error}")
        return Outcome(Verdict.ACCEPTED, f"PUBACK: {words}")

    async def _subscribe(self, connection: Connection) -> None:
        pass

    def _received(self, payload: bytes) -> None:
        pass

    async def _connected(self) -> Connection:
        async with self._connecting:
            if not (self._connection and self._connection.is_open):
                self._connection = await Connection(self._broker).open()
                self._reader = asyncio.create_task(self._read(self._connection))
                self._keeper = self._keeper or asyncio.create_task(self._keep_open())
                await self._subscribe(self._connection)
            return self._connection

    async def _read(self, connection: Connection) -> None:
        with suppress(MqttError):
            while True:
                connection.acknowledge(message := await connection.receive())
                self._received(message.payload)

    async def _keep_open(self) -> None:
        failures = 0
        while True:
            try:
                await self._connected()
                failures = 0
                assert self._reader
                await asyncio.wait([self._reader])
            except MqttError:
                failures = min(failures + 1, len(RECONNECT_SECONDS) - 1)
            await asyncio.sleep(RECONNECT_SECONDS[failures])


class BrokerRoute(_Route):
    def __init__(
        self, name: str, broker: BrokerSettings, wis2: Wis2Settings, context: Context
    ) -> None:
        super().__init__(name, broker, wis2, context)
        self._folder = Folder(context.settings["cap"], context)

    async def send(self, payload: Publication, job: Job) -> Outcome:
        try:
            await self._connected()
            # Whichever channel comes first writes the file, and the hash is of what is then there.
            file = replace(payload.file, content=await self._folder.put(payload.file))
        except (MqttError, FolderError) as error:
            return Outcome(Verdict.ROUTE_DOWN, str(error))
        of = replace(payload, file=file)
        said = documents.notification(of, self._wis2, self._base_url, clock.now())
        return await self._publish(self._wis2.topic, said)

    async def probe(self) -> Outcome:
        outcome = await super().probe()
        try:
            await self._folder.check()
        except FolderError as error:
            return Outcome(Verdict.ROUTE_DOWN, str(error))
        return outcome


class Wis2boxRoute(_Route):
    """Hands the file to a wis2box. Only the box's own announcement proves that it has it.

    A PUBACK does not, because the box's metrics collector subscribes to the same topic.
    """

    def __init__(
        self, name: str, broker: BrokerSettings, wis2: Wis2Settings, context: Context
    ) -> None:
        super().__init__(name, broker, wis2, context)
        self._services = context.services
        self._key = f"wis2.heard.{self._broker.username or ''}@{self._broker}"
        self._has_heard = False  # any announcement at all, so this login may read them
        self._announced: dict[str, Outcome] = {}  # by file name
        self._news = asyncio.Event()

    async def send(self, payload: Publication, job: Job) -> Outcome:
        file = payload.file
        if file.name in self._announced:  # after the last attempt had stopped waiting
            return self._announced[file.name]
        unproven = sum(each.verdict is Verdict.UNKNOWN for each in job.earlier)
        if unproven and await self._can_hear():
            # relayd may have missed the announcement, and a wis2box makes no second one of the
            # same bytes. Line ends after the XML change neither the alert nor its signature.
            file = replace(file, content=file.content + b"\n" * unproven)
        document = documents.hand_over(file, self._wis2)
        outcome = await self._publish(documents.WIS2BOX_TOPIC, document)
        if outcome.verdict is not Verdict.ACCEPTED:
            return outcome
        if outcome.detail.endswith(NO_SUBSCRIBERS):
            return Outcome(Verdict.TRY_LATER, "the broker runs, but wis2box is not subscribed")
        with suppress(TimeoutError):
            async with asyncio.timeout(self._wis2.announce_timeout):
                while file.name not in self._announced:
                    await self._news.wait()
        return self._announced.get(file.name) or await self._unannounced(unproven + 1)

    async def _unannounced(self, attempts: int) -> Outcome:
        detail = "the broker took the alert, but wis2box has not announced it"
        if await self._can_hear():
            return Outcome(Verdict.UNKNOWN, f"{detail}; see whether it runs, and its log")
        # A broker may grant a subscription and then send nothing. If that is the cause, more
        # attempts would prove nothing, and the next message of the series waits behind them.
        return Outcome(
            Verdict.UNKNOWN if attempts < BLIND_ATTEMPTS else Verdict.REFUSED,
            f"{detail} to relayd, nor anything else so far. It may have published it; look there, "
            "and let this login read origin/#",
        )

    async def _can_hear(self) -> bool:
        return self._has_heard or bool(await self._services.recall(self._key))

    async def _subscribe(self, connection: Connection) -> None:
        with suppress(RefusedError):  # the alert must still be handed over
            await connection.subscribe([ANNOUNCEMENTS])

    def _received(self, payload: bytes) -> None:
        if not self._has_heard:
            self._has_heard = True
            self._services.remember(self._key, True)
        for name in documents.announced_files(payload, self._base_url):
            proof = Outcome(Verdict.ACCEPTED, "wis2box announced it", clock.now())
            self._announced.setdefault(name, proof)
            if len(self._announced) > MOST_ANNOUNCED:
                del self._announced[next(iter(self._announced))]
            self._news.set()
            self._news = asyncio.Event()
