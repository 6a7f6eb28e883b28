"""Kills, reloads and stops while bulletins arrive by socket, folder and mailbox.

The senders say what was handed over: by TCP's acknowledgement, a rename, or a mail in the mailbox.
The gateway's folder says what went out.
"""

import asyncio
import fcntl
import signal
import socket
import sqlite3
import struct
import termios
from collections import Counter, defaultdict
from contextlib import closing, suppress
from dataclasses import dataclass
from datetime import timedelta
from random import Random

from relayd import clock
from relayd.journal.store import FILE_NAME
from tests.chaos.bulletins import BITS, serial_in
from tests.chaos.rules import Rule
from tests.chaos.site import Site
from tests.faulty.imap import ImapStub
from tests.lab.needs import free_port

PROVIDER = "tsunami@provider.example"
WAYS = ("socket", "folder", "mailbox")
CONFIG = """
[[relay.rules]]
channels = "gts"
modes = {modes}
[[relay.listeners]]
name = "socket"
host = "127.0.0.1"
port = {port}
peers = "127.0.0.1"
headings = {headings}
[[relay.folders]]
name = "folder"
path = "in"
headings = {headings}
[[relay.mailboxes]]
name = "mailbox"
host = "127.0.0.1"
port = {imap}
security = "none"
senders = {senders}
require_authentication = false
"""


@dataclass
class Handed:
    way: str
    number: int = 0  # on the socket
    lives: tuple = ()  # the daemons that may have had it unread


class Senders:
    def __init__(self, site: Site, mailbox: ImapStub):
        self.site, self.mailbox, self.port = site, mailbox, free_port()
        self.handed: dict[int, Handed] = {}  # by serial
        self._serial = self._number = 0
        self._link: socket.socket | None = None
        self._lives = []  # since the link was opened
        (site.folder / "in").mkdir()

    def configure(self, rule=0, source=0):
        """Each value of `source` changes the settings of every source."""
        self.site.more_config = CONFIG.format(
            port=self.port,
            imap=self.mailbox.port,
            modes=["real", "test"][: 1 + rule],
            headings=["WEME40 LIIB", f"WEXX0{source} XXXX"],
            senders=[PROVIDER, f"other-{source}@provider.example"],
        )
        self.site.configure()

    def _bulletin(self) -> tuple[int, str]:
        """Each is about an earthquake of its own, so that none supersedes another."""
        self._serial += 1
        now = clock.now()
        bar = f"{self._serial:0{BITS}b}".replace("1", "H").replace("0", ".")
        return self._serial, (
            f"WEME40 LIIB {now - timedelta(minutes=self._serial % 30):%d%H%M}\n"
            "TSUNAMI MESSAGE NUMBER 001\nNEAM EXAMPLE TSUNAMI SERVICE PROVIDER\n"
            f"ISSUED AT {now:%H%MZ %d %b %Y}\n\n"
            "... TSUNAMI WATCH ...\nTHIS ALERT APPLIES TO GREECE\n\n"
            f"ORIGIN TIME - {now - timedelta(hours=self._serial):%H%MZ %d %b %Y}\n"
            f"MAGNITUDE - 7.3\n\nH{bar}H\n"
        ).upper()

    async def send(self, way: str, count: int):
        bulletins = [self._bulletin() for _ in range(count)]
        if way == "socket":
            await self._by_socket(bulletins)
            return
        if way == "folder":
            draft = self.site.folder / "in/next.tmp"
            envelopes = [_envelope(text, "") for _, text in bulletins]
            draft.write_bytes(b"".join(b"%08d00" % len(each) + each for each in envelopes))
            draft.rename(draft.with_name(f"LIIB{self._serial:08}.ua"))
        for serial, text in bulletins:
            if way == "mailbox":
                head = f"From: {PROVIDER}\nMessage-ID: <{serial}@provider.example>\nSubject: Alert"
                self.mailbox.add(f"{head}\n\n{text}".encode())
            self.handed[serial] = Handed(way)

    async def _by_socket(self, bulletins):
        """It never repeats what TCP has acknowledged, and repeats all that TCP has not."""
        frames = []
        for serial, text in bulletins:
            self._number += 1
            envelope = _envelope(text, f"{self._number:05}\n")
            frames.append((serial, self._number, b"%08dAN" % len(envelope) + envelope))
        while frames:
            data = b"".join(frame for *_, frame in frames)
            acknowledged = await self._write(data)
            while frames and acknowledged >= len(frames[0][2]):
                serial, number, frame = frames.pop(0)
                acknowledged -= len(frame)
                self.handed[serial] = Handed("socket", number, (*self._lives, self.site.life))
            if frames:
                self.close()
                await asyncio.sleep(0.02)

    async def _write(self, data: bytes) -> int:
        """How many of the bytes were acknowledged."""
        try:
            if self._link is None:
                self._link = socket.create_connection(("127.0.0.1", self.port))
                self._lives = [self.site.life]
            self._link.sendall(data)
        except OSError:
            return 0
        while True:
            failed = self._link.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
            (waiting,) = struct.unpack("i", fcntl.ioctl(self._link, termios.TIOCOUTQ, bytes(4)))
            if failed or not waiting:
                return len(data) - waiting
            await asyncio.sleep(0.005)

    def close(self):
        if self._link:
            self._link.close()
        self._link = None


def _envelope(text: str, number: str) -> bytes:
    return f"\x01\n{number}{text}\x03".replace("\n", "\r\r\n").encode()


async def arrivals(site: Site, blow: str, count: int):
    """`blow` is "kills", or "reloads", which takes turns with orderly stops."""
    async with ImapStub() as mailbox:
        with closing(senders := Senders(site, mailbox)):
            senders.configure()
            await site.start()
            # What is in a mailbox at the first look is held, and a gap needs a number before it.
            await site.until(lambda: site.heard["mailbox_open"])
            await senders.send("socket", 1)
            await site.until(lambda: site.heard["delivered"])
            await site.stop(signal.SIGTERM)
            await site.start()
            for turn in range(count):
                async with asyncio.timeout(site.patience), asyncio.TaskGroup() as group:
                    for way in WAYS:
                        group.create_task(_send_some(senders, way, Random(site.random.random())))
                    await (_kill(site) if blow == "kills" else _reload(senders, turn))
            await senders.send("socket", 1)  # which shows the last gap
            await _judge(senders)


async def _send_some(senders: Senders, way: str, random: Random):
    for _ in range(2):
        await asyncio.sleep(random.uniform(0, 0.1))
        await senders.send(way, random.randint(1, 6 if way == "socket" else 2))


async def _kill(site: Site):
    """At a random moment. The next daemon may live long enough to kill itself at a commit."""
    random = site.random
    await site.until(lambda: site.life.started.is_set() or site.life.ended.done())
    # A folder is read once its files have been quiet for a second.
    await asyncio.sleep(random.uniform(0, 0.15) + random.choice([0, 0, 1.1]))
    await site.stop()
    life = await site.start(commit=random.randint(1, 12), moment=random.choice(["before", "after"]))
    with suppress(TimeoutError):
        await asyncio.wait_for(asyncio.shield(life.ended), 2)
    await site.stop()
    site.tally["kills while bulletins arrive"] += 2
    await site.start()


async def _reload(senders: Senders, turn: int):
    site = senders.site
    await site.life.started.wait()
    await asyncio.sleep(site.random.uniform(0.02, 0.15))
    if turn % 3 == 2:
        await site.stop(signal.SIGTERM)
        await site.start()
        site.tally["stops while bulletins arrive"] += 1
        return
    senders.configure(rule=(turn + 1) % 2, source=(turn + 2) // 3 % 2)
    done = site.heard["reloaded"]
    site.life.signal(signal.SIGHUP)
    if not await site.until(lambda: site.heard["reloaded"] > done):
        site.breach(Rule.BROKEN, "a reload was not done")
    site.tally["reloads while bulletins arrive"] += 1


async def _judge(senders: Senders):
    site, copies = senders.site, Counter()

    def is_excused(handed: Handed) -> bool:
        """Only a kill may lose what a socket had acknowledged, and a gap must then be reported."""
        killed = any(life and life.status == -signal.SIGKILL for life in handed.lives)
        return killed and any(after < handed.number < before for after, before in site.gaps)

    def missing() -> list[int]:
        for path in site.receivers.gts_folder.glob("*.ua"):
            copies[serial_in(path.read_bytes())] += 1
            path.unlink()
        return [n for n, each in senders.handed.items() if not copies[n] and not is_excused(each)]

    await site.until(lambda: not missing())
    await site.settle([])
    while (await site.ask("status"))[1]["open"]:
        await asyncio.sleep(0.1)
    for serial in missing():
        site.breach(Rule.LOST, f"bulletin {serial} by {senders.handed[serial].way} never went out")
    ids = defaultdict(list)
    with closing(sqlite3.connect(site.state / FILE_NAME)) as sql:
        for raw, id in sql.execute("SELECT raw, bulletin FROM arrivals WHERE state = 'relayed'"):
            ids[serial_in(raw)].append(id)
    for serial, handed in senders.handed.items():
        site.tally[f"handed over by {handed.way}"] += 1
        site.tally["passed on"] += bool(copies[serial])
        if not copies[serial] and is_excused(handed):
            site.tally["lost from a socket at a kill, with a gap reported"] += 1
        elif copies[serial] > 1:
            _, answer = await site.ask(f"bulletins/{ids[serial][0]}")
            if len(ids[serial]) > 1 or not answer["deliveries"][0]["possible_duplicate"]:
                site.breach(Rule.UNMARKED, f"bulletin {serial} went out {copies[serial]} times")
            site.tally["relayed more than once, and marked"] += 1
