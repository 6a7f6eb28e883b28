"""Builds a mail for the wire. No text given to it can start a header or end the mail."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from email.header import Header
from email.message import EmailMessage
from email.policy import SMTP
from email.utils import format_datetime, formataddr

from relayd.channels.base import Attachment
from relayd.channels.email.settings import EmailSettings
from relayd.formats.addresses import split_mailbox

ID_HEADER = "X-Relayd-Id"
MAX_LINE = 998  # RFC 5321, 4.5.3.1.6
MAX_SUBJECT = 900  # so that it fits one line


@dataclass(frozen=True)
class Mail:
    """What all recipients' copies share."""

    data: bytes  # headers and body as they follow DATA: dots doubled, and with the closing dot
    delivery_reports: bool

    def copy_for(self, address: str, message_id: str) -> bytes:
        return f"To: {address}\r\nMessage-ID: <{message_id}>\r\n".encode() + self.data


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
    data = head.encode() + _mime(body, attachments)
    return Mail(data.replace(b"\n.", b"\n..") + b".\r\n", settings.delivery_reports)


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


def _mime(body: str, attachments: Sequence[Attachment]) -> bytes:
    lines = re.split(r"\r{0,2}\n|\r", body)  # the GTS ends a line with CR CR LF
    text = "\n".join(lines)
    fits = text.isascii() and "\0" not in text and max(map(len, lines)) <= MAX_LINE
    mime = EmailMessage(SMTP)
    mime.set_content(
        text,
        charset="us-ascii" if text.isascii() else "utf-8",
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
    return mime.as_bytes()
