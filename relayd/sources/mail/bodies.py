"""Takes the texts out of a mail's body and attachments, and says what could not be read."""

import re
import time
from base64 import b64decode
from contextlib import suppress
from dataclasses import dataclass, field, replace
from email import message_from_bytes
from email.message import Message

from relayd.bulletin.decode import decode, known_encoding
from relayd.bulletin.heading import unify_line_ends
from relayd.errors import InputError
from relayd.formats import documents, mime
from relayd.formats.html import plain_text
from relayd.formats.wmo import SOH, split_file
from relayd.printable import one_line
from relayd.relay.extract import bulletins

MAX_PART_BYTES = 2_000_000  # WMO-No. 386, Att. II-16
MAX_PARTS = 100
MAX_CONTAINERS = 30  # parts that hold other parts
MAX_DEPTH = 5  # of mails and documents inside each other
MAX_SECONDS = 15  # for all the documents of one mail

_CAP = re.compile(r"\s*<(?:\?xml|!--|[\w:]*alert\b).*urn:oasis:names:tc:emergency:cap:", re.DOTALL)
_NO_MESSAGE = re.compile(r".*/(?:x-)?(?:pkcs7-signature|pgp-signature|pgp-keys|vcard|applefile)")


@dataclass(frozen=True)
class Text:
    raw: bytes
    attached: bool = False  # a file, rather than the body of a mail
    level: int = 0  # how many attachments it lies within
    subject: str = ""  # of the attached mail that holds it
    cap: bool = False


@dataclass
class Contents:
    texts: list[Text] = field(default_factory=list)
    unread: list[str] = field(default_factory=list)  # each part's name, and why
    pictures: int = 0  # shown inside the body, as logos are
    unopened: bool = False  # there are documents, and they were not asked for


def contents(raw: bytes, open_documents: bool) -> Contents:
    """Return what a mail holds. With `open_documents`, this may block for MAX_SECONDS."""
    reader = _Reader(open_documents)
    reader.read_mail(raw, Text(b""), 0)
    return reader.found


class _Reader:
    """Walks through one mail. `within` carries what a text inherits from the parts around it."""

    def __init__(self, open_documents: bool) -> None:
        self.found = Contents()
        self._open_documents = open_documents
        self._deadline = time.monotonic() + MAX_SECONDS
        self._parts = 0

    def read_mail(self, raw: bytes, within: Text, depth: int) -> None:
        try:
            if len(re.findall(rb"(?i)multipart/|message/", raw)) > MAX_CONTAINERS:
                raise ValueError
            self._read_parts(message_from_bytes(raw), within, depth)
        except (ValueError, TypeError, LookupError):  # also `email`, on a broken parameter
            self.found.unread.append("its parts: they are damaged, or nested too deeply")

    def _read_parts(self, mail: Message, within: Text, depth: int) -> None:
        if depth:
            within = replace(within, subject=mime.header(mail, "subject") or within.subject)
        for part in _leaves(mail):
            self._parts += 1
            if self._parts > MAX_PARTS:
                self.found.unread.append(f"the parts after the first {MAX_PARTS}")
                return
            self._read_part(part, within, depth)

    def _read_part(self, part: Message, within: Text, depth: int) -> None:
        kind, name = part.get_content_type(), one_line(part.get_filename() or "", 60)
        attached = bool(name) or part.get_content_disposition() == "attachment"
        inside = replace(within, attached=True, level=within.level + 1) if attached else within
        enclosed = replace(within, attached=False, level=within.level + 1)
        data = _bytes(part)
        try:
            if depth > MAX_DEPTH:
                raise InputError("it is nested too deeply")
            if part.is_multipart():
                self._read_attached_mail(part, enclosed, depth + 1)
            elif _NO_MESSAGE.fullmatch(kind) or not data.strip():
                return
            elif document := documents.kind_of(data, kind):
                # winmail.dat and S/MIME hold the mail's own body.
                wrapper = document in ("tnef", "smime")
                self._read_document(document, data, within if wrapper else inside, depth + 1)
            elif name.lower().endswith(".eml"):
                self.read_mail(data, enclosed, depth + 1)
            elif kind.startswith("image/") and _is_inline(part):
                self.found.pictures += 1
            else:
                self.found.texts += _split(_content(part), inside)
        except InputError as error:
            self.found.unread.append(f"{name or kind}: {str(error).partition(';')[0]}")

    def _read_attached_mail(self, part: Message, within: Text, depth: int) -> None:
        encoded = mime.header(part, "content-transfer-encoding").lower() == "base64"
        for inner in part.get_payload():
            if isinstance(inner, Message) and encoded:  # not allowed, but done
                self.read_mail(b64decode(_bytes(inner) + b"=="), within, depth)
            elif isinstance(inner, Message):
                self._read_parts(inner, within, depth)

    def _read_document(self, kind: str, data: bytes, within: Text, depth: int) -> None:
        if not self._open_documents:
            self.found.unopened = True
            return
        inner, fault = documents.unpack(kind, data, self._deadline - time.monotonic())
        holder = Message()
        holder.set_type("multipart/mixed")
        for each in inner[: MAX_PARTS + 1]:
            if each.type == "message/rfc822":
                self.read_mail(each.data, within, depth)
                continue
            part = Message()
            part.set_type(each.type)
            part.set_payload(each.data)
            if each.name:
                part.add_header("Content-Disposition", "attachment", filename=one_line(each.name))
            holder.attach(part)
        self._read_parts(holder, within, depth)
        if fault:
            raise InputError(fault)


def _is_inline(part: Message) -> bool:
    return "content-id" in part and part.get_content_disposition() != "attachment"


def _bytes(part: Message) -> bytes:
    raw = part.get_payload(decode=True)
    return raw if isinstance(raw, bytes) else b""


def _leaves(part: Message) -> list[Message]:
    """List the parts to read: one form of each text, and an attached mail as one part."""
    if not part.is_multipart() or part.get_content_maintype() != "multipart":
        return [part]
    forms = [_leaves(child) for child in part.get_payload() if isinstance(child, Message)]
    if part.get_content_subtype() != "alternative":
        return [leaf for form in forms for leaf in form]
    # The plain form, unless it is empty or only says that there is another.
    sizes = [sum(map(_letter_count, form)) for form in forms]
    enough = (form for form, size in zip(forms, sizes, strict=True) if 2 * size >= max(sizes))
    chosen = next(enough, [])
    # Apple Mail puts attachments inside the HTML form.
    others = (leaf for form in forms if form is not chosen for leaf in form)
    return chosen + [leaf for leaf in others if not _is_body(leaf)]


def _is_body(part: Message) -> bool:
    kinds = ("text/plain", "text/html", "text/enriched", "text/x-amp-html", "text/watch-html")
    return part.get_content_type() in kinds and not part.get_filename()


def _letter_count(part: Message) -> int:
    try:
        return len(b"".join(_content(part).split())) if _is_body(part) else 0
    except InputError:
        return 0


def _content(part: Message) -> bytes:
    """Return a part's text as UTF-8. CAP and GTS records keep their own bytes."""
    raw = _bytes(part)
    if len(raw) > MAX_PART_BYTES:
        raise InputError("it is too large for a bulletin")
    text = _text(raw, part.get_content_charset(""))
    if "\x01" in text:
        return raw  # GTS records, whose lengths count bytes
    if _CAP.match(text[:4000]):
        return raw  # XML declares its own encoding, and may be signed
    text = unify_line_ends(text)
    if part.get_content_subtype() == "html" or re.match(r"(?i)\s*<(?:!doctype )?html", text):
        text = plain_text(text)
    elif str(part.get_param("format")).lower() == "flowed":
        space = "" if str(part.get_param("delsp")).lower() == "yes" else " "
        text = re.sub(r"(?<!^--) \n(?!\n)", space, re.sub(r"(?m)^ ", "", text), flags=re.M)
    return text.encode(errors="replace")


def _text(raw: bytes, charset: str) -> str:
    """Decode a part in its declared charset. Without one that fits, it is read like any file."""
    if charset == "iso-8859-1":
        charset = "cp1252"  # as in browsers: Windows sends its dashes and quotes under this name
    with suppress(InputError, UnicodeError):
        raw.decode(known_encoding(charset))
        return decode(raw, charset)[0]
    return decode(raw)[0]


def _split(raw: bytes, within: Text) -> list[Text]:
    text = decode(raw)[0]
    if _CAP.match(text[:4000]):
        return [replace(within, raw=raw, cap=True)]
    pieces = split_file(raw) if SOH in raw else [each.encode() for each in bulletins(text)]
    return [replace(within, raw=piece) for piece in pieces if piece.strip()]
