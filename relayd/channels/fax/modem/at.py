"""The AT dialogue with a modem: sends commands, and splits its output into lines and frames.

Any bytes at all are taken. Every wait has a deadline, and ends early on cancellation.
"""

import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import monotonic
from typing import TypeVar

from relayd.channels.fax.modem.call import BarredError, CallError, HangUp, ModemError
from relayd.channels.fax.modem.port import Port

DLE, ETX, XON = b"\x10", b"\x03", b"\x11"
MAX_PENDING = 16 * 1024  # the longest real reply, a frame of three seconds, is about 120 bytes

_RESULT = re.compile(
    r"OK|ERROR|CONNECT|BUSY|VOICE|NO CARRIER|NO ANSWER|NO DIAL ?TONE|\+FCERROR|\+F4"
    r"|DELAYED|BLACKLISTED|DIALING DISABLED"
)
_BLOCK = re.compile(rb"((?>[^\x10]|\x10[^\x03])*+)\x10\x03")
_DOTTED = re.compile(r"(?<!\d)\d++\.\d+")  # tried once for a run of digits, not at each of them
_NO_BLOCK = re.compile(rb"[\r\n]*(OK|NO CARRIER|ERROR)\r")
# After noise that a modem took for a frame. What begins like a real frame may hold a short word.
_FALSE_START = re.compile(
    rb"(?s)(?:.*?\r\n(?=NO CARRIER\r|ERROR\r)|[\r\n\x7e]*+[^\xff].*?\n(?=OK\r))"
)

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


class Replies:
    """Bytes from the modem that have not been understood yet."""

    def __init__(self) -> None:
        self.pending = b""

    def feed(self, data: bytes) -> None:
        self.pending += data
        if len(self.pending) > MAX_PENDING:
            self.pending = b""
            raise ModemError("the modem sends noise without end; check baud")

    def line(self) -> str | None:
        """Take the next whole line that holds any text."""
        while match := re.match(rb"([^\r\n]*)[\r\n]", self.pending):
            self.pending = self.pending[match.end() :]
            if text := re.sub(rb"[^ -~]", b"", match[1]).strip():
                return text.decode()
        return None

    def block(self) -> bytes | None:
        """Take the data up to DLE ETX. Empty if the modem gave a result in its place."""
        if _NO_BLOCK.match(self.pending):
            return b""
        if not (match := _BLOCK.match(self.pending)):
            if noise := _FALSE_START.match(self.pending):
                self.pending = self.pending[noise.end() :]
            return b"" if noise else None
        self.pending = self.pending[match.end() :]
        escapes = {DLE: DLE, b"\x1a": DLE * 2}
        data = re.sub(rb"(?s)\x10(.)", lambda pair: escapes.get(pair[1], b""), match[1])
        return data.lstrip(b"\r\n")  # the end of the CONNECT line


def shield(data: bytes) -> bytes:
    """Double each DLE, so that the modem cannot take data for the end of the data."""
    return data.replace(DLE, DLE * 2)


def result_of(line: str) -> str | None:
    """The result code, if this line ends a command."""
    match = _RESULT.match(line)
    return match[0] if match and line[match.end() :][:1] in ("", " ") else None


def numbers(text: str) -> set[int]:
    """Return the numbers in a list such as "24,48,96" or "(0-2)"."""
    return {
        number
        for first, last in re.findall(r"(?<!\d)(\d{1,3})(?:-(\d{1,3}))?(?!\d)", text)
        for number in range(int(first), int(last or first) + 1)
    }


def classes(text: str) -> set[str]:
    """Return the fax classes in an answer to +FCLASS."""
    whole = numbers(_DOTTED.sub("", text))
    return set(_DOTTED.findall(text)) | set(map(str, whole))


def fields(text: str) -> list[int]:
    """The values of a Class 2 report such as "0,5,0,2"; 0 where one is unreadable."""
    values = (value.strip() for value in text.split(","))
    return [int(value, 16) if re.fullmatch(r"[0-9A-Fa-f]{1,4}", value) else 0 for value in values]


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
        """Make waits in this block raise HangUp once the event is set. With None, none does."""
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
        """Start to dial, and return after a second or once the modem speaks.

        The work that is done while it rings then does not hold up other lines, or the emails.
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
        """Return the error for a dial command that ended in this result, or in none."""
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
        """Raise CallError if the call is lost: the modem would read the page as commands."""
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
