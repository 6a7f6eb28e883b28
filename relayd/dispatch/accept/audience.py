"""Chooses a message's addresses from the roster, or from an earlier message. Pure."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from difflib import get_close_matches
from operator import attrgetter

from relayd.bulletin.countries import country_key
from relayd.channels.registry import bulletin_channels, spec_of
from relayd.dispatch.active import Target, target
from relayd.dispatch.products import Product
from relayd.dispatch.send.attempts import MAY_HAVE_ARRIVED
from relayd.dispatch.setup import Setup
from relayd.dispatch.submission import Prepared, Submission
from relayd.errors import InputError
from relayd.journal.records import Delivery
from relayd.journal.statuses import Address
from relayd.roster.model import Contact


def same_as(earlier: Sequence[Delivery], setup: Setup) -> list[Contact]:
    """Return the addresses of an earlier message, whatever the roster has become since.

    A message rings only some telephones, so those of all its institutions are among them.
    """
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
    ] + telephones_of((d for each in earlier for d in each.by_recipient()), setup)


def telephones_of(addressees: Iterable[Delivery | Address], setup: Setup) -> list[Contact]:
    """Return the roster's telephone numbers of these institutions."""
    named = {(each.country, each.institution) for each in addressees}
    return [
        each
        for each in setup.roster.contacts
        if spec_of(each.channel).rings
        and (each.country, each.institution) in named
        and setup.can_send(each)
    ]


def of_retraction(earlier: Sequence[Delivery], prepared: Prepared) -> list[Contact]:
    """Return the addresses of a retraction. No choice leaves out one who may have the mistake."""
    submission, setup = prepared.submission, prepared.setup
    if not (submission.groups or submission.channels or submission.contacts):
        return _each_once(same_as(earlier, setup))
    had_it = [
        each
        for each in earlier
        if each.running or any(attempt.outcome in MAY_HAVE_ARRIVED for attempt in each.attempts)
    ]
    return _each_once([*prepared.contacts, *same_as(had_it, setup)])


def chosen_channels(submission: Submission, setup: Setup) -> list[str]:
    """Return the channels that a submission is limited to; none if it leaves no channel out."""
    channels = [name.strip().lower() for name in submission.channels]
    for name in channels:
        if name not in setup.channels:
            on = ", ".join(sorted(setup.channels)) or "none"
            raise InputError(f"channel {name!r} is not in the config; those that are on: {on}")
    return [] if set(channels) >= setup.channels.keys() & bulletin_channels() else channels


def contacts_for(submission: Submission, setup: Setup) -> list[Contact]:
    """Return the addresses in a submission's groups and channels, each once."""
    channels = chosen_channels(submission, setup)
    listed = setup.roster.contacts if submission.contacts is None else submission.contacts
    contacts = in_groups(listed, submission.groups) if submission.groups else list(listed)
    if submission.contacts is None and submission.product:
        contacts = of_product(submission.product, setup, submission.groups)[0]
    elif submission.contacts is None and not submission.notice:
        contacts += setup.targets()
    if submission.notice:
        contacts = [each for each in contacts if not spec_of(each.channel).publishes]
    if channels:
        return _each_once([each for each in contacts if each.channel in channels])
    return _each_once([c for c in contacts if c.channel in setup.channels or setup.can_send(c)])


def of_product(
    product: Product, setup: Setup, groups: tuple[str, ...] = ()
) -> tuple[list[Contact], list[str]]:
    """Return a product's addresses, and its faults. With `groups`, those replace its own.

    A fault only ever widens the audience, so that no warning goes to nobody.
    """
    roster, faults = setup.roster.contacts, []
    people = in_groups(roster, groups) if groups else list(roster)
    try:
        people = in_groups(roster, product.groups) if product.groups and not groups else people
    except InputError as error:
        faults.append(
            f"product {product.name}: {error}. Until that is mended, the product goes to the "
            "whole roster"
        )
    contacts = [*people, *setup.targets()]
    if not product.channels:
        return contacts, faults
    its = [each for each in contacts if each.channel in product.channels]
    if any(each.channel in setup.channels and not each.problem for each in its):
        return its, faults
    faults.append(
        f"product {product.name}: none of its channels is on and has an address. Until that is "
        "mended, it goes to its groups on every channel"
    )
    return people, faults


def _each_once(contacts: Iterable[Contact]) -> list[Contact]:
    once: dict[Target, Contact] = {}
    for contact in sorted(contacts, key=attrgetter("alternate")):
        key = contact.channel, contact.address.casefold()
        known = once.setdefault(key, contact)
        if known.points != contact.points and known.country == contact.country:
            # One desk may watch over several coasts. A row without points is the whole country.
            points = (*known.points, *contact.points) if known.points and contact.points else ()
            once[key] = replace(known, points=points)
    if not once:
        raise NobodyError(
            "nobody to send to: no address matches these groups and channels; `relayd check` "
            "shows what the roster and the config contain"
        )
    return list(once.values())


class NobodyError(InputError):
    """The groups and channels that were asked for hold no address."""


def in_groups(contacts: tuple[Contact, ...], groups: tuple[str, ...]) -> list[Contact]:
    """Return the contacts in these groups. A country or an institution counts as a group."""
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
