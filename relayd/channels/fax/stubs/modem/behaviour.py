"""The settings of the stub modem and its fax machine: capabilities and faults."""

from collections import deque
from dataclasses import dataclass, field
from enum import StrEnum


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
    RNR = "RNR"


@dataclass
class Behaviour:
    """A test may change this while the stub runs."""

    classes: str = "0,1"  # the modem's answer to +FCLASS=?
    limits: str = "(0,1),(0-5),(0),(0-2),(0),(0),(0),(0-7)"  # and to +FDCC=? or +FCC=?
    tail_lost: int = 0  # Class 1: the last bytes of a page, which the modem never sends
    remote_id: str | None = None  # by default the number dialled
    rate: int = 14400  # or 9600, 4800
    codings: tuple[str, ...] = ("MH", "MR", "MMR")
    ecm: bool = True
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
