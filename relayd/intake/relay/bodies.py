"""Extracts the texts from a mail's body and attachments. Pure."""

import codecs
import re
from contextlib import suppress
from dataclasses import dataclass
from email.message import Message

from relayd.bulletin.decode import decode
from relayd.bulletin.envelope import unify_line_ends, unwrap
from relayd.errors import InputError
from relayd.formats.html import plain_text
from relayd.formats.wmo import SOH, split_file

MAX_PART_BYTES = 2_000_000  # WMO-No. 386, Att. II-16
MAX_PARTS = 100

_AFTER_END_MARK = re.compile(r"(?<=\nNNNN\n)")
_WIDE = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


@dataclass(frozen=True)
class Text:
    raw: bytes
    attached: bool


def texts(mail: Message) -> list[Text]:
    """The body, and each attachment that is text. One that holds several bulletins is split."""
    found = []
    for part in _leaves(mail)[:MAX_PARTS]:
        attached = bool(part.get_filename()) or part.get_content_disposition() == "attachment"
        with suppress(InputError):  # a picture, a document or a signature
            found += [Text(raw, attached) for raw in _split(_content(part))]
    return found


def _leaves(part: Message) -> list[Message]:
    if not part.is_multipart():
        kind = part.get_content_type()
        wanted = kind in ("text/plain", "text/html", "application/octet-stream")
        return [part] if wanted or (part.get_filename() or "").lower().endswith(".txt") else []
    children = [child for child in part.get_payload() if isinstance(child, Message)]
    forms = [_leaves(child) for child in children]
    if part.get_content_subtype() != "alternative":
        return [leaf for form in forms for leaf in form]
    # The plain form, unless it is empty or only says that there is another.
    sizes = [sum(map(_letter_count, form)) for form in forms]
    enough = (form for form, size in zip(forms, sizes, strict=True) if 2 * size >= max(sizes))
    chosen = next(enough, [])
    # Apple Mail puts attachments inside the HTML form.
    others = (leaf for form in forms if form is not chosen for leaf in form)
    return chosen + [leaf for leaf in others if leaf.get_filename()]


def _letter_count(part: Message) -> int:
    try:
        return 0 if part.get_filename() else len(b"".join(_content(part).split()))
    except InputError:
        return 0


def _content(part: Message) -> bytes:
    """As UTF-8. Where the charset is not stated, or is wrong, the bytes tell it."""
    raw = part.get_payload(decode=True)
    raw = raw if isinstance(raw, bytes) else b""
    if len(raw) > MAX_PART_BYTES:
        raise InputError("too large for a bulletin")
    if SOH in raw and not raw.startswith(_WIDE) and b"\0" not in raw[:8]:
        decode(raw)  # refuses what is no text
        return raw  # GTS records, whose lengths count bytes
    text = decode(raw)[0]
    charset = part.get_content_charset() or "ascii"
    # Python also has codecs that are no charsets, and some of those are very slow.
    if not raw.startswith(_WIDE) and not re.search("puny|idna|escape", charset):
        with suppress(LookupError, ValueError):
            # Windows programs say Latin-1 and send their own quotation marks.
            text = raw.decode("cp1252" if charset == "iso-8859-1" else charset)
    text = unify_line_ends(text)
    if part.get_content_subtype() == "html":
        text = plain_text(text)
    elif str(part.get_param("format")).lower() == "flowed":
        space = "" if str(part.get_param("delsp")).lower() == "yes" else " "
        text = re.sub(r"(?<!^--) \n(?!\n)", space, re.sub(r"(?m)^ ", "", text), flags=re.M)
    return text.encode(errors="replace")


def _split(raw: bytes) -> list[bytes]:
    if SOH in raw:
        return split_file(raw)
    pieces: list[str] = []
    for piece in _AFTER_END_MARK.split(raw.decode(), MAX_PARTS):
        if pieces and unwrap(piece)[0] is None:
            pieces[-1] += piece
        else:
            pieces.append(piece)
    return [piece.encode() for piece in pieces if piece.strip()]
