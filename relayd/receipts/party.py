"""Finds whom an operator has named: a country, an institution, an address or a telephone number."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from functools import lru_cache
from typing import NamedTuple

from anyascii import anyascii

from relayd.bulletin.countries import country_key
from relayd.channels.registry import spec_of
from relayd.dispatch.events import event_from, named_message, with_resends
from relayd.dispatch.setup import Setup
from relayd.errors import InputError
from relayd.formats.numbers import read_number
from relayd.journal.records import Delivery, Entry
from relayd.journal.right_of_way import giving_way
from relayd.journal.tables import Reader

MAX_WHO = 300
SCOPES = ("address", "institution", "country")  # from the narrowest


class Known(NamedTuple):
    """An address that the event's messages went to, or that the roster has."""

    address: str
    country: str
    institution: str
    recipient: str
    channel: str
    history: bytes = b""  # as in the stored status; empty for a row of the roster

    @property
    def rings(self) -> bool:
        return spec_of(self.channel).rings

    @property
    def owner(self) -> tuple[str, ...]:
        """Its country and institution. An address without either is its own owner."""
        if not (self.country or self.institution):
            return (self.address,)
        return country_key(self.country), self.institution

    def was_sent(self, slots: Iterable[int]) -> bool:
        return any(self.history[slot] for slot in slots if slot < len(self.history))


@dataclass(frozen=True)
class Party:
    """Those whom an operator has named, with their addresses in all messages of the event."""

    named: Entry  # the message that the operator named
    entry: Entry  # the same; or, if it did not go to them, the newest earlier one that did
    name: str
    scope: str
    known: Sequence[Known]
    number: str = ""  # the telephone number by which they were named

    @property
    def institution(self) -> str:
        """Their institution, if they are only one."""
        names = {each.institution for each in self.known}
        return names.pop() if len(names) == 1 else ""

    @property
    def recipients(self) -> list[str]:
        return sorted({each.recipient for each in self.known})

    def copies(self, tx: Reader, entry: Entry) -> list[Delivery]:
        """Return their copies of a message, from its first sending and from its resends."""
        theirs = {(k.channel, k.address.casefold(), k.recipient) for k in self.known}
        addresses = {each.address for each in self.known}
        sent = (d for it in with_resends(tx, entry) for d in tx.deliveries_to(it.id, addresses))
        each = (copy for delivery in sent for copy in delivery.by_recipient())
        return [d for d in each if (d.channel, d.address.casefold(), d.recipient) in theirs]


def find_party(tx: Reader, id: str, who: str, setup: Setup | None = None) -> Party:
    """Find a name among those that a message went to, then in its event, then in the roster."""
    if len(who) > MAX_WHO:
        raise InputError(f"the name is over {MAX_WHO} characters; give one country or address")
    named = named_message(tx, id)
    ids, addresses = tx.histories(named.event_id or named.id)
    sent = [
        Known(a.address, a.country, a.institution, a.recipient, a.channel, a.history)
        for a in giving_way(addresses)
    ]

    def slots(entry: Entry) -> list[int]:
        return [ids.index(each.id) for each in with_resends(tx, entry) if each.id in ids]

    own, fits = slots(named), _tests(who, setup.config.centre.region if setup else None)
    had_it = [each for each in sent if each.was_sent(own)]
    hit = _first_fit(had_it, who, fits) or _first_fit(sent, who, fits)
    if not (hit := hit or _first_fit(_roster(setup), who, fits)):
        raise _unknown([*sent, *_roster(setup)], who)
    scope, found = hit
    number = next((k.address for k in found if k.rings), "") if scope == "address" else ""
    if number and all(each.rings for each in found):
        scope = "institution"  # whoever answers a telephone speaks for its institution
    known = _all_of(scope, found, sent)
    if scope == "country" and len({each.institution for each in known}) == 1:
        scope = "institution"
    for entry in (named, *_earlier(tx, named)):
        its = slots(entry)
        if any(each.was_sent(its) for each in known):
            return Party(named, entry, who, scope, known, number)
    return Party(named, named, who, scope, known, number)


def _roster(setup: Setup | None) -> list[Known]:
    return [
        Known(each.address, each.country, each.institution, name, each.channel)
        for name, contacts in giving_way(setup.members.items() if setup else ())
        for each in contacts
    ]


def _earlier(tx: Reader, named: Entry) -> list[Entry]:
    """Return the event's messages before this one, the newest first, less the withdrawn."""
    if named.notice or not named.event_id:
        return []
    entries = tx.entries_of(named.event_id)
    event = event_from(entries)
    standing = {each.id for each in event.messages} - event.withdrawn.keys()
    return [each for each in entries if each.id in standing and each.serial < named.serial]


def _all_of(scope: str, found: Sequence[Known], sent: Sequence[Known]) -> Sequence[Known]:
    """Return what the event has sent to those who were found; if it has sent nothing, `found`."""
    keys: dict[str, Callable[[Known], object]] = {
        "address": lambda each: _address(each.address),
        "institution": lambda each: each.owner,
        "country": lambda each: country_key(each.country),
    }
    tried = [keys[scope]]
    if all(each.rings for each in found):
        # A row with only a telephone has no copy of its own. It answers for its recipient.
        tried.append(lambda each: each.recipient)
    for key in tried:
        wanted = set(map(key, found))
        if theirs := [each for each in sent if key(each) in wanted]:
            return theirs
    return found


_Tests = Sequence[tuple[str, Callable[[Known], object]]]  # each with the scope that it gives


def _tests(who: str, region: str | None) -> _Tests:
    """Return the ways in which a name can fit, the narrowest first."""
    name, key, spellings = fold(who), country_key(who), {_address(who.strip(" ,;"))}
    with suppress(ValueError):
        spellings.add(_address(read_number(who.strip(" ,;."), region, "").e164))
    if not name:
        return ()
    return (
        ("address", lambda each: _address(each.address) in spellings),
        ("institution", lambda each: fold(each.institution) == name),
        ("institution", lambda k: k.institution and fold(k.institution) + fold(k.country) == name),
        ("country", lambda each: country_key(each.country) == key),
    )


def _first_fit(among: Collection[Known], who: str, tests: _Tests) -> tuple[str, list[Known]] | None:
    """Return what kind of name `who` is, and the addresses that it stands for."""
    for scope, fits in tests:
        if found := list(filter(fits, among)):
            countries = {country_key(each.country) for each in found}
            if len(countries) > 1 and scope != "address":
                listed = ", ".join(sorted(countries))
                raise InputError(
                    f"{who!r} is in several countries ({listed}); name one, or an address"
                )
            return scope, found
    return None


def _unknown(among: Iterable[Known], who: str) -> InputError:
    known = {part.lower(): part for each in among for part in each[:3] if part}
    nearest = ", ".join(known[each] for each in get_close_matches(who.lower(), known, cutoff=0))
    return InputError(
        f"this bulletin went to no country, institution or address {who!r}; the nearest: {nearest}"
    )


@lru_cache(32768)
def fold(name: str) -> str:
    """Return a name in a form to compare: its letters and digits, in lower-case ASCII."""
    return re.sub(r"[\W_]", "", anyascii(name).lower())


def _address(text: str) -> str:
    """Return an address in a form to compare. A number keeps only its digits, without 00."""
    if re.fullmatch(r"[\d\s()+./-]+", text):
        return re.sub(r"\D", "", text).removeprefix("00")
    return text.strip(" <>").lower()
