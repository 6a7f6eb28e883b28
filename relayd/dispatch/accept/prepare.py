"""Reads a submission into an entry, and an entry back into a message. Needs no journal."""

import base64
import hashlib
import secrets
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from functools import lru_cache
from typing import TypeVar

import structlog

from relayd import clock
from relayd.bulletin.decode import decode, known_encoding
from relayd.bulletin.heading import Heading
from relayd.bulletin.model import Bulletin, Level, Mode
from relayd.bulletin.parse import parse
from relayd.bulletin.text import fingerprint, to_ascii
from relayd.channels.base import LATE, Attachment, Message
from relayd.channels.language import phrases
from relayd.channels.registry import spec_of
from relayd.dispatch.accept.audience import contacts_for, of_product
from relayd.dispatch.active import Target
from relayd.dispatch.drafted import unpacked, weigh
from relayd.dispatch.products import Product, current, is_national, product_of
from relayd.dispatch.setup import Setup
from relayd.dispatch.submission import Audience, Prepared, Submission
from relayd.errors import InputError
from relayd.events.changes import MOST_NAMED
from relayd.events.model import Alerts, Facts
from relayd.journal.records import Entry
from relayd.printable import some_of
from relayd.roster.model import Contact

P = TypeVar("P", bound=Prepared)
log = structlog.get_logger()

TS0_AHEAD = timedelta(minutes=5)  # a submitter's clock may be this fast
_MARKS = {
    Mode.EXERCISE: "EXERCISE. THIS IS NOT A REAL ALERT, WHATEVER THE TEXT BELOW SAYS.",
    Mode.TEST: "TEST. THIS IS NOT A REAL ALERT, WHATEVER THE TEXT BELOW SAYS.",
}


def prepare(submission: Submission, setup: Setup, now: datetime) -> Prepared:
    """Read a submission and find its addresses, unless a routing step is to choose them.

    Raises InputError where nothing can be sent.
    """
    prepared = read_submission(submission, setup, now)
    return prepared if submission.route else addressed(prepared)


def read_submission(submission: Submission, setup: Setup, now: datetime) -> Prepared:
    """Check a submission and read its text. The result has no addresses yet."""
    if sum(map(bool, (submission.correct, submission.amend, submission.retracts))) > 1:
        raise InputError(
            "a message is a correction, an amendment or a retraction, not both; name one"
        )
    if submission.new_event and (submission.event or submission.original):
        raise InputError("--new-event: this message is also said to belong to an earlier event")
    if submission.ts0 and submission.ts0 > now + TS0_AHEAD:
        raise InputError(f"TS0 {clock.iso(submission.ts0)} is in the future; give it in UTC")
    notice = submission.notice
    encoding = known_encoding(submission.encoding) if submission.encoding else None
    bulletin = as_read = read(submission.raw, now, encoding)
    if notice:
        bulletin = _as_notice(bulletin, notice.subject, notice.mode)
    elif submission.context:
        whole = read(submission.context, now)
        own = {
            name: getattr(bulletin, name) for name in ("text", "ascii", "heading", "replacements")
        }
        bulletin = replace(whole, **own)
    submission, doubt = _with_draft(submission, bulletin, setup, now)
    bulletin = _as_product(bulletin, submission.product, submission.drafted)
    bulletin = replace(bulletin, mode=submission.mode or bulletin.mode)
    bulletin = _as_retraction(bulletin) if submission.retracts else bulletin
    heading = None if notice else heading_for(bulletin, setup, now)
    marked = not notice and bulletin.mode not in (Mode.REAL, as_read.mode)
    entry = Entry(
        id=new_entry_id(now),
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
        key=submission.key,
        clock=clock.state(),
        warnings=(doubt,) if doubt else (),
        attachments=tuple(
            {
                "name": each.name,
                "content_type": each.content_type,
                "content": base64.b64encode(each.content).decode(),
            }
            for each in (notice.attachments if notice else submission.attachments)
        ),
        series=bulletin.series,
        digest=None if notice or submission.context else _digest(bulletin, submission.raw),
        facts=None if notice else _facts(bulletin, submission).stored(),
        additions={
            "label": _label(submission, bulletin.heading),
            "notes": [_MARKS[bulletin.mode], *submission.notes] if marked else submission.notes,
            "marked": marked,
            **({"encoding": encoding} if encoding else {}),
            **({"product": submission.product.stored()} if submission.product else {}),
            **({"drafted": submission.drafted} if submission.drafted else {}),
        },
    )
    return Prepared(submission, setup, bulletin, entry, as_read.mode)


def _with_draft(
    submission: Submission, bulletin: Bulletin, setup: Setup, now: datetime
) -> tuple[Submission, str]:
    """Keep a submission's draft only if that counts. An unchanged text is the draft's product."""
    drafted, doubt = weigh(submission.drafted, bulletin, submission.product, now)
    if drafted is None:
        return replace(submission, drafted=None), doubt
    return replace(submission, product=submission.product or current(drafted.product, setup)), doubt


def _as_product(bulletin: Bulletin, product: Product | None, packed: str | None) -> Bulletin:
    """Return a text's reading with what its draft says, and in a national product's series."""
    if packed and (drafted := unpacked(packed)):
        bulletin = drafted.applied_to(bulletin)
    return (
        replace(bulletin, product=product.series_key) if product and product.language else bulletin
    )


def addressed(prepared: P, audience: Audience | None = None) -> P:
    """Give a message its addresses, and the fingerprint and warnings that depend on them.

    Without an `audience`, they are those that the submission names.
    """
    submission, bulletin, entry = prepared.submission, prepared.bulletin, prepared.entry
    if audience:
        submission = replace(submission, contacts=audience.contacts)
        entry = with_additions(entry, **_stored_covering(audience.covering))
    contacts = contacts_for(submission, prepared.setup)
    prepared = replace(prepared, submission=submission, contacts=contacts)
    targets = sorted([(each.channel, each.address.casefold()) for each in contacts])
    same = [fingerprint(bulletin.text), bulletin.heading, targets]
    same += [entry.mode] if entry.mode is not prepared.mode_as_read and not entry.notice else []
    same += [submission.retracts] if submission.retracts else []
    digest = hashlib.sha256(repr(same).encode()).hexdigest()
    warnings = (*_warnings(prepared), *entry.warnings)
    return replace(prepared, entry=replace(entry, fingerprint=digest, warnings=warnings))


def new_entry_id(now: datetime) -> str:
    return f"{now:%Y%m%d-%H%M%S}-{secrets.token_hex(3)}"


def with_additions(entry: Entry, **more: object) -> Entry:
    return replace(entry, additions={**entry.additions, **more})


def _digest(bulletin: Bulletin, raw: bytes) -> str:
    """Return a key that is equal for two copies of one text, whichever way each of them came."""
    heading = bulletin.heading
    # Without a time in the text, only the heading tells today's message from tomorrow's.
    counts = heading and (heading.corrects or not bulletin.issued_at)
    same = raw if bulletin.cap else fingerprint(bulletin.text), str(heading) if counts else ""
    return hashlib.sha256(repr((same, str(bulletin.mode))).encode()).hexdigest()[:32]


def _facts(bulletin: Bulletin, submission: Submission) -> Facts:
    """Return the facts for the event. A segment is only a part, so it ends nothing by silence."""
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


def bulletin_of(entry: Entry) -> Bulletin:
    """Return an entry's text, read as it was when the entry was accepted."""
    bulletin = read(entry.raw, entry.accepted_at, entry.additions.get("encoding"))
    return _as_product(bulletin, product_of(entry), entry.additions.get("drafted"))


def read(raw: bytes, now: datetime, encoding: str | None = None) -> Bulletin:
    """Parse a text. If the parser itself fails, return the bare words as a real alert."""
    return _read(raw, now, encoding)  # the cache would tell a default from the same value given


@lru_cache(8)  # each channel renders from it again
def _read(raw: bytes, now: datetime, encoding: str | None) -> Bulletin:
    try:
        return parse(raw, now, encoding)
    except InputError:
        raise
    except Exception:  # a fault in the parser must not hold up a warning
        log.exception("parser_failed")
        text = decode(raw, encoding)[0]
        text = "\n".join(text.replace("\r\r\n", "\n").expandtabs().splitlines())
        warning = "the text could not be analysed; it is sent as it is, as a real alert"
        return Bulletin(
            text,
            to_ascii(text),
            text.strip().split("\n")[0][:200],
            unsure=True,
            warnings=(warning,),
        )


def heading_for(bulletin: Bulletin, setup: Setup, now: datetime) -> Heading | None:
    """Return the text's own heading, or else a channel's. It has no BBB of ours yet."""
    offered = (channel.heading(bulletin, now) for channel in setup.channels.values())
    return bulletin.heading or next(filter(None, offered), None)


def _stored_covering(covering: Mapping[Target, tuple[str, ...]]) -> dict[str, object]:
    """Return covering notes as stored: each set once, and the number of each address's set."""
    sets = list(dict.fromkeys(covering.values()))
    to = {" ".join(target): sets.index(notes) for target, notes in covering.items()}
    return {"covering": {"sets": sets, "to": to}} if sets else {}


def covering_of(entry: Entry, channel: str, address: str) -> tuple[str, ...]:
    """Return the covering notes that this address gets and others may not."""
    if not (stored := entry.additions.get("covering")):
        return ()
    number = stored["to"].get(f"{channel} {address.casefold()}")
    return () if number is None else tuple(stored["sets"][number])


def message_of(
    entry: Entry, bulletin: Bulletin | None = None, covering: tuple[str, ...] = ()
) -> Message:
    """Return the message that the channels render for an entry."""
    if bulletin is None:
        bulletin = bulletin_of(entry)
    if entry.notice:
        bulletin = _as_notice(bulletin, entry.title, entry.mode)
    else:
        # The officer, or the rest of a segmented message, may have said more than the text does.
        bulletin = replace(bulletin, mode=entry.mode, level=entry.level, title=entry.title)
    bulletin = _as_retraction(bulletin) if entry.retracts else bulletin
    added = entry.additions
    alerts = Alerts.restored(added["alerts"]) if "alerts" in added else None
    notes, late = list(added.get("notes", ())), added.get("late")
    product = product_of(entry) or Product("")
    english = {"late": late["note"]} if late else {}
    if alerts and alerts.reading:
        english["reading"] = f"The duty officer reads this message as follows: {alerts.reading}."
    if alerts and alerts.standing:
        english["standing"] = standing_note(alerts)
    own = phrases(product.language, "notes")
    first = [f"{own[key]} ({note})" if key in own else note for key, note in english.items()]
    after_mark = int(added.get("marked", False))  # a drill's mark comes before all else
    notes[after_mark:after_mark] = first
    if bulletin.unsure or (alerts and alerts.reading):
        bulletin = _without_levels(bulletin, unsure=not (alerts and alerts.reading))
    if late and late["unsure"]:
        bulletin = replace(bulletin, unsure=True)
    return Message(
        id=entry.id,
        bulletin=bulletin,
        heading=Heading.parse(entry.heading or ""),
        accepted_at=entry.accepted_at,
        attachments=tuple(
            Attachment(each["name"], each["content_type"], _content(each["content"]))
            for each in entry.attachments
        ),
        relayed=entry.relayed,
        notice=entry.notice,
        label=added.get("label") or (LATE if late else ""),
        notes=(*notes, *covering),
        marked=added.get("marked", False),
        alerts=alerts,
        late=bool(late),
        language=product.language,
        time_zone=product.time_zone,
    )


@lru_cache(10)  # every channel asks for the message, and only one needs these megabytes
def _content(stored: str) -> bytes:
    return base64.b64decode(stored)


def _as_retraction(bulletin: Bulletin) -> Bulletin:
    """A text that gives no level is in no doubt, once it is known to withdraw a message."""
    return bulletin if bulletin.statements else replace(bulletin, unsure=False, doubt="")


def _without_levels(bulletin: Bulletin, unsure: bool) -> Bulletin:
    """Leave out a reading that is in doubt or overruled, so that no channel can tell it."""
    points = tuple(replace(each, level=None) for each in bulletin.forecast_points)
    bare = replace(bulletin, level=None, phase=None, areas={}, statements=())
    return replace(bare, forecast_points=points, unsure=unsure)


def standing_note(alerts: Alerts) -> str:
    """Say for which countries another series keeps an alert in effect, or may do so."""
    known = [each for each in alerts.standing if each not in alerts.may_stand]
    parts = []
    for verb, keys in (("STILL STANDS", known), ("MAY STILL STAND", alerts.may_stand)):
        if names := [each or "an area that it does not name" for each in keys]:
            where = some_of(names, MOST_NAMED)
            parts.append(f"ANOTHER ALERT {verb}, of another earthquake or product, for {where}.")
    return " ".join(parts)


def _as_notice(bulletin: Bulletin, subject: str, mode: Mode) -> Bulletin:
    return Bulletin(bulletin.text, bulletin.ascii, " ".join(subject.split()), mode)


def not_sent(contacts: Iterable[Contact]) -> list[str]:
    """Warn of the addresses that nothing can be sent to."""
    return [f"not sent: {each.place}: {each.problem}" for each in contacts if each.problem]


def _warnings(prepared: Prepared) -> list[str]:
    """Return what the submitter should know about the text, its addresses and its channels."""
    submission, setup, contacts = prepared.submission, prepared.setup, prepared.contacts
    message = message_of(prepared.entry, prepared.bulletin)
    warnings = [*message.bulletin.warnings, *setup.warnings, *setup.roster_file.warnings]
    warnings += not_sent([c for c in contacts if c.problem and not spec_of(c.channel).rings])
    used = dict.fromkeys([each.channel for each in contacts])
    for name in filter(setup.channels.__contains__, used):
        try:
            warnings += map(str, setup.channels[name].warnings(message))
        except Exception:  # advice must not hold up the message
            log.exception("channel_warnings_failed", channel=name)
    national = is_national(prepared.bulletin.series) and not submission.relayed
    for spec in map(spec_of, used if national else ()):
        if spec.wmo_heading:
            abroad = f"it will go out on the international {spec.label}"
            warnings.insert(0, f"this is a national text, but {abroad}")
    if submission.product and submission.contacts is None:
        warnings[:0] = of_product(submission.product, setup, submission.groups)[1]
    if submission.contacts is None:
        # Faults of whole rows, which no delivery stands for.
        cells = tuple(contact.place for contact in setup.roster.contacts if contact.problem)
        warnings += [error for error in setup.roster.errors if not error.startswith(cells)]
        areas = prepared.bulletin.areas
        missing = setup.lacks((*areas.get(Level.WATCH, ()), *areas.get(Level.ADVISORY, ())))
        if missing:
            warnings.append(
                f"these places are threatened, but are not in the roster: {', '.join(missing)}"
            )
    if submission.mode and submission.mode is not prepared.mode_as_read:
        as_read = prepared.mode_as_read
        warnings.append(f"the text reads as {as_read}, but is sent as {submission.mode}")
    return warnings
