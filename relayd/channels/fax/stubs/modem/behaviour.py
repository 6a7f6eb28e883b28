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
    """A test may change this while the stub runs."""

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
