"""The AT dialogue with a modem. Every wait has a deadline and ends early on cancellation."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import monotonic
from typing import TypeVar

from relayd.channels.fax.modem.call import BarredError, CallError, HangUp, ModemError
from relayd.channels.fax.modem.port import Port
from relayd.channels.fax.modem.replies import DLE, ETX, Replies, result_of, shield

COMMAND_SECONDS = 3.0
DIAL_SECONDS = 90.0  # the modem gives up first: it dials, then waits S7 seconds
CHUNK = 1024
MAX_LINES = 100  # kept of one reply
CAN = b"\x18"
_CALL_FAILED = {
    "BUSY": "busy",
    "NO ANSWER": "no answer",
    "NO CARRIER": "no fax tone",
    "VOICE": "a person answered",
    "OK": "no fax tone",
    "+FCERROR": "no fax tone",
}

T = TypeVar("T")


@dataclass(frozen=True)
class Reply:
    result: str | None  # None: the modem gave none in time
    lines: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        return self.result == "OK"

    @property
    def text(self) -> str:
        return " ".join(self.lines)


class Dialogue:
    def __init__(self, port: Port) -> None:
        self.port = port
        self.busy = False  # a command has not ended, so the next byte would only abort it
        self.in_data = False  # the modem takes all it gets for a page or a frame
        self._replies = Replies()
        self._cancelled = threading.Event()

    @contextmanager
    def interrupted_by(self, cancelled: threading.Event | None) -> Iterator[None]:
        """Within this, waits raise HangUp once the event is set. None lets nothing interrupt."""
        outer, self._cancelled = self._cancelled, cancelled or threading.Event()
        try:
            yield
        finally:
            self._cancelled = outer

    def command(self, command: str, seconds: float = COMMAND_SECONDS) -> Reply:
        self.start(command)
        return self.reply(seconds)

    def require(self, command: str) -> Reply:
        reply = self.command(command)
        if not reply.ok:
            raise ModemError(f"the modem answered {command} with {reply.result or 'nothing'}")
        return reply

    def dial(self, number: str) -> None:
        """Returns after a second, or once the modem speaks. Work that is done while the telephone
        rings then does not hold up the other lines' dialling, or the emails.
        """
        self.start(f"ATDT{number}")
        self._await(lambda: self._replies.pending.strip() or None, monotonic() + 1.0)

    def start(self, command: str) -> None:
        self.write(command.encode() + b"\r")
        self.busy = True

    def reply(self, seconds: float) -> Reply:
        deadline = monotonic() + seconds
        lines: list[str] = []
        while line := self.line(deadline):
            if result := result_of(line):
                return Reply(result, tuple(lines))
            if len(lines) < MAX_LINES and line != "RING" and not line.upper().startswith("AT"):
                lines.append(line)
        return Reply(None, tuple(lines))

    def line(self, deadline: float) -> str | None:
        line = self._await(self._replies.line, deadline)
        if line and (result := result_of(line)):
            self.busy = result == "CONNECT"
        return line

    def block(self, seconds: float) -> bytes | None:
        return self._await(self._replies.block, monotonic() + seconds)

    def await_byte(self, byte: bytes, seconds: float) -> None:
        self._await(lambda: byte in self._replies.pending or None, monotonic() + seconds)

    def abort(self, seconds: float = 0.5) -> bool:
        """End a command that is dialling or listening. Returns whether the modem replied."""
        self.write(CAN)
        result = self.reply(seconds).result
        if result == "CONNECT":  # it crossed our byte, and the result is to come
            self.reply(0.5)
        return result is not None

    def dial_failure(self, result: str | None) -> Exception:
        """Whose fault it is that a dial command ended in this result, or in none."""
        if result is None:
            # An aborted command ends in a result (V.250, 5.6.1). Without one, nothing shows that
            # the number was ever called, so this must not use up one of its attempts.
            if self.abort(COMMAND_SECONDS):
                return CallError(f"no answer in {DIAL_SECONDS:.0f} s")
            return ModemError("the modem fell silent while dialling")
        if result in _CALL_FAILED:
            return CallError(f"{_CALL_FAILED[result]} ({result})")
        if result.startswith("NO DIAL"):
            return ModemError(f"{result}: check the telephone line, or add ATX3 to init")
        if result in ("DELAYED", "BLACKLISTED", "DIALING DISABLED"):
            return BarredError(f"the modem has barred this number for now ({result})")
        return ModemError(f"the modem would not dial ({result})")

    def forget(self) -> None:
        """Drop what the modem said while nobody asked, such as RING."""
        deadline = monotonic() + 0.2
        while self.port.waiting() and monotonic() < deadline:
            self.port.read()
        self._replies = Replies()

    def pause(self, seconds: float) -> None:
        if self._cancelled.wait(seconds):
            raise HangUp

    def write(self, data: bytes, deadline: float | None = None) -> None:
        deadline = deadline or monotonic() + COMMAND_SECONDS
        while data:
            self._check_cancelled()
            data = data[self.port.write(data) :]
            if data and monotonic() > deadline:
                raise ModemError("the modem stopped taking data; check flow_control")

    def stream(self, data: bytes, rate: int, end: bytes = ETX, spare: float = 10) -> float:
        """Feed a modem that said CONNECT. Returns the seconds that it may still need."""
        self.in_data = True
        started = monotonic()
        deadline = started + spare + 1.5 * len(data) * 8 / rate
        for offset in range(0, len(data), CHUNK):
            if self.port.lead:
                self.pause(max(0, started + offset * 8 / rate - self.port.lead - monotonic()))
            self._check_still_sending()
            self.write(shield(data[offset : offset + CHUNK]), deadline)
        self.write(DLE + end, deadline)
        return max(deadline - monotonic(), COMMAND_SECONDS)

    def _check_still_sending(self) -> None:
        """A modem that has lost the call would read the rest of the page as commands."""
        if self.port.waiting():
            self._replies.feed(self.port.read())
        pending = self._replies.pending
        if any(sign in pending for sign in (CAN, b"NO CARRIER", b"ERROR", b"OK", b"+FH")):
            raise CallError("the line dropped")

    def _await(self, take: Callable[[], T | None], deadline: float) -> T | None:
        while (found := take()) is None:
            self._check_cancelled()
            late = monotonic() > deadline
            # One more look when late: it may be this thread that was held up, not the modem.
            if not late or self.port.waiting():
                self._replies.feed(self.port.read())
            if late:
                return take()
        return found

    def _check_cancelled(self) -> None:
        if self._cancelled.is_set():
            raise HangUp
