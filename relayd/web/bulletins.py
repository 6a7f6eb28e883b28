"""Submit a bulletin, follow it, retry it and cancel it."""

import asyncio
import json
from dataclasses import replace
from typing import Annotated, Self

from aiohttp import web
from pydantic import AwareDatetime, Base64Bytes, Field, model_validator

from relayd.bulletin.model import Mode
from relayd.dispatch.accept import settle
from relayd.dispatch.audience import same_as
from relayd.dispatch.prepare import Prepared
from relayd.dispatch.preview import preview
from relayd.dispatch.submission import Submission
from relayd.errors import InputError
from relayd.intake.relay.audience import by_rules
from relayd.replies import AcceptedReply
from relayd.reports import status
from relayd.reports.status import progress
from relayd.web.common import ACTOR, HEALTH, QUEUE, SOURCE, Body, read_body, read_limit

routes = web.RouteTableDef()

Name = Annotated[str, Field(max_length=200)]


class BulletinBody(Body):
    text: str | None = None
    base64: Base64Bytes | None = None  # the file's own bytes, in any encoding
    ts0: AwareDatetime | None = None
    groups: tuple[Name, ...] = Field((), max_length=500)
    channels: tuple[Name, ...] = Field((), max_length=10)
    recipients_of: Name | None = None
    by_rules: bool = False
    correct: Name | None = None
    amend: Name | None = None
    retracts: Name | None = None
    event: Name | None = None
    new_event: bool = False
    mode: Mode | None = None
    again: bool = False

    @model_validator(mode="after")
    def _one_text(self) -> Self:
        if (self.text is None) == (self.base64 is None):
            raise ValueError("give the bulletin as either `text` or `base64`")
        if self.recipients_of and self.groups:
            raise ValueError("give either `groups` or `recipients_of`")
        if self.recipients_of and self.by_rules:
            raise ValueError("give either `by_rules` or `recipients_of`")
        return self

    @property
    def raw(self) -> bytes:
        return self.base64 if self.base64 is not None else (self.text or "").encode()


async def prepared_from(request: web.Request, key: str | None = None) -> Prepared:
    """What the request's body would send."""
    queue, body = request.app[QUEUE], await read_body(request, BulletinBody)
    rest = body.model_dump(exclude={"text", "base64", "recipients_of", "by_rules"})
    submission = Submission(body.raw, request[SOURCE], request[ACTOR], key=key, **rest)
    if id := body.recipients_of:
        earlier = await queue.journal.read(lambda tx: tx.deliveries(tx.entry(id).id))
        submission = replace(submission, contacts=tuple(same_as(earlier, queue.setup)))
    if body.by_rules:
        setup, now = queue.setup, queue.now()
        submission = await queue.journal.read(lambda tx: by_rules(tx, setup, submission, now))
    return await queue.prepare(submission)


@routes.post("/api/v1/bulletins")
async def submit(request: web.Request) -> web.Response:
    queue = request.app[QUEUE]
    key = request.headers.get("Idempotency-Key")
    if key and not (len(key) <= 200 and key.isascii()):
        raise InputError("Idempotency-Key: use at most 200 ASCII characters")
    prepared = await prepared_from(request, f"api:{key}" if key else None)
    accepted = await queue.transact(lambda txn: txn.accept(prepared))
    reply: AcceptedReply = {
        **status.summary(accepted.entry),
        "repeat": accepted.repeat,
        "dry_run": queue.setup.dry_run,
    }
    return web.json_response(reply, status=200 if accepted.repeat else 201)


@routes.post("/api/v1/preview")
async def show_preview(request: web.Request) -> web.Response:
    queue = request.app[QUEUE]
    prepared = await prepared_from(request)
    reply = await queue.journal.read(lambda tx: settle(tx, prepared))
    return web.json_response(await asyncio.to_thread(preview, prepared, reply))


@routes.get("/api/v1/bulletins")
async def list_bulletins(request: web.Request) -> web.Response:
    limit, before = read_limit(request), request.query.get("before")
    journal = request.app[QUEUE].journal
    found = await journal.read(lambda tx: status.recent(tx, limit, before))
    return web.json_response({"bulletins": found})


@routes.get("/api/v1/bulletins/{id}")
async def show_bulletin(request: web.Request) -> web.Response:
    queue, id = request.app[QUEUE], request.match_info["id"]
    text = await queue.journal.read(lambda tx: json.dumps(status.bulletin(tx, id, queue.setup)))
    return web.json_response(text=text)


@routes.get("/api/v1/bulletins/{id}/event")
async def show_event(request: web.Request) -> web.Response:
    queue, id = request.app[QUEUE], request.match_info["id"]
    text = await queue.journal.read(lambda tx: json.dumps(status.event(tx, id, queue.setup)))
    return web.json_response(text=text)


@routes.get("/api/v1/bulletins/{id}/progress")
async def show_progress(request: web.Request) -> web.Response:
    queue, id = request.app[QUEUE], request.match_info["id"]
    outline = await queue.journal.read(lambda tx: tx.outline(tx.entry(id).id))
    return web.json_response(progress(outline, request.app[HEALTH].obstacle))


@routes.post("/api/v1/bulletins/{id}/retry")
async def retry(request: web.Request) -> web.Response:
    id, actor = request.match_info["id"], request[ACTOR]
    queued = await request.app[QUEUE].transact(lambda txn: txn.retry(id, actor))
    return web.json_response({"queued": queued})


@routes.post("/api/v1/bulletins/{id}/cancel")
async def cancel(request: web.Request) -> web.Response:
    id, actor = request.match_info["id"], request[ACTOR]
    cancelled = await request.app[QUEUE].transact(lambda txn: txn.cancel(id, actor))
    return web.json_response({"cancelled": cancelled})
