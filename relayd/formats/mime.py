"""Reads headers and plain text out of any mail, however broken. Nothing here raises."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime, tzinfo
from email import message_from_bytes
from email.errors import MessageError
from email.header import decode_header
from email.message import Message
from email.parser import BytesHeaderParser
from email.utils import parsedate_to_datetime

from relayd.bulletin.decode import known_encoding
from relayd.errors import InputError
from relayd.formats.html import plain_text
from relayd.printable import one_line

MAX_BYTES = 256 * 1024  # a report comes first; the rest is the returned message
MAX_LINES = 4000
MAX_LINE = 2000
MAX_DEPTH = 20

ADDRESS = re.compile(r"[\w.!#$%&'*+/=?^`{|}~-]{1,64}@[\w-]{1,63}(?:\.[\w-]{1,63}){0,10}")


def load(raw: bytes) -> Message:
    """Parse the start of a mail; only its headers, if the rest is too broken."""
    raw = raw[:MAX_BYTES].lstrip()
    raw = b"\n".join(line[:MAX_LINE] for line in raw.splitlines()[:MAX_LINES]) + b"\n"
    try:
        return message_from_bytes(raw)
    except (RecursionError, ValueError, TypeError, LookupError):
        return BytesHeaderParser().parsebytes(raw.partition(b"\n\n")[0])


def header(message: Message, name: str) -> str:
    """Return a header on one line, with encoded words decoded. Empty if it is absent."""
    value = next((value for key, value in message.raw_items() if key.lower() == name), "")
    text = one_line(_decode(value.encode(errors="surrogateescape")))[:MAX_LINE]
    if "=?" in text:
        with suppress(MessageError, ValueError):
            words = decode_header(text)
            text = "".join(w if isinstance(w, str) else _decode(w, cs) for w, cs in words)
    return one_line(text)


def mail_date(text: str, zone: tzinfo | None = UTC) -> datetime | None:
    """Read a date as mail, HTTP and RSS write it, and return it in UTC; None if it is no date.

    One that names no zone is taken to be in `zone`. If that is None, it counts as no date.
    """
    with suppress(ValueError, OverflowError, IndexError):
        time = parsedate_to_datetime(text.strip()[:200])
        if zone := time.tzinfo or zone:
            return time.replace(tzinfo=zone).astimezone(UTC)
    return None


def is_report(raw: bytes) -> bool:
    """Return whether its headers make it a bounce, a delivery report or a read receipt."""
    head = load(re.split(rb"\r?\n\r?\n", raw[:MAX_BYTES], maxsplit=1)[0])
    return (
        header(head, "content-type").lower().startswith("multipart/report")
        or "mailer-daemon" in header(head, "from").lower()
    )


def parts(message: Message, depth: int = 0) -> Iterator[Message]:
    """Yield each part. An attached mail is one part, as this mail's sender did not write it."""
    inner = message.get_payload() if message.is_multipart() else None
    if message.get_content_maintype() == "multipart" and isinstance(inner, list):
        for part in inner if depth < MAX_DEPTH else ():
            if isinstance(part, Message):
                yield from parts(part, depth + 1)
    else:
        yield message


def text_of(part: Message) -> str:
    """Return a part's plain text; of an attached mail, only the headers."""
    if part.is_multipart():
        blocks = [each for each in part.get_payload() if isinstance(each, Message)]
        text = "\n".join(_fields(block, part.get_content_subtype()) for block in blocks)
        if header(part, "content-transfer-encoding").lower() != "base64":
            return text
        # The parser takes any message/* part for headers, even one that is encoded.
        part = message_from_bytes(b"Content-Transfer-Encoding: base64\n\n" + text.encode())
    elif part.get_content_maintype() not in ("text", "multipart"):
        return ""
    content, charset = part.get_payload(decode=True), None
    with suppress(ValueError, TypeError, LookupError):
        charset = part.get_content_charset()
    text = _decode(content, charset) if isinstance(content, bytes) else ""
    if part.get_content_subtype() == "html":
        text = plain_text(text)
    return text.replace("\r\n", "\n")


def _fields(block: Message, subtype: str) -> str:
    text = "".join(f"{name}: {value}\n" for name, value in block.raw_items())
    if subtype != "rfc822" and not block.is_multipart():
        rest = block.get_payload(decode=True)
        text += "\n" + _decode(rest) if isinstance(rest, bytes) and rest else ""
    return _decode(text.encode(errors="surrogateescape"))


def _decode(content: bytes, charset: str | None = None) -> str:
    """Decode in the declared charset; as UTF-8 if there is none, or Python does not know it."""
    try:
        charset = known_encoding(charset or "utf-8")
    except InputError:
        charset = "utf-8"
    # Some codecs yield lone surrogates, which nothing downstream can store.
    return content.decode(charset, "replace").encode(errors="replace").decode()
