"""The types of the API's replies, which the command line reads too. `web/openapi.yaml` has more.

Times are text, as `clock.iso` writes them. A key that has been released is never removed.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NotRequired, TypedDict

Counts = dict[str, dict[str, int]]  # by channel, then by state


class RouteHealth(TypedDict):
    channel: str
    name: str
    up: bool
    detail: str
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


class DaemonStatus(TypedDict):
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
    warnings: Sequence[str]


class ListedBulletin(BulletinSummary):
    counts: Counts


class Overview(TypedDict):
    """`relayd status` without an id. A running daemon adds the rest of `DaemonStatus`."""

    running: bool
    dry_run: bool
    clock: NotRequired[Mapping[str, Any]]
    routes: list[RouteHealth]
    open: list[str]
    hosts: list[HostStatus]
    problems: list[str]
    bulletins: list[ListedBulletin]


class AttemptReply(TypedDict):
    """The route's own facts, such as `remote_id` and `pages`, stand beside these."""

    route: str
    host: str
    started: str
    ended: str | None
    outcome: str | None
    detail: str


class DeliveryReply(TypedDict):
    id: str
    channel: str
    country: str | None
    institution: str | None
    address: str
    level: str | None
    arrival: str | None
    sequence: str | None
    state: str
    detail: str
    possible_duplicate: bool
    ts0: str
    ts1: str | None
    ts2: str | None
    attempts: list[AttemptReply]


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
    addresses: list[str]
    ts2: str
    note: str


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
    obstacle: str | None  # why a release would be refused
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
