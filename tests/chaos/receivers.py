"""The far ends. They live in the campaign's process, outlive every daemon and keep the evidence."""

import asyncio
import re
import time
from collections import Counter
from contextlib import AsyncExitStack
from dataclasses import dataclass
from email import message_from_bytes
from pathlib import Path

from PIL import Image

from relayd.channels.fax.stubs import hfaxd, modem
from relayd.channels.gts.stubs.ftp import FtpStub
from relayd.channels.gts.stubs.sftp import SftpStub
from relayd.stubs.phones import Phones, Ring
from tests.chaos.bulletins import FIRST_STALE, Alert, serial_in, serial_on
from tests.chaos.exchange import Telephones
from tests.chaos.judge import Call, Evidence
from tests.chaos.judge_actions import LateCopy
from tests.chaos.meddler import Meddler
from tests.chaos.subscribers import Subscribers
from tests.faulty import gts, smtp

OFFICER = "officer@centre.example"
DRILL_MAILBOX = "drills@centre.example"
MODEM_CLASSES = ("1", "2", "2.0")
REPLIES = {"ftp": 11, "sftp": 17}  # in the upload of one file
CALL_SECONDS = 0.02
OUTAGE_SECONDS = 1.0  # of a modem that hangs, or a gateway that stalls or turns us away


@dataclass(frozen=True)
class Mishap:
    """One peer's fault at one step of its protocol. It strikes once."""

    peer: str
    step: str
    action: str

    @property
    def slow(self) -> bool:
        """Whether only a deadline of relayd's ends it."""
        unframed = self.peer in REPLIES and self.action == "garbage"
        return unframed or self.action in ("stall", "hang", "silence")


def _mishaps(peer, steps, actions):
    return [Mishap(peer, step, action) for step in steps.split() for action in actions]


def _modem_mishaps(peer):
    fatal = ("hang", "no carrier")
    frames = ("silence", "DCN", *(("garbage", "echo", "CRP", "DIS") if peer == "modem 1" else ()))
    return [
        *_mishaps(peer, "dial", (*fatal, "no dialtone")),
        *_mishaps(peer, "greeting", (*fatal, "DCN", "garbage")),
        *_mishaps(peer, "training", ("hang", "FTT", *frames)),
        *_mishaps(peer, "data", (*fatal, "xoff")),
        *_mishaps(peer, "page", ("hang", "RTN", "RTP", *frames)),
        *_mishaps(peer, "page", ("PPR", "RNR") if peer == "modem 1" else ()),
    ]


MISHAPS = [
    *_mishaps(
        "smtp",
        "greeting EHLO MAIL RCPT DATA body",
        ("refuse", "defer", "close", "stall", "drop", "garbage"),
    ),
    *_mishaps(
        "hfaxd", "USER TYPE FORM EPSV STOT JOB JNEW JPARM JSUBM RETR", [*map(str, hfaxd.Fault)]
    ),
    *(each for name in MODEM_CLASSES for each in _modem_mishaps(f"modem {name}")),
    *_mishaps("gts", "link", (*map(str, gts.Fault), "reset", "close")),
    *(
        e
        for peer in ("sms", "webhook", "wis2")
        for e in _mishaps(peer, "answer", ("defer", "drop"))
    ),
    *_mishaps("voice", "dial", ("refuse", "lose reply", "dead trunk", "silence")),
    *_mishaps("voice", "ringing answer sound key", ("drop", "restart")),
    Mishap("voice", "sound", "refuse"),
    Mishap("voice", "key", "silence"),
    *(
        Mishap(peer, f"reply-{count}", action)
        for peer, replies in REPLIES.items()
        for count in range(1, replies + 1)
        for action in ("stall", "drop", "garbage")
    ),
]


class _Exchange(Phones):
    """One line's view of the telephone network."""

    def __init__(self, receivers):
        super().__init__(call_seconds=CALL_SECONDS)
        self._receivers = receivers
        self.last = None

    def ring(self, dialled):
        receivers, number = self._receivers, _number(dialled)
        self.last = Call(receivers.round, number)
        receivers.evidence.calls.append(self.last)
        script = receivers.rings.get(number)
        return script.pop(0) if script else Ring.ANSWER


class _MailServer(smtp.SmtpStub):
    def __init__(self, receivers):
        super().__init__()
        self._receivers = receivers

    def fault_at(self, step, address):
        action = super().fault_at(step, address)
        if action == "refuse":
            self._receivers.evidence.refusals[self._receivers.round, address] += 1
        return action

    async def keep(self, message):
        if message.recipient == OFFICER:
            self._receivers.alarms.append(message.content.decode().replace("\r\n", " "))
        elif message.recipient != DRILL_MAILBOX:
            serial, text = serial_in(message.content), _first_paragraph(message.content)
            if not self._receivers.got("email", message.recipient, serial, text):
                return
            id = re.search(rb"Message-ID: <([\w-]+)", message.content, re.IGNORECASE)[1]
            self._receivers.evidence.ids[serial].add(id.decode())


class Receivers:
    def __init__(self, folder: Path, alerts: list[Alert]):
        self.evidence, self.alerts = Evidence(), alerts
        self.round = 0
        self.rings: dict[str, list[Ring]] = {}  # a number answers once its script has run out
        self.alarms: list[str] = []
        self.news: set[int] = set()  # the alerts of which a copy has come
        self.struck = Counter()
        self.gts_folder, self._paper = folder / "gts", folder / "fax"
        self.subscribers = Subscribers(self, folder / "public")
        self.telephones = Telephones(self.evidence.voice.dials)
        self._armed = []
        self._lines = {f"modem {name}": _Exchange(self) for name in MODEM_CLASSES}
        # Without MMR, whose decoding takes the stub longer than the whole call takes relayd.
        self._modems = {
            f"modem {name}": modem.Behaviour(f"0,{name}", codings=("MH", "MR"))
            for name in MODEM_CLASSES
        }

    async def open(self, stack: AsyncExitStack):
        enter = stack.enter_async_context
        self.gts_folder.mkdir()
        self.mail = await enter(_MailServer(self))
        await enter(self.subscribers)
        for exchange in self.telephones.exchanges:
            await exchange.open(stack)
        self.gateway = await enter(gts.SocketStub())
        self.hfaxd = await enter(hfaxd.HfaxdStub(self._paper, _Exchange(self)))
        ftp, sftp = await enter(FtpStub(self.gts_folder)), await enter(SftpStub(self.gts_folder))
        self._meddlers = {
            "ftp": await enter(Meddler(ftp.url)),
            "sftp": await enter(Meddler(sftp.url)),
        }
        login = 'name = "folder"\nurl = "{}"\nusername = "centre"\npassword = "{}"'.format
        # As the config has them. The last three fill one folder, so a site has only one of them.
        self.gateways = {
            "gts": f'name = "socket"\nurl = "{self.gateway.url}"',
            "folder": f'name = "folder"\nurl = "{self.gts_folder.as_uri()}"',
            "ftp": login(self._meddlers["ftp"].url, ftp.password),
            "sftp": login(self._meddlers["sftp"].url, sftp.password)
            + f'\nhost_key = ["{sftp.host_key}"]',
        }
        self.devices = {
            name: await enter(modem.modem_stub(self._paper, self._lines[name], behaviour))
            for name, behaviour in self._modems.items()
        }
        stack.callback(asyncio.create_task(self._revive_modems()).cancel)

    def got(self, channel, address, serial, opening="", country="") -> bool:
        """Keep a copy. Returns False for one of a resend or of a stale draft."""
        actions, to = self.evidence.actions, (channel, address)
        if serial in actions.resent:
            actions.late_copies.append(LateCopy(serial, to, opening, country))
        elif serial is not None and serial >= FIRST_STALE:
            actions.stale_copies.append((serial, to))
        else:
            self.evidence.copies[to].append(serial)
            self.news.add(serial)
            return True
        return False

    def _got_frame(self, gateway, frame):
        if not self.got("gts", gateway, serial := serial_in(frame)):
            return
        for label in frame.split(b"\r\r\n")[1:3]:  # the sequence number and the heading
            self.evidence.labels[gateway, label.decode()].add(serial)

    def collect(self):
        """Empty the trays. Only while nothing is on its way."""
        for line in self._lines.values():
            line.last = None  # it has ended, so no later kill excuses it
        for message in self.gateway.messages:
            self._got_frame("socket", message)
        self.gateway.messages.clear()
        self.subscribers.collect()
        for path in sorted(self.gts_folder.glob("*.ua"), key=lambda p: (p.stat().st_ctime_ns, p)):
            self._got_frame("folder", path.read_bytes())
            path.unlink()
        for path in sorted(self._paper.glob("*.tif"), key=lambda p: (len(p.name), p)):
            with Image.open(path) as page:
                self.got("fax", _number(path.stem.partition("-")[0]), serial_on(page))
            path.unlink()
        del self.hfaxd.jobs[:-50], self.hfaxd.submitted[:], self.hfaxd.commands[:]  # faxqclean

    def daemon_ended(self, killed: bool):
        """A line is given its next call only once the last one is on the record."""
        self.evidence.setbacks[self.round, "kills"] += killed
        self.evidence.voice.engine_ended(time.monotonic())
        for line in self._lines.values():
            if line.last:
                line.last.cut_off, line.last = killed, None

    def arm(self, mishap: Mishap):
        if mishap.peer == "smtp":
            self.evidence.setbacks[self.round, "email"] += 1
            self.mail.faults.append(fault := smtp.Fault(mishap.step, mishap.action, times=1))
            if mishap.step in ("greeting", "EHLO"):
                self.mail.hang_up()
            self._armed.append((mishap, lambda: not fault.times))
        elif mishap.peer == "gts":
            self._upset_gateway(mishap.action)
            self._armed.append((mishap, lambda: True))
        elif (waiting := self.subscribers.faults.get(mishap.peer)) is not None:
            self.evidence.setbacks[self.round, mishap.peer] += 1
            waiting.append(mishap.action)
            self._armed.append((mishap, lambda: not waiting))
        else:
            if mishap.peer == "hfaxd":
                faults, fault = self.hfaxd.faults, hfaxd.Fault(mishap.action)
            elif mishap.peer == "voice":
                faults, fault = self.telephones.faults, mishap.action
            elif mishap.peer in self._meddlers:
                self.evidence.setbacks[self.round, "gts"] += 1
                faults, fault = self._meddlers[mishap.peer].faults, mishap.action
            else:
                faults, fault = self._modems[mishap.peer].faults, modem.Fault(mishap.action)
            (waiting := faults.setdefault(mishap.step, [])).append(fault)
            self._armed.append((mishap, lambda: not waiting))

    def disarm(self):
        self.struck.update(mishap for mishap, has_struck in self._armed if has_struck())
        for each in (
            self._armed,
            self.mail.faults,
            self.hfaxd.faults,
            self.telephones.faults,
            *self.subscribers.faults.values(),
        ):
            each.clear()
        for each in (*self._modems.values(), *self._meddlers.values()):
            each.faults.clear()

    def _upset_gateway(self, action):
        gateway = self.gateway
        for round in (self.round - 1, self.round):
            self.evidence.setbacks[round, "gts"] += 1
        if action in ("reset", "close"):
            gateway.close_links(reset=action == "reset")
            return
        gateway.fault = gts.Fault(action)
        if action in ("stall", "turn_away"):  # these strike a new connection
            gateway.close_links()

        def recover():
            gateway.fault = None
            if action == "stall":  # the hung program is restarted, and what it had not read is gone
                gateway.close_links(reset=True)

        asyncio.get_running_loop().call_later(OUTAGE_SECONDS, recover)

    async def _revive_modems(self):
        while True:
            hung = [each for each in self._modems.values() if each.hung]
            await asyncio.sleep(OUTAGE_SECONDS)
            for each in hung:
                each.hung = False


def _first_paragraph(mail: bytes) -> str:
    text = next(it for it in message_from_bytes(mail).walk() if not it.is_multipart())
    return text.get_payload(decode=True).decode().partition("\r\n\r\n")[0]


def _number(dialled):
    return "+" + re.sub(r"\D", "", dialled)[-11:]
