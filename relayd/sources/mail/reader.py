"""A mailbox as a source: the bulletins in each mail, and whether its sender is trusted."""

import asyncio
import hashlib
import re
from dataclasses import replace
from datetime import datetime, timedelta
from email.message import Message
from email.parser import BytesHeaderParser
from email.utils import getaddresses
from itertools import takewhile
from pathlib import Path

from relayd.bulletin.mode import title_mark
from relayd.bulletin.model import Mode
from relayd.bulletin.text import to_ascii
from relayd.channels.email.message import ID_HEADER
from relayd.clock import iso
from relayd.config.mailbox import MailboxSettings
from relayd.config.settings import Config
from relayd.dispatch.accept.prepare import read
from relayd.errors import InputError
from relayd.formats import mime
from relayd.journal import arrivals
from relayd.journal.drops import Drop
from relayd.net.imap import MAX_HEADER_BYTES, MailboxError, open_folder
from relayd.receipts.mailbox import FetchedMail, watch
from relayd.relay.audience import gateways_to
from relayd.relay.extract import has_news, is_whole
from relayd.relay.intake import Incoming, RelayIntake, arrival_id
from relayd.relay.trust import is_allowed, objection
from relayd.sources.mail import RelayMailbox
from relayd.sources.mail.bodies import Contents, Text, contents

MAX_TEXTS = 20  # in one mail; WMO allows five bulletins
MAX_STRANGER_BYTES = 500_000
MAX_FROM = 600
MAX_HOPS = 50
HOP_SKEW = timedelta(minutes=5)

_CURE = "`relayd held show ID --mail` gives the whole mail"


async def run(intake: RelayIntake, mailbox: RelayMailbox) -> None:
    queue = intake.queue

    async def handle(fetched: FetchedMail) -> None:
        taken: set[str] = set()
        # A bulletin in the body does not wait for a slow attachment.
        for documents in (False, True):
            config = queue.setup.config
            id, found = await asyncio.to_thread(open_letter, fetched, mailbox, config, documents)
            own = await is_own(id)
            for incoming in found[:1] if own else found:
                if incoming.key not in taken:
                    taken.add(incoming.key)
                    await take(replace(incoming, own=own), fetched)
            if found and (own or found[0].distrust):
                return
        if not taken:
            head = await asyncio.to_thread(mime.load, fetched.raw)
            await intake.drop(mailbox.name, Drop.REPORT, _sender(head))

    async def is_own(id: str) -> bool:
        # A provider may run relayd too, so the header alone does not make a mail ours.
        return bool(id and await queue.journal.read(lambda tx: tx.entries(id=id, limit=1)))

    async def take(incoming: Incoming, fetched: FetchedMail) -> None:
        if kept := await intake.take(incoming):
            # After a crash just here, the mail is fetched and this is done again.
            id, raw = kept.id, fetched.raw if kept.trusted else fetched.raw[:MAX_STRANGER_BYTES]
            mail_id = arrival_id(mailbox.name, f"mail {fetched.key}")
            await queue.journal.write(lambda tx: arrivals.keep_mail(tx, id, mail_id, raw))

    await watch(queue.journal, intake.problems, mailbox, "relay", handle)


async def probe(mailbox: MailboxSettings, state_dir: Path) -> str:
    """Log in and open the folder. Reads no mail."""
    tokens = mailbox.token_source()
    try:
        async with open_folder(mailbox, tokens):
            return "ready"
    except MailboxError as error:
        raise InputError(str(error)) from None
    finally:
        if tokens:
            await tokens.close()


def open_letter(
    fetched: FetchedMail, mailbox: RelayMailbox, config: Config, documents: bool = True
) -> tuple[str, list[Incoming]]:
    """Return a mail's X-Relayd-Id and its arrivals.

    There is at least one, unless the mail is a stranger's delivery report. Without `documents`, a
    trusted mail that has some gives only the bulletins outside them.
    """
    mail = BytesHeaderParser().parsebytes(fetched.raw[:MAX_HEADER_BYTES])
    sender = _sender(mail)
    if fetched.report and not is_allowed(sender, mailbox.senders):
        return "", []
    distrust = _distrust(mail, sender, mailbox)
    # What a stranger writes must not keep the next mail waiting.
    too_large = distrust and len(fetched.raw) > MAX_STRANGER_BYTES
    found = Contents() if too_large else contents(fetched.raw, documents and not distrust)
    subject = mime.header(mail, "subject")
    received = _headers(mail, "Received")[:MAX_HOPS]  # the last hop first
    last = mime.mail_date(received[0].rpartition(";")[2]) if received else None
    envelope = Incoming(
        key=fetched.key,
        source=mailbox.name,
        kind="mail",
        sender=sender,
        at=last if last and abs(last - fetched.received) < HOP_SKEW else fetched.received,
        raw=b"",
        distrust=distrust,
        subject=subject,
        dated=mime.mail_date(mime.header(mail, "date")),
        hops=tuple(map(_hop, reversed(received))),
        way_back=_way_back(config, sender[:320], mailbox.username or ""),
    )
    picked = _pick(found, fetched.received, only_sure=found.unopened and not distrust)
    return mime.header(mail, ID_HEADER.lower())[:100], [
        replace(
            envelope,
            key=f"{fetched.key}.{hashlib.sha256(text.raw).hexdigest()}",
            raw=text.raw,
            doubt=_doubt(mail, fetched) or doubt,
            labelled=_drill(subject) or _drill(text.subject),
        )
        for text, doubt in picked
    ]


def _drill(subject: str) -> Mode | None:
    return title_mark(to_ascii(subject).upper())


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
    results = _headers(mail, "Authentication-Results")
    # A sender can write nothing above the line with which our server took the mail in.
    above = takewhile(lambda name: name != "received", map(str.lower, mail.keys()))
    ours = sum(name == "authentication-results" for name in above)
    return objection(results, mailbox.authserv_id, sender, mailbox.authentication_headers, ours)


def _doubt(mail: Message, fetched: FetchedMail) -> str:
    automatic = mime.header(mail, "auto-submitted").lower().startswith("auto-replied")
    if fetched.oversize:
        return "the mail is too large to fetch; read it in the mailbox"
    if fetched.backlog:
        return "it was in the mailbox before relayd first looked"
    if automatic or mail.get_content_type() == "multipart/report":
        return "it is an automatic reply"
    return ""


def _pick(found: Contents, now: datetime, only_sure: bool) -> list[tuple[Text, str]]:
    """Pick the bulletins, or else the likeliest text. Add, with a doubt, what else may matter."""
    texts = found.texts[:MAX_TEXTS]
    sure = [text for text in texts if text.cap or _is_bulletin(text.raw, now)]
    picked = [(text, "") for text in sure]
    if only_sure:
        return picked
    unread = found.unread[:5]
    if len(found.texts) > MAX_TEXTS:
        unread.append(f"the texts after the first {MAX_TEXTS}")
    fault = f"part of the mail could not be read ({'; '.join(unread)}); {_CURE}" if unread else ""
    if not texts:
        return [(Text(b""), fault or f"no text could be taken from the mail; {_CURE}")]
    if not sure:
        # Beside what could not be read it is likely a covering note, and waits with it.
        picked, fault = [(max(texts, key=lambda text: len(text.raw)), fault)], ""
        if found.pictures and not picked[0][1]:
            fault = f"it has a picture, which may show a bulletin; {_CURE}"
    # A body beside an attached bulletin is a covering note, unless it speaks of the danger.
    level = max((text.level for text in sure), default=0)
    beside = "it came beside another text, and does not look like a bulletin"
    picked += [
        (text, beside)
        for text in texts
        if all(text != other for other, _ in picked)
        and (text.attached or text.level >= level or has_news(text.raw.decode(errors="replace")))
    ]
    return [*picked, (Text(b""), fault)] if fault else picked


def _is_bulletin(raw: bytes, now: datetime) -> bool:
    try:
        return is_whole(read(raw, now))
    except InputError:
        return False


def _way_back(config: Config, *addresses: str) -> tuple[str, ...]:
    known = [address.lower() for address in addresses if "@" in address]
    gateways = gateways_to(config, lambda e: e.scheme == "mailto" and e.path.lower() in known)
    return (*known, *gateways)


def _headers(mail: Message, name: str) -> list[str]:
    return [" ".join(str(value).split()) for value in mail.get_all(name, [])]


def _hop(header: str) -> dict[str, str | None]:
    route, _, time = header.rpartition(";")
    route = re.sub(r"\([^()]*\)", " ", route[:2000])
    names = {key: re.search(rf"(?i)(?<!\S){key} +(\S{{1,255}})", route) for key in ("from", "by")}
    return {key: found[1] if found else None for key, found in names.items()} | {
        "at": iso(mime.mail_date(time))
    }
