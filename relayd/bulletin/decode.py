"""Turns the bytes of a user's file into text, whatever program saved it."""

import codecs
import re
import unicodedata
from contextlib import suppress

from relayd.errors import InputError

_UNICODE = (
    *("ascii", "utf-8", "utf-8-sig"),
    *("utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"),
)
# On short texts, chardet is right more often when it has fewer code pages to choose from.
# With cp1256 (Arabic) or koi8-r in this list, it takes Greek capitals for those.
_CODE_PAGES = (
    *("cp1252", "cp850", "mac-roman"),  # Western European
    *("cp1253", "iso8859-7", "cp737"),  # Greek
    *("cp1254", "cp857"),  # Turkish
    "cp1251",  # Cyrillic
)
_DOCUMENTS = {
    b"%PDF-": "a PDF document",
    b"{\\rtf": "an RTF document",
    b"PK\x03\x04": "a Word (docx), OpenDocument or zip file",
    b"\xd0\xcf\x11\xe0": "a Word or Excel document",
    b"\x89PNG": "an image",
    b"\xff\xd8\xff": "an image",
    b"II*\x00": "an image",
    b"MM\x00*": "an image",
    b"\x1f\x8b": "a compressed file",
}
_CURE = "save it as plain text (UTF-8)"
_PIECE = re.compile(r"[\x00-\x7f]?[^\x00-\x7f]{1,200}")

# Without SOH, ETX and SUB, which frame GTS messages and end DOS files.
_CONTROL = re.compile(r"[\x00\x02\x04-\x08\x0e-\x19\x1b-\x1d\x1f\x7f\ufffd]")


def decode(raw: bytes, encoding: str | None = None) -> tuple[str, str]:
    """Return the text, and the code page that was guessed for it ("" if there was no guess).

    Without an `encoding`, chardet chooses one. Raises InputError for a file that is not text.
    """
    raw = raw.removeprefix(codecs.BOM_UTF8)
    start = raw.lstrip()
    for magic, kind in _DOCUMENTS.items():
        if start.startswith(magic):
            raise InputError(f"this is {kind}, not plain text; {_CURE}")
    name = known_encoding(encoding) if encoding else detect(raw)
    text = raw.decode(name, "replace").lstrip("\ufeff").rstrip("\x00\x1a")
    # A stray control character is line noise; one in twenty is not text.
    if len(_CONTROL.findall(text)) > max(len(text) // 20, 1) or (raw and not any(raw)):
        if encoding:
            raise InputError(f"this is not {name} text; name its true encoding, or {_CURE}")
        raise InputError(f"this is binary data, not text; {_CURE}")
    return text, "" if encoding or name in _UNICODE or text.isascii() else name


def detect(raw: bytes) -> str:
    """Return the name of the encoding that chardet finds."""
    import chardet  # slow to import, and most commands read no text

    found = chardet.detect(
        raw, max_bytes=len(raw) + 1, include_encodings=_UNICODE + _CODE_PAGES, compat_names=False
    )
    # chardet names none for some true bulletins: a short one between SOH and ETX, or one that
    # starts with "BMKG", which it takes for a bitmap.
    return found["encoding"] or "utf-8"


def known_encoding(name: str) -> str:
    """Return Python's name for a text encoding. Raises InputError if there is no such encoding."""
    with suppress(LookupError, ValueError):
        known = codecs.lookup(name).name
        b"a".decode(known, "replace")  # fails for a codec that gives no text, such as base64
        if not re.search("puny|idna|escape", known):  # these are no character sets, and are slow
            return known
    raise InputError(
        f"{name[:40]!r} is not a text encoding; give a name such as utf-8, cp1252 or iso-8859-7"
    )


def composed(text: str) -> str:
    """Return the text in NFC. It goes piece by piece, as a long run of accents is very slow."""
    if text.isascii():
        return text
    return _PIECE.sub(lambda found: unicodedata.normalize("NFC", found[0]), text)
