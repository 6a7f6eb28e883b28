"""The API for tests and exercises. Each route that sends has a /preview that sends nothing."""

import asyncio
from functools import partial
from typing import Self

from aiohttp import web
from pydantic import AwareDatetime, Base64Bytes, Field, model_validator

from relayd.config.locate import MAX_BYTES
from relayd.config.section import Line
from relayd.config.tests import MAX_ATTACHMENTS, Channels, Groups
from relayd.dispatch.accept import settle
from relayd.dispatch.preview import preview
from relayd.drills import commtest, exercise, player, schedule
from relayd.drills.commtest import Request, Write
from relayd.drills.scenario import Scenario, from_toml
from relayd.replies import ExerciseOverview
from relayd.reports import status
from relayd.web.common import ACTOR, HEALTH, QUEUE, SOURCE, Body, read_body

routes = web.RouteTableDef()


class TestBody(Body):
    groups: Groups = ()
    channels: Channels = ()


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


@routes.get("/api/v1/tests")
async def show_tests(request: web.Request) -> web.Response:
    queue = request.app[QUEUE]
    config, now = queue.setup.config, queue.now()
    found = await queue.journal.read(lambda tx: schedule.overview(tx, config, now))
    return web.json_response(found)


@routes.post("/api/v1/tests")
@routes.post("/api/v1/tests/preview")
async def send_test(request: web.Request) -> web.Response:
    body = await read_body(request, TestBody)
    asked = _test_request(request, body.groups, body.channels)
    return await _send(request, partial(commtest.write_test, asked))


@routes.post("/api/v1/tests/announcement")
@routes.post("/api/v1/tests/announcement/preview")
async def send_announcement(request: web.Request) -> web.Response:
    body = await read_body(request, AnnouncementBody)
    files = tuple(commtest.attachment(each.name, each.base64) for each in body.attachments)
    asked = _test_request(request, body.groups)
    return await _send(request, partial(commtest.write_announcement, asked, body.time, files))


@routes.post("/api/v1/tests/reminder")
@routes.post("/api/v1/tests/reminder/preview")
async def send_reminder(request: web.Request) -> web.Response:
    body = await read_body(request, ReminderBody)
    asked = _test_request(request, body.groups)
    return await _send(request, partial(commtest.write_reminder, asked, body.test))


@routes.get("/api/v1/exercise")
async def show_exercise(request: web.Request) -> web.Response:
    return web.json_response(await request.app[QUEUE].journal.read(exercise.overview))


@routes.post("/api/v1/exercise/preview")
async def preview_exercise(request: web.Request) -> web.Response:
    return web.json_response(exercise.preview(await _plan(request)))


@routes.post("/api/v1/exercise/start")
async def start_exercise(request: web.Request) -> web.Response:
    plan = await _plan(request)
    await request.app[QUEUE].transact(partial(exercise.start, plan))
    return web.json_response(
        {**await _after_change(request), "warnings": plan.warnings}, status=201
    )


@routes.post("/api/v1/exercise/pause")
@routes.post("/api/v1/exercise/resume")
@routes.post("/api/v1/exercise/stop")
async def control_exercise(request: web.Request) -> web.Response:
    action = exercise.ACTIONS[request.path.rpartition("/")[2]]
    await request.app[QUEUE].transact(partial(action, request[ACTOR]))
    return web.json_response(await _after_change(request))


def _test_request(
    request: web.Request, groups: tuple[str, ...], channels: tuple[str, ...] = ()
) -> Request:
    return Request(request[SOURCE], request[ACTOR], groups, channels)


async def _send(request: web.Request, write: Write) -> web.Response:
    queue = request.app[QUEUE]
    setup = queue.setup
    if request.path.endswith("/preview"):
        draft = (await commtest.written(queue, write)).draft
        would_be = await queue.journal.read(lambda tx: settle(tx, draft))
        return web.json_response(await asyncio.to_thread(preview, draft, would_be))
    entry = (await commtest.send(queue, write)).entry
    reply = status.summary(entry) | {"repeat": False, "dry_run": setup.dry_run}
    return web.json_response(reply, status=201)


async def _plan(request: web.Request) -> exercise.Plan:
    queue = request.app[QUEUE]
    body = await read_body(request, ExerciseBody)
    setup, now = queue.setup, queue.now()
    await queue.journal.read(lambda tx: exercise.check_free(tx, now))
    scenario = body.scenario or await asyncio.to_thread(from_toml, body.toml or "")
    return await asyncio.to_thread(
        exercise.plan, scenario, body.t0 or now, request[ACTOR], setup, now
    )


async def _after_change(request: web.Request) -> ExerciseOverview:
    """The exercise, once the change has taken effect."""
    queue = request.app[QUEUE]
    await player.step(queue, request.app[HEALTH].reported)
    queue.announce()
    return await queue.journal.read(exercise.overview)
