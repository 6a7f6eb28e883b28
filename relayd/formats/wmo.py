"""The GTS wire formats of WMO-No. 386, part II: written strictly, read leniently. Pure.

No character of a text can end or forge a frame, and no reader drops bytes that may be a bulletin.
"""

import re
from dataclasses import dataclass
from datetime import datetime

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
SOCKET_PREFIX = re.compile(rb"([0-9]{8})(AN|BI|FX)")
# Sarracenia writes NULs for the format; a capture of a socket has its type there.
RECORD_PREFIX = re.compile(rb"\s*+([0-9]{8})(00|01|\0\0|AN|BI|FX)")
BARE_RECORD = re.compile(rb"[0-9]{8}01\r\r\n|\Z")  # where the next of format 01 starts, or the end
BLANK = re.compile(rb"[\s\0\x1a]*+")
# What may lie between messages without being one: padding, and the prefixes of records.
FILLER = re.compile(rb"(?:[0-9]{8}(?:00|01|\0\0|AN|BI|FX)|[\s\0\x03\x1a])*+")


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
        """The whole message, from SOH to ETX (2.1.2)."""
        return SOH + EOL + sequence.encode("ascii") + EOL + self.bulletin() + ETX

    def mail_lines(self) -> list[str]:
        """The text, less a closing NNNN of its own."""
        lines = [_printable(line) for line in self.lines]
        return lines[:-1] if lines and lines[-1].strip() == "NNNN" else lines

    def mail_body(self) -> str:
        """Heading, text and NNNN (Att. II-16). An NNNN inside the text would end it early."""
        lines = [END_OF_MAIL.sub(r"\1 \2", line) for line in self.mail_lines()]
        return "\n".join([str(self.heading), *lines, "NNNN", ""])


def _printable(line: str) -> str:
    return UNPRINTABLE.sub(" ", line)


def cyclic(count: int, digits: int) -> str:
    """A counter as it is sent. All zeros announces a restart, so it wraps to 1 (Att. II-15)."""
    number = (count - 1) % (10**digits - 1) + 1 if count else 0
    return f"{number:0{digits}d}"


def for_socket(envelope: bytes) -> bytes:
    return b"%08dAN" % len(envelope) + envelope


def as_record(envelope: bytes) -> bytes:
    """One record of an accumulated file, in format 00."""
    return b"%08d00" % len(envelope) + envelope


def read_prefix(prefix: bytes) -> tuple[int, str]:
    """The length and the type (AN, BI or FX) that a socket's ten prefix bytes announce."""
    if not (found := SOCKET_PREFIX.fullmatch(prefix.upper())):
        raise InputError(
            f"{prefix[:PREFIX_BYTES]!r} is not a WMO socket prefix; "
            "the sender must start each message with eight digits and AN, BI or FX"
        )
    if (length := int(found[1])) > MAX_MESSAGE_BYTES:
        raise InputError(
            f"a message of {length:,} bytes was announced; the limit is {MAX_MESSAGE_BYTES:,}"
        )
    return length, found[2].decode()


def split_file(data: bytes) -> list[bytes]:
    """The messages of an accumulated file, of a run of envelopes, or of a single bulletin.

    Each comes as it was stored, less the record's prefix. A message that was cut short is kept.
    """
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"the file is over {MAX_FILE_BYTES:,} bytes; send it in smaller files")
    if data.startswith((b"\xff\xfe", b"\xfe\xff")):
        return [data]  # UTF-16, in which a byte 01 is half of a letter
    messages, rest = _records(data)
    # One split more than the limit allows is enough to refuse the file.
    first, *others = rest.split(SOH, MAX_FILE_MESSAGES + 1)
    pieces = [first.removeprefix(b"\xef\xbb\xbf") if others else first]
    for other in others:
        message, end, after = other.rpartition(ETX)
        pieces += [SOH + message + end, after] if end else [SOH + other]
    messages += [piece for piece in pieces if not FILLER.fullmatch(piece.removeprefix(SOH))]
    if max(len(messages), len(others)) > MAX_FILE_MESSAGES:
        raise InputError(
            f"the file holds over {MAX_FILE_MESSAGES:,} messages; send it in smaller files"
        )
    return messages


def _records(data: bytes) -> tuple[list[bytes], bytes]:
    """The leading records whose lengths hold true, and what is left after them."""
    messages: list[bytes] = []
    at = 0
    for _ in range(MAX_FILE_MESSAGES + 1):
        if not (found := RECORD_PREFIX.match(data, at)):
            break
        end = found.end() + int(found[1])
        message = data[found.end() : end]
        if message.startswith(SOH):
            if not message.endswith(ETX) or end > len(data):
                break  # a wrong length: SOH and ETX are the better guide from here on
        elif message and not message.startswith((b"\r", b"\n")) and found[2] != b"01":
            break  # a text that happens to start with ten digits
        elif not RECORD_PREFIX.match(data, end) and not BLANK.fullmatch(data, end):
            end = next(BARE_RECORD.finditer(data, found.end())).start()  # a wrong length again
            message = data[found.end() : end]
        if message:
            messages.append(message)
        at = end
    return messages, data[at:]
