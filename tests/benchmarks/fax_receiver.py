"""The far end of the fax benchmarks: HylaFAX's faxgetty, whose call logs time every sender alike.

It answers at once and takes 14400 bit/s, ECM and pages of any length.
"""

import re
import time
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from relayd.cli.client import Client
from tests.channels.fax.samples import CENTRE, STATION, tiff_pages
from tests.live import wait_for

CONFIG = f"""
state_dir = "state"
recipients = "recipients.csv"
centre.name = "{CENTRE}"
fax.station_id = "{STATION}"
fax.attempts = 1
"""

_TIME = r"(\w{3} [ \d]\d [\d:.]{11}): \[ *\d+\]: "
_MCF = r"<-- HDLC<3:FF C8 31>"
_REPAIR = r"<-- HDLC<\d+:FF C8 (?:22|32|33|3D|58)\b"  # FTT, RTN, RTP, PPR, CRP


def modem_table(device):
    return f'[[fax.modems]]\ndevice = "{device}"\nlock_dir = "."\n'


def finished(site, id, seconds):
    """A bulletin's deliveries, once none is open."""
    daemon = Client(site.folder / "state")
    wait_for(lambda: time.sleep(1) or id not in daemon.get("status")["open"], seconds)
    return daemon.get("bulletins", id)["deliveries"]


@dataclass(frozen=True)
class Call:
    """One call as the receiver logged it. Times are Unix times, in steps of 10 ms."""

    log: Path

    @property
    def ended(self):
        return "SESSION END" in self._text

    @property
    def answered(self):
        return self._time(re.search(_TIME + "<-- .4:ATA", self._text)[1])

    @property
    def confirmed(self):
        """When the confirmation of the last page had left the receiver's modem."""
        text = self._text
        assert re.search("RECV recv (PPS-)?EOP", text) and "abnormally" not in text, text
        last = re.split(_MCF, text)[-1]
        return self._time(re.search(_TIME + r"--> \[2:OK", last)[1])

    @property
    def coding(self):
        return re.findall(r"REMOTE wants (?:.-D )?(MH|MR|MMR|JBIG)", self._text)[-1]

    @property
    def has_confirmed_ecm(self):
        return bool(re.search("RECV recv PPS", self._text) and re.search(_MCF, self._text))

    @property
    def repairs(self):
        """How often the receiver asked for something again, or had to repeat its own DIS."""
        return len(re.findall(_REPAIR, self._text)) + self._text.count(":FF C8 01 ") - 1

    @property
    def longest_pause(self):
        """From the end of each signal of the receiver until it heard the sender's carrier."""
        turn = rf"<-- HDLC<\d+:FF C8 .*?{_TIME}--> \[2:OK.*?{_TIME}--> \[7:CONNECT"
        turns = re.findall(turn, self._text, re.DOTALL)
        return max(self._time(heard) - self._time(sent) for sent, heard in turns)

    @property
    def pages(self):
        name = re.search(r"recvq/fax\d+\.tif", self._text)[0]
        return tiff_pages((self.log.parents[1] / name).read_bytes())

    @property
    def _text(self):
        return self.log.read_text(errors="replace")

    def _time(self, stamp):
        year = datetime.fromtimestamp(self.log.stat().st_mtime).astimezone().year
        return datetime.strptime(f"{year} {stamp}", "%Y %b %d %H:%M:%S.%f").astimezone().timestamp()


def answered_calls(receiver, count):
    """Waits for the first `count` calls to begin."""
    folder = receiver.spool / "log"
    wait_for(lambda: len(list(folder.glob("c0*"))) >= count, 120)
    return [Call(log) for log in sorted(folder.glob("c0*"))[:count]]


def wait_until_ended(calls):
    wait_for(lambda: all(call.ended for call in calls), 300)
