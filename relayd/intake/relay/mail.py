"""A mailbox as a source: the bulletins in each mail, and whether its sender is trusted."""

import asyncio
import re
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from email import message_from_bytes
from email.errors import MessageError
from email.header import decode_header, make_header
from email.message import Message
from email.parser import BytesHeaderParser
from email.utils import getaddresses, parsedate_to_datetime

from relayd.bulletin.mode import title_mark
from relayd.bulletin.text import to_ascii
from relayd.channels.email.message import ID_HEADER
from relayd.channels.gts import SPEC as GTS
from relayd.clock import iso
from relayd.config.relay import RelayMailbox
from relayd.config.settings import Config
from relayd.dispatch.prepare import read
from relayd.errors import InputError
from relayd.intake.imap import MAX_HEADER_BYTES
from relayd.intake.mailbox import FetchedMail, watch
from relayd.intake.relay.authenticity import is_allowed, objection
from relayd.intake.relay.bodies import Text, texts
from relayd.intake.relay.intake import Incoming, RelayIntake

MAX_TEXTS = 20  # in one mail; WMO allows five bulletins
MAX_CONTAINERS = 30  # parts that hold other parts
MAX_STRANGER_BYTES = 500_000
MAX_FROM = 600
MAX_HOPS = 50
HOP_SKEW = timedelta(minutes=5)


async def run(intake: RelayIntake, mailbox: RelayMailbox) -> None:
    queue = intake.queue

    async def handle(fetched: FetchedMail) -> None:
        config = queue.setup.config
        id, found = await asyncio.to_thread(open_letter, fetched, mailbox, config)
        # A provider may run relayd too, so the header alone does not make a mail ours.
        own = bool(id and await queue.journal.read(lambda tx: tx.entries(id=id, limit=1)))
        for incoming in found[:1] if own else found:
            await intake.take(replace(incoming, own=own))

    await watch(queue.journal, intake.problems, mailbox, "relay", handle)


def open_letter(
    fetched: FetchedMail, mailbox: RelayMailbox, config: Config
) -> tuple[str, list[Incoming]]:
    """Its X-Relayd-Id, and at least one arrival."""
    mail = BytesHeaderParser().parsebytes(fetched.raw[:MAX_HEADER_BYTES])
    sender = _sender(mail)
    distrust = _distrust(mail, sender, mailbox)
    # What a stranger writes must not keep the next mail waiting.
    found = [] if distrust and len(fetched.raw) > MAX_STRANGER_BYTES else _texts(fetched.raw)
    subject = _subject(mail)
    hops = [_hop(header) for header in _headers(mail, "Received")[:MAX_HOPS]]
    last = _time(_header(mail, "Received").rpartition(";")[2])
    envelope = Incoming(
        key=fetched.key,
        source=mailbox.name,
        kind="mail",
        sender=sender,
        at=last if last and abs(last - fetched.received) < HOP_SKEW else fetched.received,
        raw=b"",
        distrust=distrust,
        doubt=_doubt(mail, fetched, found),
        subject=subject,
        labelled=title_mark(to_ascii(subject).upper()),
        dated=_time(_header(mail, "Date")),
        hops=tuple(reversed(hops)),
        way_back=_way_back(config, sender[:320], mailbox.username or ""),
    )
    picked = _pick(found[:MAX_TEXTS], fetched.received) or [(b"", "")]
    return _header(mail, ID_HEADER)[:100], [
        replace(envelope, key=f"{fetched.key}.{number}", raw=raw, doubt=envelope.doubt or doubt)
        for number, (raw, doubt) in enumerate(picked)
    ]


def _texts(raw: bytes) -> list[Text]:
    if len(re.findall(rb"(?i)multipart/|message/", raw)) > MAX_CONTAINERS:
        return []
    return texts(message_from_bytes(raw))


def _sender(mail: Message) -> str:
    headers = _headers(mail, "From")
    # The parser recurses on each comment and group.
    if len(headers) != 1 or len(headers[0]) > MAX_FROM or len(re.findall("[(:]", headers[0])) > 10:
        return ""
    authors = getaddresses(headers)
    return authors[0][1].lower() if len(authors) == 1 else ""


def _distrust(mail: Message, sender: str, mailbox: RelayMailbox) -> str:
    if "@" not in sender:
        return "it does not have exactly one From address"
    if not is_allowed(sender, mailbox.senders):
        return f"{sender} is not among the announced `senders`"
    if not mailbox.require_authentication:
        return ""
    return objection(_headers(mail, "Authentication-Results"), mailbox.authserv_id, sender)


def _doubt(mail: Message, fetched: FetchedMail, found: list[Text]) -> str:
    automatic = _header(mail, "Auto-Submitted").lower().startswith("auto-replied")
    if fetched.oversize:
        return "the mail is too large to fetch; read it in the mailbox"
    if not found:
        return "no text could be taken from the mail; read it in the mailbox"
    if len(found) > MAX_TEXTS:
        return f"the mail holds over {MAX_TEXTS} texts; read the rest in the mailbox"
    if fetched.backlog:
        return "it was in the mailbox before relayd first looked"
    if automatic or mail.get_content_type() == "multipart/report":
        return "it is an automatic reply"
    return ""


def _pick(found: list[Text], now: datetime) -> list[tuple[bytes, str]]:
    """The bulletins, or else the longest text; then, with a doubt, what may be one too."""
    if not found:
        return []
    sure = [text for text in found if _is_bulletin(text.raw, now)]
    sure = sure or [max(found, key=lambda text: len(text.raw))]
    doubt = "it came beside another text, and does not look like a bulletin"
    # A body beside an attached bulletin is a covering note.
    others = [t for t in found if t not in sure and (t.attached or not sure[0].attached)]
    return [(text.raw, "") for text in sure] + [(text.raw, doubt) for text in others]


def _is_bulletin(raw: bytes, now: datetime) -> bool:
    try:
        bulletin = read(raw, now)
    except InputError:
        return False
    return bool(bulletin.heading or bulletin.issued_at or any(bulletin.areas.values()))


def _way_back(config: Config, *addresses: str) -> tuple[str, ...]:
    known = [address.lower() for address in addresses if "@" in address]
    gts = config.of(GTS)
    gateways = [
        gateway.name
        for gateway in (gts.gateways if gts else ())
        if any(e.scheme == "mailto" and e.path.lower() in known for e in gateway.endpoints)
    ]
    return (*known, *gateways)


def _headers(mail: Message, name: str) -> list[str]:
    return [" ".join(str(value).split()) for value in mail.get_all(name, [])]


def _header(mail: Message, name: str) -> str:
    return next(iter(_headers(mail, name)), "")


def _subject(mail: Message) -> str:
    subject = _header(mail, "Subject")[:2000]
    with suppress(MessageError, LookupError, ValueError):
        subject = str(make_header(decode_header(subject)))
    return " ".join(subject.split())


def _hop(header: str) -> dict[str, str | None]:
    route, _, time = header.rpartition(";")
    route = re.sub(r"\([^()]*\)", " ", route[:2000])
    names = {key: re.search(rf"(?i)(?<!\S){key} +(\S{{1,255}})", route) for key in ("from", "by")}
    return {key: found[1] if found else None for key, found in names.items()} | {
        "at": iso(_time(time))
    }


def _time(text: str) -> datetime | None:
    try:
        time = parsedate_to_datetime(text.strip()[:200])
        return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        return None
