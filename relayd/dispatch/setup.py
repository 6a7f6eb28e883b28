"""The setup: the config, the roster and the channels that an engine sends with."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from relayd.bulletin.countries import country_key
from relayd.channels.base import Attachment, Channel
from relayd.channels.registry import spec_of
from relayd.config.load import Fault
from relayd.config.relay import Rule
from relayd.config.settings import Config
from relayd.events.coasts import Coasts, PointTable
from relayd.events.states import States
from relayd.journal.records import Delivery, Entry
from relayd.printable import who
from relayd.roster.model import Contact, Roster
from relayd.roster.on_disk import RosterFile


@dataclass(frozen=True)
class Setup:
    """All that is built from the config and the roster, with its faults. A reload swaps it."""

    config: Config
    roster: Roster
    channels: Mapping[str, Channel[Any]]
    dry_run: bool = False
    link_for: Callable[[str], str] = lambda delivery: ""  # a delivery's acknowledgement link
    # Makes the questionnaire for one email; see `Job.enclose`.
    enclose: Callable[["Setup", Entry, Delivery, bool], Sequence[Attachment]] = lambda *_: ()
    points: PointTable = field(default_factory=PointTable)
    remote_targets: Mapping[str, Sequence[str]] = field(default_factory=dict)  # of other hosts
    warnings: tuple[str, ...] = ()  # for whoever submits a message
    faults: Mapping[str, Fault] = field(default_factory=dict)  # by place
    # The gateways and endpoints that are off. One that has worked before waits for its route. Any
    # other gets a failed delivery, so that no message counts as wholly delivered.
    off_targets: tuple[Contact, ...] = ()
    roster_file: RosterFile = field(default_factory=RosterFile)

    def link_in(self, entry: Entry, delivery: str) -> str:
        """The link that a delivery carries. A notice has none, unless it asks for answers."""
        return self.link_for(delivery) if entry.has_questionnaire or not entry.notice else ""

    @cached_property
    def _countries(self) -> dict[str, str]:
        """The roster's first spelling of each country, by its key."""
        names = dict.fromkeys(each.country for each in self.roster.contacts if each.country)
        return {country_key(name): name for name in reversed(names)}

    @property
    def names_countries(self) -> bool:
        return bool(self._countries)

    @cached_property
    def _institutions(self) -> set[tuple[str, str]]:
        """Each country's key with each of its institutions. Either may be empty."""
        named = {(each.country, each.institution) for each in self.roster.contacts}
        return {(country and country_key(country), institution) for country, institution in named}

    @cached_property
    def _home(self) -> str:
        """The key of the country that has most of the institutions, if one has."""
        counts = Counter(key for key, _ in self._institutions if key)
        return next((key for key, n in counts.most_common(1) if 2 * n > counts.total()), "")

    @cached_property
    def is_national(self) -> bool:
        """Whether the recipients are the institutions of the centre's own country."""
        if stated := self.config.centre.recipients:
            return stated == "institutions"
        at_home = {name for key, name in self._institutions if key in ("", self._home)}
        return len(at_home) > 1 and bool(self._home or not self._countries)

    @cached_property
    def country(self) -> str:
        """The centre's own country: that of its recipients, or else that of `centre.region`."""
        if self._home and (self.is_national or len(self._countries) == 1):
            return self._countries[self._home]
        return self.config.centre.region or ""

    @property
    def rules(self) -> Sequence[Rule]:
        """The relay's rules; none without a `[relay]` section."""
        return self.config.relay.rules if self.config.relay else ()

    def recipient_of(self, contact: Contact) -> str:
        """Name who has to be reached: the country, or at a national centre the institution."""
        key = contact.country and country_key(contact.country)
        country, institution = self._countries.get(key, contact.country), contact.institution
        if institution and (not key or (self.is_national and self._home == key)):
            return institution
        if institution and self.config.centre.recipients == "institutions":
            return who(country, institution)  # each country may have one of this name
        return country or contact.address

    @cached_property
    def _by_address(self) -> dict[tuple[str, str], list[Contact]]:
        found: dict[tuple[str, str], list[Contact]] = {}
        for contact in self.roster.contacts:
            found.setdefault((contact.channel, contact.address.casefold()), []).append(contact)
        return found

    @property
    def has_shared_addresses(self) -> bool:
        """Whether any address is in several rows of the roster."""
        return len(self._by_address) < len(self.roster.contacts)

    def contacts_at(self, channel: str, address: str) -> Sequence[Contact]:
        """Return the roster's rows that have this address."""
        return self._by_address.get((channel, address.casefold()), ())

    def lacks(self, countries: Iterable[str]) -> list[str]:
        """Return those of these countries that the centre answers for, but cannot send to."""
        unlisted = (name for name in countries if country_key(name) not in self._countries)
        return [] if self.is_national else list(dict.fromkeys(unlisted))

    @cached_property
    def members(self) -> dict[str, list[Contact]]:
        """The roster's contacts, by recipient."""
        found: dict[str, list[Contact]] = {}
        for contact in self.roster.contacts:
            found.setdefault(self.recipient_of(contact), []).append(contact)
        return found

    @cached_property
    def entries(self) -> dict[tuple[str, str], list[Contact]]:
        """The roster's contacts, by their country's key and their institution in lower case."""
        found: dict[tuple[str, str], list[Contact]] = {}
        for each in self.roster.contacts:
            key = each.country and country_key(each.country), each.institution.casefold()
            found.setdefault(key, []).append(each)
        return found

    def numbers_of(self, recipient: str) -> tuple[str, ...]:
        """Return the telephone numbers on which a person can ring a recipient."""
        return self._numbers.get(recipient, ())

    @cached_property
    def _numbers(self) -> dict[str, tuple[str, ...]]:
        return {
            name: tuple(dict.fromkeys(c.address for c in contacts if spec_of(c.channel).rings))
            for name, contacts in self.members.items()
        }

    def can_send(self, contact: Contact) -> bool:
        """Whether an address gets deliveries.

        Without an exchange, one who has only a telephone still gets a delivery, which fails. So it
        is on the record, in the alarms and in the call list.
        """
        if contact.channel in self.channels or not spec_of(contact.channel).rings:
            return contact.channel in self.channels
        return self.has_only_telephone(self.recipient_of(contact))

    def has_only_telephone(self, recipient: str) -> bool:
        return all(spec_of(each.channel).rings for each in self.members.get(recipient, ()))

    def coasts(self, states: States) -> Coasts:
        return Coasts(states, self.points, self.country)

    def targets(self, alarms: bool = False) -> list[Contact]:
        """List the addresses that the config gives for bulletins, or else for alarms."""
        found = []
        for spec in map(spec_of, self.channels):
            addresses = list(self.remote_targets.get(spec.name, ()))
            if spec.targets and (settings := self.config.of(spec)):
                addresses[:0] = spec.targets(settings)
            if spec.alarms_only == alarms:
                found += [Contact(spec.name, address) for address in addresses]
        return found if alarms else [*found, *self.off_targets]
