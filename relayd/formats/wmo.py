"""The GTS wire formats of WMO-No. 386, part II: written strictly, read leniently. Pure.

No character of a text can end or forge a frame, and no reader drops bytes that may be a bulletin.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from itertools import chain, islice, pairwise

from relayd.bulletin.decode import decode, detect
from relayd.bulletin.heading import Heading
from relayd.errors import InputError

SOH, ETX, EOL = b"\x01", b"\x03", b"\r\r\n"
COLUMNS = 69  # 2.3.3.2.6
ADVISED_OCTETS = 15_000  # 2.7.1.2
PREFIX_BYTES = 10

MAX_MESSAGE_BYTES = 1_000_000  # twice what the manual allows a binary bulletin
MAX_FILE_BYTES = 16_000_000
MAX_FILE_MESSAGES = 10_000  # the manual allows 100

UNPRINTABLE = re.compile(r"[^ -~]")
END_OF_MAIL = re.compile(r"^( *NN)(NN)", re.IGNORECASE)
SOCKET_PREFIX = re.compile(rb"([0-9]{8})(AN|BI|FX|00)", re.IGNORECASE)  # ten zeros keep it alive
# Sarracenia writes NULs for the format; a capture of a socket has its type there.
RECORD_PREFIX = re.compile(rb"\s*+([0-9]{8})(00|01|\0\0|AN|BI|FX)")
BLANK = re.compile(rb"[\s\0\x1a]*+")
# What may lie between messages without being one: padding, and the prefixes of records.
FILLER = re.compile(rb"(?>[0-9]{8}(?:00|01|\0\0|AN|BI|FX)|[\s\0\x03\x1a])*+")

_HEADING = rb"[A-Z]{4}[0-9]{0,2} {1,9}[A-Z][A-Z0-9]{3} {1,9}[0-9]{6}"
_TO_HEADING = rb"\s{0,9}(?:[0-9]{3,5}\s{1,9})?" + _HEADING
# Binary data is full of bytes that equal SOH, but not of ones with a starting line behind them.
_START = re.compile(rb"\x01(?=\r\r\n|" + _TO_HEADING + rb")")
_NEXT_ON_SOCKET = re.compile(
    rb"[0-9]{8}(?:AN|BI|FX)(?=\x01|" + _TO_HEADING + rb")|" + _START.pattern
)
_LONGEST_MARK = 80
_LAST_PREFIX = re.compile(rb"[0-9]{8}(?:00|\0\0|AN|BI|FX)\Z")  # that of the next message
_NEXT_RECORD = re.compile(rb"[0-9]{8}(?:01\r\r\n|00\x01)")
# Where a message without SOH starts: at its record's prefix, at ZCZC, or after an NNNN.
_NEXT_BARE = re.compile(
    rb"[0-9]{8}01(?=\r\r\n" + _TO_HEADING + rb")"
    rb"|(?=ZCZC[^\r\n]{0,40}[\r\n]" + _TO_HEADING + rb")"
    rb"|(?<=[\r\n]NNNN)(?=\s{1,40}" + _TO_HEADING + rb")",
    re.IGNORECASE,
)
_BINARY = re.compile(rb"[\0\x02\x04-\x08\x0e-\x19]|\n(?:GRIB|BUFR)")
_PADDING = b" \t\r\n\0\x1a"
_BOM = b"\xef\xbb\xbf"
_MOST_PIECES = 3 * MAX_FILE_MESSAGES  # with the filler between messages


@dataclass(frozen=True)
class Frame:
    """One message that was read, less its prefix."""

    raw: bytes
    fault: str = ""  # why it may not be whole
    binary: bool = False  # its prefix says so, which some senders say of everything


@dataclass(frozen=True)
class GtsMessage:
    """A bulletin ready for any link. Only the sequence number is left to add."""

    id: str
    heading: Heading
    lines: tuple[str, ...]
    accepted_at: datetime

    def text(self) -> bytes:
        return b"".join(_printable(line).encode() + EOL for line in self.lines)

    def bulletin(self) -> bytes:
        return str(self.heading).encode("ascii") + EOL + self.text()

    def envelope(self, sequence: str) -> bytes:
        """Return the whole message, from SOH to ETX (2.1.2)."""
        return SOH + EOL + sequence.encode("ascii") + EOL + self.bulletin() + ETX

    def mail_lines(self) -> list[str]:
        """Return the text, less a closing NNNN of its own."""
        lines = [_printable(line) for line in self.lines]
        return lines[:-1] if lines and lines[-1].strip() == "NNNN" else lines

    def mail_body(self) -> str:
        """Return heading, text and NNNN (Att. II-16). An NNNN in the text would end it early."""
        lines = [END_OF_MAIL.sub(r"\1 \2", line) for line in self.mail_lines()]
        return "\n".join([str(self.heading), *lines, "NNNN", ""])


def _printable(line: str) -> str:
    return UNPRINTABLE.sub(" ", line)


def cyclic(count: int, digits: int) -> str:
    """Write a counter as it is sent. It wraps to 1, as zeros announce a restart (Att. II-15)."""
    number = (count - 1) % (10**digits - 1) + 1 if count else 0
    return f"{number:0{digits}d}"


def for_socket(envelope: bytes) -> bytes:
    return b"%08dAN" % len(envelope) + envelope


def as_record(envelope: bytes) -> bytes:
    """Return a message as one record of an accumulated file, in format 00."""
    return b"%08d00" % len(envelope) + envelope


def read_prefix(prefix: bytes) -> tuple[int, str]:
    """Return the length and the type (AN, BI or FX) that a socket's ten prefix bytes announce."""
    if not (found := SOCKET_PREFIX.fullmatch(prefix.upper())) or found[2] == b"00":
        raise InputError(
            f"{prefix[:PREFIX_BYTES]!r} is not a WMO socket prefix; "
            "the sender must start each message with eight digits and AN, BI or FX"
        )
    if (length := int(found[1])) > MAX_MESSAGE_BYTES:
        raise InputError(
            f"a message of {length:,} bytes was announced; the limit is {MAX_MESSAGE_BYTES:,}"
        )
    return length, found[2].decode()


class SocketReader:
    """Splits the bytes of a socket into messages.

    Where a prefix is wrong or missing, it follows SOH and ETX, and so finds the next message.
    """

    def __init__(self) -> None:
        self.fault = ""  # what was wrong with the last message's prefix
        self._buffer = bytearray()  # starts with the message that is not yet complete
        self._searched = 0  # no other message starts before this place
        self._skip = 0  # what is still to come of a message over the limit

    def feed(self, data: bytes) -> list[Frame]:
        """Return the messages that are complete with these bytes."""
        self._buffer += data
        frames: list[Frame] = []
        while self._buffer and (found := self._next()) is not None:
            frames += found
        return frames

    def pause(self) -> list[Frame]:
        """Take an ETX as the end, though more was announced: the sender has fallen silent."""
        if self._skip or not self._buffer.rstrip(_PADDING).endswith(ETX):
            return []
        return [] if self._is_data() else self._by_marks(len(self._buffer))

    def unfinished(self) -> list[Frame]:
        """Return what has come of the next message. It stays here, as more may come."""
        return [] if self._skip else self._pieces(len(self._buffer))

    def announced(self) -> int:
        """Return the length in the prefix of the unfinished message."""
        return int(found[1]) if (found := SOCKET_PREFIX.match(self._buffer)) else 0

    def _next(self) -> list[Frame] | None:
        """Take the next messages from the buffer; None if more bytes are needed."""
        buffer = self._buffer
        if self._skip:
            return self._skip_some()
        if padding := _end_of(BLANK, buffer, 0):
            return self._drop(padding)
        prefix = SOCKET_PREFIX.match(buffer)
        start = prefix.end() if prefix else 0
        end = start + self.announced()
        if prefix and end <= min(len(buffer), start + MAX_MESSAGE_BYTES) and self._ends_at(end):
            self.fault = ""
            frames = self._pieces(end, whole=True)
            return frames + self._drop(end)
        first = _end_of(BLANK, buffer, start) + 1
        if following := _NEXT_ON_SOCKET.search(buffer, max(first, self._searched)):
            return self._by_marks(following.start())
        self._searched = len(buffer) - _LONGEST_MARK
        if len(buffer) > start + MAX_MESSAGE_BYTES + _LONGEST_MARK:
            fault = f"it is over the limit of {MAX_MESSAGE_BYTES:,} bytes"
            frames = [Frame(bytes(buffer[start:]), fault, self._is_labelled_binary())]
            self._skip = end - self._searched if end > len(buffer) else MAX_FILE_BYTES
            return frames + self._drop(self._searched)
        if end <= len(buffer) and buffer.endswith(ETX):
            return self._by_marks(len(buffer))
        return None

    def _ends_at(self, end: int) -> bool:
        """Return whether the length in the prefix holds true."""
        buffer = self._buffer
        body = buffer[PREFIX_BYTES:end].strip(_PADDING)
        if not body:
            return end > PREFIX_BYTES or not buffer.startswith(SOH, end)
        if body.startswith(SOH):
            return body.endswith(ETX) and not _START.search(body, 1)
        after = _end_of(BLANK, buffer, end)
        follows = after == len(buffer) or SOCKET_PREFIX.match(buffer, after)
        return bool(follows) and not _NEXT_ON_SOCKET.search(body)

    def _skip_some(self) -> list[Frame] | None:
        following = _NEXT_ON_SOCKET.search(self._buffer, 0, self._skip + _LONGEST_MARK)
        if following or len(self._buffer) >= self._skip:
            end, self._skip = min(following.start() if following else self._skip, self._skip), 0
            return self._drop(end)
        self._skip -= (passed := max(len(self._buffer) - _LONGEST_MARK, 0))
        self._drop(passed)
        return None

    def _by_marks(self, end: int) -> list[Frame]:
        try:
            length, _ = read_prefix(bytes(self._buffer[:PREFIX_BYTES]))
            self.fault = f"a message of {end - PREFIX_BYTES:,} bytes was announced as {length:,}"
        except InputError as error:
            self.fault = str(error)
        return self._pieces(end) + self._drop(end)

    def _pieces(self, end: int, whole: bool = False) -> list[Frame]:
        start = PREFIX_BYTES if SOCKET_PREFIX.match(self._buffer) else 0
        raw, binary = bytes(self._buffer[start:end]), self._is_labelled_binary()
        if not start and end <= 2 * PREFIX_BYTES:
            return []  # a damaged prefix, too short to hold even a heading
        if whole and raw.lstrip(_PADDING).startswith(SOH):
            return [Frame(raw, binary=binary)]
        try:
            pieces = _split_by_marks(raw)
        except InputError:
            return [Frame(raw, "it is full of the marks that start a message", binary)]
        short = "" if whole or end - start == self.announced() else "its length is not as announced"
        return [
            Frame(each, _missing_end(each) or ("" if SOH in each else short), binary)
            for each in pieces
        ]

    def _is_labelled_binary(self) -> bool:
        return bytes(self._buffer[8:PREFIX_BYTES]).upper() in (b"BI", b"FX")

    def _is_data(self) -> bool:
        """Return whether this is binary data, in which any byte may equal ETX."""
        return len(_BINARY.findall(self._buffer, 0, 1000)) > 10

    def _drop(self, count: int) -> list[Frame]:
        del self._buffer[:count]
        self._searched = 0
        return []


def _end_of(pattern: re.Pattern[bytes], data: bytes | bytearray, at: int) -> int:
    return found.end() if (found := pattern.match(data, at)) else at


def _missing_end(raw: bytes) -> str:
    """Return a fault if a message has its opening mark and lacks the closing one."""
    text = raw.strip(_PADDING)
    if text.startswith(SOH) and not text.endswith(ETX):
        return "it stops before its end (ETX), so words may be missing"
    if text[:4].upper() == b"ZCZC" and not re.search(rb"(?i)\sNNNN", text):
        return "it stops before its end (NNNN), so words may be missing"
    return ""


def split_file(data: bytes) -> list[bytes]:
    return [frame.raw for frame in read_file(data)]


def read_file(data: bytes) -> list[Frame]:
    """Return the messages of an accumulated file, of a run of envelopes, or of a single bulletin.

    Each comes as it was stored, less the record's prefix. A message that was cut short is kept.
    """
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"the file is over {MAX_FILE_BYTES:,} bytes; send it in smaller files")
    if (narrow := from_utf16(data)) is not data:  # there, a byte 01 is half of a letter
        frames = _read_file(narrow)
        return frames if len(frames) > 1 else [Frame(data, frames[0].fault if frames else "")]
    return _read_file(data)


def from_utf16(data: bytes) -> bytes:
    """Return a UTF-16 or UTF-32 file as UTF-8, and any other file as it is."""
    # Only the start is sure to be text: binary data may follow the first heading.
    start = data.lstrip(b"\0")[:20]
    return decode(data)[0].encode() if detect(start).startswith(("utf-16", "utf-32")) else data


def _read_file(data: bytes) -> list[Frame]:
    frames, rest = _records(data)
    pieces = _split_by_marks(rest, MAX_FILE_MESSAGES - len(frames))
    return frames + [Frame(each, _missing_end(each.removeprefix(_BOM))) for each in pieces]


def _records(data: bytes) -> tuple[list[Frame], bytes]:
    """Return the leading records whose ends can be told, and what is left after them."""
    frames: list[Frame] = []
    at = 0
    for _ in range(MAX_FILE_MESSAGES + 1):
        if not (found := RECORD_PREFIX.match(data, at)):
            break
        start, end = found.end(), found.end() + int(found[1])
        fault = ""
        if start == end:
            pass  # the closing dummy
        elif data.startswith(SOH, start):
            if data[end - 1 : end] != ETX or _START.search(data, start + 1, end):
                break  # a wrong length: SOH and ETX are the better guide from here on
        elif not data.startswith((b"\r", b"\n"), start) and found[2] != b"01":
            break  # a text that happens to start with ten digits
        else:
            holds = RECORD_PREFIX.match(data, end) or BLANK.fullmatch(data, end)
            following = _NEXT_RECORD.search(data, start, end if holds else len(data))
            true_end = following.start() if following else min(end if holds else 10**9, len(data))
            if true_end < end:
                fault = "it is shorter than announced, so words may be missing"
            end = true_end
        if start < end:
            frames.append(Frame(data[start:end], fault))
        at = end
    return frames, data[at:]


def _split_by_marks(data: bytes, most: int = MAX_FILE_MESSAGES) -> list[bytes]:
    """Split messages at SOH and ETX, and between those at ZCZC and NNNN."""
    pieces = list(islice(_pieces(data), _MOST_PIECES))
    messages = [
        each for each in pieces if not FILLER.fullmatch(each.removeprefix(_BOM).lstrip(SOH))
    ]
    if len(pieces) == _MOST_PIECES or max(len(messages), pieces.count(SOH)) > most:
        raise InputError(
            f"the file contains over {MAX_FILE_MESSAGES:,} messages; send it in smaller files"
        )
    return messages


def _pieces(data: bytes) -> Iterator[bytes]:
    starts = (found.start() for found in _START.finditer(data))
    for start, end in pairwise(chain([0], starts, [len(data)])):
        part = data[start:end]
        if _BINARY.search(part):
            envelopes = [part[1:]] if part.startswith(SOH) else []
            before = b"" if envelopes else part
        else:  # in text, an SOH starts a message even if its starting line is damaged
            before, *envelopes = part.split(SOH, _MOST_PIECES)
        yield from _bare(before)
        for envelope in envelopes:
            message, etx, after = envelope.rpartition(ETX)
            if etx and not _BINARY.search(after.strip(_PADDING)[PREFIX_BYTES:]):
                yield SOH + message + etx
                yield from _bare(after)
            else:
                yield SOH + _LAST_PREFIX.sub(b"", envelope)


def _bare(data: bytes) -> list[bytes]:
    return _NEXT_BARE.split(data, _MOST_PIECES) if data else []
