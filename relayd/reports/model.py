"""The types of the reports' JSON. docs/reports.md says what each key means.

Times are text, as `clock.iso` writes them. A key that ends in `_s` is seconds since TS0.
"""

from collections.abc import Mapping
from typing import Any, NotRequired, TypedDict

from relayd.replies import ArrivalSummary, BulletinSummary, DeliveryReply
from relayd.status.places import PlaceRow


class Spread(TypedDict):
    min_s: float | None
    max_s: float | None
    median_s: float | None
    mean_s: float | None


class ReceiverFigures(TypedDict):
    received: int
    not_received: int
    flagged: int
    ts1: Spread
    ts2: Spread


class ChannelFigures(Spread):
    recipients: int
    delivered: int
    states: dict[str, int]
    proves: str
    receivers: ReceiverFigures


class AttemptFigures(TypedDict):
    attempt: int
    calls: int
    delivered: int
    mean_call_s: float | None


class FaxFigures(TypedDict):
    numbers: int
    by_attempt: list[AttemptFigures]
    open: int
    not_delivered: int


class Row(TypedDict):
    """A row of one of the report's lists."""

    bulletin: str


class TimelineRow(Row):
    at: str
    stamp: str | None
    text: str
    after_s: float | None


class CountryRow(Row):
    country: str
    level: str | None
    alert_state: str | None
    arrival: str | None
    reach: str
    addresses: int
    delivered: int
    open: int
    superseded: int
    channel: str | None
    address: str | None
    ts1: str | None
    ts1_s: float | None
    fax_s: float | None
    receiver_channel: str | None
    receiver_ts1: str | None
    receiver_ts1_s: float | None
    acknowledged: str | None
    acknowledged_s: float | None
    answered: bool  # the questionnaire, or a reminder
    since_origin_s: float | None  # from the earthquake to its first copy
    margin_s: float | None  # from its first copy to its first wave; below 0 if that came first
    acknowledged_margin_s: float | None
    receiver_whole_minute: bool
    assumed: bool  # its level is relayd's guess, and was not told


class StateChange(Row):
    at: str
    level: str | None  # None once a retraction has taken the place's only alert away
    state: str | None
    basis: str | None
    assumed: bool  # its level is relayd's guess, even if an officer has ended it


class PlaceHistory(TypedDict):
    country: str
    point: str | None
    changes: list[StateChange]


class EventReport(TypedDict):
    id: str
    earthquake: dict[str, Any] | None
    widest: str  # the message after which most was in effect
    places: list[PlaceRow]  # as they stood then
    history: list[PlaceHistory]  # of each place that was ever threatened


class FirstCopies(TypedDict):
    recipients: int  # all, or for the receivers' own account those that gave a time
    within_2_min: int
    within_5_min: int
    by_channel: dict[str, int]


class Rate(TypedDict):
    asked: int
    answered: int


class Shares(TypedDict):
    recipients: int
    responded: int  # acknowledged, or answered the questionnaire
    by_country: Rate
    by_institution: Rate
    first_copies: FirstCopies
    first_copies_received: FirstCopies  # by the receivers' own account


class AckRow(Row):
    country: str | None
    institution: str | None
    at: str
    after_s: float
    how: str
    by: str
    note: str


class AnswerRow(Row):
    place: str  # in the imported file
    country: str | None
    institution: str | None
    channel: str | None
    address: str | None
    delivery: str | None
    received: bool | None
    ts1: str | None
    ts2: str | None
    ts1_s: float | None
    ts2_s: float | None
    typed: dict[str, str]
    whole_minutes: list[str]  # "ts1" or "ts2": its `_s` is the middle of what it can mean
    counts: bool  # it has a time or a confirmation, and its receiver is known
    flags: list[str]
    note: str


class ReplyRow(Row):
    country: str | None
    institution: str | None
    by: str
    at: str
    kind: str  # reply, which set TS2; answer, which did not; or auto_reply
    text: str


class AlarmRow(Row):
    at: str
    text: str
    taken_by: str | None
    taken_at: str | None
    ended_at: str | None
    recovered: bool  # its cause was mended; otherwise it only lapsed


class ProblemRow(Row):
    kind: str
    subject: str
    detail: str


class Question(TypedDict):
    question: str
    answer: str | None


class Questionnaire(Row):
    annex: str
    role: str
    answers: list[Question]


class DeliveryRow(Row, DeliveryReply):
    ts1_s: float | None
    attempts_made: int  # without those on a route that was down


class MessageReport(BulletinSummary):
    number: int | None
    series: str | None  # the drill that it is part of
    tse: str | None
    origin_to_ts0_s: float | None
    clock: Mapping[str, Any]
    channels: dict[str, ChannelFigures]
    fax: FaxFigures | None
    shares: Shares
    text: str


class Report(TypedDict):
    scope: str
    id: str
    title: str
    mode: str
    dry_run: bool
    centre: str | None
    made_at: str
    ts0: str
    tse: str | None
    duration_s: float | None
    channels: dict[str, ChannelFigures]
    fax: FaxFigures | None
    event: EventReport | None
    messages: list[MessageReport]
    story: list[TimelineRow]
    countries: list[CountryRow]
    acknowledgements: list[AckRow]
    answers: list[AnswerRow]
    replies: list[ReplyRow]
    alarms: list[AlarmRow]
    without_recipient: list[str]  # threatened countries and forecast points
    problems: list[ProblemRow]
    questionnaires: list[Questionnaire]
    arrivals: list[ArrivalSummary]
    deliveries: list[DeliveryRow]


class EntrySaid(TypedDict):
    """What an institution says of its roster entry. With neither part, the entry is right."""

    changes: list[dict[str, str]]  # field, was, now
    note: str


class AnswersFile(TypedDict):
    """A file of receivers' answers, as the audit log keeps it."""

    file: str
    warnings: list[str]
    answers: list[dict[str, str | bool]]  # the fields of `Answer`
    own: NotRequired[list[str]]  # the country and the name, if it is one institution's own form
    # Of such a form:
    form: NotRequired[dict[str, str]]  # its fields, as they were filled in
    by: NotRequired[str]  # the address that it was made for; empty if it was a blank one
    test: NotRequired[str]  # the id of the test that a sheet was sent with
    entry: NotRequired[EntrySaid]


class ImportReply(TypedDict):
    bulletin: str
    answers: int
    replaced: int
    warnings: list[str]
    flags: list[str]
    file: str
    revision: str  # of the answers before this change
    # The receivers whose answers it adds, changes and takes away.
    added: list[str]
    changed: list[str]
    removed: list[str]


class FailingAddress(TypedDict):
    channel: str
    address: str
    country: str | None
    institution: str | None
    tests: int
    failures: int
    in_a_row: int
    last_failed: str
    last_delivered: str | None
    detail: str


class FailingReport(TypedDict):
    tests: int
    addresses: list[FailingAddress]
    dry_run: bool
