"""Settles a prepared message: joins it, chooses its audience and plans its deliveries.

It only reads, so a preview shows exactly what `QueueTransaction.accept` would commit.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import timedelta
from functools import cache
from typing import Any

import structlog

from relayd.bulletin.countries import sort_name
from relayd.bulletin.heading import Heading
from relayd.channels.base import Channel
from relayd.channels.registry import SPECS, ringing_channels, spec_of
from relayd.dispatch.accept.audience import (
    NobodyError,
    chosen_channels,
    of_retraction,
    telephones_of,
)
from relayd.dispatch.accept.events import SAME_TEXT_WINDOW, join, join_together
from relayd.dispatch.accept.prepare import addressed, message_of, not_sent, prepare
from relayd.dispatch.accept.products import inherited, surprises
from relayd.dispatch.active import Target, target
from relayd.dispatch.events import all_sendings, withdrawn_by
from relayd.dispatch.in_effect import outdated, without_note
from relayd.dispatch.products import product_name
from relayd.dispatch.ringing import Chosen, rings, to_ring
from relayd.dispatch.setup import Setup
from relayd.dispatch.submission import Accepted, Audience, Joined, Prepared
from relayd.dispatch.suspension import applying_to, withhold
from relayd.errors import InputError
from relayd.events.changes import MOST_NAMED
from relayd.events.model import NEVER, AlertState
from relayd.journal.records import Caveats, Delivery, Entry, Share, State, changed
from relayd.journal.tables import Reader
from relayd.printable import some_of
from relayd.replies import BY_HAND_ONLY
from relayd.roster.model import Contact

log = structlog.get_logger()

HEADING_WINDOW = timedelta(days=20)  # YYGGgg comes round again after a month
_WHO_IS_RUNG = (
    "relayd rings only the recipients whose alert is new, raised or over. For a drill, it rings "
    "only with --ring"
)


def settle(tx: Reader, prepared: Prepared) -> Accepted:
    """Return what accepting a message would commit.

    For a repeat, `entry` is the earlier one, and the rest is what sending it again would do.
    """
    return settle_together(tx, [prepared])[0]


def settle_together(tx: Reader, products: Sequence[Prepared]) -> list[Accepted]:
    """Return what accepting the products of one message would commit, as `settle` does for one."""
    known = [_known_by_key(tx, each) for each in products]
    if any(known):
        if not all(known):
            raise InputError("the key was used for other products; change it")
        return list(filter(None, known))
    joined = join_together(tx, products)
    if len(products) == 1 and (product := inherited(tx, joined[0])):
        only = products[0]
        submission = replace(only.submission, product=product)
        joined = [join(tx, prepare(submission, only.setup, only.entry.accepted_at))]
    settled: list[Accepted] = []
    for each in joined:
        settled.append(_settle(tx, each, [it.entry for it in settled if not it.repeat]))
    return _rung_once(settled)


def _known_by_key(tx: Reader, prepared: Prepared) -> Accepted | None:
    """Check a submission before it is joined. Returns the entry that has its key, if one has."""
    submission, entry = prepared.submission, prepared.entry
    alert = prepared.bulletin.cap
    if alert and alert.no_alert and not (submission.mode or submission.relayed):
        raise InputError(f"{alert.no_alert}; give --mode test to send it all the same")
    if not (submission.key and (same := tx.entries(key=submission.key, limit=1))):
        return None
    if same[0].raw != entry.raw:
        raise InputError(
            f"the key {submission.key!r} was used for another text ({same[0].id}); change it"
        )
    return Accepted(same[0], repeat=True)


def _rung_once(settled: list[Accepted]) -> list[Accepted]:
    """Leave a telephone that several products would ring to the last of them."""
    rung: set[Target] = set()
    for place, each in reversed(list(enumerate(settled)) if settled[1:] else []):
        if not each.repeat:
            kept = [d for d in each.deliveries if target(d) not in rung]
            settled[place] = replace(each, deliveries=kept)
            rung.update(map(target, filter(rings, kept)))
    return settled


def _settle(tx: Reader, joined: Joined, beside: Sequence[Entry]) -> Accepted:
    """Plan a joined message, and find out whether it is a repeat."""
    submission, entry = joined.submission, joined.entry
    audience = submission.route(tx, joined) if submission.route else None
    accepted = plan(tx, joined, audience, beside)
    if found := surprises(tx, joined, accepted.deliveries):
        warnings = (*found, *accepted.entry.warnings)
        accepted = replace(accepted, entry=replace(accepted.entry, warnings=warnings))
    corrects, resends = submission.correct or submission.amend, accepted.entry.resends
    if submission.again or (corrects and not resends):
        return accepted
    if audience and audience.copy_of:
        return accepted  # whoever has this text is left out already
    since = entry.accepted_at - SAME_TEXT_WINDOW
    same = tx.entries(fingerprint=accepted.entry.fingerprint, since=since)
    same = [each for each in same if resends or product_name(each) in ("", product_name(entry))]
    if corrects:
        same = [each for each in same if each.version_id == resends]
    # A text that was withdrawn may turn out to be right after all.
    if same := [each for each in same if not withdrawn_by(tx, each)]:
        if submission.levels:
            raise InputError(f"this text has been sent; use `relayd assess {same[-1].version_id}`")
        return replace(accepted, entry=same[-1], repeat=True)
    return accepted


def plan(
    tx: Reader, joined: Joined, audience: Audience | None = None, beside: Sequence[Entry] = ()
) -> Accepted:
    """Plan a message's deliveries and heading, for `audience` or else for its own addresses.

    `beside` are the products that are accepted with it, whose headings are not yet on record.
    """
    if audience:
        joined = addressed(joined, audience)
    entry, contacts, original = joined.entry, joined.contacts, joined.original
    if original and joined.submission.retracts:
        if not (entry.resends and joined.submission.groups):
            sent = (each for it in all_sendings(tx, original.id) for each in tx.deliveries(it.id))
            contacts = of_retraction(list(sent), joined)
        original = None  # a retraction has a heading of its own
    if not entry.notice:
        named, contacts = contacts, subscribers(tx, joined, contacts)
        if named and not contacts and joined.is_alone:
            names = ", ".join(sorted(f"{each.channel} {each.address}" for each in named))
            raise NobodyError(f"nobody to send to: by its config, this message is not for {names}")
    contacts, left = _with_calls(tx, joined, contacts)
    if left:
        names = some_of(list(left), MOST_NAMED)
        warning = (
            "these recipients have not confirmed, and this message does not ring them again: "
            f"{names}"
        )
        entry = replace(
            entry, warnings=(f"{warning}. Ring them yourself, or retry the calls", *entry.warnings)
        )
    if not contacts:
        if joined.is_alone and not joined.follows_another:
            raise NobodyError(f"nobody to send to: {_WHO_IS_RUNG}")
        # It may end the alert that calls are still waiting to tell of.
        entry = replace(entry, warnings=(f"it goes to nobody: {_WHO_IS_RUNG}", *entry.warnings))
    if faults := not_sent([each for each in contacts if each.problem and rings(each)]):
        entry = replace(entry, warnings=(*faults, *entry.warnings))
    if suspended := applying_to(tx, entry):
        # Last, so that a recipient's next number is called in the first round.
        contacts = sorted(contacts, key=lambda each: target(each) in suspended)
    deliveries = _deliveries(joined, contacts)
    if suspended:
        deliveries, withheld = withhold(deliveries, suspended)
        entry = replace(entry, warnings=(*withheld, *entry.warnings))
    if audience and audience.may_have_it:
        deliveries = [
            changed(each, possible_duplicate=target(each) in audience.may_have_it)
            for each in deliveries
        ]
    needs_heading = any(spec_of(name).wmo_heading for name in {each.channel for each in deliveries})
    if needs_heading and (heading := _unused_heading(tx, joined, original, beside)):
        entry = replace(entry, heading=str(heading), bare_heading=str(heading.bare))
    late = outdated(tx, entry, entry.accepted_at, joined.event)
    if late and entry.correction:  # any other late copy is superseded where there is no note
        warnings = without_note({each.channel for each in deliveries})
        entry = replace(entry, warnings=(*warnings, *entry.warnings))
    elif late and entry.resends:
        warning = f"this is an old message, so each copy says first: {late.note}"
        lacking = without_note({each.channel for each in deliveries})
        cure = [f"{each}. It goes only where no later message has gone" for each in lacking]
        entry = replace(entry, warnings=(warning, *cure, *entry.warnings))
    return Accepted(entry, False, deliveries, joined, late)


def _with_calls(tx: Reader, joined: Joined, contacts: Sequence[Contact]) -> Chosen:
    """Return a message's addresses, with only those telephone numbers that it has to ring."""
    setup, submission = joined.setup, joined.submission
    follows = submission.original or (submission.contacts is not None and not submission.route)
    if follows and joined.entry.event_id and not (submission.groups or joined.entry.resends):
        # It goes to an earlier message's addresses. An update had none for those with only a phone.
        event, channels = joined.entry.event_id, chosen_channels(submission, setup)
        used = (name for name in ringing_channels() if name in channels or not channels)
        called = (each for name in used for each in tx.histories(event, name).addresses)
        alone = telephones_of((a for a in called if setup.has_only_telephone(a.recipient)), setup)
        contacts = list({target(each): each for each in (*alone, *contacts)}.values())
    chosen = to_ring(tx, setup, joined.entry, joined.event, contacts, submission.asks_for_calls)
    contacts = [
        each
        if each.problem or each.channel in setup.channels
        else replace(each, problem=f"there is no [{each.channel}] section; {BY_HAND_ONLY}")
        for each in chosen.contacts
    ]
    return Chosen(contacts, chosen.left)


def _deliveries(joined: Joined, contacts: Sequence[Contact]) -> list[Delivery]:
    """Make a delivery for each address. On each channel the most threatened come first."""
    entry, event, setup = joined.entry, joined.event, joined.setup
    now = entry.accepted_at
    expires = now + timedelta(seconds=setup.config.expire_after)
    channel_order = {name: rank for rank, name in enumerate(SPECS)}
    alert_of = cache(setup.coasts(event.places if event else {}).of)
    # What another series says of a coast is still true, but this text does not tell it.
    told_of = cache(setup.coasts(event.states.get(entry.series, {}) if event else {}).of)
    if is_any_shared := setup.has_shared_addresses:
        contacts = [_most_threatened(each, setup, alert_of) for each in contacts]
    codes = _sequence_codes(contacts, setup)

    @cache
    def urgency(channel: str, country: str, points: tuple[str, ...]) -> tuple[object, ...]:
        alert = alert_of(country, points)
        by_threat = channel not in setup.channels or setup.channels[channel].by_threat
        return alert.urgency() if alert and by_threat else (0, 0, NEVER)

    def rank(contact: Contact) -> tuple[object, ...]:
        number, place = codes.get((contact.channel, contact.address), (0, 0))
        threat = urgency(contact.channel, contact.country, contact.points)
        channel = channel_order[contact.channel]
        return channel, bool(contact.problem), number > 1, threat, number, place

    @cache
    def common(channel: str, country: str, points: tuple[str, ...]) -> Delivery:
        """Return what the deliveries to one coast share."""
        alert, told = alert_of(country, points), told_of(country, points)
        stated = (
            alert
            and told
            and told.gravity >= alert.gravity
            # A call says the level aloud, whichever message of the series gave it.
            and (told.message == entry.version_id or spec_of(channel).rings)
        )
        waits = channel in setup.channels and not entry.notice
        after = setup.channels[channel].after if waits else 0
        if waits and entry.attachments and not entry.relayed:
            after = max(after, setup.channels[channel].after_if_attached)
        return Delivery(
            id="",
            bulletin=entry.id,
            position=0,
            channel=channel,
            address="",
            due=now + timedelta(seconds=after),
            expires=expires,
            country=country,
            level=alert.level if alert else None,
            status=alert.status if alert else None,
            arrival=alert.arrival if alert else None,
            caveats=Caveats(
                carried=bool(alert and not stated),
                assumed=bool(alert and alert.assumed),
                other_series=bool(alert and not alert.is_like(told)),
            ),
        )

    def share(name: str, contact: Contact) -> Share:
        own = common(contact.channel, contact.country, contact.points)
        alert = own.level, own.status, own.arrival, *own.caveats
        return Share(name, contact.country, contact.institution, *alert)

    def delivery(position: int, contact: Contact) -> Delivery:
        number, place = codes.get((contact.channel, contact.address), (0, 0))
        planned = changed(
            common(contact.channel, contact.country, contact.points),
            id=f"{entry.id}.{position}",
            position=position,
            address=contact.address,
            institution=contact.institution,
            recipient=setup.recipient_of(contact),
            country_rank=place,
            number_rank=number,
            station_id=contact.station_id,
        )
        if is_any_shared and (rows := setup.contacts_at(contact.channel, contact.address))[1:]:
            others = {setup.recipient_of(each): each for each in reversed(rows)}
            others.pop(planned.recipient, None)
            planned = changed(planned, shared=tuple(share(*each) for each in others.items()))
        if contact.problem:
            detail = f"{contact.place}: {contact.problem}"
            return changed(planned, sendable=False, state=State.FAILED, detail=detail)
        return planned

    return [delivery(n, contact) for n, contact in enumerate(sorted(contacts, key=rank), 1)]


def _most_threatened(
    contact: Contact, setup: Setup, alert_of: Callable[[str, tuple[str, ...]], AlertState | None]
) -> Contact:
    """Of the roster's rows that share an address, return one that is under the gravest alert."""
    if not (rows := setup.contacts_at(contact.channel, contact.address))[1:]:
        return contact

    def gravity(row: Contact) -> int:
        alert = alert_of(row.country, row.points)
        return alert.gravity if alert else 0

    return max((contact, *rows), key=gravity)


def _sequence_codes(contacts: Sequence[Contact], setup: Setup) -> dict[Target, tuple[int, int]]:
    """Rank each number to call: among its recipient's numbers, and that recipient by name."""
    calls = {name for name, spec in SPECS.items() if spec.calls}
    names = {
        (contact.channel, contact.address): sort_name(setup.recipient_of(contact))
        for contact in contacts
        if contact.channel in calls and not contact.problem
    }
    places = {name: place for place, name in enumerate(sorted(set(names.values())), 1)}
    seen: Counter[tuple[str, str]] = Counter()
    codes = {}
    for (channel, address), name in names.items():
        seen[channel, name] += 1
        codes[channel, address] = seen[channel, name], places[name]
    return codes


def _unused_heading(
    tx: Reader, prepared: Prepared, original: Entry | None, beside: Sequence[Entry]
) -> Heading | None:
    """Return the heading with a BBB that has not been used yet (WMO-No. 386, Att. II-12).

    A heading goes out bare once. A correction keeps the heading of its original. There is none
    if the text has none, and the channel that would give one is off.
    """
    follows = original.bare_heading if original else None
    heading = Heading.parse(follows or prepared.entry.heading or "")
    if heading is None or (prepared.submission.relayed and prepared.bulletin.heading):
        return heading  # another centre's heading stays as it is
    used = used_bbbs(tx, str(heading.bare), prepared.entry, beside)
    if follows:
        return heading.next_in("CC" if prepared.submission.correct else "AA", used)
    return next_heading(heading, used) if heading.bbb in used else heading


def used_bbbs(
    tx: Reader, bare_heading: str, entry: Entry, beside: Sequence[Entry] = ()
) -> set[str]:
    """Return the BBB groups that other entries have with this heading. Empty stands for none."""
    others = tx.entries(bare_heading=bare_heading, since=entry.accepted_at - HEADING_WINDOW)
    others += [each for each in beside if each.bare_heading == bare_heading]
    return {"".join((each.heading or "").split()[3:]) for each in others if each.id != entry.id}


def next_heading(heading: Heading, used: set[str]) -> Heading:
    """Return the heading with the next free BBB of its own series."""
    series = heading.bbb[:2]
    return heading.next_in("CC" if series == "CC" else "AA" if series == "AA" else "RR", used)


def has_filter(channel: Channel[Any]) -> bool:
    """Whether the config of a channel's addresses can decline a message."""
    return type(channel).wants is not Channel.wants


def subscribers(tx: Reader, prepared: Prepared, contacts: Sequence[Contact]) -> Sequence[Contact]:
    """Leave out the addresses whose config declines this message.

    Whoever had one message of a series gets the rest, and so learns when the alert ends.
    """
    entry, channels = prepared.entry, prepared.setup.channels
    choosy = {name for name, each in channels.items() if has_filter(each)}
    if not choosy or entry.retracts:
        return contacts
    message = message_of(entry, prepared.bulletin)
    try:
        declined = {
            target(each)
            for each in contacts
            if each.channel in choosy and not channels[each.channel].wants(each.address, message)
        }
    except Exception:  # in doubt, send
        log.exception("channel_wants_failed", bulletin=entry.id)
        return contacts
    earlier = {id for id, _ in (message.alerts.earlier if message.alerts else ())}
    for channel in {channel for channel, _ in declined} if earlier and entry.event_id else ():
        declined -= tx.histories(entry.event_id or "", channel).sent_to(earlier)
    return [each for each in contacts if target(each) not in declined]
