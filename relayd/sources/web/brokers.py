"""A subscription at a WIS2 broker as a source: CAP alerts, and bulletins from the GTS gateways.

The broker keeps what comes while relayd is away. A notification is acknowledged only once the
journal has it, and stays there until its data has been fetched, checked and judged.
"""

import asyncio
import hashlib
import socket
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import structlog

from relayd.bulletin.cap_document import NAMESPACE
from relayd.bulletin.model import MAX_BYTES
from relayd.errors import InputError
from relayd.formats.notifications import Notification, read_notification
from relayd.journal import arrivals
from relayd.journal.drops import Drop
from relayd.net.mqtt import Connection, MqttError, Received, matches
from relayd.relay.held import not_fetched
from relayd.relay.intake import Incoming, RelayIntake, arrival_id
from relayd.relay.trust import is_unrelated
from relayd.sources.gts.files import messages
from relayd.sources.web import RelayBroker
from relayd.sources.web.download import Downloader, UnannouncedError, downloader

log = structlog.get_logger()

SESSION_SECONDS = 86400  # for which the broker is asked to keep messages
RECONNECT_SECONDS = 2
NEXT_CACHE_SECONDS = 1  # after which another cache is asked too
RETRY_SECONDS = 5
PATIENCE_SECONDS = 20  # for the other caches, before a fault is reported
ORDER_SECONDS = 1  # for which a file waits for the download of the one before
MAX_PENDING = 200
MAX_LINKS = 12  # to one file


@dataclass
class Pending:
    """Data that has been announced, and is not in the journal yet."""

    notification: Notification
    at: datetime
    urls: list[str] = field(default_factory=list)  # one for each cache
    crowded_out: bool = False

    def stored(self) -> list[Any]:
        n = self.notification
        return [self.at.isoformat(), list(self.urls), n.data_id, n.pubtime, "", n.method, n.digest]


async def run(intake: RelayIntake, broker: RelayBroker) -> None:
    saved = await intake.queue.journal.read(lambda tx: tx.own(_key(broker), []))
    async with downloader(broker) as web, asyncio.TaskGroup() as tasks:
        subscription = Subscription(intake, broker, web, tasks)
        for at, urls, *fields in saved:
            subscription.start(Pending(Notification(*fields), datetime.fromisoformat(at), urls))
        while True:
            try:
                await subscription.listen()
            except MqttError as error:
                intake.report(broker.name, "broker", f"nothing can come in: {error}")
            await asyncio.sleep(RECONNECT_SECONDS)


async def probe(broker: RelayBroker, state_dir: Path) -> str:
    """Connect under another client id, since a second client would throw out the daemon's."""
    try:
        async with Connection(broker.broker):
            return "connected"
    except MqttError as error:
        raise InputError(str(error)) from None


def _key(broker: RelayBroker) -> str:
    return f"relay:broker:{broker.name}"


class Subscription:
    def __init__(
        self, intake: RelayIntake, broker: RelayBroker, web: Downloader, tasks: asyncio.TaskGroup
    ) -> None:
        self._intake, self._broker, self._web, self._tasks = intake, broker, web, tasks
        self._pending: dict[str, Pending] = {}
        self._last: asyncio.Task[None] | None = None
        self._faults: dict[str, str] = {}

    async def listen(self) -> None:
        """Subscribe, and take each notification, until the connection ends."""
        broker, journal = self._broker, self._intake.queue.journal
        # The same at each start, and another on each host: a second client throws out the first.
        own = socket.gethostname(), str(self._intake.queue.setup.config.state_dir), broker.name
        id = broker.client_id or f"relayd{hashlib.sha256(repr(own).encode()).hexdigest()[:16]}"
        since = f"{_key(broker)}:subscribed"
        async with Connection(broker.broker, id, SESSION_SECONDS) as connection:
            await connection.subscribe(broker.topics)
            self._intake.report(broker.name, "broker", None)
            log.info("relay_subscribed", source=broker.name, resumed=connection.session_present)
            if await journal.read(lambda tx: tx.own(since)) != broker.host:
                await journal.write(lambda tx: tx.set_own(since, broker.host))
            elif not connection.session_present:
                words = "the broker kept no session, so what came while relayd was away is missing"
                self._intake.report_once(broker.name, "session", f"{words}; ask the provider")
            while True:
                received = await connection.receive()
                # A session outlives a change of the config, and its old topics with it.
                if any(matches(each, received.topic) for each in broker.topics):
                    await self._note(received)
                else:
                    await self._drop(Drop.OTHER_TOPIC, received.topic)
                connection.acknowledge(received)

    def start(self, pending: Pending) -> None:
        self._pending[pending.notification.key] = pending
        self._last = self._tasks.create_task(self._follow(pending, self._last))
        for oldest in list(self._pending.values())[:-MAX_PENDING]:
            oldest.crowded_out = True

    async def _note(self, received: Received) -> None:
        """Put all that is needed of a message in the journal, so that it can be acknowledged."""
        now = self._intake.queue.now()
        try:
            notification = read_notification(received.payload)
        except InputError as error:
            key = hashlib.sha256(received.payload).hexdigest()
            unread = self._incoming(key, now, received.payload)
            await self._intake.take(replace(unread, sender=received.topic, distrust=str(error)))
            return
        if notification.deletes:
            log.info("relay_deletion", source=self._broker.name, data_id=notification.data_id[:300])
            await self._drop(Drop.DELETION, notification.data_id)
            return
        if await self._is_taken(notification):
            await self._drop(Drop.REPEAT, notification.data_id)
            return
        if notification.content and _has_hash(notification, notification.content):
            await self._take(notification, notification.url, notification.content, now)
            return
        pending = known = self._pending.get(notification.key)
        if pending is None:
            self.start(pending := Pending(notification, now))
        if notification.url not in pending.urls and len(pending.urls) < MAX_LINKS:
            pending.urls.append(notification.url)
        await self._save()
        if known:
            await self._drop(Drop.REPEAT, notification.data_id)

    async def _drop(self, why: Drop, data_id: str, number: int = 1) -> None:
        # A link may stand in for the id, and its query may hold a key.
        await self._intake.drop(self._broker.name, why, data_id.partition("?")[0], number)

    async def _is_taken(self, notification: Notification) -> bool:
        id = arrival_id(self._broker.name, f"{notification.key}.0")
        return await self._intake.queue.journal.read(lambda tx: arrivals.find(tx, id)) is not None

    async def _save(self) -> None:
        state = [each.stored() for each in self._pending.values()]
        await self._intake.queue.journal.write(lambda tx: tx.set_own(_key(self._broker), state))

    async def _follow(self, pending: Pending, before: asyncio.Task[None] | None) -> None:
        notification = pending.notification
        try:
            found = await self._fetch(pending)
        except InputError as error:
            # Under a key of its own, so that a later copy is still taken.
            raw = not_fetched(notification.data_id, *pending.urls)
            lost = self._incoming(f"{notification.key}.lost", pending.at, raw)
            distrust = str(error) if isinstance(error, UnannouncedError) else ""
            doubt = f"its data could not be fetched ({error})"
            await self._intake.take(replace(lost, distrust=distrust, doubt=doubt))
        else:
            if before:
                await asyncio.wait([before], timeout=ORDER_SECONDS)
            if found:
                await self._take(notification, *found, pending.at)
        del self._pending[notification.key]
        self._report(notification.key, None)
        await self._save()

    async def _fetch(self, pending: Pending) -> tuple[str, bytes] | None:
        """Return a link and its data, from the first cache that has it whole.

        None if the data has come inside another notification. Raises InputError on giving up.
        """
        loop, notification = asyncio.get_running_loop(), pending.notification
        started, running = loop.time(), dict[asyncio.Task[bytes], str]()
        due: dict[str, float] = {}
        errors: dict[str, InputError] = {}
        try:
            while True:
                idle = (url for url in pending.urls if url not in running.values())
                url = min(idle, key=lambda each: due.get(each, 0), default=None)
                if url is not None and due.get(url, 0) <= loop.time():
                    running[asyncio.create_task(self._download(pending, url))] = url
                if running:
                    await asyncio.wait(
                        running, timeout=NEXT_CACHE_SECONDS, return_when=asyncio.FIRST_COMPLETED
                    )
                else:
                    await asyncio.sleep(0.1)
                for task in [each for each in running if each.done()]:
                    url = running.pop(task)
                    try:
                        return url, task.result()
                    except InputError as error:
                        errors[url], due[url] = error, loop.time() + RETRY_SECONDS
                        if await self._is_taken(notification):
                            return None
                if errors and (pending.crowded_out or loop.time() - started > PATIENCE_SECONDS):
                    self._give_up_or_report(pending, errors)
        finally:
            for task in running:
                task.cancel()
            await asyncio.gather(*running, return_exceptions=True)

    def _give_up_or_report(self, pending: Pending, errors: dict[str, InputError]) -> None:
        error = min(errors.values(), key=lambda each: isinstance(each, UnannouncedError))
        waited = (self._intake.queue.now() - pending.at).total_seconds()
        hopeless = isinstance(error, UnannouncedError) and len(errors) == len(pending.urls)
        if hopeless or pending.crowded_out or waited > self._intake.settings.max_age:
            raise error
        self._report(pending.notification.key, f"announced data cannot be fetched ({error})")

    def _report(self, key: str, words: str | None) -> None:
        if words:
            self._faults[key] = words
        else:
            self._faults.pop(key, None)
        self._intake.report(self._broker.name, "fetch", next(iter(self._faults.values()), None))

    async def _download(self, pending: Pending, url: str) -> bytes:
        data = (await self._web.get(url, MAX_BYTES, order=pending.at.timestamp())).body or b""
        pending.notification.check(data)
        return data

    async def _take(self, notification: Notification, url: str, data: bytes, at: datetime) -> None:
        """Hand a file to the relay. It may hold several bulletins, or name its heading."""
        texts = [(data, "")]
        if self._broker.headings and NAMESPACE.encode() not in data:
            name = unquote((url or notification.data_id).rpartition("/")[2])
            with suppress(InputError):
                frames = await asyncio.to_thread(messages, name, data)
                wanted = (each for each in frames if not is_unrelated(each, self._broker.headings))
                texts = [(each.raw, each.fault) for each in wanted]
                if not frames:
                    await self._drop(Drop.EMPTY, name)
                elif unrelated := len(frames) - len(texts):
                    await self._drop(Drop.UNRELATED, name, unrelated)
        # Number 0 comes last, since it stands for the whole file.
        for place, (raw, fault) in enumerate(texts, 1):
            incoming = self._incoming(f"{notification.key}.{len(texts) - place}", at, raw)
            await self._intake.take_file(self._broker, replace(incoming, doubt=fault))

    def _incoming(self, key: str, at: datetime, raw: bytes) -> Incoming:
        broker = self._broker
        return Incoming(key, broker.name, "wis2", broker.host, at, raw, way_back=broker.gateways)


def _has_hash(notification: Notification, data: bytes) -> bool:
    try:
        notification.check(data)
    except InputError:
        return False
    return True
