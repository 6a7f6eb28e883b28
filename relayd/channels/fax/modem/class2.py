"""Sending through Class 2 and 2.0 modems, which run T.30 themselves.

Pages go as MH without ECM, the one mode that every such modem has.
"""

import re
from dataclasses import dataclass
from datetime import datetime
from time import monotonic

from relayd import clock
from relayd.channels.fax.document import Document
from relayd.channels.fax.modem import replies, t30
from relayd.channels.fax.modem.at import DIAL_SECONDS, Dialogue, dial_failure
from relayd.channels.fax.modem.call import PAGE_TRIES, Call, CallError, ModemError
from relayd.channels.fax.modem.coding import Page, code_ahead, pages_for
from relayd.channels.fax.modem.settings import ModemSettings
from relayd.channels.fax.modem.t30 import Coding, Length

TRAINING_SECONDS = 90.0  # enough for the modem to try every speed
CONFIRMING_SECONDS = 40.0
ROW_MS = (0, 5, 10, 10, 20, 20, 40, 40)  # by the ST value, at standard resolution

# The reports that matter, under their Class 2 and 2.0 names.
_REPORTS = {
    "+FCSI": "id",
    "+FCI": "id",
    "+FDIS": "offer",
    "+FIS": "offer",
    "+FDCS": "terms",
    "+FCS": "terms",
    "+FPTS": "verdict",
    "+FHNG": "hangup",
    "+FHS": "hangup",
}


@dataclass
class _Session:
    """What the modem has reported of this call."""

    length: Length = Length.A4
    rate: int = 2400
    row_ms: int = 40
    verdict: int | None = None  # on the last page sent; odd is good
    verdict_at: datetime | None = None
    hangup: str | None = None  # the report, once the modem has ended the call
    hangup_code: int = 0


class Class2:
    def __init__(
        self, at: Dialogue, settings: ModemSettings, station_id: str, *, two_point_zero: bool
    ) -> None:
        self._at = at
        self._two_point_zero = two_point_zero
        self._session = _Session()
        limits, own_id, bit_order = (
            ("+FCC", "+FLI", "+FBO") if two_point_zero else ("+FDCC", "+FLID", "+FBOR")
        )
        ranges = re.findall(r"\([^)]*\)|[^,()\s]+", at.command(f"AT{limits}=?").text.split(":")[-1])
        speed = min(_highest(ranges[1:2], default=3), settings.max_rate // 2400 - 1)
        length = min(_highest(ranges[3:4], default=Length.A4.value), Length.UNLIMITED.value)
        self.top_rate = 2400 * (speed + 1)
        self._length = Length(length)
        self._setup = [
            f"AT{limits}=0,{speed},0,{length},0,0,0,0",
            f'AT{own_id}="{t30.printable(station_id)}"',
            f"AT{bit_order}=0",
        ]
        if two_point_zero:
            self._setup.append("AT+FNR=1,1,1,0")  # report the terms and the far end's id

    def prepare(self) -> None:
        for command in self._setup:
            self._at.require(command)

    def send(self, number: str, document: Document, call: Call) -> None:
        self._session = session = _Session()
        self._at.start(f"ATDT{number}")
        code_ahead(document)
        result = self._follow(call, DIAL_SECONDS)
        if result != "OK" and not (result == "ERROR" and session.hangup):
            session.hangup = session.hangup or result  # there is no call to end
            raise dial_failure(result)
        self._check_connected("before the first page")
        call.facts |= {"coding": Coding.MH.value, "pages": 0}
        pages = pages_for(document, min(session.length, self._length))
        for page_number, page in enumerate(pages, 1):
            for _ in range(PAGE_TRIES):
                if self._send_page(page, call, last=page_number == len(pages)):
                    break
                self._check_connected("before the page was confirmed")
            else:
                raise CallError(f"the far end refused page {page_number} {PAGE_TRIES} times (RTN)")
            call.facts["pages"] = page_number
        call.confirmed_at = session.verdict_at or clock.now()

    def end_call(self) -> None:
        if self._session.hangup is None:
            self._at.command("AT+FKS" if self._two_point_zero else "AT+FK", 5.0)

    def _send_page(self, page: Page, call: Call, *, last: bool) -> bool:
        at, session = self._at, self._session
        self._check_connected("between pages")
        session.verdict = session.verdict_at = None
        at.port.obey_xoff(self._two_point_zero)  # Class 2 first sends an XON that we must see
        at.start("AT+FDT")
        at.in_data = True
        if (result := self._follow(call, TRAINING_SECONDS)) != "CONNECT":
            at.in_data = result is None
            self._check_connected("during training")
            raise CallError(f"the modem could not start the page ({result or 'no answer'})")
        data = page.rows(Coding.MH, session.rate, session.row_ms)
        if not self._two_point_zero:
            at.await_byte(replies.XON, 2.0)
            at.port.obey_xoff(True)
        call.page_started = True
        call.facts["rate"] = session.rate
        end = (b"." if last else b",") if self._two_point_zero else replies.ETX
        result = self._follow(call, at.stream(data, session.rate, end) + CONFIRMING_SECONDS)
        at.in_data = result is None
        at.port.obey_xoff(False)
        if result == "OK" and not self._two_point_zero:
            self._check_connected("during the page")
            at.start("AT+FET=2" if last else "AT+FET=0")
            result = self._follow(call, CONFIRMING_SECONDS)
        if session.verdict is not None:
            return session.verdict % 2 == 1
        if result is None:
            raise ModemError("the modem fell silent during the call")
        # Class 2.0 gives its verdict as the result. Some Class 2 modems give none on the last
        # page, but report a normal end only after a confirmation.
        implied = self._two_point_zero or (last and session.hangup is not None)
        return implied and result == "OK" and session.hangup_code == 0

    def _follow(self, call: Call, seconds: float) -> str | None:
        """Note the modem's reports up to its result."""
        session = self._session
        deadline = monotonic() + seconds
        while line := self._at.line(deadline):
            if result := replies.result_of(line):
                return result
            name, _, text = line.partition(":")
            values = replies.fields(text) + [0] * 8
            match _REPORTS.get(name):
                case "id" if remote_id := t30.printable(text):
                    call.facts["remote_id"] = remote_id
                case "offer":
                    session.length = Length(values[3] if values[3] < len(Length) else 0)
                case "terms":
                    session.rate = 2400 * (min(values[1], 5) + 1)
                    session.row_ms = ROW_MS[min(values[7], 7)]
                case "verdict":
                    session.verdict, session.verdict_at = values[0], clock.now()
                case "hangup":
                    session.hangup = line[:20]
                    session.hangup_code = 0 if re.fullmatch(r" *0+", text) else values[0] or 1
                    deadline = min(deadline, monotonic() + 3)  # not every modem adds a result
        return "OK" if session.hangup else None

    def _check_connected(self, when: str) -> None:
        if self._session.hangup:
            raise CallError(f"the call ended {when} ({self._session.hangup})")


def _highest(ranges: list[str], default: int) -> int:
    """Of a range such as "(0-5)". T.32 writes them in hexadecimal, so V.34 makes it "(00-0D)"."""
    values = re.findall(r"\b[0-9A-Fa-f]{1,2}\b", "".join(ranges))
    return max((int(value, 16) for value in values), default=default)
