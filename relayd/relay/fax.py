"""A received fax as a message: its pages, under a cover note with the levels that an officer marks.

relayd cannot read the pages. So the cover note states no level, and the marks are an assessment.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime

from relayd.bulletin.model import Mode
from relayd.bulletin.times import typed_time
from relayd.channels.base import RECEIVED_PAGES, Attachment
from relayd.channels.registry import spec_of
from relayd.dispatch.accept.events import join
from relayd.dispatch.accept.prepare import read_submission, with_additions
from relayd.dispatch.active import Target, move, target
from relayd.dispatch.events import withdrawn_by
from relayd.dispatch.setup import Setup
from relayd.dispatch.submission import Accepted, Joined, Prepared, Submission
from relayd.dispatch.transaction import QueueTransaction
from relayd.errors import InputError
from relayd.events.model import LevelChange
from relayd.journal import arrivals
from relayd.journal.arrivals import Arrival, Disposition
from relayd.journal.records import Delivery, Entry, State, changed
from relayd.journal.tables import Reader
from relayd.roster.model import Contact
from relayd.status import events

_NO_PAGES = "THE PAGES OF THE FAX COULD NOT BE PASSED ON. ASK THIS CENTRE FOR THEM."


@dataclass(frozen=True)
class Marks:
    """What an officer has read in an arrival. All but `levels` is only for a fax."""

    levels: Mapping[str, LevelChange] = field(default_factory=dict)
    waves: Mapping[str, str] = field(default_factory=dict)  # the first wave's time, as typed
    mode: Mode | None = None
    event: str | None = None  # by default a new one


def tiff_of(tx: Reader, id: str) -> bytes:
    """Return a fax as it came; empty if the arrival is no fax, or its pages were not kept."""
    arrival = arrivals.get(tx, id)
    return arrivals.mail_of(tx, id) if arrival.kind == "fax" and arrival.mail else b""


def attachments(tiff: bytes) -> tuple[Attachment, ...]:
    """Return the pages for fax and for email. It is slow, so call it outside a transaction."""
    from relayd.channels.fax.document import tiff_to_pdf

    if not tiff:
        return ()
    pdf = Attachment("fax.pdf", "application/pdf", tiff_to_pdf(tiff))
    return Attachment("fax.tif", RECEIVED_PAGES, tiff), pdf


def marked_as(tx: Reader, arrival: Arrival) -> Entry | None:
    """Return the message that an officer has made of a fax, unless it was withdrawn."""
    found = tx.entries(id=arrival.bulletin, notice=False) if arrival.bulletin else []
    return next((each for each in found if not withdrawn_by(tx, each)), None)


def can_be_marked(tx: Reader, arrival: Arrival) -> bool:
    is_open = arrival.kind == "fax" and arrival.state is not Disposition.DISCARDED
    return is_open and not marked_as(tx, arrival)


def arrival_of(tx: Reader, entry: Entry) -> str | None:
    """Return the id of the received fax that an entry passes on, if it is known to."""
    copies = arrivals.of_bulletin(tx, entry.id) if entry.notice else ()
    return next((each.id for each in copies if each.kind == "fax"), entry.additions.get("fax"))


def may_carry(channel: str) -> bool:
    """Whether a channel may take a cover note. Under a WMO heading it would pass for a bulletin."""
    return not spec_of(channel).wmo_heading


def as_cover(prepared: Prepared, arrival_id: str) -> Prepared:
    """Mark a text as a cover note. What the parser says of it is about nothing that came in."""
    entry = with_additions(replace(prepared.entry, heading=None), fax=arrival_id)
    return replace(prepared, entry=entry, bulletin=replace(prepared.bulletin, warnings=()))


def join_marked(
    tx: Reader,
    setup: Setup,
    arrival: Arrival,
    now: datetime,
    marks: Marks,
    actor: str = "",
    pages: tuple[Attachment, ...] = (),
) -> Joined:
    """Make a message of a marked fax, and put it in its event. Raises InputError."""
    if sent := marked_as(tx, arrival):
        raise InputError(
            f"{sent.actor or 'an officer'} has marked this fax already, and it went out as "
            f"{sent.id}. Nothing more was sent; assess that message to change its levels"
        )
    if not marks.levels:
        raise InputError("give the level of at least one place that the fax names")
    if not marks.event and {"end", "cancel"} & {*marks.levels.values()}:
        raise InputError("a new event has no alert to end; name the event that this fax ends")
    submission = Submission(
        _cover_note(arrival),
        source=f"relay {arrival.source}",
        actor=actor,
        ts0=arrival.at,
        event=marks.event,
        new_event=not marks.event,
        mode=None if marks.mode is Mode.REAL else marks.mode,
        notes=(_origin(arrival), *(() if arrival.mail else (_NO_PAGES,))),
        attachments=pages,
        relayed=True,
        levels=marks.levels,
        waves={place: _wave(place, typed, arrival) for place, typed in marks.waves.items()},
    )
    return join(tx, as_cover(read_submission(submission, setup, now), arrival.id))


def _cover_note(arrival: Arrival) -> bytes:
    # The sender's id stays out of it: relayd reads this text, and a caller can give any id.
    return (
        f"TSUNAMI MESSAGE BY FAX, RECEIVED {arrival.at:%d %b %H:%M:%S} UTC\n\n"
        "This is a cover note of the centre that passes the fax on.\n"
        "It is not the text of the fax. The duty officer has read\n"
        "the pages, and has set the levels.\n"
        f"Reference: {arrival.id}\n"
    ).encode()


def _origin(arrival: Arrival) -> str:
    doubt = "" if arrival.trusted else ", which is not an announced sender"
    return f"{arrival.title}{doubt}."


def _wave(place: str, typed: str, arrival: Arrival) -> datetime:
    if (time := typed_time(typed, arrival.at)) is None:
        raise InputError(f"the wave time of {place}: write it in UTC, like 14:50")
    return time


def doubts(tx: Reader, joined: Joined, arrival: Arrival) -> list[str]:
    """Return what an officer should think of before a marked fax goes out."""
    found = [] if arrival.trusted else ["its sender is not verified"]
    found += [] if arrival.mail else ["its pages could not be kept, so only the levels go out"]
    earlier = joined.before.messages if joined.before else ()
    if any(tx.entry(each.id).ts0 > arrival.at for each in earlier):
        found.append(
            "this event has a message that came after this fax; your levels replace the levels "
            "of that message"
        )
    for each in () if earlier else events.current(tx, joined.entry.accepted_at):
        if each.event.mode is joined.entry.mode:
            name = each.event.name if each.event.earthquake else each.last.title
            found.append(f"it starts a new event, although another is open: {name}")
    if waves := joined.submission.waves:
        past = [place for place, time in waves.items() if time < arrival.at]
        found += [f"the wave time of {place} is before the fax came; is it UTC?" for place in past]
    return found


def notices_of(tx: Reader, arrival: Arrival) -> list[Entry]:
    """Return the entries by which a fax was passed on without levels."""
    ids = dict.fromkeys(filter(None, (*arrival.notices, arrival.bulletin)))
    return [each for id in ids for each in tx.entries(id=id, notice=True)]


def earlier_copies(tx: Reader, arrival: Arrival) -> dict[Target, Delivery]:
    """Return the last delivery of a fax's pages to each fax number.

    An email is left out: a second one takes no line, and brings the levels.
    """
    if arrival.bulletin and tx.entries(id=arrival.bulletin, notice=False):
        return {}  # it was marked and withdrawn, so all have been told not to act on their copy
    sent = (each for entry in notices_of(tx, arrival) for each in tx.deliveries(entry.id))
    return {target(each): each for each in sent if each.channel == "fax"}


def has_it(copies: Mapping[Target, Delivery], to: Contact | Delivery) -> bool:
    """Whether an address has the pages, or is getting them just now."""
    copy = copies.get(target(to))
    return copy is not None and copy.state in (State.DELIVERED, State.SENDING)


def commit(txn: QueueTransaction, joined: Joined, planned: Accepted, arrival: Arrival) -> Entry:
    """Queue a marked fax. No fax number gets the pages twice.

    An earlier copy goes on the record as this message's delivery. So its recipient is reached,
    and gets the event's later messages and a retraction. A copy that still waits gives way.
    """
    copies = earlier_copies(txn.journal, arrival)
    deliveries = [
        _as_had(each, copies[target(each)]) if has_it(copies, each) else each
        for each in planned.deliveries
    ]
    entry = txn.commit(joined, replace(planned, deliveries=deliveries)).entry
    for copy in filter(None, (copies.get(target(each)) for each in deliveries)):
        if copy.state is State.QUEUED:
            waiting = txn.message(copy.bulletin).deliveries[copy.id]
            txn.active.put(move(waiting, State.SUPERSEDED, detail=f"superseded by {entry.id}"))
    return entry


def _as_had(planned: Delivery, copy: Delivery) -> Delivery:
    if copy.state is State.SENDING:
        detail = f"the pages were on their way as {copy.bulletin}"
        return changed(planned, state=State.SUPERSEDED, detail=detail)
    detail = f"it had the pages already, without the levels, as {copy.bulletin}"
    return changed(planned, state=copy.state, ts1=copy.ts1, attempts=copy.attempts, detail=detail)


def sent_again(cover: Entry, sent: Sequence[Attachment], submission: Submission) -> Submission:
    """Give the resend of a cover note the pages, and the notes that say where they came from."""
    notes = tuple(cover.additions["notes"])[int(cover.additions["marked"]) :]
    return replace(submission, notes=notes, attachments=tuple(sent))
