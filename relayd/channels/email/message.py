"""Builds a mail for the wire. No text given to it can start a header or end the mail."""

import re
import secrets
from binascii import b2a_qp
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from email.header import Header
from email.message import EmailMessage, MIMEPart
from email.policy import SMTP
from email.utils import format_datetime, formataddr
from string import punctuation
from urllib.parse import quote

from relayd.channels.base import Attachment
from relayd.channels.email.settings import EmailSettings
from relayd.formats.addresses import split_mailbox

ID_HEADER = "X-Relayd-Id"
MAX_LINE = 998  # RFC 5321, 4.5.3.1.6
MAX_SUBJECT = 900  # so that it fits one line
RULE = "-" * 60  # sets relayd's own words apart from the text
LINK_WORDS = "To confirm that you have this message, open this link and press the button:"


@dataclass(frozen=True)
class Mail:
    """What all recipients' copies share."""

    start: bytes  # the headers and the text
    rest: bytes  # the attachments
    quoted: bool  # whether the text is quoted-printable
    delivery_reports: bool
    link_words: str = LINK_WORDS
    own_headers: int = 0  # how many bytes of `start` come before the MIME headers
    files: Sequence[Attachment] = ()  # that only one copy has

    def copy_for(self, address: str | None, message_id: str, link: str = "") -> bytes:
        """The mail for one address, or without one for a batch."""
        head = f"To: {address or 'undisclosed-recipients:;'}\r\nMessage-ID: <{message_id}>\r\n"
        foot = b""
        if link:
            foot = f"\r\n{RULE}\r\n{self.link_words}\r\n{quote(link, punctuation)}\r\n".encode()
            foot = b2a_qp(foot) if self.quoted else foot
        if self.files:
            headers, text = self.start[: self.own_headers], self.start[self.own_headers :]
            return head.encode() + headers + _with_files(text + foot + self.rest, self.files)
        return b"".join((head.encode(), self.start, foot, self.rest))


def _with_files(content: bytes, files: Sequence[Attachment]) -> bytes:
    """Wrap a mail's finished content, and these files, in a multipart."""
    boundary = secrets.token_hex(16)
    parts = [content]
    for file in files:
        part = MIMEPart(SMTP)
        part.set_content(file.content, *file.content_type.split("/"), filename=file.name)
        parts.append(part.as_bytes())
    head = f'MIME-Version: 1.0\r\nContent-Type: multipart/mixed; boundary="{boundary}"\r\n'
    rule = f"\r\n--{boundary}".encode()
    return head.encode() + b"".join(rule + b"\r\n" + each for each in parts) + rule + b"--\r\n"


def stuffed(data: bytes) -> bytes:
    """A mail as it follows DATA: dots doubled, and with the closing dot."""
    return data.replace(b"\n.", b"\n..") + b".\r\n"


def compose(
    settings: EmailSettings,
    *,
    message_id: str,
    subject: str,
    body: str,
    date: datetime,
    sender_name: str = "",
    attachments: Sequence[Attachment] = (),
    read_receipt: bool = False,
    link_words: str = LINK_WORDS,
) -> Mail:
    """A plain-text mail. `message_id` is relayd's id of the bulletin.

    `sender_name` is shown where the settings give the sender no display name.
    """
    headers = {
        "From": _mailbox(settings.sender, sender_name),
        "Reply-To": settings.reply_to and _mailbox(settings.reply_to),
        "Subject": _text(one_line(subject)[:MAX_SUBJECT]),
        "Date": format_datetime(date),
        "Auto-Submitted": "auto-generated",
        # Mail programs distrust a request that names any address but the envelope's (RFC 8098).
        "Disposition-Notification-To": read_receipt and settings.address,
        ID_HEADER: _text(one_line(message_id)),
    }
    head = "".join(f"{name}: {value}\r\n" for name, value in headers.items() if value)
    start, rest, quoted = _mime(body, attachments, link_words.isascii())
    own = head.encode()
    return Mail(own + start, rest, quoted, settings.delivery_reports, link_words, len(own))


def one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", text).strip()


def _is_plain(text: str) -> bool:
    """Whether a reader would take this as it stands, and not for an encoded word."""
    return text.isascii() and "=?" not in text


def _text(text: str) -> str:
    # Plain text is not folded: receivers pass the subject on by SMS, with simple tools.
    if _is_plain(text):
        return text
    return Header(text, "utf-8", header_name="Reply-To").encode(linesep="\r\n")


def _mailbox(text: str, default_name: str = "") -> str:
    name, address = split_mailbox(text)
    name = one_line(name or default_name)
    return formataddr((name, address)) if _is_plain(name) else f"{_text(name)} <{address}>"


def _mime(
    body: str, attachments: Sequence[Attachment], ascii_foot: bool
) -> tuple[bytes, bytes, bool]:
    """Up to the end of the text, the rest, and whether the text is quoted-printable."""
    lines = re.split(r"\r{0,2}\n|\r", body)  # the GTS ends a line with CR CR LF
    text = "\n".join(lines)
    is_ascii = ascii_foot and text.isascii()
    fits = is_ascii and "\0" not in text and max(map(len, lines)) <= MAX_LINE
    mime = EmailMessage(SMTP)
    mime.set_content(
        text,
        charset="us-ascii" if is_ascii else "utf-8",
        cte="7bit" if fits else "quoted-printable",
    )
    for attachment in attachments:
        # Only a leaf type may be sent as base64 (RFC 2045, 6.4).
        kind = re.fullmatch(
            r"(?!message/|multipart/)([a-z]+)/([a-z0-9.+-]+)", attachment.content_type.lower()
        )
        maintype, subtype = kind.groups() if kind else ("application", "octet-stream")
        name = one_line(attachment.name).replace("=?", "=_")
        mime.add_attachment(attachment.content, maintype=maintype, subtype=subtype, filename=name)
    data = mime.as_bytes()
    end = len(data)
    if attachments:
        boundary = f"\r\n--{mime.get_boundary()}".encode()
        end = data.index(boundary, data.index(boundary) + 1)
    return data[:end], data[end:], not fits
