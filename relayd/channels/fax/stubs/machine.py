"""The fax machine at the far end of the stub modem's calls, and the faults that tests can set.

It is strict: what breaks T.30 is not confirmed.
"""

import asyncio
from collections import deque
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path

from PIL import Image

from relayd.channels.fax.stubs import paper

CSI, DIS, DCS, CFR, FTT = 0x40, 0x80, 0x82, 0x84, 0x44
MPS, EOP, MCF, RTP, RTN = 0x4E, 0x2E, 0x8C, 0xCC, 0x4C
PPS, PPR, CTC, CTR, RNR, RR = 0xBE, 0xBC, 0x12, 0xC4, 0xEC, 0x6E
CRP, DCN = 0x1A, 0xFA
GARBLED = b"\xff\x13\x10\x55"

LENGTHS = {"A4": 0, "B4": 1, "unlimited": 2}
PAGE_ROWS = {"A4": 1143, "B4": 1401, "unlimited": paper.MAX_ROWS}
ROW_CODES = {20: 0, 5: 1, 10: 2, 40: 4, 0: 7}
# By the speed bits of DCS: bit/s, then the modulation with long and with short training.
SPEEDS = {
    0: (2400, 24, 24),
    2: (4800, 48, 48),
    3: (7200, 72, 72),
    1: (9600, 96, 96),
    11: (7200, 73, 74),
    9: (9600, 97, 98),
    10: (12000, 121, 122),
    8: (14400, 145, 146),
}


class Step(StrEnum):
    DIAL = "dial"
    GREETING = "greeting"  # the far end says what it can do
    TRAINING = "training"  # it answers a training
    DATA = "data"  # a page is about to flow
    PAGE = "page"  # it answers the end of a page or block


class Fault(StrEnum):
    NONE = "none"  # lets a step pass, so that the next fault strikes a later one
    HANG = "hang"  # the modem stops answering until `hung` is cleared
    NO_DIALTONE = "no dialtone"
    BARRED = "barred"  # the modem will not redial this number yet
    WRONG_CARRIER = "wrong carrier"  # Class 1: +FCERROR, once at dialling or for a second later on
    LATE = "late"  # Class 1: the answer starts just as the caller stops listening
    NO_CARRIER = "no carrier"  # nothing answers with a fax tone, or the line drops
    XOFF = "xoff"  # the modem pauses the page, and loses what comes regardless
    SILENCE = "silence"
    GARBAGE = "garbage"  # a frame with a bad checksum
    ECHO = "echo"  # the caller hears its own command before the answer
    DCN = "DCN"
    CRP = "CRP"
    DIS = "DIS"
    FTT = "FTT"
    RTN = "RTN"
    RTP = "RTP"
    PPR = "PPR"  # every third frame of a burst is lost
    PPR_ALL = "PPR for all"
    PPR_FEW = "PPR for fewer"  # all but one of the frames in a burst are lost
    PPR_EMPTY = "PPR for none"  # in place of MCF
    RNR = "RNR"
    FALSE_START = "false start"  # Class 1: CONNECT, then a result without a frame's end
    MISSED_PAGE = "missed page"  # the far end heard no page, and says CFR again
    RESTART = "restart"  # it lost the page and the training, and says DIS
    RETRAIN = "retrain"  # likewise, and says FTT
    NO_LOOP_CURRENT = "no loop current"  # Class 2, at dialling


@dataclass
class Behaviour:
    """How the stub modem and the far end behave. A test may change it while the stub runs."""

    classes: str = "0,1"  # the modem's answer to +FCLASS=?
    limits: str = "(0,1),(0-5),(0),(0-2),(0),(0),(0),(0-7)"  # and to +FDCC=? or +FCC=?
    tail_lost: int = 0  # Class 1: the last bytes of a page, which the modem never sends
    identity: str = "relayd stub modem"
    resets_on_frs: bool = False
    frame_flags: int = 0  # Class 1: flags that the modem leaves before each frame
    checksums: bool = True  # and whether it leaves the checksum after it
    always_ok: bool = False  # Class 2.0: OK even for a refused page, which only +FPS shows
    remote_id: str | None = None  # by default the number dialled
    rate: int = 14400  # or 9600, 4800
    codings: tuple[str, ...] = ("MH", "MR", "MMR")  # JBIG can be offered, but is never decoded
    ecm: bool = True
    # Faults that last. Above `works_up_to` bit/s, each training or page meets this fault.
    works_up_to: int = 14400
    too_fast: tuple[Step, Fault] = (Step.TRAINING, Fault.FTT)
    trainings: int = 100  # that may fail before the far end hangs up
    ecm_works: bool = True  # False: it is offered, but no frame ever arrives
    needs_lead_in: bool = False  # of 1 bits, before a training
    length: str = "unlimited"  # or "A4", "B4"
    row_ms: int = 0
    page_seconds: float = 0  # added to each page
    faults: dict[Step, list[Fault]] = field(default_factory=dict)  # each strikes once, in order
    hung: bool = False
    commands: deque[str] = field(default_factory=lambda: deque(maxlen=1000))  # the latest heard

    def fault(self, step: Step) -> Fault:
        waiting = self.faults.get(step)
        fault = waiting.pop(0) if waiting else Fault.NONE
        self.hung |= fault is Fault.HANG
        return fault


def _frame(signal: int, data: bytes = b"", *, final: bool = True) -> bytes:
    return bytes([0xFF, 0x13 if final else 0x03, signal]) + data


class Machine:
    def __init__(self, behaviour: Behaviour, number: str, out: Path) -> None:
        self.behaviour = behaviour
        self.id = (number if behaviour.remote_id is None else behaviour.remote_id)[-20:]
        self.to_say: list[bytes] = []
        self.wrong_carriers = 0  # heard before that
        self.late = False
        self.false_starts: list[bytes] = []  # what the modem makes of noise before it
        self._failed_trainings = 0
        self._number = number
        self._out = out
        self._pages: list[Image.Image] = []
        self._terms = 0  # the bits of DCS
        self._speed = SPEEDS[0]
        self._expecting = ""  # "training" or "page"
        self._long_training = False
        self._data = b""  # of this page
        self._frames: dict[int, bytes] = {}  # of this ECM block
        self._block_size = 0
        self._kept = 0  # frames, under PPR_FEW
        self._command = b""  # the last one that ended a page or block
        self._verdict: bytes | None = None  # on it; kept for when the command is repeated

    async def print_page(self, data: bytes, coding: str, rate: int, *, last: bool) -> bool:
        """Take a page; False if it is bad. A fax is on disk before its last page is confirmed."""
        page = await asyncio.to_thread(
            paper.decode, data, coding, rate * self.behaviour.row_ms // 1000
        )
        if page is None or page.height > PAGE_ROWS[self.behaviour.length]:
            return False
        self._pages.append(page)
        if last:
            await asyncio.to_thread(paper.file_fax, self._out, self._number, self._pages)
        return True

    def greet(self) -> bool:
        """Prepare the greeting frames. Return False if the line drops instead."""
        fault = self.behaviour.fault(Step.GREETING)
        greeting = self._greeting()
        self.to_say = {Fault.DCN: [_frame(DCN)], Fault.GARBAGE: [GARBLED, *greeting]}.get(
            fault, greeting
        )
        return fault is not Fault.NO_CARRIER

    def hear_data(self, data: bytes, modulation: int) -> None:
        rate, long, short = self._speed
        if self._expecting == "training":
            fault = self._fault(Step.TRAINING)
            zeros = data.lstrip(b"\xff")
            good = modulation == long and not any(zeros) and 1.35 <= len(zeros) * 8 / rate <= 1.65
            good = good and rate <= self.behaviour.rate and fault is not Fault.FTT
            good = good and (zeros != data or not self.behaviour.needs_lead_in)
            self._failed_trainings += not good
            if self._failed_trainings >= self.behaviour.trainings:
                fault = Fault.DCN
            self._expecting = "page" if good else ""
            self._answer(_frame(CFR if good else FTT), fault)
        elif self._expecting == "page":
            self._verdict = None
            if modulation != (long if self._long_training else short):
                data = b""
            self._long_training = False
            if self._bit(27):
                self._frames |= paper.ecm_frames(data)
            else:
                self._data = data[: len(data) - self.behaviour.tail_lost]

    async def hear_frame(self, frame: bytes) -> None:
        signal, data = frame[2] & 0xFE, frame[3:]
        self.to_say = []
        if signal in (DCS, CTC):
            bits = int.from_bytes(data, "little")
            self._speed = SPEEDS.get(bits >> 10 & 15, SPEEDS[0])
            if signal == DCS:
                self._terms, self._expecting = bits, "training"
            else:
                self._long_training, self.to_say = True, [_frame(CTR)]
        elif signal in (MPS, EOP, PPS, RR):
            self._command = self._command if signal == RR else frame
            fault = self._fault(Step.PAGE)
            if fault in (Fault.MISSED_PAGE, Fault.RESTART, Fault.RETRAIN):
                self._lose_page(fault)
                return
            if self._verdict is None and fault not in (Fault.DCN, Fault.HANG):
                judge = self._judge_block if self._bit(27) else self._judge_page
                self._verdict = await judge(fault)
            self._answer(self._verdict or b"", fault)

    def _fault(self, step: Step) -> Fault:
        can = self.behaviour
        if step is Step.PAGE and self._bit(27) and not can.ecm_works:
            return Fault.PPR_ALL
        if step is can.too_fast[0] and self._speed[0] > can.works_up_to:
            return can.too_fast[1]
        return can.fault(step)

    def _lose_page(self, fault: Fault) -> None:
        self._data, self._frames, self._block_size = b"", {}, 0
        if fault is Fault.MISSED_PAGE:
            self.to_say = [_frame(CFR)]
        else:
            self._expecting = ""
            self.to_say = self._greeting() if fault is Fault.RESTART else [_frame(FTT)]

    async def _judge_page(self, fault: Fault) -> bytes:
        data, self._data = self._data, b""
        last = self._command[2] & 0xFE == EOP
        good = fault is not Fault.RTN and await self.print_page(
            data, self._coding(), self._speed[0], last=last
        )
        if not good or fault is Fault.RTP:
            self._expecting = ""  # until it has been trained again
            return _frame(RTP if good else RTN)
        return _frame(MCF)

    async def _judge_block(self, fault: Fault) -> bytes:
        ending, _, _, count = self._command[3:7].ljust(4, b"\0")
        self._block_size = self._block_size or count + 1
        if fault is Fault.PPR_ALL:
            self._frames = {}
        elif fault is Fault.PPR:
            self._frames = {n: data for n, data in self._frames.items() if n % 3}
        elif fault is Fault.PPR_FEW:
            self._kept += 1
            self._frames = {n: data for n, data in self._frames.items() if n < self._kept}
        elif fault is Fault.PPR_EMPTY:
            return _frame(PPR, bytes(32))
        if missing := [n for n in range(self._block_size) if n not in self._frames]:
            missing += range(self._block_size, 256)
            return _frame(PPR, sum(1 << n for n in missing).to_bytes(32, "little"))
        self._data += b"".join(self._frames[n] for n in range(self._block_size))
        self._frames, self._block_size = {}, 0
        if not ending:
            return _frame(MCF)
        data, self._data = self._data, b""
        good = await self.print_page(data, self._coding(), 0, last=ending & 0xFE == EOP)
        return _frame(MCF if good else DCN)

    def _answer(self, answer: bytes, fault: Fault) -> None:
        self.wrong_carriers = 20 if fault is Fault.WRONG_CARRIER else 0
        self.late = fault is Fault.LATE
        if fault is Fault.FALSE_START:
            self.false_starts = [b"\r\nOK", b"\x55\xf8\r\nOK", b"\xff\x13\r\nNO CARRIER"]
        self.to_say = {
            Fault.SILENCE: [],
            Fault.LATE: [],
            Fault.GARBAGE: [GARBLED],
            Fault.ECHO: [self._command or _frame(DCS | 1), answer],
            Fault.DIS: self._greeting(),
            Fault.DCN: [_frame(DCN)],
            Fault.CRP: [_frame(CRP)],
            Fault.RNR: [_frame(RNR)],
        }.get(fault, [answer])

    def _greeting(self) -> list[bytes]:
        can = self.behaviour
        bits = 1 << 9 | {4800: 2, 9600: 3, 14400: 11}[can.rate] << 10
        bits |= ("MR" in can.codings) << 15 | LENGTHS[can.length] << 18
        bits |= ROW_CODES[can.row_ms] << 20
        if can.ecm:
            bits |= 1 << 23 | 1 << 26 | ("MMR" in can.codings) << 30
        size = 4 if can.ecm else 3
        if can.ecm and "JBIG" in can.codings:
            bits |= 1 << 77 | sum(1 << bit for bit in range(31, 72, 8))
            size = 10
        return [
            _frame(CSI, self.id.rjust(20)[::-1].encode("latin-1"), final=False),
            _frame(DIS, bits.to_bytes(size, "little")),
        ]

    def _bit(self, number: int) -> bool:
        return bool(self._terms >> (number - 1) & 1)

    def _coding(self) -> str:
        if self._bit(78):
            return "JBIG"
        return "MMR" if self._bit(31) else "MR" if self._bit(16) else "MH"
