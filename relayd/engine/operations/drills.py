"""The operations on tests and exercises. Each that sends has a /preview that sends nothing."""

import asyncio
import json
from functools import partial
from typing import Self

from pydantic import AwareDatetime, Base64Bytes, Field, model_validator

from relayd.config.locate import MAX_BYTES
from relayd.config.section import Line
from relayd.config.tests import MAX_ATTACHMENTS, Channels, Groups
from relayd.dispatch import suspension
from relayd.drills import commtest, exercise, player, schedule
from relayd.drills.commtest import Write
from relayd.drills.scenario import Scenario, from_toml
from relayd.engine.operations.base import Body, Engine, Needs, Reply, Request, View, operation
from relayd.engine.operations.bulletins import accepted_reply, rehearse
from relayd.replies import ExerciseOverview


class TestBody(Body):
    groups: Groups = ()
    channels: Channels = ()
    ring: bool | None = None


class AttachmentBody(Body):
    name: Line = Field(min_length=1)
    base64: Base64Bytes


class AnnouncementBody(Body):
    time: AwareDatetime  # of the test
    groups: Groups = ()
    attachments: tuple[AttachmentBody, ...] = Field((), max_length=MAX_ATTACHMENTS)


class ReminderBody(Body):
    test: Line = "last"  # its id
    groups: Groups = ()


class ExerciseBody(Body):
    toml: str | None = Field(None, max_length=MAX_BYTES)  # a master schedule with inline texts
    scenario: Scenario | None = None  # the same, as JSON
    t0: AwareDatetime | None = None  # by default now

    @model_validator(mode="after")
    def _one_schedule(self) -> Self:
        if (self.toml is None) == (self.scenario is None):
            raise ValueError("give the master schedule as either `toml` or `scenario`")
        return self


@operation(Needs.READING, "GET", "tests")
async def show_tests(view: View, request: Request) -> object:
    config, now = view.config, view.now()
    return await view.read(lambda tx: schedule.overview(tx, config, now))


@operation(Needs.SENDING, "POST", "tests", "tests/preview")
async def send_test(engine: Engine, request: Request) -> object:
    body = request.body(TestBody)
    asked = commtest.Request(request.source, request.actor, body.groups, body.channels, body.ring)
    return await _send(engine, request, partial(commtest.write_test, asked))


@operation(Needs.SENDING, "POST", "tests/announcement", "tests/announcement/preview")
async def send_announcement(engine: Engine, request: Request) -> object:
    body = request.body(AnnouncementBody)
    files = tuple(commtest.attachment(each.name, each.base64) for each in body.attachments)
    asked = commtest.Request(request.source, request.actor, body.groups, ())
    write = partial(commtest.write_announcement, asked, body.time, files)
    return await _send(engine, request, write)


@operation(Needs.SENDING, "POST", "tests/reminder", "tests/reminder/preview")
async def send_reminder(engine: Engine, request: Request) -> object:
    body = request.body(ReminderBody)
    asked = commtest.Request(request.source, request.actor, body.groups, ())
    return await _send(engine, request, partial(commtest.write_reminder, asked, body.test))


@operation(Needs.READING, "GET", "exercise")
async def show_exercise(view: View, request: Request) -> object:
    return await view.read(exercise.overview)


@operation(Needs.SENDING, "POST", "exercise/preview")
async def preview_exercise(engine: Engine, request: Request) -> object:
    return exercise.preview(await _plan(engine, request))


@operation(Needs.SENDING, "POST", "exercise/start")
async def start_exercise(engine: Engine, request: Request) -> Reply:
    plan = await _plan(engine, request)
    await engine.queue.transact(partial(exercise.start, plan))
    return Reply(json.dumps({**await _after_change(engine), "warnings": plan.warnings}), 201)


@operation(Needs.WRITING, "POST", "exercise/pause", "exercise/resume", "exercise/stop")
async def control_exercise(engine: Engine, request: Request) -> object:
    action = exercise.ACTIONS[request.path.rpartition("/")[2]]
    await engine.queue.transact(partial(action, request.actor))
    return await _after_change(engine)


async def _send(engine: Engine, request: Request, write: Write) -> object:
    if request.path.endswith("/preview"):
        return (await rehearse(engine, (await commtest.written(engine.queue, write)).draft))[1]
    key = request.key_for(request.path)
    return accepted_reply(engine, await commtest.send(engine.queue, write, key))


async def _plan(engine: Engine, request: Request) -> exercise.Plan:
    body, setup, now = request.body(ExerciseBody), engine.setup, engine.now()
    await engine.read(lambda tx: exercise.check_free(tx, now))
    scenario = body.scenario or await asyncio.to_thread(from_toml, body.toml or "")
    plan = await asyncio.to_thread(
        exercise.plan, scenario, body.t0 or now, request.actor, setup, now
    )
    plan.warnings.extend(await engine.read(lambda tx: suspension.among(tx, setup.roster.contacts)))
    return plan


async def _after_change(engine: Engine) -> ExerciseOverview:
    """Return the exercise, once the change has taken effect."""
    if engine.sends:
        await player.step(engine.queue, engine.health.reported)
    engine.queue.announce()
    return await engine.read(exercise.overview)
