"""The types of the API's replies, which the command line reads too. `web/openapi.yaml` has more.

Times are text, as `clock.iso` writes them. A key that has been released is never removed.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NotRequired, TypedDict

Counts = dict[str, dict[str, int]]  # by channel, then by state
SUSPENDED = "suspended by "  # starts the detail of a delivery to a suspended address
BY_HAND_ONLY = "ring it yourself"  # ends the detail of a call that relayd cannot make


class RouteRow(TypedDict):
    channel: str
    name: str
    up: bool
    detail: str


class RouteHealth(RouteRow):
    since: str
    probed: str | None
    slots: int
    busy: int


class HostStatus(TypedDict):
    name: str
    alive: bool
    seen: str
    routes: list[RouteHealth]
    differs: list[str]


class EngineReply(TypedDict):
    kind: str  # daemon or command
    pid: int | None  # a daemon of an earlier release does not tell it


class DaemonStatus(TypedDict):
    engine: EngineReply
    centre: str
    host: str
    dry_run: bool
    time: str
    clock: Mapping[str, Any]
    routes: list[RouteHealth]
    open: list[str]
    hosts: list[HostStatus]
    problems: list[str]


class Readiness(TypedDict):
    ready: bool
    dry_run: bool
    reasons: list[str]
    warnings: list[str]


class AlarmReply(TypedDict):
    key: str
    kind: str
    text: str
    since: str
    bulletin: str | None
    voice: list[str]
    name: NotRequired[str]  # short, to type or to say; an earlier release gives none of these three
    taken_by: NotRequired[str | None]  # who deals with it
    taken_at: NotRequired[str | None]
    quiet: bool  # silenced, or of a kind that wakes nobody
    silenced_until: str | None


class BulletinSummary(TypedDict):
    id: str
    title: str
    mode: str
    level: str | None
    notice: bool
    heading: str | None
    ts0: str
    accepted_at: str
    source: str
    actor: str
    corrects: str | None
    retracts: str | None
    resends: str | None
    event: str | None
    warnings: Sequence[str]


class ListedBulletin(BulletinSummary):
    earthquake: str | None  # the one that its own text names, in words
    counts: Counts


class Overview(TypedDict):
    """`relayd status` without an id. An engine adds the rest of `DaemonStatus`."""

    running: bool  # whether a daemon answers
    daemon_hangs: bool
    engine: EngineReply | None
    dry_run: bool
    clock: NotRequired[Mapping[str, Any]]
    routes: list[RouteHealth]
    open: list[str]
    hosts: list[HostStatus]
    problems: list[str]
    alarms: list[AlarmReply]
    events: list["CallList"]  # the open ones, each with the top of its call list
    bulletins: list[ListedBulletin]  # the newest entries, and the messages that notices pushed out
    suspended: NotRequired[list[dict[str, str]]]  # the roster's addresses that get nothing
    corrections_waiting: NotRequired[int]  # that institutions have sent for their entry


class AttemptReply(TypedDict):
    """The route's own facts, such as `remote_id` and `pages`, stand beside these."""

    route: str
    host: str
    started: str
    ended: str | None
    outcome: str | None
    detail: str


class Addressee(TypedDict):
    channel: str
    country: str | None
    institution: str | None
    address: str
    level: str | None
    alert_state: str | None
    assumed: bool  # its level is relayd's guess, and was not told
    arrival: str | None
    sequence: str | None


class Acknowledgement(TypedDict):
    at: str
    by: str  # the operator, or the address that answered
    how: str  # operator, key, link, reply or read; "recorded" if an earlier release took it


class DeliveryReply(Addressee):
    id: str
    recipient: str
    state: str
    detail: str
    possible_duplicate: bool
    unverified: bool
    ts0: str
    ts1: str | None
    ts2: str | None
    acknowledgements: list[Acknowledgement]  # that stand, the earliest first
    shared_with: list[str]  # the other recipients that have this address
    attempts: list[AttemptReply]


class Written(TypedDict):
    """What somebody wrote in reply to a message."""

    recipient: str | None  # None if the mail does not tell whose it is
    bulletin: str
    at: str
    by: str  # the sender's address
    text: str
    sets_ts2: bool


class StandingReply(TypedDict):
    name: str  # a country, or at a national centre an institution
    level: str | None
    alert_state: str | None
    assumed: bool  # its level is relayd's guess
    arrival: str | None
    reach: str
    acknowledged: Acknowledgement | None
    voice: list[str]  # its telephone numbers; empty when the roster cannot be read
    replies: list[Written]  # its newest, the oldest of them first


class MissedCall(TypedDict):
    """A call that ended without a confirmation."""

    id: str | None  # of a person's call, to take it back; None for one of relayd's
    at: str
    number: str | None  # a person may not have said which
    by: str | None  # None for relayd
    detail: str  # how it ended, or the person's note


class CallRow(StandingReply):
    """A recipient that has still to confirm."""

    who: str  # the name to give to `ack`
    bulletin: str | None  # the message to acknowledge; None if it was sent none that counts
    basis: str | None  # of its level
    about: str  # alert, end, or message: one that gives it no alert, such as a test
    state: str  # left (for a person), ringing, waiting (for relayd's next call) or unsent
    ringing: list[str]  # the numbers that relayd is ringing now
    rung: int  # relayd's calls that ended without a confirmation
    no_answer: int  # the calls that people have recorded as not answered
    last_calls: list[MissedCall]  # relayd's last to each number, and the last by a person


class CallList(TypedDict):
    """Who has still to confirm in one event."""

    event: str
    earthquake: str  # in words
    mode: str
    open: bool
    no_news: bool
    level: str | None  # as in `EventReply`
    state: str | None
    basis: str | None
    bulletin: str  # its newest message that is not withdrawn
    first_wave: str | None  # on any coast that is under an alert
    threatened: int  # recipients that are under an alert, and were sent a message
    acknowledged: int  # of those
    warnings: list[str]  # why relayd cannot ring, or cannot give the numbers
    calls: list[CallRow]  # the nearest wave first
    left_out: int
    replies: list[Written]  # the newest first, without those that `calls` has
    replies_left_out: int


class AnswerReply(TypedDict):
    """A mail that came back and may be from a person. The sender's key is `from`."""

    delivery: str | None
    at: str
    text: str
    why: str  # it does not count as an acknowledgement


class BulletinReply(BulletinSummary):
    withdrawn_by: str | None
    earthquake: str | None  # of its event, in words
    revision: str | None  # of its event
    outdated: str | None  # what is in effect now, if it is not the newest message
    still_stands: str | None  # the other alerts in effect now, where it ends one
    retry_warnings: list[str]
    deliveries: list[DeliveryReply]
    recipients: list[StandingReply]
    answers: list[AnswerReply]
    dry_run: bool


class AcceptedReply(BulletinSummary):
    repeat: bool
    dry_run: bool
    sent_as: str | None  # the name of its product
    also: "list[AcceptedReply]"  # the other products that were accepted with it


class PlaceReply(TypedDict):
    country: str
    point: str | None
    level: str | None  # None only for a recipient, who is never told an assumed one
    state: str
    basis: str  # stated, officer or assumed
    assumed: bool  # its level is relayd's guess, even if an officer has ended it
    arrival: str | None
    since: str
    message: str
    latitude: float | None
    longitude: float | None


class EventMessageReply(TypedDict):
    id: str
    number: int | None
    withdrawn: bool
    title: str
    series: str
    phase: str | None
    level: str | None
    issued_at: str | None
    accepted_at: str
    corrects: str | None
    retracts: str | None
    resent_as: list[str]


class AssessmentReply(TypedDict):
    id: str
    message: str
    at: str
    by: str
    reading: str  # in words
    note: str
    undone: bool


class UnclearReply(TypedDict):
    """A message that may have ended an alert, and waits for an officer's assessment."""

    message: str
    doubt: str  # the sentence; empty if it is not known


class EventReply(TypedDict):
    id: str
    revision: str
    mode: str
    open: bool
    provider: str | None
    level: str | None  # the highest in effect; if none is, the highest that has ended
    state: str | None
    basis: str | None
    no_news: bool  # it is open, but has had no message for a day
    unclear: list[UnclearReply]
    assessments: list[AssessmentReply]
    earthquake: Mapping[str, Any] | None
    messages: list[EventMessageReply]
    places: list[PlaceReply]
    recipients: list[StandingReply]
    also_open: list[str]  # the ids of other recent events with an alert in effect


class EventName(TypedDict):
    id: str | None  # None for a new event
    earthquake: str  # in words


class EventChoice(EventName):
    reason: str
    revision: str  # before the message
    fits_better: EventName | None  # than the event that was named


class AssessReply(TypedDict):
    """What an assessment does, and what may be sent after it."""

    id: str  # of the message
    title: str
    mode: str
    event: str  # that the message is then in
    earthquake: str  # of that event, in words
    based_on: str  # the revision to give, to go on from this reply
    assessment: AssessmentReply | None
    moved: list[str]  # the messages that change their event
    left: str | None  # the newest message of the series that they leave, if one stays
    changes_there: list[str]
    changes: list[str]
    places: list[PlaceReply]  # of the message's series
    adds: list["Recipient"]
    publish: list["Recipient"]
    warnings: list[str]  # of the suspended addresses among `adds`


class LaterMessage(TypedDict):
    """A message that has changed an event since the revision that someone saw."""

    id: str
    action: str
    title: str
    actor: str
    source: str
    at: str
    changes: list[str]


class ChangeReply(TypedDict):
    kind: str
    text: str
    places: Sequence[str]


class PlannedDelivery(Addressee):
    problem: str | None


class Understood(TypedDict):
    """What was read from a text."""

    mode: str
    phase: str | None
    number: int | None
    issued_at: str | None
    title: str
    provider: str | None
    level: str | None
    areas: dict[str, list[str]]
    earthquake: Mapping[str, Any] | None
    forecast_points: list[Mapping[str, str | None]]
    heading: str | None
    text: str
    replacements: list[Mapping[str, str | int]]
    warnings: Sequence[str]


class Preview(Understood):
    action: str  # such as update, end, correction or resend
    original: str | None  # the message that it corrects, amends, withdraws or sends again
    notes: list[str]  # for the officer: what in the text is more likely a slip than meant
    repeat_of: str | None
    event: EventChoice | None
    changes: list[ChangeReply]
    places: list[PlaceReply]  # of its series, once it is sent
    channels: dict[str, str]
    recipients: list[PlannedDelivery]
    sent_as: str | None  # the name of its product
    attachments: list[str]  # the names of the files that its emails carry
    also: "list[Preview]"  # the other products that would be sent with it


class Call(TypedDict):
    country: str | None
    address: str


class Progress(TypedDict):
    counts: Counts
    done: bool
    calls: list[Call]
    obstacles: list[str]
    blocked: bool


class AckReply(TypedDict):
    id: str
    country: str
    institution: str
    institutions: list[str]  # all that it covers
    addresses: list[str]
    ts2: str | None  # by when all of these had acknowledged; None if, after an undo, one has not
    at: str  # this acknowledgement's own time
    by: str
    note: str
    undone: bool
    mode: str
    earthquake: str | None  # of the message's event, in words
    named: str  # the message that was asked for; `id` is an earlier one if it did not go to them
    call: str | None  # the id of a call that nobody took; None for an acknowledgement


class Dropped(TypedDict):
    source: str
    reason: str  # a fixed name
    why: str  # the same in words
    count: int
    at: str  # of the last one
    last: str


class ArrivalSummary(TypedDict):
    id: str
    source: str
    kind: str
    sender: str
    state: str
    reason: str
    trusted: bool
    bulletin: str | None
    title: str
    heading: str | None
    mode: str | None
    level: str | None
    at: str
    hops: list[dict[str, str | None]]


class Recipient(TypedDict):
    channel: str
    country: str
    institution: str
    address: str


class ArrivalReply(ArrivalSummary):
    text: str
    recipients: list[Recipient]  # of a release by the rules
    action: str | None  # as in a preview
    event: EventChoice | None
    obstacle: str | None  # why a release would be refused
    sent_to: list[Recipient]  # who has had it already, or is still to get it
    reading: str  # the officer's levels, in words
    warnings: list[str]
    dry_run: bool


class LastTest(TypedDict):
    id: str
    number: int
    title: str
    ts0: str
    counts: Counts
    unanswered: list[str]


class NextTest(TypedDict):
    time: str
    groups: Sequence[str]
    channels: Sequence[str]


class TestsOverview(TypedDict):
    last: LastTest | None
    next: NextTest | None
    missed: list[str]
    alert: str | None  # the real alert that is in force


class StepPlan(TypedDict):
    number: int
    title: str
    offset_s: int
    due: str


class StepPreview(StepPlan):
    recipients: int


class StepReply(StepPlan):
    state: str
    bulletin: str | None
    sent_at: str | None
    counts: Counts


class ExercisePreview(TypedDict):
    name: str
    t0: str
    warnings: Sequence[str]
    steps: list[StepPreview]


def exercise_state_in_words(state: str) -> str:
    """Return an exercise's state as a person reads it. For them, only an address is suspended."""
    return "interrupted" if state == "suspended" else state


class ExerciseReply(TypedDict):
    id: str
    name: str
    state: str
    detail: str
    t0: str
    actor: str
    steps: list[StepReply]


class ExerciseOverview(TypedDict):
    exercise: ExerciseReply | None
    warnings: NotRequired[Sequence[str]]  # when it has just been started


def all_channels(counts: Mapping[str, Mapping[str, int]]) -> Counter[str]:
    """Deliveries by state, from those by channel and state."""
    return sum(map(Counter, counts.values()), Counter())
