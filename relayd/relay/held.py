"""Releasing and discarding held arrivals. Each decision is made once, and is on the record."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime

from relayd.bulletin.decode import decode
from relayd.bulletin.model import Mode
from relayd.bulletin.text import tidy
from relayd.dispatch.accept.audience import in_groups
from relayd.dispatch.accept.events import join
from relayd.dispatch.accept.prepare import read_submission
from relayd.dispatch.accept.preview import event_choice
from relayd.dispatch.accept.settle import plan
from relayd.dispatch.accept.target import action_of, check_revision
from relayd.dispatch.setup import Setup
from relayd.dispatch.submission import Audience, Joined
from relayd.dispatch.transaction import QueueTransaction
from relayd.errors import InputError, NotFoundError
from relayd.events.model import LevelChange
from relayd.journal import arrivals
from relayd.journal.arrivals import Arrival, Disposition
from relayd.journal.tables import Reader, Writer
from relayd.relay.audience import everyone, fax_submission, read_arrival, route
from relayd.relay.rules import addressees
from relayd.relay.segments import whole_of
from relayd.replies import ArrivalReply
from relayd.roster.model import Contact

NOT_FETCHED = b"Not fetched: "  # starts what is only the announcement of an alert
Levels = Mapping[str, LevelChange]
_SENT = (Disposition.RELAYED, Disposition.RELEASED)


def not_fetched(*about: str) -> bytes:
    """Return the text that is held in place of an alert that could not be had."""
    return NOT_FETCHED + "\n".join([*about, ""]).encode()


def describe(
    tx: Reader, setup: Setup, id: str, now: datetime, levels: Levels | None = None
) -> ArrivalReply:
    """Return any arrival with its text, and whom a release by the rules would send it to."""
    arrival = arrivals.get(tx, id)
    is_fax = arrival.kind == "fax"  # relayd cannot read one, so it goes out as real
    contacts: Sequence[Contact] = ()
    obstacle = joined = None
    try:
        if arrival.state not in _SENT:
            joined = _join(tx, setup, arrival, now, levels=levels)
            contacts = _route(tx, joined, arrival).contacts
    except InputError as error:
        obstacle = str(error)
    return {
        **arrival.summary(),
        "mode": joined.entry.mode if joined else Mode.REAL if is_fax else arrival.mode,
        "action": action_of(joined.entry, joined.before) if joined else None,
        "event": event_choice(joined) if joined else None,
        "text": text_of(arrival),
        "recipients": [
            {
                "channel": c.channel,
                "country": c.country,
                "institution": c.institution,
                "address": c.address,
            }
            for c in contacts
        ],
        "obstacle": obstacle,
        "dry_run": setup.dry_run,
    }


def pages_of(tx: Reader, id: str) -> bytes:
    """Return a held fax as a PDF."""
    from relayd.channels.fax.document import tiff_to_pdf

    arrival = arrivals.get(tx, id)
    if not (arrival.kind == "fax" and arrival.mail):
        raise NotFoundError(f"no pages are kept for {id}; `relayd held show {id}` shows its text")
    return tiff_to_pdf(arrivals.mail_of(tx, id))


def text_of(arrival: Arrival) -> str:
    """Return an arrival's text with its heading; empty if it is no text."""
    try:
        return tidy(decode(arrival.raw)[0]).strip() + "\n"
    except InputError:
        return ""


def release(
    txn: QueueTransaction,
    setup: Setup,
    id: str,
    actor: str,
    groups: Sequence[str] = (),
    channels: Sequence[str] = (),
    based_on: str | None = None,
    levels: Levels | None = None,
) -> tuple[Arrival, bool]:
    """Send a held arrival. Return it, and whether all had it already, so that nothing was sent."""
    arrival = arrivals.get(txn.journal, id)
    if arrival.state in _SENT:
        return arrival, True
    joined = _join(txn.journal, setup, arrival, txn.now, actor, groups, levels)
    if joined.before:
        check_revision(txn.journal, joined.before, based_on)
    found = _route(txn.journal, joined, arrival, groups, channels)
    entry = found.copy_of
    if levels and entry and not found.contacts:
        raise InputError(f"it has gone out as {entry.id}; use `relayd assess {entry.id}`")
    if found.contacts:
        entry = txn.commit(joined, plan(txn.journal, joined, found)).entry
    assert entry is not None, "`_route` refuses what nobody has had or would get"
    data = {"arrival": id, "reason": arrival.reason, "deliveries": len(found.contacts)}
    txn.journal.record("release", actor, bulletin=entry.id, data=data)
    state = Disposition.RELEASED if found.contacts else Disposition.DUPLICATE
    arrival = arrivals.save(txn.journal, replace(arrival, state=state, bulletin=entry.id))
    return arrival, not found.contacts


def discard(tx: Writer, id: str, actor: str) -> Arrival:
    """Record that a held arrival is never to be sent."""
    arrival = arrivals.get(tx, id)
    if arrival.state in _SENT:
        raise InputError(
            f"{id} has been sent; `relayd cancel {arrival.bulletin}` stops what has not gone out"
        )
    if arrival.state is not Disposition.HELD:
        return arrival
    tx.record("discard", actor, data={"arrival": id, "reason": arrival.reason})
    return arrivals.save(tx, replace(arrival, state=Disposition.DISCARDED))


def _join(
    tx: Reader,
    setup: Setup,
    arrival: Arrival,
    now: datetime,
    actor: str = "",
    groups: Sequence[str] = (),
    levels: Levels | None = None,
) -> Joined:
    """Read and join an arrival for its release. Raises InputError if it cannot go."""
    if arrival.state is Disposition.DISCARDED:
        raise InputError(f"{arrival.id} was discarded; to send its text, use `relayd send`")
    if arrival.raw.startswith(NOT_FETCHED):
        raise InputError("this is only a link; fetch the alert yourself, and use `relayd send`")
    in_groups(setup.roster.contacts, tuple(groups))  # refuses a mistyped one
    if arrival.kind == "fax":
        if levels:
            raise InputError("relayd cannot read a fax, so it has no levels; leave them out")
        tiff = arrivals.mail_of(tx, arrival.id) if arrival.mail else b""
        fax = fax_submission(setup, arrival, tiff, groups, actor)
        return join(tx, read_submission(fax, setup, now))
    return join(tx, read_arrival(arrival, setup, now, whole_of(tx, arrival), actor, levels))


def _route(
    tx: Reader,
    joined: Joined,
    arrival: Arrival,
    groups: Sequence[str] = (),
    channels: Sequence[str] = (),
) -> Audience:
    """Choose who gets an arrival on its release. Raises InputError if nobody would."""
    setup = joined.setup
    if arrival.kind == "fax":
        if channels and "fax" not in map(str.lower, channels):
            raise InputError("a fax can be released only by fax; leave out the channel")
        return Audience(joined.submission.contacts or ())
    chosen = None
    if groups or channels:
        channels = [name.strip().lower() for name in channels]
        for name in channels:
            if name not in setup.channels:
                raise InputError(f"channel {name!r} is not in the config; see `relayd check`")
        if not (chosen := addressees(groups, channels, everyone(setup))):
            raise InputError("no address matches these groups and channels; name others")
    found = route(tx, joined, arrival, released=True, chosen=chosen)
    if not found.contacts and not found.copy_of:
        raise InputError("no rule gives it to anyone; name a group or a channel to release it to")
    return found
