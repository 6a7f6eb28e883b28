"""The input and the result of accepting a message, and the setup that a reload swaps."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from relayd.bulletin.model import Mode
from relayd.channels.base import Attachment, Channel
from relayd.channels.registry import spec_of
from relayd.config.settings import Config
from relayd.journal.records import Entry
from relayd.roster.model import Contact, Roster


@dataclass(frozen=True)
class Setup:
    """What a reload swaps."""

    config: Config
    roster: Roster
    channels: Mapping[str, Channel[Any]]
    dry_run: bool = False
    link_for: Callable[[str], str] = lambda delivery: ""  # a delivery's acknowledgement link

    def targets(self, alarms: bool = False) -> list[Contact]:
        """The addresses that the config gives for bulletins, or else for alarms."""
        return [
            Contact(spec.name, address)
            for spec in map(spec_of, self.channels)
            if spec.targets and spec.alarms_only == alarms and (found := self.config.of(spec))
            for address in spec.targets(found)
        ]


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
    attachments: tuple[Attachment, ...] = ()
    again: bool = False
    key: str | None = None  # a second submission with this key returns the first one's entry
    relayed: bool = False  # another centre's text, whose heading stays as it is
    drill: str | None = None
    notice: Notice | None = None


@dataclass(frozen=True)
class Accepted:
    entry: Entry
    repeat: bool = False  # it had been accepted before, and nothing new is sent
