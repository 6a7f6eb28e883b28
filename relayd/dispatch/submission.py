"""What accepting a message starts from, and what each of its steps gives."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import TYPE_CHECKING

from relayd.bulletin.model import Bulletin, Mode
from relayd.channels.base import Attachment
from relayd.channels.registry import spec_of
from relayd.dispatch.active import Target
from relayd.dispatch.products import Product
from relayd.dispatch.setup import Setup
from relayd.events.changes import Change
from relayd.events.event import Event
from relayd.events.model import LevelChange
from relayd.journal.records import Delivery, Entry
from relayd.journal.tables import Reader
from relayd.roster.model import Contact

if TYPE_CHECKING:
    from relayd.dispatch.in_effect import Outdated


@dataclass(frozen=True)
class Notice:
    """A message that is no bulletin. It has no heading and no event, and is never published."""

    subject: str
    mode: Mode = Mode.REAL
    attachments: tuple[Attachment, ...] = ()


@dataclass(frozen=True)
class Submission:
    """A text to be sent, and the submitter's choices."""

    raw: bytes = field(repr=False)
    source: str = ""  # the way in
    actor: str = ""
    ts0: datetime | None = None  # by default the time of submission
    groups: tuple[str, ...] = ()  # of the roster, or countries or institutions; by default all
    channels: tuple[str, ...] = ()  # by default all
    # It gives the audience. `groups` take the place of its groups, and `channels` narrow its own.
    product: Product | None = None
    drafted: str | None = field(default=None, repr=False)  # what its draft says: `Drafted.packed`
    contacts: tuple[Contact, ...] | None = None  # in place of the roster's and the config's
    correct: str | None = None  # the id of the original
    amend: str | None = None
    retracts: str | None = None  # the id of the message that it withdraws
    event: str | None = None  # the id of its event, or of any message of that
    new_event: bool = False
    based_on: str | None = None  # the revision of its event that the submitter has seen
    not_event: str | None = None  # an event that the text fits better, but is not meant for
    by_a_person: bool = False  # who can be asked for `not_event`
    mode: Mode | None = None  # in place of the one that is read from the text
    context: bytes | None = field(default=None, repr=False)  # of a segment: the whole, so far
    notes: tuple[str, ...] = ()  # covering notes, which the channels keep apart from the text
    attachments: tuple[Attachment, ...] = ()
    again: bool = False
    # Whether a drill or a resend rings people. By default only if `channels` names their channel.
    ring: bool | None = None
    key: str | None = None  # a second submission with this key returns the first one's entry
    relayed: bool = False  # another centre's text, whose heading stays as it is
    drill: str | None = None
    notice: Notice | None = None
    encoding: str | None = None  # of `raw`, if the submitter has named it
    levels: Mapping[str, LevelChange] = field(default_factory=dict)  # an officer's, by place
    waves: Mapping[str, datetime] = field(default_factory=dict)  # first arrivals, with `levels`
    resends: str | None = None  # the id of the version that this is known to send again
    # Chooses the audience once the event is known. `groups` and `channels` narrow its choice.
    route: "Callable[[Reader, Joined], Audience] | None" = None

    @property
    def asks_for_calls(self) -> bool:
        named = any(spec_of(name.strip().lower()).rings for name in self.channels)
        return named if self.ring is None else self.ring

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
    mode_as_read: Mode  # what its own text says
    contacts: Sequence[Contact] = ()  # empty until its audience is chosen


@dataclass(frozen=True)
class Joined(Prepared):
    """A message that has its serial, and its place in an event."""

    original: Entry | None = None  # the message that it corrects, amends or withdraws
    event: Event | None = None  # with this message; None for a notice
    event_reason: str = ""  # why it belongs to that event
    changes: Sequence[Change] = ()
    before: Event | None = None  # the event without this message
    fits_better: Event | None = None  # than the event that the submitter has named
    assessment: Entry | None = None  # that records the submitter's `levels`
    is_alone: bool = True  # False if other products are sent with it

    @property
    def follows_another(self) -> bool:
        """Whether its event has had a message before."""
        return bool(self.before and self.before.messages)


@dataclass(frozen=True)
class Audience:
    """The addresses that a routing step has chosen."""

    contacts: tuple[Contact, ...] = ()
    covering: Mapping[Target, tuple[str, ...]] = field(default_factory=dict)  # notes for some
    copy_of: Entry | None = None  # an earlier entry with this text; those who have it are left out
    may_have_it: Collection[Target] = ()  # an attempt at that one ended without a clear answer


@dataclass(frozen=True)
class Accepted:
    """A message with its deliveries, as it is committed."""

    entry: Entry
    repeat: bool = False  # it had been accepted before, and nothing new is sent
    deliveries: Sequence[Delivery] = ()
    joined: Joined | None = None  # None if it is known by its idempotency key
    late: "Outdated | None" = None  # if it is not the newest of its series, even as it is accepted
