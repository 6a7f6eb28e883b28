"""A peer for each kind of source. Adding one to `PEERS` puts a kind under the conformance suite.

Every peer is a folder of the test's own, or a server on loopback.
"""

import asyncio
import base64
import socket
from contextlib import suppress
from pathlib import Path

from relayd import clock
from relayd.channels.fax.document import to_tiff
from relayd.channels.fax.stubs.hfaxd import HfaxdStub
from relayd.stubs.http import feed_stub
from relayd.stubs.phones import Phones
from tests.channels.fax.samples import document
from tests.faulty.imap import ImapStub
from tests.lab.mosquitto import mosquitto
from tests.lab.needs import free_port
from tests.relay.kit import PROVIDER, envelope, frame, mail, message
from tests.sources.kit import link, until
from tests.sources.web.test_brokers import TOPIC, notification

HEADINGS = "WEME40 LTAA"


def text(number):
    """A watch that was issued just now."""
    issued = f"{clock.now():%H%MZ %d %b %Y}".upper()
    return message(number, issued="0000", origin="", points=()).replace("0000Z 10 MAR 2030", issued)


def gts_message(number):
    return envelope(text(number), f"{HEADINGS} {clock.now():%d%H%M}", f"{number:03}")


class Peer:
    """The far end of one source. Bulletins are known by their numbers."""

    keys: dict  # of the source in the config, besides its name. Set by `start`
    suffix = ".txt"  # of the files that its stand-in takes
    opened = "started"  # the log event after which input counts as new
    acknowledges = False  # whether it is told that it may forget a bulletin
    needs_program = False

    def __init__(self, folder):
        self.folder = folder

    def content(self, number):
        return gts_message(number)

    async def start(self, stack):
        """Start to serve, until `stack` closes."""

    async def offer(self, number):
        """Hand a bulletin over, or leave it where the source will find it."""
        self.put(self.folder, number)

    async def offer_to_stand_in(self, daemon, number):
        (announced,) = daemon.log("relay_stand_in")
        self.put(Path(announced["folder"]), number)

    def put(self, folder, number):
        folder.mkdir(parents=True, exist_ok=True)
        (draft := folder / ".draft").write_bytes(self.content(number))
        draft.rename(folder / f"{number}{self.suffix}")

    def has_acknowledgement(self):
        raise NotImplementedError

    def was_reached(self):
        """Whether relayd has used the peer, or has used its place."""
        raise NotImplementedError

    def fail(self):
        """Make the source fail, until `recover`."""
        raise NotImplementedError

    def recover(self):
        raise NotImplementedError

    def fail_the_probe(self):
        self.fail()

    async def stall(self):
        """Keep a running source waiting, if the peer can. Returns once it waits."""


class Folder(Peer):
    acknowledges = True

    async def start(self, stack):
        self.keys = {"path": str(self.folder), "headings": HEADINGS}

    def has_acknowledgement(self):
        return any(self.folder.glob("taken/*"))

    def was_reached(self):
        return self.folder.exists()

    def fail(self):
        self.folder.write_text("a file in the place of the folder")

    def recover(self):
        self.folder.unlink()
        self.folder.mkdir()

    def fail_the_probe(self):
        self.folder.symlink_to(self.folder)  # `check` finds a plain file before it probes


class Spool(Folder):
    async def start(self, stack):
        self.keys = str(self.folder)

    async def offer_to_stand_in(self, daemon, number):
        self.put(Path(daemon.log("started")[0]["state_dir"], "spool"), number)


class GtsCentre(Peer):
    acknowledges = True

    async def start(self, stack):
        self._stack, self._port = stack, free_port()
        address = {"host": "127.0.0.1", "port": self._port}
        self.keys = {**address, "peers": "127.0.0.1", "headings": HEADINGS}

    async def _send(self, port, data):
        _, writer = await link(port)
        self._stack.callback(writer.close)
        writer.write(data)
        await writer.drain()

    async def offer(self, number):
        await self._send(self._port, frame(gts_message(number)))

    async def offer_to_stand_in(self, daemon, number):
        await self._send(daemon.log("relay_stand_in")[0]["port"], frame(gts_message(number)))

    def has_acknowledgement(self):
        return True  # on loopback, TCP has acknowledged what was written

    def was_reached(self):
        with suppress(OSError), socket.create_server(("127.0.0.1", self._port)):
            return False
        return True

    def fail(self):
        self._taken = self._stack.enter_context(socket.create_server(("127.0.0.1", self._port)))

    def recover(self):
        self._taken.close()

    def fail_the_probe(self):
        # A reserved address, which this machine does not have. The probe only tries to bind it.
        self.keys["host"] = "192.0.2.1"

    async def stall(self):
        await self._send(self._port, frame(gts_message(1))[:40])


class Server(Peer):
    """A peer that relayd connects to, through a proxy that can hang up or stay silent."""

    async def proxy(self, stack, port):
        """Return the port that leads to the server's own `port`."""
        self._port, self._state, self._links, self._writers = port, "up", 0, []
        server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        stack.callback(self._hang_up)
        stack.callback(server.close)
        return server.sockets[0].getsockname()[1]

    async def _serve(self, reader, writer):
        self._links += 1
        self._writers.append(writer)
        if self._state == "down":
            writer.close()
        elif self._state == "up":
            with suppress(OSError, asyncio.CancelledError):
                answers, server = await asyncio.open_connection("127.0.0.1", self._port)
                self._writers.append(server)
                await asyncio.gather(_copy(reader, server), _copy(answers, writer))

    def _hang_up(self):
        while self._writers:
            self._writers.pop().close()

    def was_reached(self):
        return self._links > 0

    def fail(self):
        self._state = "down"

    def recover(self):
        self._state = "up"

    async def stall(self):
        self._state = "silent"
        self._hang_up()
        await until(lambda: self._writers)


async def _copy(reader, writer):
    with suppress(OSError):
        while data := await reader.read(65536):
            writer.write(data)
    writer.close()


class Mailbox(Server):
    suffix, opened = ".eml", "mailbox_open"

    def content(self, number):
        return bytes(mail(text(number)))

    async def start(self, stack):
        self._stub = await stack.enter_async_context(ImapStub())
        address = {"host": "127.0.0.1", "port": await self.proxy(stack, self._stub.port)}
        self.keys = {**address, "security": "none", "senders": PROVIDER, "authserv_id": "mx.test"}

    async def offer(self, number):
        await until(lambda: "IDLE" in self._stub.commands)  # earlier mail would be held
        self._stub.add(self.content(number))


class Feed(Server):
    async def start(self, stack):
        self.folder.mkdir()
        url = await stack.enter_async_context(feed_stub(self.folder))
        port = await self.proxy(stack, int(url.split(":")[2].split("/")[0]))
        url = f"http://127.0.0.1:{port}/feed.atom"
        self.keys = {"url": url, "interval": 0.1, "headings": HEADINGS}


class Broker(Server):
    acknowledges = needs_program = True

    async def start(self, stack):
        self._broker = stack.enter_context(mosquitto(self.folder))
        url = f"mqtt://127.0.0.1:{await self.proxy(stack, self._broker.port)}"
        self._cache = f"http://127.0.0.1:{_refusing_port(stack)}"
        self.keys = {"url": url, "topics": "cache/#", "hosts": self._cache, "headings": HEADINGS}

    async def offer(self, number):
        data = self.content(number)
        inside = {"encoding": "base64", "value": base64.b64encode(data).decode()}
        await asyncio.to_thread(self._broker.wait_for_subscribers)
        self._broker.publish(TOPIC, notification(data, f"{self._cache}/{number}", content=inside))

    def has_acknowledgement(self):
        return "Received PUBACK from relayd" in self._broker.log.read_text()


def _refusing_port(stack):
    (unused := stack.enter_context(socket.socket())).bind(("127.0.0.1", 0))
    return unused.getsockname()[1]


class FaxServer(Server):
    suffix = ".tif"

    def content(self, number):
        return to_tiff(document().pages(None))

    async def start(self, stack):
        self._stub = await stack.enter_async_context(HfaxdStub(self.folder, Phones()))
        port = await self.proxy(stack, self._stub.port)
        self.keys = {"host": "127.0.0.1", "port": port, "groups": "duty"}

    async def offer(self, number):
        self._stub.receive(self.content(number), f"+120255501{number:02}")


# By the key of the kind's spec.
PEERS = {
    "relay.mailboxes": Mailbox,
    "relay.listeners": GtsCentre,
    "relay.folders": Folder,
    "relay.feeds": Feed,
    "relay.brokers": Broker,
    "relay.fax_servers": FaxServer,
    "spool_dir": Spool,
}
