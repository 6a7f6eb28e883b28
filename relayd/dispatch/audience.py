"""Plans a message's deliveries: one for each address, in order. Pure."""

from collections import Counter
from datetime import datetime, timedelta
from difflib import get_close_matches

from relayd.bulletin.countries import country_key, sort_name
from relayd.bulletin.model import Bulletin, Level
from relayd.bulletin.threat import threats
from relayd.channels.registry import SPECS, spec_of
from relayd.dispatch.active import Target
from relayd.dispatch.order import threat
from relayd.dispatch.submission import Setup, Submission
from relayd.errors import InputError
from relayd.journal.records import Delivery, State
from relayd.roster.model import Contact


def plan(
    id: str, bulletin: Bulletin, submission: Submission, setup: Setup, now: datetime
) -> list[Delivery]:
    contacts = _contacts(submission, setup)
    codes = _sequence_codes(contacts)
    threatened = threats(bulletin)
    expires = now + timedelta(seconds=setup.config.expire_after)
    channel_order = {name: rank for rank, name in enumerate(SPECS)}

    def danger(contact: Contact) -> tuple[Level | None, datetime | None]:
        return threatened.get(country_key(contact.country), (None, None))

    def code(contact: Contact) -> tuple[int, int]:
        return codes.get((contact.channel, contact.address), (0, 0))

    def rank(contact: Contact) -> tuple[object, ...]:
        urgency = threat(*danger(contact)) if setup.channels[contact.channel].by_threat else ()
        channel, (round, place) = channel_order[contact.channel], code(contact)
        return channel, bool(contact.problem), round > 1, urgency, round, place

    def delivery(position: int, contact: Contact) -> Delivery:
        (level, arrival), (round, place) = danger(contact), code(contact)
        return Delivery(
            id=f"{id}.{position}",
            bulletin=id,
            position=position,
            channel=contact.channel,
            address=contact.address,
            due=now,
            expires=expires,
            country=contact.country,
            institution=contact.institution,
            level=level,
            arrival=arrival,
            country_rank=place,
            number_rank=round,
            station_id=contact.station_id,
            sendable=not contact.problem,
            state=State.FAILED if contact.problem else State.QUEUED,
            detail=contact.problem and f"{contact.place}: {contact.problem}",
        )

    return [delivery(n, contact) for n, contact in enumerate(sorted(contacts, key=rank), 1)]


def _contacts(submission: Submission, setup: Setup) -> list[Contact]:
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
    once: dict[tuple[str, str], Contact] = {}
    for contact in sorted(contacts, key=lambda contact: contact.alternate):
        if contact.channel in (channels or setup.channels) and not (
            submission.notice and spec_of(contact.channel).publishes
        ):
            once.setdefault((contact.channel, contact.address.casefold()), contact)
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


def _sequence_codes(contacts: list[Contact]) -> dict[Target, tuple[int, int]]:
    """For each number to call: which of its country's it is, and the country's place by name."""
    names = {
        (contact.channel, contact.address): sort_name(contact.country or contact.institution)
        for contact in contacts
        if spec_of(contact.channel).calls and not contact.problem
    }
    places = {name: place for place, name in enumerate(sorted(set(names.values())), 1)}
    seen: Counter[tuple[str, str]] = Counter()
    codes = {}
    for (channel, address), name in names.items():
        seen[channel, name] += 1
        codes[channel, address] = seen[channel, name], places[name]
    return codes
