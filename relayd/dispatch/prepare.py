"""Prepares a submission, without the journal: reads its text, and plans its deliveries."""

import base64
import hashlib
import secrets
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import lru_cache

import structlog

from relayd import clock
from relayd.bulletin.countries import country_key
from relayd.bulletin.decode import decode
from relayd.bulletin.heading import Heading
from relayd.bulletin.model import Bulletin, Level, Mode
from relayd.bulletin.parse import parse
from relayd.bulletin.text import fingerprint, to_ascii
from relayd.channels.base import Attachment, Message
from relayd.dispatch.active import target
from relayd.dispatch.audience import plan
from relayd.dispatch.submission import Setup, Submission
from relayd.errors import InputError
from relayd.journal.records import Delivery, Entry

log = structlog.get_logger()

TS0_AHEAD = timedelta(minutes=5)  # a submitter's clock may be this fast


@dataclass(frozen=True)
class Prepared:
    submission: Submission
    bulletin: Bulletin
    entry: Entry  # its heading and serial are settled when it is accepted
    deliveries: list[Delivery]


def prepare(submission: Submission, setup: Setup, now: datetime) -> Prepared:
    """Raises InputError where nothing can be sent."""
    if submission.correct and submission.amend:
        raise InputError("a message is a correction or an amendment, not both; name one")
    if submission.ts0 and submission.ts0 > now + TS0_AHEAD:
        raise InputError(f"TS0 {clock.iso(submission.ts0)} is in the future; give it in UTC")
    id = f"{now:%Y%m%d-%H%M%S}-{secrets.token_hex(3)}"
    notice = submission.notice
    bulletin = read(submission.raw, now)
    if notice:
        bulletin = _as_notice(bulletin, notice.subject, notice.mode)
    deliveries = plan(id, bulletin, submission, setup, now)
    heading = None if notice else heading_for(bulletin, setup, now)
    same = [fingerprint(bulletin.text), bulletin.heading, sorted(map(target, deliveries))]
    entry = Entry(
        id=id,
        serial=0,
        accepted_at=now,
        ts0=submission.ts0 or now,
        raw=submission.raw,
        title=bulletin.title,
        mode=bulletin.mode,
        level=bulletin.level,
        phase=bulletin.phase,
        number=bulletin.number,
        issued_at=bulletin.issued_at,
        event=bulletin.event,
        heading=str(heading) if heading else None,
        correction=bool(submission.correct or submission.amend or (heading and heading.corrects)),
        notice=notice is not None,
        relayed=submission.relayed,
        drill=submission.drill,
        source=submission.source,
        actor=submission.actor,
        fingerprint=hashlib.sha256(repr(same).encode()).hexdigest(),
        key=submission.key,
        clock=clock.state(),
        attachments=tuple(
            {
                "name": each.name,
                "content_type": each.content_type,
                "content": base64.b64encode(each.content).decode(),
            }
            for each in (notice.attachments if notice else ())
        ),
    )
    warnings = _warnings(message_of(entry, bulletin), deliveries, submission, setup)
    return Prepared(submission, bulletin, replace(entry, warnings=warnings), deliveries)


@lru_cache(8)  # each channel renders from it again
def read(raw: bytes, now: datetime) -> Bulletin:
    try:
        return parse(raw, now)
    except InputError:
        raise
    except Exception:  # a fault in the parser must not hold up a warning
        log.exception("parser_failed")
        text = "\n".join(decode(raw)[0].replace("\r\r\n", "\n").expandtabs().splitlines())
        warning = "the text could not be analysed; it is sent as it is, as a real alert"
        return Bulletin(
            text, to_ascii(text), text.strip().split("\n")[0][:200], warnings=(warning,)
        )


def heading_for(bulletin: Bulletin, setup: Setup, now: datetime) -> Heading | None:
    """The heading before any BBB of our own."""
    offered = (channel.heading(bulletin, now) for channel in setup.channels.values())
    return bulletin.heading or next(filter(None, offered), None)


def message_of(entry: Entry, bulletin: Bulletin | None = None) -> Message:
    """What the channels render."""
    if bulletin is None:
        bulletin = read(entry.raw, entry.accepted_at)
    if entry.notice:
        bulletin = _as_notice(bulletin, entry.title, entry.mode)
    return Message(
        id=entry.id,
        bulletin=bulletin,
        heading=Heading.parse(entry.heading or ""),
        accepted_at=entry.accepted_at,
        attachments=tuple(
            Attachment(each["name"], each["content_type"], base64.b64decode(each["content"]))
            for each in entry.attachments
        ),
        relayed=entry.relayed,
        notice=entry.notice,
    )


def _as_notice(bulletin: Bulletin, subject: str, mode: Mode) -> Bulletin:
    return Bulletin(bulletin.text, bulletin.ascii, " ".join(subject.split()), mode)


def _warnings(
    message: Message, deliveries: list[Delivery], submission: Submission, setup: Setup
) -> tuple[str, ...]:
    warnings = list(message.bulletin.warnings)
    warnings += [f"not sent: {each.detail}" for each in deliveries if not each.sendable]
    for name in dict.fromkeys(each.channel for each in deliveries):
        try:
            warnings += map(str, setup.channels[name].warnings(message))
        except Exception:  # advice must not hold up the message
            log.exception("channel_warnings_failed", channel=name)
    if submission.contacts is None:
        # Faults of whole rows, which no delivery stands for.
        cells = tuple(contact.place for contact in setup.roster.contacts if contact.problem)
        warnings += [error for error in setup.roster.errors if not error.startswith(cells)]
        listed = {country_key(contact.country) for contact in setup.roster.contacts}
        areas = message.bulletin.areas
        missing = [
            name
            for name in dict.fromkeys((*areas.get(Level.WATCH, ()), *areas.get(Level.ADVISORY, ())))
            if country_key(name) not in listed
        ]
        if missing:
            warnings.append(f"threatened, but not in the roster: {', '.join(missing)}")
    return tuple(warnings)
