"""Plans a message's deliveries: one for each address, in order. Pure."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import timedelta
from difflib import get_close_matches
from functools import cache

from relayd.bulletin.countries import country_key, sort_name
from relayd.channels.registry import SPECS, spec_of
from relayd.dispatch.active import Target, target
from relayd.dispatch.attempts import MAY_HAVE_ARRIVED
from relayd.dispatch.submission import Prepared, Setup, Submission
from relayd.errors import InputError
from relayd.events.event import Event
from relayd.events.model import NEVER
from relayd.journal.records import Delivery, Entry, State, changed
from relayd.roster.model import Contact


def plan(
    entry: Entry, contacts: Sequence[Contact], event: Event | None, prepared: Prepared
) -> list[Delivery]:
    """The most threatened come first on each channel."""
    setup, now = prepared.setup, entry.accepted_at
    codes = _sequence_codes(contacts, setup)
    expires = now + timedelta(seconds=setup.config.expire_after)
    channel_order = {name: rank for rank, name in enumerate(SPECS)}
    alert_of = cache(setup.coasts(event.places if event else {}).of)
    # What another series says of a coast is still true, but this text does not tell it.
    told_of = cache(setup.coasts(event.states.get(entry.series, {}) if event else {}).of)

    @cache
    def urgency(channel: str, country: str, points: tuple[str, ...]) -> tuple[object, ...]:
        alert = alert_of(country, points)
        return alert.urgency() if alert and setup.channels[channel].by_threat else (0, 0, NEVER)

    def rank(contact: Contact) -> tuple[object, ...]:
        number, place = codes.get((contact.channel, contact.address), (0, 0))
        threat = urgency(contact.channel, contact.country, contact.points)
        channel = channel_order[contact.channel]
        return channel, bool(contact.problem), number > 1, threat, number, place

    @cache
    def common(channel: str, country: str, points: tuple[str, ...]) -> Delivery:
        """What the deliveries to one coast share."""
        alert, told = alert_of(country, points), told_of(country, points)
        stated = alert and told and told.message == entry.id and told.gravity >= alert.gravity
        return Delivery(
            id="",
            bulletin=entry.id,
            position=0,
            channel=channel,
            address="",
            due=now,
            expires=expires,
            country=country,
            level=alert.level if alert else None,
            status=alert.status if alert else None,
            arrival=alert.arrival if alert else None,
            carried=bool(alert and not stated),
        )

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
        if contact.problem:
            detail = f"{contact.place}: {contact.problem}"
            return changed(planned, sendable=False, state=State.FAILED, detail=detail)
        return planned

    return [delivery(n, contact) for n, contact in enumerate(sorted(contacts, key=rank), 1)]


def same_as(earlier: Sequence[Delivery], setup: Setup) -> list[Contact]:
    """The addresses of an earlier message, whatever the roster has become since."""
    listed = {(c.channel, c.address.casefold()): c for c in reversed(setup.roster.contacts)}
    return [
        listed.get(target(each))
        or Contact(
            each.channel,
            each.address,
            each.country,
            each.institution,
            alternate=each.number_rank > 1,
            station_id=each.station_id,
        )
        for each in earlier
        if each.sendable and each.channel in setup.channels
    ]


def of_retraction(earlier: Sequence[Delivery], prepared: Prepared) -> list[Contact]:
    """All whom the mistake was meant for. No choice of groups leaves out one who may have it."""
    submission, setup = prepared.submission, prepared.setup
    if not (submission.groups or submission.channels or submission.contacts):
        return _each_once(same_as(earlier, setup))
    had_it = [
        each
        for each in earlier
        if each.running or any(attempt.outcome in MAY_HAVE_ARRIVED for attempt in each.attempts)
    ]
    return _each_once([*prepared.contacts, *same_as(had_it, setup)])


def contacts_for(submission: Submission, setup: Setup) -> list[Contact]:
    """Each address once."""
    channels = [name.strip().lower() for name in submission.channels]
    for name in channels:
        if name not in setup.channels:
            on = ", ".join(sorted(setup.channels)) or "none"
            raise InputError(f"channel {name!r} is not in the config; those that are on: {on}")
    listed = setup.roster.contacts if submission.contacts is None else submission.contacts
    contacts = in_groups(listed, submission.groups) if submission.groups else list(listed)
    if submission.contacts is None and not submission.notice:
        contacts += setup.targets()
    return _each_once(
        contact
        for contact in contacts
        if contact.channel in (channels or setup.channels)
        and not (submission.notice and spec_of(contact.channel).publishes)
    )


def _each_once(contacts: Iterable[Contact]) -> list[Contact]:
    once: dict[Target, Contact] = {}
    for contact in sorted(contacts, key=lambda contact: contact.alternate):
        key = contact.channel, contact.address.casefold()
        known = once.setdefault(key, contact)
        if known.points != contact.points and known.country == contact.country:
            # One desk may watch over several coasts. A row without points is the whole country.
            points = (*known.points, *contact.points) if known.points and contact.points else ()
            once[key] = replace(known, points=points)
    if not once:
        raise NobodyError(
            "nobody to send to: no address matches these groups and channels; "
            "`relayd check` shows what the roster and the config hold"
        )
    return list(once.values())


class NobodyError(InputError):
    """The groups and channels that were asked for hold no address."""


def in_groups(contacts: tuple[Contact, ...], groups: tuple[str, ...]) -> list[Contact]:
    """A country or an institution counts as a group."""
    chosen: set[int] = set()
    for group in groups:
        name = group.strip().casefold()
        members = {n for n, c in enumerate(contacts) if name in c.groups} or {
            n
            for n, c in enumerate(contacts)
            if name
            and (name == c.institution.casefold() or country_key(name) == country_key(c.country))
        }
        if not members:
            known = sorted({each for contact in contacts for each in contact.groups})
            nearest = get_close_matches(name, known, n=3, cutoff=0)
            cure = f"the nearest: {', '.join(nearest)}" if nearest else "it has no `groups` column"
            raise InputError(f"the roster has no group, country or institution {group!r}; {cure}")
        chosen |= members
    return [contacts[n] for n in sorted(chosen)]


def _sequence_codes(contacts: Sequence[Contact], setup: Setup) -> dict[Target, tuple[int, int]]:
    """For each number to call: which of its recipient's it is, and that one's place by name."""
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
