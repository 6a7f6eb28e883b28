"""Releasing and discarding held arrivals. Each decision is made once, and is on the record."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

from relayd.bulletin.decode import decode
from relayd.bulletin.text import tidy
from relayd.dispatch.audience import in_groups
from relayd.dispatch.prepare import prepare
from relayd.dispatch.submission import Setup
from relayd.dispatch.transaction import QueueTransaction
from relayd.errors import InputError, NotFoundError
from relayd.intake.relay import fax_pages
from relayd.intake.relay.audience import Audience, audience, everyone
from relayd.intake.relay.rules import addressees
from relayd.intake.relay.segments import whole_of
from relayd.journal import arrivals
from relayd.journal.arrivals import Arrival, Disposition
from relayd.journal.tables import Reader, Writer
from relayd.replies import ArrivalReply
from relayd.roster.model import Contact

NOT_FETCHED = b"Not fetched: "  # starts what is only the announcement of an alert
_SENT = (Disposition.RELAYED, Disposition.RELEASED)


def describe(tx: Reader, setup: Setup, id: str, now: datetime) -> ArrivalReply:
    """Any arrival, with its text and whom a release by the rules would send it to."""
    arrival = arrivals.get(tx, id)
    contacts: Sequence[Contact] = ()
    obstacle = None
    try:
        if arrival.state not in _SENT:
            contacts = _audience(tx, setup, arrival, now).contacts
    except InputError as error:
        obstacle = str(error)
    return {
        **arrival.summary(),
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
    """A held fax, as a PDF."""
    from relayd.channels.fax.export import tiff_to_pdf

    arrival = arrivals.get(tx, id)
    if not (arrival.kind == "fax" and arrival.mail):
        raise NotFoundError(f"no pages are kept for {id}; `relayd held show {id}` shows its text")
    return tiff_to_pdf(arrivals.mail_of(tx, id))


def text_of(arrival: Arrival) -> str:
    """With its heading; empty if it is no text."""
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
) -> tuple[Arrival, bool]:
    """Also whether it had gone out before, so that nothing new is sent."""
    arrival = arrivals.get(txn.journal, id)
    if arrival.state in _SENT:
        return arrival, True
    found = _audience(txn.journal, setup, arrival, txn.now, actor, groups, channels)
    entry = found.original
    if found.contacts:
        entry = txn.accept(prepare(found.submission, setup, txn.now)).entry
    assert entry is not None, "`_audience` refuses what nobody has had or would get"
    data = {"arrival": id, "reason": arrival.reason, "deliveries": len(found.contacts)}
    txn.journal.record("release", actor, bulletin=entry.id, data=data)
    state = Disposition.RELEASED if found.contacts else Disposition.DUPLICATE
    arrival = arrivals.save(txn.journal, replace(arrival, state=state, bulletin=entry.id))
    return arrival, not found.contacts


def discard(tx: Writer, id: str, actor: str) -> Arrival:
    arrival = arrivals.get(tx, id)
    if arrival.state in _SENT:
        raise InputError(
            f"{id} has been sent; `relayd cancel {arrival.bulletin}` stops what has not gone out"
        )
    if arrival.state is not Disposition.HELD:
        return arrival
    tx.record("discard", actor, data={"arrival": id, "reason": arrival.reason})
    return arrivals.save(tx, replace(arrival, state=Disposition.DISCARDED))


def _audience(
    tx: Reader,
    setup: Setup,
    arrival: Arrival,
    now: datetime,
    actor: str = "",
    groups: Sequence[str] = (),
    channels: Sequence[str] = (),
) -> Audience:
    if arrival.state is Disposition.DISCARDED:
        raise InputError(f"{arrival.id} was discarded; to send its text, use `relayd send`")
    if arrival.raw.startswith(NOT_FETCHED):
        raise InputError("this is only a link; fetch the alert yourself, and use `relayd send`")
    if arrival.kind == "fax":
        if channels and "fax" not in map(str.lower, channels):
            raise InputError("a fax can be released only by fax; leave out the channel")
        in_groups(setup.roster.contacts, tuple(groups))  # refuses a mistyped one
        tiff = arrivals.mail_of(tx, arrival.id) if arrival.mail else b""
        return Audience(fax_pages.submission(setup, arrival, tiff, groups, actor), None)
    chosen = None
    if groups or channels:
        in_groups(setup.roster.contacts, tuple(groups))  # refuses a mistyped one
        channels = [name.strip().lower() for name in channels]
        for name in channels:
            if name not in setup.channels:
                raise InputError(f"channel {name!r} is not in the config; see `relayd check`")
        if not (chosen := addressees(groups, channels, everyone(setup))):
            raise InputError("no address matches these groups and channels; name others")
    found = audience(tx, setup, arrival, now, whole_of(tx, arrival), chosen, released_by=actor)
    if not found.contacts and not found.original:
        raise InputError("no rule gives it to anyone; name a group or a channel to release it to")
    return found
