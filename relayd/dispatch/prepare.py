"""Prepares a submission, without the journal: reads its text, and finds its addresses."""

import base64
import hashlib
import secrets
from collections.abc import Sequence
from dataclasses import replace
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
from relayd.dispatch.audience import contacts_for
from relayd.dispatch.submission import Prepared, Setup, Submission
from relayd.errors import InputError
from relayd.events.model import Alerts, Facts
from relayd.journal.records import Entry
from relayd.roster.model import Contact

__all__ = ["Prepared", "covering_of", "message_of", "prepare", "read"]

log = structlog.get_logger()

TS0_AHEAD = timedelta(minutes=5)  # a submitter's clock may be this fast
_MARKS = {
    Mode.EXERCISE: "EXERCISE. THIS IS NOT A REAL ALERT, WHATEVER THE TEXT BELOW SAYS.",
    Mode.TEST: "TEST. THIS IS NOT A REAL ALERT, WHATEVER THE TEXT BELOW SAYS.",
}


def prepare(submission: Submission, setup: Setup, now: datetime) -> Prepared:
    """Raises InputError where nothing can be sent."""
    if sum(map(bool, (submission.correct, submission.amend, submission.retracts))) > 1:
        raise InputError(
            "a message is a correction, an amendment or a retraction, not both; name one"
        )
    if submission.new_event and (submission.event or submission.original):
        raise InputError("--new-event: this message is also said to belong to an earlier event")
    if submission.ts0 and submission.ts0 > now + TS0_AHEAD:
        raise InputError(f"TS0 {clock.iso(submission.ts0)} is in the future; give it in UTC")
    id = f"{now:%Y%m%d-%H%M%S}-{secrets.token_hex(3)}"
    notice = submission.notice
    bulletin = as_read = read(submission.raw, now)
    if notice:
        bulletin = _as_notice(bulletin, notice.subject, notice.mode)
    elif submission.context:
        whole = read(submission.context, now)
        own = {
            name: getattr(bulletin, name) for name in ("text", "ascii", "heading", "replacements")
        }
        bulletin = replace(whole, **own)
    bulletin = replace(bulletin, mode=submission.mode or bulletin.mode)
    contacts = contacts_for(submission, setup)
    heading = None if notice else heading_for(bulletin, setup, now)
    targets = sorted((each.channel, each.address.casefold()) for each in contacts)
    same = [fingerprint(bulletin.text), bulletin.heading, targets]
    same += [bulletin.mode] * (bulletin.mode is not as_read.mode and not notice)
    same += [submission.retracts] if submission.retracts else []
    marked = not notice and bulletin.mode not in (Mode.REAL, as_read.mode)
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
            for each in (notice.attachments if notice else submission.attachments)
        ),
        series=bulletin.series,
        facts=None if notice else _facts(bulletin, submission).stored(),
        additions={
            "label": _label(submission, bulletin.heading),
            "notes": [_MARKS[bulletin.mode], *submission.notes] if marked else submission.notes,
            "marked": marked,
            **_stored_covering(submission),
        },
    )
    warnings = _warnings(message_of(entry, bulletin), contacts, submission, setup)
    if submission.mode and submission.mode is not as_read.mode:
        warnings += (f"the text reads as {as_read.mode}, but is sent as {submission.mode}",)
    return Prepared(submission, setup, bulletin, replace(entry, warnings=warnings), contacts)


def _facts(bulletin: Bulletin, submission: Submission) -> Facts:
    """A segment is not the whole message, so what it leaves out has not ended."""
    facts = Facts.of(bulletin)
    is_part = submission.context or (bulletin.heading and bulletin.heading.bbb.startswith("P"))
    return replace(facts, lists_all_places=False) if is_part else facts


def _label(submission: Submission, heading: Heading | None) -> str:
    kind = heading.bbb[:2] if heading else ""
    if submission.retracts:
        return "RETRACTION"
    if submission.correct or (kind == "CC" and not submission.amend):
        return "CORRECTION"
    return "AMENDMENT" if submission.amend or kind == "AA" else ""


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
            text,
            to_ascii(text),
            text.strip().split("\n")[0][:200],
            unsure=True,
            warnings=(warning,),
        )


def heading_for(bulletin: Bulletin, setup: Setup, now: datetime) -> Heading | None:
    """The heading before any BBB of our own."""
    offered = (channel.heading(bulletin, now) for channel in setup.channels.values())
    return bulletin.heading or next(filter(None, offered), None)


def _stored_covering(submission: Submission) -> dict[str, object]:
    """Each set of notes once, and for each address the number of its set."""
    sets = list(dict.fromkeys(submission.covering.values()))
    to = {" ".join(target): sets.index(notes) for target, notes in submission.covering.items()}
    return {"covering": {"sets": sets, "to": to}} if sets else {}


def covering_of(entry: Entry, channel: str, address: str) -> tuple[str, ...]:
    """The covering notes that only some addresses get."""
    if not (stored := entry.additions.get("covering")):
        return ()
    number = stored["to"].get(f"{channel} {address.casefold()}")
    return () if number is None else tuple(stored["sets"][number])


def message_of(
    entry: Entry, bulletin: Bulletin | None = None, covering: tuple[str, ...] = ()
) -> Message:
    """What the channels render."""
    if bulletin is None:
        bulletin = read(entry.raw, entry.accepted_at)
    if entry.notice:
        bulletin = _as_notice(bulletin, entry.title, entry.mode)
    else:
        # The officer, or the rest of a segmented message, may have said more than the text does.
        bulletin = replace(bulletin, mode=entry.mode, level=entry.level, title=entry.title)
    added = entry.additions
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
        label=added.get("label", ""),
        notes=(*added.get("notes", ()), *covering),
        marked=added.get("marked", False),
        alerts=Alerts.restored(added["alerts"]) if "alerts" in added else None,
    )


def _as_notice(bulletin: Bulletin, subject: str, mode: Mode) -> Bulletin:
    return Bulletin(bulletin.text, bulletin.ascii, " ".join(subject.split()), mode)


def _warnings(
    message: Message, contacts: Sequence[Contact], submission: Submission, setup: Setup
) -> tuple[str, ...]:
    warnings = [*message.bulletin.warnings, *setup.warnings]
    warnings += [f"not sent: {each.place}: {each.problem}" for each in contacts if each.problem]
    for name in dict.fromkeys(each.channel for each in contacts):
        try:
            warnings += map(str, setup.channels[name].warnings(message))
        except Exception:  # advice must not hold up the message
            log.exception("channel_warnings_failed", channel=name)
    if submission.contacts is None:
        # Faults of whole rows, which no delivery stands for.
        cells = tuple(contact.place for contact in setup.roster.contacts if contact.problem)
        warnings += [error for error in setup.roster.errors if not error.startswith(cells)]
        listed = set(map(country_key, {contact.country for contact in setup.roster.contacts}))
        areas = {} if setup.is_national else message.bulletin.areas
        missing = [
            name
            for name in dict.fromkeys((*areas.get(Level.WATCH, ()), *areas.get(Level.ADVISORY, ())))
            if country_key(name) not in listed
        ]
        if missing:
            warnings.append(f"threatened, but not in the roster: {', '.join(missing)}")
    return tuple(warnings)
