"""The input and the result of accepting a message, and the setup that a reload swaps."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import Any

from relayd.bulletin.countries import country_key
from relayd.bulletin.model import Bulletin, Mode
from relayd.channels.base import Attachment, Channel
from relayd.channels.registry import spec_of
from relayd.config.settings import Config
from relayd.events.changes import Change
from relayd.events.coasts import Coasts
from relayd.events.event import Event
from relayd.events.points import PointTable
from relayd.events.states import States
from relayd.journal.records import Delivery, Entry
from relayd.roster.model import Contact, Roster


@dataclass(frozen=True)
class Setup:
    """What a reload swaps."""

    config: Config
    roster: Roster
    channels: Mapping[str, Channel[Any]]
    dry_run: bool = False
    link_for: Callable[[str], str] = lambda delivery: ""  # a delivery's acknowledgement link
    points: PointTable = field(default_factory=PointTable)
    remote_targets: Mapping[str, Sequence[str]] = field(default_factory=dict)  # of other hosts
    warnings: tuple[str, ...] = ()  # for whoever submits a message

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
        """The centre's own: the roster's only one, or else that of `centre.region`."""
        if len(self._countries) == 1:
            return next(iter(self._countries.values()))
        return self.config.centre.region or ""

    def recipient_of(self, contact: Contact) -> str:
        """Who has to be reached: the country, or at a national centre the institution."""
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
        """The addresses that the config gives for bulletins, or else for alarms."""
        found = []
        for spec in map(spec_of, self.channels):
            addresses = list(self.remote_targets.get(spec.name, ()))
            if spec.targets and (settings := self.config.of(spec)):
                addresses[:0] = spec.targets(settings)
            if spec.alarms_only == alarms:
                found += [Contact(spec.name, address) for address in addresses]
        return found


@dataclass(frozen=True)
class Notice:
    """Makes a submission no bulletin: it has no heading and no event, and is never published."""

    subject: str
    mode: Mode = Mode.REAL
    attachments: tuple[Attachment, ...] = ()


@dataclass(frozen=True)
class Submission:
    raw: bytes = field(repr=False)
    source: str = ""  # the way in
    actor: str = ""
    ts0: datetime | None = None  # by default the time of submission
    groups: tuple[str, ...] = ()  # of the roster, or countries or institutions; by default all
    channels: tuple[str, ...] = ()  # by default all
    contacts: tuple[Contact, ...] | None = None  # in place of the roster's and the config's
    correct: str | None = None  # the id of the original
    amend: str | None = None
    retracts: str | None = None  # the id of the message that it withdraws
    event: str | None = None  # the id of its event, or of any message of that
    new_event: bool = False
    mode: Mode | None = None  # in place of the one that is read from the text
    context: bytes | None = field(default=None, repr=False)  # of a segment: the whole, so far
    notes: tuple[str, ...] = ()  # covering notes, which the channels keep apart from the text
    # Further covering notes for single addresses, by channel and case-folded address.
    covering: Mapping[tuple[str, str], tuple[str, ...]] = field(default_factory=dict, repr=False)
    attachments: tuple[Attachment, ...] = ()
    again: bool = False
    key: str | None = None  # a second submission with this key returns the first one's entry
    relayed: bool = False  # another centre's text, whose heading stays as it is
    drill: str | None = None
    notice: Notice | None = None

    @property
    def original(self) -> str | None:
        """The id of the message that it corrects, amends or withdraws."""
        return self.correct or self.amend or self.retracts


@dataclass(frozen=True)
class Prepared:
    """A submission that has been read. Its event, serial and heading are settled on acceptance."""

    submission: Submission
    setup: Setup
    bulletin: Bulletin
    entry: Entry
    contacts: Sequence[Contact]


@dataclass(frozen=True)
class Accepted:
    entry: Entry
    repeat: bool = False  # it had been accepted before, and nothing new is sent
    deliveries: Sequence[Delivery] = ()
    event: Event | None = None  # with this message; None for a notice
    event_reason: str = ""  # why it belongs to that event
    changes: Sequence[Change] = ()
