"""The journal's records. They are immutable: a change is a new record."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum
from itertools import takewhile
from typing import Any, NamedTuple, TypeVar

from relayd.bulletin.model import Level, Mode, Status
from relayd.clock import iso
from relayd.events.model import gravity
from relayd.replies import Addressee


class State(StrEnum):
    QUEUED = "queued"
    SENDING = "sending"
    DELIVERED = "delivered"
    FAILED = "failed"
    SUPERSEDED = "superseded"
    EXPIRED = "expired"
    CANCELLED = "cancelled"


OPEN = (State.QUEUED, State.SENDING)
REMINDER = "reminder"  # the source of a resend that relayd makes by itself
INTERRUPTED = "interrupted"  # an attempt's fact: how often the daemon died while it ran
UNVERIFIED = "unverified"  # an attempt's fact: the confirmed copy may have arrived damaged


@dataclass(frozen=True, slots=True)
class Entry:
    """One sending: a version of a message, a resend of one, or a notice.

    An officer's assessment is kept as a notice that is sent to nobody, and has an event.
    """

    id: str
    serial: int  # rises with each entry, whatever the clock does
    accepted_at: datetime
    ts0: datetime
    raw: bytes = field(repr=False)  # as it was submitted
    title: str
    mode: Mode
    level: Level | None = None
    phase: str | None = None
    number: int | None = None
    issued_at: datetime | None = None
    event: str | None = None  # provider, origin time and mode, as this message gives them
    heading: str | None = None
    bare_heading: str | None = None  # the heading without BBB, if this entry went out under it
    correction: bool = False  # or amendment
    corrects: str | None = None  # the entry that it corrects, if that was named
    notice: bool = False  # no bulletin: an announcement, a forwarded fax or an alarm
    relayed: bool = False
    drill: str | None = None  # the exercise or test that it belongs to
    source: str = ""  # the way in
    actor: str = ""  # who submitted it
    node: str = ""  # the journal copy that accepted it
    fingerprint: str = ""  # of the text and its recipients
    key: str | None = None  # the submitter's idempotency key
    clock: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    attachments: tuple[Mapping[str, str], ...] = ()  # name, content_type, content in Base64
    event_id: str | None = None  # None for a notice
    series: str = ""  # the separately numbered product of the event
    retracts: str | None = None  # the entry that it withdraws
    facts: Mapping[str, Any] | None = field(default=None, repr=False)  # `Facts`; None in format 1
    # What relayd adds: label, notes, marked and alerts for the channels; new_event if asked for.
    additions: Mapping[str, Any] = field(default_factory=dict, repr=False)
    resends: str | None = None  # the entry whose message this only sends again
    digest: str | None = None  # of its words and mode; None before format 3

    @property
    def is_assessment(self) -> bool:
        return "assessment" in self.additions

    @property
    def is_cover(self) -> bool:
        """Whether it is the cover note of a received fax that an officer has marked."""
        return "fax" in self.additions

    @property
    def has_questionnaire(self) -> bool:
        """Whether it is a communication test, or a reminder, that carries the test's form."""
        return "questionnaire" in self.additions

    @property
    def version_id(self) -> str:
        """The id of the entry that first sent this version of its message."""
        return self.resends or self.id

    @property
    def is_alert(self) -> bool:
        return self.mode is Mode.REAL and self.level is not Level.INFORMATION and not self.notice


@dataclass(frozen=True)
class Attempt:
    id: str
    route: str
    host: str
    run: str  # the daemon process that holds it; the attempt lasts as long as that one's lease
    started: datetime
    ended: datetime | None = None
    outcome: str | None = None  # a channel's verdict; None while it runs
    detail: str = ""
    facts: Mapping[str, str | int] = field(default_factory=dict)


BY_HAND, BY_KEY, RECORDED = "operator", "key", "recorded"  # some values of `Ack.how`


@dataclass(frozen=True)
class Ack:
    """One acknowledgement of a delivery."""

    id: str  # the same in all deliveries that it covers
    at: datetime
    by: str = ""  # the operator, or the address that answered
    how: str = RECORDED  # operator, key, link, reply or read; before format 3 it was not kept
    note: str = ""
    recipient: str = ""  # of those that share the address, if it is for only one
    scope: str = ""  # what an operator named: address, institution or country
    undone: bool = False


@dataclass(frozen=True)
class Share:
    """A further recipient that has a delivery's address, with its own alert."""

    recipient: str
    country: str
    institution: str
    level: Level | None
    status: Status | None
    arrival: datetime | None
    carried: bool
    assumed: bool = False
    other_series: bool = False

    def as_fields(self) -> dict[str, Any]:
        """Return it as the fields of a delivery."""
        values = dict(vars(self))
        values["caveats"] = Caveats(*map(values.pop, Caveats._fields))
        return values


class Caveats(NamedTuple):
    """The ways in which a delivery's level may be less than a statement of its own message."""

    carried: bool = False  # it comes from another message of the event
    # With either of these, the recipient is not told its level.
    assumed: bool = False  # it is relayd's guess
    other_series: bool = False  # only another series of the event gives it


# Keep it to 29 fields. With more, CPython's instances no longer share their keys. Each is then five
# times as large, and the first byte to a large roster is later.
@dataclass(frozen=True)
class Delivery:
    """One message to one address."""

    id: str
    bulletin: str
    position: int  # in the planned order
    channel: str
    address: str
    due: datetime
    expires: datetime
    country: str = ""
    institution: str = ""
    level: Level | None = None  # the recipient's own
    arrival: datetime | None = None  # of the first wave there
    country_rank: int = 0  # calls: the country's place in the alphabet
    number_rank: int = 0  # calls: which of the country's numbers this is
    station_id: str = ""  # fax: what the far end should call itself
    sendable: bool = True  # False for a bad roster cell
    state: State = State.QUEUED
    tries: int = 0  # attempts used up since it was last queued by a person
    stopping: bool = False  # cancelled while an attempt ran
    possible_duplicate: bool = False
    detail: str = ""
    ts1: datetime | None = None
    ts2: datetime | None = None  # the earliest of the acknowledgements that stand
    attempts: tuple[Attempt, ...] = ()
    version: int = 0  # counts its changes
    recipient: str = ""  # whom it is for: a country, or an institution, or else its address
    status: Status | None = None  # of `level`; None without a level, and in format 1
    caveats: Caveats = Caveats()  # noqa: RUF009 - it is immutable
    acks: tuple[Ack, ...] = ()  # empty before format 3
    shared: tuple[Share, ...] = ()

    @property
    def carried(self) -> bool:
        return self.caveats.carried

    @property
    def assumed(self) -> bool:
        return self.caveats.assumed

    @property
    def other_series(self) -> bool:
        return self.caveats.other_series

    def with_caveats(self, **some: bool) -> "Delivery":
        return changed(self, caveats=self.caveats._replace(**some))

    @property
    def all_acks(self) -> tuple[Ack, ...]:
        """The acknowledgements, also those that were undone."""
        return self.acks or ((Ack(RECORDED, self.ts2),) if self.ts2 else ())

    @property
    def standing_acks(self) -> list[Ack]:
        """The acknowledgements that were not undone, the earliest first."""
        return sorted((a for a in self.all_acks if not a.undone), key=lambda ack: (ack.at, ack.id))

    def with_acks(self, acks: Iterable[Ack]) -> "Delivery":
        """Return the delivery with these acknowledgements, and the TS2 that follows from them."""
        acks = tuple(acks)
        return changed(self, acks=acks, ts2=min((a.at for a in acks if not a.undone), default=None))

    def by_recipient(self) -> list["Delivery"]:
        """Return the delivery as it concerns each recipient that has its address."""
        if not self.shared:
            return [self]
        each = [self, *(changed(self, **share.as_fields()) for share in self.shared)]
        return [
            d.with_acks(a for a in d.all_acks if a.recipient in ("", d.recipient)) for d in each
        ]

    @property
    def gravity(self) -> int:
        return gravity(self.level, self.status)

    @property
    def sequence(self) -> str | None:
        """The manual's code: 101, 102 ... 201."""
        return f"{self.number_rank}{self.country_rank:02}" if self.number_rank else None

    @property
    def unverified(self) -> bool:
        """Delivered, but without the error correction that would prove the copy whole."""
        return (
            self.state is State.DELIVERED and UNVERIFIED in self.attempts[-1].facts
            if self.attempts
            else False
        )

    @property
    def crashes(self) -> int:
        """How often in a row the daemon has died during an attempt at it."""
        counts = (
            int(each.facts.get(INTERRUPTED, 0)) for each in reversed(self.attempts) if each.outcome
        )
        return sum(takewhile(bool, counts))

    @property
    def running(self) -> Attempt | None:
        for attempt in reversed(self.attempts):
            if attempt.outcome is None:
                return attempt
        return None

    def addressee(self) -> Addressee:
        """Return, as JSON, whom it goes to and their own alert."""
        return {
            "channel": self.channel,
            "country": self.country or None,
            "institution": self.institution or None,
            "address": self.address,
            "level": self.level,
            "alert_state": self.status,
            "assumed": self.assumed,
            "arrival": iso(self.arrival),
            "sequence": self.sequence,
        }


Record = TypeVar("Record", Attempt, Delivery)


def changed(record: Record, **changes: Any) -> Record:
    """`dataclasses.replace` in a tenth of the time, for the records that come in thousands."""
    values = record.__dict__ | changes
    if len(values) != len(record.__dict__):
        raise TypeError(f"no such field: {changes.keys() - record.__dict__.keys()}")
    copy = object.__new__(type(record))
    object.__setattr__(copy, "__dict__", values)
    return copy


@dataclass(frozen=True, slots=True)
class AuditRecord:
    """Something that was done, and who did it. These records are only ever added."""

    id: str
    at: datetime
    kind: str
    actor: str = ""
    bulletin: str | None = None
    delivery: str | None = None
    data: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Host:
    """A daemon that shares the journal."""

    node: str
    name: str
    run: str
    alive: bool
    seen: datetime
    about: Mapping[str, Any]
