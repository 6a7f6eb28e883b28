"""Releasing and discarding held arrivals. Each decision is made once, and is on the record."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

from relayd.alarms.unclaimed import in_words, unclaimed
from relayd.bulletin.decode import decode
from relayd.bulletin.model import Mode
from relayd.bulletin.text import tidy
from relayd.channels.base import Attachment, Verdict
from relayd.channels.registry import spec_of
from relayd.dispatch import suspension
from relayd.dispatch.accept.audience import in_groups
from relayd.dispatch.accept.events import join
from relayd.dispatch.accept.prepare import read_submission
from relayd.dispatch.accept.preview import event_choice
from relayd.dispatch.accept.settle import plan
from relayd.dispatch.accept.target import action_of, check_revision
from relayd.dispatch.active import target
from relayd.dispatch.setup import Setup
from relayd.dispatch.submission import Accepted, Audience, Joined
from relayd.dispatch.transaction import QueueTransaction
from relayd.errors import InputError, NotFoundError
from relayd.journal import arrivals
from relayd.journal.arrivals import Arrival, Disposition
from relayd.journal.records import OPEN, Delivery, State
from relayd.journal.tables import Reader, Writer
from relayd.printable import some_of
from relayd.relay import fax
from relayd.relay.audience import everyone, fax_submission, read_arrival, route, route_fax
from relayd.relay.rules import addressees
from relayd.relay.segments import whole_of
from relayd.relay.trust import is_among
from relayd.replies import ArrivalReply, Recipient
from relayd.roster.model import Contact

NOT_FETCHED = b"Not fetched: "  # starts what is only the announcement of an alert
MOST_NAMED = 30
_SENT = (Disposition.RELAYED, Disposition.RELEASED)
_NO_RULE = "no rule gives it to anyone; name a group or a channel to release it to"


@dataclass(frozen=True)
class Decision(fax.Marks):
    """How an officer releases an arrival. Groups and channels stand in for the rules."""

    groups: Sequence[str] = ()
    channels: Sequence[str] = ()
    based_on: str | None = None

    @property
    def has_marks(self) -> bool:
        return bool(self.levels or self.waves or self.mode or self.event)


def not_fetched(*about: str) -> bytes:
    """Return the text that is held in place of an alert that could not be had."""
    return NOT_FETCHED + "\n".join([*about, ""]).encode()


def describe(
    tx: Reader, setup: Setup, id: str, now: datetime, decision: Decision | None = None
) -> ArrivalReply:
    """Return any arrival with its text, and whom a release would send it to."""
    arrival, decision = arrivals.get(tx, id), decision or Decision()
    is_fax = arrival.kind == "fax"  # relayd cannot read one, so it goes out as real
    contacts: Sequence[Contact | Delivery] = ()
    obstacle = joined = None
    warnings: list[str] = []
    try:
        if _is_marked_fax(arrival, decision):
            joined = _join(tx, setup, arrival, now, decision)
            planned = _plan_fax(tx, joined, arrival, decision)
            copies = fax.earlier_copies(tx, arrival)
            contacts = [each for each in planned.deliveries if not fax.has_it(copies, each)]
            warnings = fax.doubts(tx, joined, arrival)
            if joined.event and (missed := unclaimed(setup, joined.event.places)):
                warnings.append(in_words(missed))
        elif arrival.state not in _SENT:
            joined = _join(tx, setup, arrival, now, decision)
            contacts = _route(tx, joined, arrival, decision).contacts
    except InputError as error:
        obstacle = str(error)
    warnings += suspension.among(tx, contacts)
    event = joined.event if joined else None
    return {
        **arrival.summary(),
        "mode": joined.entry.mode if joined else arrival.mode or (Mode.REAL if is_fax else None),
        "action": action_of(joined.entry, joined.before) if joined else None,
        "event": event_choice(joined) if joined else None,
        "text": text_of(arrival),
        "recipients": list(map(_recipient, contacts)),
        "sent_to": sent_to(tx, arrival),
        "reading": event.reading(joined.entry.id) if joined and event else "",
        "warnings": warnings,
        "obstacle": obstacle,
        "dry_run": setup.dry_run,
    }


def sent_to(tx: Reader, arrival: Arrival) -> list[Recipient]:
    """Return the addresses that have had an arrival, may have had it, or are still to get it."""
    ids = dict.fromkeys(filter(None, (*arrival.notices, arrival.bulletin)))
    found = {
        target(each): _recipient(each)
        for id in ids
        for each in tx.deliveries(id)
        if each.state in (*OPEN, State.DELIVERED)
        or any(attempt.outcome == Verdict.UNKNOWN for attempt in each.attempts)
    }
    return list(found.values())


def in_brief(addresses: Sequence[Recipient]) -> str:
    """Name the holders of these addresses in one line, each with its channels."""
    by_name: dict[str, dict[str, None]] = {}
    for each in addresses:
        name = each["institution"] or each["country"] or each["address"]
        by_name.setdefault(name, {})[spec_of(each["channel"]).label] = None
    return some_of([f"{name} ({', '.join(by)})" for name, by in by_name.items()], MOST_NAMED)


def _recipient(to: Contact | Delivery) -> Recipient:
    return {
        "channel": to.channel,
        "country": to.country,
        "institution": to.institution,
        "address": to.address,
    }


def pages_of(tx: Reader, id: str) -> bytes:
    """Return a received fax as a PDF."""
    from relayd.channels.fax.document import tiff_to_pdf

    if not (tiff := fax.tiff_of(tx, id)):
        raise NotFoundError(f"no pages are kept for {id}; `relayd held show {id}` shows its text")
    return tiff_to_pdf(tiff)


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
    pages: tuple[Attachment, ...] = (),
    **decided: Any,
) -> tuple[Arrival, bool]:
    """Send an arrival. Return it, and whether all had it already, so that nothing was sent.

    `decided` are the fields of a `Decision`. `pages` are the attachments of a marked fax.
    """
    tx, decision = txn.journal, Decision(**decided)
    arrival = arrivals.get(tx, id)
    is_marked_fax = _is_marked_fax(arrival, decision)
    if arrival.state in _SENT and not is_marked_fax:
        return arrival, True
    joined = _join(tx, setup, arrival, txn.now, decision, actor, pages)
    if joined.before:
        check_revision(tx, joined.before, decision.based_on)
    if arrival.kind == "fax":
        arrival = replace(arrival, notices=tuple(each.id for each in fax.notices_of(tx, arrival)))
    if is_marked_fax:
        planned = _plan_fax(tx, joined, arrival, decision)
        entry, count = fax.commit(txn, joined, planned, arrival), len(planned.deliveries)
        arrival, is_repeat = replace(arrival, mode=entry.mode, level=entry.level), False
    else:
        found = _route(tx, joined, arrival, decision)
        count, is_repeat = len(found.contacts), not found.contacts
        if not is_repeat:
            entry = txn.commit(joined, plan(tx, joined, found)).entry
        else:
            assert found.copy_of, "`_route` refuses what nobody has had or would get"
            entry = found.copy_of
        if decision.levels and is_repeat:
            raise InputError(f"it has gone out as {entry.id}; use `relayd assess {entry.id}`")
    data = {"arrival": id, "reason": arrival.reason, "deliveries": count, "detail": _name(arrival)}
    tx.record("release", actor, bulletin=entry.id, data=data)
    state = Disposition.DUPLICATE if is_repeat else Disposition.RELEASED
    return arrivals.save(tx, replace(arrival, state=state, bulletin=entry.id)), is_repeat


def discard(tx: Writer, id: str, actor: str) -> Arrival:
    """Record that a held arrival is to go to nobody else."""
    arrival = arrivals.get(tx, id)
    if arrival.state in _SENT:
        raise InputError(
            f"{id} has been sent; `relayd cancel {arrival.bulletin}` stops what has not gone out"
        )
    if arrival.state is not Disposition.HELD:
        return arrival
    detail = f"{_name(arrival)}; it had been sent to {in_brief(sent_to(tx, arrival)) or 'nobody'}"
    tx.record("discard", actor, data={"arrival": id, "reason": arrival.reason, "detail": detail})
    return arrivals.save(tx, replace(arrival, state=Disposition.DISCARDED))


def _name(arrival: Arrival) -> str:
    return arrival.title or f"a text without a title from {arrival.sender or arrival.source}"


def _is_marked_fax(arrival: Arrival, decision: Decision) -> bool:
    return arrival.kind == "fax" and decision.has_marks


def _join(
    tx: Reader,
    setup: Setup,
    arrival: Arrival,
    now: datetime,
    decision: Decision,
    actor: str = "",
    pages: tuple[Attachment, ...] = (),
) -> Joined:
    """Read and join an arrival for its release. Raises InputError if it cannot go."""
    if arrival.state is Disposition.DISCARDED:
        cure = (
            "ask for it again" if arrival.kind == "fax" else "to send its text, use `relayd send`"
        )
        raise InputError(f"{arrival.id} was discarded; {cure}")
    if arrival.raw.startswith(NOT_FETCHED):
        raise InputError("this is only a link; fetch the alert yourself, and use `relayd send`")
    in_groups(setup.roster.contacts, tuple(decision.groups))  # refuses a mistyped one
    if _is_marked_fax(arrival, decision):
        return fax.join_marked(tx, setup, arrival, now, decision, actor, pages)
    if arrival.kind == "fax":
        unread = fax_submission(setup, arrival, fax.tiff_of(tx, arrival.id), decision.groups, actor)
        return join(tx, read_submission(unread, setup, now))
    if decision.waves or decision.mode or decision.event:
        raise InputError(
            "you can give a wave time, a mode or an event only for a fax; a text states these "
            "itself"
        )
    whole = whole_of(tx, arrival)
    return join(tx, read_arrival(arrival, setup, now, whole, actor, decision.levels))


def _chosen(setup: Setup, decision: Decision) -> list[Contact] | None:
    """Return the addresses that an officer has put in place of the rules, if any."""
    if not (decision.groups or decision.channels):
        return None
    channels = [name.strip().lower() for name in decision.channels]
    for name in channels:
        if name not in setup.channels:
            raise InputError(f"channel {name!r} is not in the config; see `relayd check`")
    if not (chosen := addressees(decision.groups, channels, everyone(setup))):
        raise InputError("no address matches these groups and channels; name others")
    return chosen


def _route(tx: Reader, joined: Joined, arrival: Arrival, decision: Decision) -> Audience:
    """Choose who gets an arrival on its release. Raises InputError if nobody would."""
    if arrival.kind == "fax":
        if decision.channels and "fax" not in map(str.lower, decision.channels):
            raise InputError("a fax without levels goes only by fax; leave out the channel")
        return Audience(joined.submission.contacts or ())
    found = route(tx, joined, arrival, released=True, chosen=_chosen(joined.setup, decision))
    if not found.contacts and not found.copy_of:
        raise InputError(_NO_RULE)
    return found


def _plan_fax(tx: Reader, joined: Joined, arrival: Arrival, decision: Decision) -> Accepted:
    """Plan a marked fax, also for those who have its pages. Raises InputError if for nobody."""
    chosen = _chosen(joined.setup, decision)
    found = Audience(tuple(chosen)) if chosen else route_fax(tx, joined, arrival)
    # A stranger who gives a recipient's number as its id must not keep the fax from that one.
    sender = arrival.way_back if arrival.trusted else ()
    contacts = tuple(
        each
        for each in found.contacts
        if fax.may_carry(each.channel)
        and not (each.channel == "fax" and is_among(sender, [each.address]))
    )
    if not contacts:
        raise InputError(_NO_RULE)
    return plan(tx, joined, replace(found, contacts=contacts))
