"""Splits a modem's output into lines and frames. No I/O; any bytes at all are taken."""

import re

from relayd.channels.fax.modem.call import ModemError

DLE, ETX, XON = b"\x10", b"\x03", b"\x11"
MAX_PENDING = 16 * 1024  # the longest real reply, a frame of three seconds, is about 120 bytes

_RESULT = re.compile(
    r"OK|ERROR|CONNECT|BUSY|VOICE|NO CARRIER|NO ANSWER|NO DIAL ?TONE|\+FCERROR|\+F4"
    r"|DELAYED|BLACKLISTED|DIALING DISABLED"
)
_BLOCK = re.compile(rb"((?:[^\x10]|\x10[^\x03])*+)\x10\x03")
_DOTTED = re.compile(r"(?<!\d)\d++\.\d+")  # tried once for a run of digits, not at each of them
_NO_BLOCK = re.compile(rb"[\r\n]*(OK|NO CARRIER|ERROR)\r")
# After noise that a modem took for a frame. What begins like a real frame may hold a short word.
_FALSE_START = re.compile(
    rb"(?s)(?:.*?\r\n(?=NO CARRIER\r|ERROR\r)|[\r\n\x7e]*+[^\xff].*?\n(?=OK\r))"
)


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
        """The next whole line that holds any text."""
        while match := re.match(rb"([^\r\n]*)[\r\n]", self.pending):
            self.pending = self.pending[match.end() :]
            if text := re.sub(rb"[^ -~]", b"", match[1]).strip():
                return text.decode()
        return None

    def block(self) -> bytes | None:
        """The data up to DLE ETX. Empty if the modem gave a result in its place."""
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
    """Data that cannot be taken for its own end."""
    return data.replace(DLE, DLE * 2)


def result_of(line: str) -> str | None:
    """The result code, if this line ends a command."""
    match = _RESULT.match(line)
    return match[0] if match and line[match.end() :][:1] in ("", " ") else None


def numbers(text: str) -> set[int]:
    """Those in a list such as "24,48,96" or "(0-2)"."""
    return {
        number
        for first, last in re.findall(r"(?<!\d)(\d{1,3})(?:-(\d{1,3}))?(?!\d)", text)
        for number in range(int(first), int(last or first) + 1)
    }


def classes(text: str) -> set[str]:
    """Those in an answer to +FCLASS."""
    whole = numbers(_DOTTED.sub("", text))
    return set(_DOTTED.findall(text)) | set(map(str, whole))


def fields(text: str) -> list[int]:
    """The values of a Class 2 report such as "0,5,0,2"; 0 where one is unreadable."""
    values = (value.strip() for value in text.split(","))
    return [int(value, 16) if re.fullmatch(r"[0-9A-Fa-f]{1,4}", value) else 0 for value in values]
