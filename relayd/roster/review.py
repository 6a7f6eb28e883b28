"""Reviews a roster: limits, misspelt countries, and its differences from another."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from relayd.bulletin.countries import country_key, misspelt_country
from relayd.printable import who
from relayd.roster.model import Contact, Roster

# IOC Technical Series 102, section 3: (channel, per institution, per country).
_LIMITS = (("email", 2, 4), ("fax", 2, 2))
_INSTITUTIONS_PER_COUNTRY = 2
_NOUNS = {"email": "email addresses", "fax": "fax numbers"}


def over_limits(roster: Roster) -> list[str]:
    """Warn where the roster lists more than the NEAMTWS test manual allows a provider."""
    countries: dict[str, list[Contact]] = defaultdict(list)
    for contact in roster.contacts:
        if not contact.problem and contact.channel in _NOUNS:
            countries[country_key(contact.country) if contact.country else ""].append(contact)
    found = []
    for key, contacts in countries.items():
        country = contacts[0].country
        institutions: dict[str, list[Contact]] = defaultdict(list)
        for contact in contacts:
            if contact.institution:
                institutions[contact.institution.casefold()].append(contact)
        if key and len(institutions) > _INSTITUTIONS_PER_COUNTRY:
            found.append(
                f"{country} has {len(institutions)} institutions;"
                f" the manual allows {_INSTITUTIONS_PER_COUNTRY} per country"
            )
        for channel, per_institution, per_country in _LIMITS:
            scopes = [
                (who(c[0].country, c[0].institution), c, per_institution, "agency")
                for c in institutions.values()
            ]
            if key:
                scopes.append((country, contacts, per_country, "country"))
            for name, listed, limit, scope in scopes:
                number = len({c.address.casefold() for c in listed if c.channel == channel})
                if number > limit:
                    found.append(
                        f"{name} has {number} {_NOUNS[channel]};"
                        f" the manual allows {limit} per {scope}"
                    )
    return found


def misspelt_countries(roster: Roster) -> list[str]:
    """Warn of misspelt countries: no call list or alarm knows when they are threatened."""
    return [
        f'the roster\'s "{name}" is not a country that relayd knows; if it means {meant}, correct '
        f"it. Otherwise its addresses are not served first in an alert for {meant}"
        for name in dict.fromkeys(contact.country for contact in roster.contacts)
        if name and (meant := misspelt_country(name))
    ]


@dataclass(frozen=True)
class Entry:
    """An address that was added, changed or dropped."""

    channel: str
    address: str
    country: str
    institution: str
    detail: str = ""  # what changed, or why the address cannot be used
    person: str = ""  # its contact

    def __str__(self) -> str:
        line = f"{who(self.country, self.institution)} {self.channel} {self.address}".strip()
        line += f" (contact: {self.person})" if self.person else ""
        return f"{line}: {self.detail}" if self.detail else line


@dataclass(frozen=True)
class Diff:
    added: tuple[Entry, ...]
    changed: tuple[Entry, ...]
    dropped: tuple[Entry, ...]
    unreachable: tuple[str, ...]  # institutions that had a usable address and now have none

    def __bool__(self) -> bool:
        return bool(self.added or self.changed or self.dropped)


def diff(old: Roster, new: Roster) -> Diff:
    """Compare by address. The order of rows and the spelling of numbers do not count."""
    before, after = _by_address(old), _by_address(new)
    changed = []
    for key, contacts in after.items():
        if key in before:
            was, now = _facts(before[key]), _facts(contacts)
            changes = [
                f"{fact} was {_listed(was[fact])}, now {_listed(now[fact])}"
                for fact in now
                if was[fact].keys() != now[fact].keys()
            ]
            if changes:
                changed.append(_entry(contacts[0], "; ".join(changes)))
    reached = {_owner_key(contact) for contact in new.contacts if not contact.problem}
    unreachable = {
        _owner_key(contact): who(contact.country, contact.institution)
        for key, contacts in before.items()
        for contact in contacts
        if key not in after and not contact.problem and _owner_key(contact) not in reached
    }
    return Diff(
        added=tuple(_entry(c[0], c[0].problem) for key, c in after.items() if key not in before),
        changed=tuple(changed),
        dropped=tuple(_entry(c[0]) for key, c in before.items() if key not in after),
        unreachable=tuple(unreachable.values()),
    )


def _by_address(roster: Roster) -> dict[tuple[str, str], list[Contact]]:
    listed = defaultdict(list)
    for contact in roster.contacts:
        listed[contact.channel, contact.address.casefold()].append(contact)
    return listed


def _facts(contacts: list[Contact]) -> dict[str, dict[str, str]]:
    """Collect what the rows say of each address: each value by its key for comparing."""

    def folded(values: Iterable[str]) -> dict[str, str]:
        return {value.casefold(): value for value in values if value}

    return {
        "country": {country_key(c.country): c.country for c in contacts if c.country},
        "institution": folded(c.institution for c in contacts),
        "contact": folded(c.person for c in contacts),
        "rank": folded("alternate" if c.alternate else "primary" for c in contacts),
        "groups": folded(group for c in contacts for group in c.groups),
        "fax_id": folded(c.station_id for c in contacts),
        "forecast_points": folded(point for c in contacts for point in c.points),
        "state": folded("unusable" if c.problem else "usable" for c in contacts),
    }


def _listed(values: dict[str, str]) -> str:
    return ", ".join(sorted(values.values())) or "empty"


def _entry(contact: Contact, detail: str = "") -> Entry:
    owner = contact.country, contact.institution
    return Entry(contact.channel, contact.address, *owner, detail, contact.person)


def _owner_key(contact: Contact) -> tuple[str, str]:
    return country_key(contact.country), contact.institution.casefold()
