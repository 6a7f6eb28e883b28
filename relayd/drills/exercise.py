"""The state of an exercise. It is in the journal, so any host can carry it on after a restart.

Every change is one transaction. A step is accepted in the transaction that marks it as sent and
that looks for a real alert, so it goes out once, and never after one.
"""

import secrets
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from enum import StrEnum

from pydantic import BaseModel

from relayd.bulletin.model import Bulletin, Mode
from relayd.clock import iso
from relayd.dispatch.accept.prepare import prepare
from relayd.dispatch.setup import Setup
from relayd.dispatch.submission import Prepared, Submission
from relayd.dispatch.transaction import QueueTransaction
from relayd.drills import retime
from relayd.drills.alert import ALERT_LASTS, refuse_during_alert, standing_alert, when
from relayd.drills.scenario import Scenario
from relayd.errors import InputError
from relayd.journal.queries import alerts_since
from relayd.journal.records import Entry
from relayd.journal.tables import Reader
from relayd.replies import (
    ExerciseOverview,
    ExercisePreview,
    ExerciseReply,
    StepPlan,
    exercise_state_in_words,
)

MARK = "exercise"  # the newest one; each step's script has a mark of its own
OVERDUE = timedelta(minutes=5)  # a step later than this waits for the operator
FURTHEST_START = timedelta(days=366)


class ExerciseState(StrEnum):
    RUNNING = "running"  # also while it waits for T0, and for its last deliveries
    PAUSED = "paused"  # by a person
    INTERRUPTED = "suspended"  # by relayd; journals and scripts have this value
    STOPPED = "stopped"
    FINISHED = "finished"


class Script(BaseModel):
    """What a step sends."""

    text: str
    old_t0: datetime | None
    groups: tuple[str, ...]
    channels: tuple[str, ...]


class Step(BaseModel):
    title: str
    offset: timedelta
    due: datetime
    bulletin: str | None = None
    sent_at: datetime | None = None


class Exercise(BaseModel):
    id: str  # the `drill` of its entries
    name: str
    actor: str
    t0: datetime
    rehearsed: bool  # played in a time of its own, which the texts keep to
    steps: list[Step]
    stage: ExerciseState = ExerciseState.RUNNING  # stored under this name
    detail: str = ""
    halted_at: datetime | None = None
    # When it was last set going, and the journal's newest entry then.
    since: datetime
    serial: int = 0
    alert: str | None = None  # the one that interrupted it

    @property
    def is_over(self) -> bool:
        return self.stage in (ExerciseState.STOPPED, ExerciseState.FINISHED)

    @property
    def next(self) -> int | None:
        return next((n for n, step in enumerate(self.steps) if step.bulletin is None), None)

    def issue_time(self, place: int, now: datetime) -> datetime:
        return self.t0 + self.steps[place].offset if self.rehearsed else now


@dataclass(frozen=True)
class Plan:
    """An exercise whose every step has been tried."""

    exercise: Exercise
    scripts: list[Script]
    recipients: list[int]  # how many deliveries each step has
    warnings: list[str]


def plan(
    scenario: Scenario, t0: datetime, actor: str, setup: Setup, now: datetime, speed: float = 0
) -> Plan:
    """Raises InputError now for whatever would fail in mid-exercise.

    A dry run may give a `speed`. It then begins at once, and T0 only dates the texts.
    """
    assert setup.dry_run or not speed
    if abs(t0 - now) > FURTHEST_START:
        raise InputError("T0 is over a year away; check the date")
    t0 = t0.astimezone(UTC)
    id = f"exercise-{t0:%Y%m%d-%H%M}-{secrets.token_hex(2)}"
    exercise = Exercise(
        id=id, name=scenario.name, actor=actor, t0=t0, rehearsed=speed > 0, steps=[], since=now
    )
    result = Plan(exercise, [], [], [])
    numbered = enumerate(zip(scenario.messages, scenario.old_t0s(now), strict=True), 1)
    for number, (message, old_t0) in sorted(numbered, key=lambda item: item[1][0].offset):
        script = Script(
            text=message.text,
            old_t0=old_t0,
            groups=message.groups or scenario.groups,
            channels=message.channels or scenario.channels,
        )
        try:
            trial = draft(exercise, script, t0 + message.offset, setup, now)
        except InputError as error:
            raise InputError(f"messages[{number}]: {error}") from None
        due = now + message.offset / speed if speed else t0 + message.offset
        exercise.steps.append(Step(title=trial.entry.title, offset=message.offset, due=due))
        result.scripts.append(script)
        result.recipients.append(len(trial.contacts))
        result.warnings.extend(w for w in trial.entry.warnings if w not in result.warnings)
        if _has_stale_times(trial.bulletin, t0 + message.offset):
            result.warnings.append(
                f"messages[{number}]: some times are in a form that relayd cannot move; "
                "write them as {now}, {t0} or {t0+25m}"
            )
    if (first := exercise.steps[0].due) < now - OVERDUE:
        raise InputError(f"the first message was due at {when(first)}; give a later T0, in UTC")
    return result


def draft(
    exercise: Exercise, script: Script, issued: datetime, setup: Setup, now: datetime
) -> Prepared:
    submission = Submission(
        retime.retime(script.text, script.old_t0, exercise.t0, issued).encode(),
        source="exercise",
        actor=exercise.actor,
        groups=script.groups,
        channels=script.channels,
        again=True,
        drill=exercise.id,
    )
    prepared = prepare(submission, setup, now)
    if prepared.entry.mode is not Mode.EXERCISE:
        raise InputError("the text does not read as an exercise; say EXERCISE in its title")
    return prepared


def current(tx: Reader) -> Exercise | None:
    return Exercise.model_validate(saved) if (saved := tx.mark(MARK)) else None


def script_of(tx: Reader, exercise: Exercise, place: int) -> Script:
    return Script.model_validate(tx.mark(f"{exercise.id}:{place}"))


def interruption(tx: Reader, exercise: Exercise, now: datetime) -> Entry | None:
    """A real alert for which it must be interrupted, even one that is over by now."""
    if exercise.alert or exercise.is_over:
        return None
    alerts = alerts_since(tx, min(exercise.since, now) - ALERT_LASTS)
    # A host that was cut off may bring in an alert with an earlier serial.
    return next((a for a in alerts if a.serial > exercise.serial), None) or standing_alert(tx, now)


def check_free(tx: Reader, now: datetime) -> None:
    refuse_during_alert(tx, now)
    if (other := current(tx)) and not other.is_over:
        state = exercise_state_in_words(other.stage)
        raise InputError(
            f"{other.name!r} is still {state}; end it first, with `relayd exercise stop`"
        )


def start(plan: Plan, txn: QueueTransaction) -> None:
    check_free(txn.journal, txn.now)
    exercise = plan.exercise.model_copy(update={"serial": txn.journal.last_serial()})
    for place, script in enumerate(plan.scripts):
        txn.journal.set_mark(f"{exercise.id}:{place}", script.model_dump(mode="json"))
    _save(txn, exercise, "started", exercise.actor)


def pause(actor: str, txn: QueueTransaction) -> None:
    """Holds back the steps to come. What has been accepted still goes out."""
    exercise = _under_way(txn)
    if exercise.stage is ExerciseState.RUNNING:
        exercise.stage, exercise.halted_at = ExerciseState.PAUSED, txn.now
        _save(txn, exercise, "paused", actor)


def resume(actor: str, txn: QueueTransaction) -> None:
    """The steps to come move by the time lost. T0 stays, or they would tell of another event."""
    exercise = _under_way(txn)
    refuse_during_alert(txn.journal, txn.now)
    if exercise.halted_at is None:
        return
    lost = max(txn.now - max(exercise.halted_at, exercise.t0), timedelta())
    for step in exercise.steps:
        if step.bulletin is None:
            step.due += lost
    exercise.stage, exercise.halted_at = ExerciseState.RUNNING, None
    exercise.detail, exercise.alert = "", None
    exercise.since, exercise.serial = txn.now, txn.journal.last_serial()
    _save(txn, exercise, "resumed", actor)


def stop(actor: str, txn: QueueTransaction) -> None:
    exercise = _under_way(txn)
    exercise.stage, exercise.detail = ExerciseState.STOPPED, ""
    _cancel(txn, exercise, actor, "the exercise was stopped")
    _save(txn, exercise, "stopped", actor)


ACTIONS = {"pause": pause, "resume": resume, "stop": stop}


def advance(seen: Exercise, ready: Prepared | str | None, txn: QueueTransaction) -> None:
    """Does the one thing that is due. `ready` is the step after `seen`, or why it cannot go."""
    exercise = current(txn.journal)
    if exercise is None:
        return
    if alert := interruption(txn.journal, exercise, txn.now):
        exercise.alert = alert.id
        _cancel(txn, exercise, "", f"the exercise gave way to the real alert {alert.id}")
        reason = f"the real alert {alert.id} came in, and its queued deliveries are cancelled"
        _interrupt(txn, exercise, reason)
    elif exercise != seen or exercise.stage is not ExerciseState.RUNNING:
        return  # a person or another host has been quicker
    elif (place := exercise.next) is None:
        if not _open(txn, exercise):
            exercise.stage = ExerciseState.FINISHED
            _save(txn, exercise, "finished")
    elif (step := exercise.steps[place]).due < txn.now - OVERDUE:
        reason = f"message {place + 1} was due at {when(step.due)}, when relayd could not send it"
        _interrupt(txn, exercise, reason)
    elif isinstance(ready, str):
        _interrupt(txn, exercise, f"message {place + 1} cannot be sent: {ready}")
    elif ready:
        step.bulletin, step.sent_at = txn.accept(ready).entry.id, txn.now
        txn.journal.set_mark(MARK, exercise.model_dump(mode="json"))


def overview(tx: Reader) -> ExerciseOverview:
    """The exercise under way, or else the last one."""
    exercise = current(tx)
    return {"exercise": _reply(tx, exercise) if exercise else None}


def preview(plan: Plan) -> ExercisePreview:
    exercise = plan.exercise
    steps = enumerate(zip(exercise.steps, plan.recipients, strict=True), 1)
    return {
        "name": exercise.name,
        "t0": iso(exercise.t0),
        "warnings": plan.warnings,
        "steps": [{**_planned(n, step), "recipients": count} for n, (step, count) in steps],
    }


def _planned(number: int, step: Step) -> StepPlan:
    offset = int(step.offset.total_seconds())
    return {"number": number, "title": step.title, "offset_s": offset, "due": iso(step.due)}


def _reply(tx: Reader, exercise: Exercise) -> ExerciseReply:
    unsent = "dropped" if exercise.is_over else "waiting"
    return {
        "id": exercise.id,
        "name": exercise.name,
        "state": exercise.stage,
        "detail": exercise.detail,
        "t0": iso(exercise.t0),
        "actor": exercise.actor,
        "steps": [
            {
                **_planned(number, step),
                "state": "sent" if step.bulletin else unsent,
                "bulletin": step.bulletin,
                "sent_at": iso(step.sent_at),
                "counts": tx.counts(step.bulletin) if step.bulletin else {},
            }
            for number, step in enumerate(exercise.steps, 1)
        ],
    }


def _has_stale_times(sent: Bulletin, issued: datetime) -> bool:
    """Whether the parser finds a time that cannot belong to this run."""
    times = [sent.issued_at, retime.origin_of(sent), *(p.arrival for p in sent.forecast_points)]
    return any(time and abs(time - issued) > retime.LONGEST_OFFSET for time in times)


def _under_way(txn: QueueTransaction) -> Exercise:
    exercise = current(txn.journal)
    if exercise is None or exercise.is_over:
        raise InputError("no exercise is under way; `relayd exercise start FILE` starts one")
    return exercise


def _interrupt(txn: QueueTransaction, exercise: Exercise, reason: str) -> None:
    # Counted from when the next step was due, if that is past, so that it is due on resuming.
    waiting = [step.due for step in exercise.steps if step.bulletin is None]
    exercise.halted_at = min(exercise.halted_at or txn.now, *waiting[:1], txn.now)
    exercise.stage, exercise.detail = ExerciseState.INTERRUPTED, reason
    _save(txn, exercise, "suspended")


def _open(txn: QueueTransaction, exercise: Exercise) -> list[str]:
    messages = txn.active.messages.values()
    return [each.entry.id for each in messages if each.entry.drill == exercise.id and each.is_open]


def _cancel(txn: QueueTransaction, exercise: Exercise, actor: str, reason: str) -> None:
    for id in _open(txn, exercise):
        txn.cancel(id, actor, reason)


def _save(txn: QueueTransaction, exercise: Exercise, what: str, actor: str = "") -> None:
    txn.journal.set_mark(MARK, exercise.model_dump(mode="json"))
    data = {"exercise": exercise.id, "name": exercise.name, "detail": exercise.detail}
    txn.journal.record(f"exercise_{what}", actor, at=txn.now, data=data)
