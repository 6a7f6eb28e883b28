"""The setup: the config, the roster and the channels that an engine sends with."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from relayd.bulletin.countries import country_key
from relayd.channels.base import Channel
from relayd.channels.registry import spec_of
from relayd.config.load import Fault
from relayd.config.relay import Rule
from relayd.config.settings import Config
from relayd.events.coasts import Coasts, PointTable
from relayd.events.states import States
from relayd.roster.model import Contact, Roster


@dataclass(frozen=True)
class Setup:
    """All that is built from the config and the roster, with its faults. A reload swaps it."""

    config: Config
    roster: Roster
    channels: Mapping[str, Channel[Any]]
    dry_run: bool = False
    link_for: Callable[[str], str] = lambda delivery: ""  # a delivery's acknowledgement link
    points: PointTable = field(default_factory=PointTable)
    remote_targets: Mapping[str, Sequence[str]] = field(default_factory=dict)  # of other hosts
    warnings: tuple[str, ...] = ()  # for whoever submits a message
    faults: Mapping[str, Fault] = field(default_factory=dict)  # by place
    # The gateways and endpoints that are off. One that has worked before waits for its route. Any
    # other gets a failed delivery, so that no message counts as wholly delivered.
    off_targets: tuple[Contact, ...] = ()

    @cached_property
    def _countries(self) -> dict[str, str]:
        """The roster's first spelling of each country, by its key."""
        names = dict.fromkeys(each.country for each in self.roster.contacts if each.country)
        return {country_key(name): name for name in reversed(names)}

    @cached_property
    def is_national(self) -> bool:
        """Whether the roster has several institutions, all within one country."""
        institutions = {each.institution for each in self.roster.contacts}
        return len(self._countries) <= 1 and len(institutions) > 1

    @cached_property
    def country(self) -> str:
        """The centre's own country: the roster's only one, or else that of `centre.region`."""
        if len(self._countries) == 1:
            return next(iter(self._countries.values()))
        return self.config.centre.region or ""

    @property
    def rules(self) -> Sequence[Rule]:
        """The relay's rules; none without a `[relay]` section."""
        return self.config.relay.rules if self.config.relay else ()

    def recipient_of(self, contact: Contact) -> str:
        """Name who has to be reached: the country, or at a national centre the institution."""
        if contact.institution and (self.is_national or not contact.country):
            return contact.institution
        if contact.country:
            return self._countries.get(country_key(contact.country), contact.country)
        return contact.address

    @cached_property
    def members(self) -> dict[str, list[Contact]]:
        """The roster's contacts, by recipient."""
        found: dict[str, list[Contact]] = {}
        for contact in self.roster.contacts:
            found.setdefault(self.recipient_of(contact), []).append(contact)
        return found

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
