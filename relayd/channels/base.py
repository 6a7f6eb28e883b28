"""The interface of a channel and its routes.

A channel renders a message once. Each of its routes makes single attempts and says how they
ended. Order, retries and the record are the dispatcher's.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum
from typing import Any, Generic, Protocol, TypeVar

from relayd.bulletin.heading import Heading
from relayd.bulletin.model import Bulletin, Level, Status
from relayd.errors import InputError
from relayd.events.model import Alerts

Payload = TypeVar("Payload")

LATE = "LATE COPY"  # the label of a late copy that has no other
RANG = "rang"  # a fact of a call that ended as ROUTE_DOWN: the telephone had rung by then
# The type of a received fax's own pages (RFC 3302). They go out by fax, and not by email.
RECEIVED_PAGES = "image/tiff; application=faxbw"


@dataclass(frozen=True)
class Attachment:
    name: str
    content_type: str
    content: bytes


@dataclass(frozen=True)
class Message:
    """A bulletin as accepted."""

    id: str
    bulletin: Bulletin
    heading: Heading | None  # the one it goes out under; None when the GTS is off
    accepted_at: datetime
    attachments: tuple[Attachment, ...] = ()  # email only, except RECEIVED_PAGES
    relayed: bool = False  # another centre's text
    notice: bool = False  # no bulletin: an announcement, a forwarded fax or an alarm
    # What relayd adds. A channel shows both clearly apart from the text, which stays as it is.
    label: str = ""  # CORRECTION, AMENDMENT, RETRACTION or LATE COPY: for a subject or a page head
    notes: tuple[str, ...] = ()  # paragraphs to put above the text, in any script
    marked: bool = False  # only `notes` say that it is a drill, so every channel must carry them
    alerts: Alerts | None = None  # what is in effect once it is sent; None for a notice
    late: bool = False  # it is no longer the newest: `alerts` and a note say what is in effect now
    language: str = ""  # the code of a national product's, which keeps its accents
    time_zone: str = "UTC"  # of a national product's local times


@dataclass(frozen=True)
class Job:
    """One attempt at one delivery."""

    delivery: str  # the same in every attempt; letters, digits, "-" and "."
    attempt: str  # unique; letters, digits, "-" and "."
    address: str
    country: str = ""
    institution: str = ""
    level: Level | None = None  # the recipient's own, if it was stated or set by an officer
    started: datetime | None = None
    status: Status = Status.IN_EFFECT  # of the recipient's own level
    arrival: datetime | None = None  # of the first wave there
    is_alert: bool = False  # a real alert, as opposed to information, a drill or a notice
    link: str = ""  # where the recipient can acknowledge it, if the console has a public address
    # How the earlier attempts at this delivery ended, oldest first, on whichever route.
    earlier: tuple["Outcome", ...] = ()
    assumed: bool = False  # the recipient may be under an alert that this series has not stated
    recipient: str = ""  # whom it is for: a country, or an institution
    shared: tuple["Job", ...] = ()  # the same attempt, for each other recipient with this address
    # Makes a test's questionnaire, off the event loop: this address's own, or if True a batch's.
    enclose: Callable[[bool], Sequence[Attachment]] | None = None
    batch: int = 1  # how many jobs may share its slot; see `Route.batch`


class Verdict(StrEnum):
    ACCEPTED = "accepted"  # the next hop has it
    TRY_LATER = "try_later"  # this address, not now; uses up an attempt
    REFUSED = "refused"  # this address, never
    UNKNOWN = "unknown"  # it may have arrived; uses up an attempt
    ROUTE_DOWN = "route_down"  # nothing left us, and the address is not to blame
    NO_ROOM = "no_room"  # nothing left us; the route is well, and has lowered its `slots`


@dataclass(frozen=True)
class Outcome:
    verdict: Verdict
    detail: str  # the peer's own words where it had any; never a secret
    at: datetime | None = None  # when the peer confirmed, if that was before `send` returned
    facts: Mapping[str, str | int] = field(default_factory=dict)  # fax: remote_id, rate, pages
    verified: bool = True  # False if the peer confirmed a copy that may have arrived damaged
    wait: float = 0  # seconds that the peer has asked for before the next attempt
    repeated: bool = False  # True if this one attempt may have left two copies


@dataclass(frozen=True)
class RetryPolicy:
    attempts: int
    delay: float  # seconds before the second attempt
    max_delay: float  # the delay doubles up to this


class Services(Protocol):
    """What a route may ask of the dispatcher."""

    async def next_number(self, counter: str) -> int:
        """0 on a fresh counter, then 1, 2, ..., across restarts."""

    async def recall(self, key: str) -> Any:
        """What was last remembered on this host under `key`, or None."""

    def remember(self, key: str, value: Any) -> None:
        """Keep a small JSON value across restarts, without waiting. Start keys with the channel."""

    def wake(self) -> None:
        """A route's `slots` have risen, so the dispatcher should offer it work."""

    def doubt(self, deliveries: Sequence[str], reason: str) -> None:
        """These were reported as accepted but may have been lost: send them again."""


class Route(ABC, Generic[Payload]):
    """A mail server, a modem, a fax server or a gateway. Making one opens nothing."""

    name: str  # unique and stable; never holds a secret
    settings: object  # a reload keeps the running route where these are equal
    slots: int = 1  # how many attempts it takes at once; it may change this at any time
    interruptible: bool = False  # whether cancelling `send` frees the line at once
    exclusive: bool = False  # whether only one may be open at a time, as with a serial port

    def serves(self, address: str) -> bool:
        return True

    def batch(self, addresses: int, personal: bool) -> int:
        """How many deliveries of one message it takes in one slot, if they start together.

        The message has so many `addresses` on this channel. It is `personal` if each of them gets
        a link or a questionnaire of its own. `serves` is asked only for the first of a batch.
        """
        return 1

    @abstractmethod
    async def send(self, payload: Payload, job: Job) -> Outcome:
        """Make one attempt, within a deadline. A peer's fault is an outcome, not an exception."""

    @abstractmethod
    async def probe(self) -> Outcome:
        """Log in or ask the device, sending nothing: ACCEPTED or ROUTE_DOWN.

        Called at start, on a schedule, and until a route that is down recovers. It leaves the
        route warm, and never delays a `send` that starts meanwhile.
        """

    def expect_alert(self) -> None:
        """A real alert was accepted. A route that is backing off should be ready to try at once."""

    async def resume(self, job: Job) -> Outcome:
        """Find out how an attempt ended that was running when relayd died."""
        return Outcome(Verdict.UNKNOWN, "relayd stopped during this attempt")

    @abstractmethod
    async def close(self) -> None: ...


class Channel(ABC, Generic[Payload]):
    name: str
    routes: Sequence[Route[Payload]]
    retry: RetryPolicy
    failover: bool = False  # use the first route that is up, rather than all as one pool
    by_threat: bool = True  # False: countries go in alphabetical order, whatever their level
    after: float = 0  # seconds for which a bulletin's deliveries wait before their first attempt
    after_if_attached: float = 0  # the same, for a bulletin with files that this channel carries

    @abstractmethod
    def render(self, message: Message) -> Payload:
        """Pure, and done once per message, off the event loop."""

    @abstractmethod
    def preview(self, message: Message) -> str:
        """What this channel would carry, for a person to read."""

    def preview_for(self, message: Message, jobs: Iterable[Job]) -> str:
        """`preview`, for a channel that says something else to each of these recipients."""
        return self.preview(message)

    async def listen(self, preview: str, language: str = "") -> bytes:
        """Return a preview as a WAV file, if the channel speaks. Raises InputError if it cannot."""
        raise InputError(f"the {self.name} channel does not speak")

    async def probe(self) -> Mapping[str, Outcome]:
        """Try, for `relayd check --probe`, the parts that it needs besides its routes, by name."""
        return {}

    def heading(self, bulletin: Bulletin, now: datetime) -> Heading | None:
        """The WMO heading for a text that came without one, if this channel needs one."""
        return None

    def wants(self, address: str, message: Message) -> bool:
        """False plans no delivery, unless the address had an earlier message of the series."""
        return True

    def review(self) -> list[str]:
        """What `relayd check` should warn of in this channel's settings."""
        return []

    def warnings(self, message: Message) -> list[str]:
        """What the sender should know about this message on this channel. Quick and pure."""
        return []
