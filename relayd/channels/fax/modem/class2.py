"""Sending through Class 2 and 2.0 modems, which run T.30 themselves.

Pages go as MH, the one coding that every such modem has, and with ECM where the modem has that.
"""

import re
from dataclasses import dataclass, replace
from datetime import datetime
from time import monotonic

from relayd import clock
from relayd.channels.fax.document import Document
from relayd.channels.fax.modem import t30
from relayd.channels.fax.modem.at import DIAL_SECONDS, ETX, XON, Dialogue, fields, result_of
from relayd.channels.fax.modem.call import (
    PAGE_TRIES,
    STALL_SECONDS,
    Budget,
    Call,
    CallError,
    ModemError,
)
from relayd.channels.fax.modem.coding import Page, code_ahead, pages_for
from relayd.channels.fax.modem.settings import ModemSettings
from relayd.channels.fax.modem.t30 import Length
from relayd.channels.fax.numbers import Coding, Limits

TRAINING_SECONDS = 90.0  # enough for the modem to try every speed
CONFIRMING_SECONDS = 40.0
NO_LOOP_CURRENT = 3  # the one cause of a hang-up that is our own line's fault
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
    ecm: bool = False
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
        # Class 2 has 1 for ECM in frames of 64 bytes, and 2 for 256. Class 2.0 has only 1.
        ecm = min(_highest(ranges[5:6], default=0), 1 if two_point_zero else 2)
        self._ecm = ecm if settings.ecm else 0
        self._limits_command = limits
        self._length = Length(length)
        self.best = Limits(2400 * (speed + 1), Coding.MH, bool(self._ecm))
        if self._ecm and not at.command(self._allow(self.best)).ok:
            self.best = replace(self.best, ecm=False)  # it lists what it does not have
        self._setup = [
            self._allow(self.best),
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
        limits = call.limits.within(self.best)
        if limits != self.best:
            self._at.command(self._allow(limits))  # until `prepare` runs again
        self._at.dial(number)
        code_ahead(document, Coding.MH)
        result = self._follow(call, DIAL_SECONDS)
        if session.hangup_code == NO_LOOP_CURRENT:
            raise ModemError(f"no loop current ({session.hangup}): check the telephone line")
        if result != "OK" and not (result == "ERROR" and session.hangup):
            session.hangup = session.hangup or result  # there is no call to end
            raise self._at.dial_failure(result)
        call.answered = True
        self._check_connected("before the first page")
        call.negotiated = True
        call.facts = {"coding": Coding.MH.value, "ecm": False, "pages": 0, **call.facts}
        call.facts.setdefault("rate", limits.rate)
        budget, whole = Budget(), True
        pages = pages_for(document, min(session.length, self._length))
        for page_number, page in enumerate(pages, 1):
            for sent in range(PAGE_TRIES):
                budget.check()
                last = page_number == len(pages)
                if self._send_page(page, call, budget, first=not sent, last=last):
                    budget.progress()
                    break
                self._check_connected("before the page was confirmed")
            else:
                raise CallError(f"the far end refused page {page_number} {PAGE_TRIES} times (RTN)")
            call.facts["pages"] = page_number
            whole = whole and session.ecm
        call.facts["ecm"] = whole  # a modem may agree new terms between pages
        call.confirmed_at = session.verdict_at or clock.now()

    def end_call(self) -> None:
        if self._session.hangup is None:
            self._at.command("AT+FKS" if self._two_point_zero else "AT+FK", 5.0)

    def _allow(self, limits: Limits) -> str:
        speed, ecm = limits.rate // 2400 - 1, self._ecm if limits.ecm else 0
        return f"AT{self._limits_command}=0,{speed},0,{self._length},0,{ecm},0,0"

    def _send_page(
        self, page: Page, call: Call, budget: Budget, *, first: bool, last: bool
    ) -> bool:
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
        data = page.rows(Coding.MH, session.rate, 0 if session.ecm else session.row_ms)
        if first:
            budget.add_page(len(data) * 8 / session.rate)
        if not self._two_point_zero:
            at.await_byte(XON, 2.0)
            at.port.obey_xoff(True)
        call.page_started = True
        call.facts["rate"] = session.rate
        end = (b"." if last else b",") if self._two_point_zero else ETX
        call.note(f"sent      a page: {len(data)} bytes at {session.rate} bit/s")
        repairs = STALL_SECONDS if session.ecm else 0  # a modem takes no data while it repeats
        left = at.stream(data, session.rate, end, 10 + repairs)
        result = self._follow(call, left + CONFIRMING_SECONDS)
        at.in_data = result is None
        at.port.obey_xoff(False)
        if result == "OK" and not self._two_point_zero:
            self._check_connected("during the page")
            at.start("AT+FET=2" if last else "AT+FET=0")
            result = self._follow(call, CONFIRMING_SECONDS + repairs)
        if session.verdict is not None:
            return session.verdict % 2 == 1
        if result is None:
            raise ModemError("the modem fell silent during the call")
        # Class 2.0 gives its verdict as the result. Some Class 2 modems give none on the last
        # page, but report a normal end only after a confirmation.
        implied = self._two_point_zero or (last and session.hangup is not None)
        good = implied and result == "OK" and session.hangup_code == 0
        session.verdict_at = clock.now()
        return good and not (self._two_point_zero and self._was_refused(call))

    def _was_refused(self, call: Call) -> bool:
        """Some Class 2.0 modems say OK whatever the far end answered."""
        status = self._at.command("AT+FPS?", 1.0).text.rpartition(":")[2]
        call.note(f"modem     +FPS:{status[:20]}")
        return fields(status)[0] in (2, 4)  # RTN and PIN

    def _follow(self, call: Call, seconds: float) -> str | None:
        """Note the modem's reports up to its result."""
        session = self._session
        deadline = monotonic() + seconds
        while line := self._at.line(deadline):
            if not line.upper().startswith("AT"):  # an echo would hold the dial prefix
                call.note(f"modem     {line[:100]}")
            if result := result_of(line):
                return result
            name, _, text = line.partition(":")
            values = fields(text) + [0] * 8
            match _REPORTS.get(name):
                case "id" if remote_id := t30.printable(text):
                    call.facts["remote_id"] = remote_id
                case "offer":
                    session.length = Length(values[3] if values[3] < len(Length) else 0)
                case "terms":
                    session.rate = 2400 * (min(values[1], 5) + 1)
                    session.row_ms = ROW_MS[min(values[7], 7)]
                    session.ecm = values[5] > 0
                    call.facts |= {"rate": session.rate, "ecm": session.ecm}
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
