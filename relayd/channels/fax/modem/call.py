"""The state of one call, its time budget, and the errors that can end it early."""

from dataclasses import dataclass, field
from datetime import datetime
from time import monotonic

from relayd.channels.fax.numbers import Limits

PAGE_TRIES = 3
STALL_SECONDS = 90.0  # without progress; enough to train at every speed
SPARE_SECONDS = 180.0  # for all of a call's handshakes and repairs, before its pages add theirs
PAGE_SECONDS = 20.0  # for the signals around a page


class ModemError(Exception):
    """Our side is at fault: the port, the modem or its telephone line."""


class CallError(Exception):
    """A call was placed, and the far end or the connection let it down."""


class BarredError(CallError):
    """The modem will not dial this number for now."""


class HangUp(Exception):
    """The caller no longer wants this call."""

    def __init__(self) -> None:
        super().__init__("relayd hung up")


class Budget:
    """How long a call may go on. Each page adds to it, and progress keeps it from ending early."""

    def __init__(self) -> None:
        self._buffered = 0.0
        self._started = self._now()
        self._stalled_at = self._started + STALL_SECONDS
        self._spent_at = self._started + SPARE_SECONDS

    def add_page(self, seconds: float) -> None:
        """For data that takes this long to send once. There is time to send it twice."""
        self._spent_at += 2 * seconds + PAGE_SECONDS
        self._stalled_at = self._now() + seconds + STALL_SECONDS

    def progress(self) -> None:
        self._stalled_at = self._now() + STALL_SECONDS

    def count_buffered(self, seconds: float) -> None:
        """Line time that we did not wait for, because the modem took data faster than it sends."""
        self._buffered += max(0, seconds)

    def check(self, needed: float = 0) -> None:
        """Raises CallError unless there is time for a step of this length."""
        now = self._now()
        if now + needed > min(self._stalled_at, self._spent_at):
            pace = "no" if now + needed > self._stalled_at else "too little"
            raise CallError(f"hung up after {now - self._started:.0f} s, with {pace} progress")

    def _now(self) -> float:
        return monotonic() + self._buffered


@dataclass
class Call:
    """Filled in as the call goes on, so that a failure can say how far it got."""

    limits: Limits = field(default_factory=Limits)
    facts: dict[str, str | int] = field(default_factory=dict)
    answered: bool = False  # by something that may be a fax machine
    negotiated: bool = False  # from here on the terms may be to blame for a failure
    page_started: bool = False  # from here on something may have been printed
    confirmed_at: datetime | None = None  # of the last page
    doubt: str = ""  # why a confirmed copy may be damaged all the same
    repeated: bool = False  # a page was sent again that the far end had not refused
    trace: list[str] = field(default_factory=list)
    _dialled: float = field(default_factory=monotonic)

    def note(self, event: str) -> None:
        self.trace.append(f"{monotonic() - self._dialled:6.1f} s  {event}")

    @property
    def poor_line(self) -> bool:
        """Whether the line has been seen to spoil signals."""
        return "poor_line" in self.facts

    def note_poor_line(self) -> None:
        self.facts["poor_line"] = True
