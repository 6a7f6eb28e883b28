"""The operations on bulletins: send, follow, retry and cancel."""

import asyncio
import json
from dataclasses import replace
from typing import Self

from pydantic import AwareDatetime, Base64Bytes, ConfigDict, Field, model_validator

from relayd.bulletin.model import Mode
from relayd.compose.review import slips_in
from relayd.dispatch.accept.audience import same_as
from relayd.dispatch.accept.prepare import prepare
from relayd.dispatch.accept.preview import preview
from relayd.dispatch.accept.settle import settle
from relayd.dispatch.events import all_sendings, named_message
from relayd.dispatch.submission import Accepted, Prepared, Submission
from relayd.engine.operations.base import (
    Body,
    Engine,
    Levels,
    Name,
    Needs,
    Reply,
    Request,
    View,
    operation,
)
from relayd.errors import InputError
from relayd.journal import right_of_way
from relayd.journal.records import Delivery
from relayd.journal.tables import Reader
from relayd.relay.audience import with_rules
from relayd.replies import AcceptedReply, Preview
from relayd.status import views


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
    based_on: Name | None = None  # a revision
    not_event: Name | None = None
    mode: Mode | None = None
    levels: Levels = Field(default_factory=dict)
    again: bool = False
    ring: bool | None = None
    encoding: Name | None = None  # of `base64`; by default a guess

    @model_validator(mode="after")
    def _one_text(self) -> Self:
        if (self.text is None) == (self.base64 is None):
            raise ValueError("give the bulletin as either `text` or `base64`")
        if self.recipients_of and self.groups:
            raise ValueError("give either `groups` or `recipients_of`")
        if self.recipients_of and self.by_rules:
            raise ValueError("give either `by_rules` or `recipients_of`")
        if self.encoding and self.text is not None:
            raise ValueError("`encoding` is that of a file; give the file as `base64`")
        return self

    @property
    def raw(self) -> bytes:
        return self.base64 if self.base64 is not None else (self.text or "").encode()


class RetryBody(Body):
    model_config = ConfigDict(extra="ignore")  # this route was released without a body

    based_on: Name | None = None


async def prepared_from(view: View, request: Request, by_a_person: bool = False) -> Prepared:
    """Read what the request's body would send."""
    body, setup, now = request.body(BulletinBody), view.setup, view.now()
    if (key := request.key) and not (len(key) <= 200 and key.isascii()):
        raise InputError("Idempotency-Key: use at most 200 ASCII characters")
    rest = body.model_dump(exclude={"text", "base64", "recipients_of", "by_rules"})
    key = f"api:{key}" if key else None
    submission = Submission(body.raw, request.source, request.actor, key=key, **rest)
    submission = replace(submission, by_a_person=by_a_person)
    if id := body.recipients_of:
        earlier = await view.read(lambda tx: _deliveries_of_message(tx, id))
        submission = replace(submission, contacts=tuple(same_as(earlier, setup)))
    if body.by_rules:
        submission = with_rules(submission)
    await setup.roster_file.look()
    return await asyncio.to_thread(prepare, submission, setup, now)


def _deliveries_of_message(tx: Reader, id: str) -> list[Delivery]:
    entry = named_message(tx, id)
    sendings = [entry] if entry.notice else all_sendings(tx, entry.id)
    return [each for sending in sendings for each in tx.deliveries(sending.id)]


async def rehearse(view: View, prepared: Prepared) -> tuple[Accepted, Preview]:
    """Work out what accepting it would do, and its preview. Writes nothing."""
    accepted = await view.read(lambda tx: settle(tx, prepared))
    shown = await asyncio.to_thread(preview, prepared, accepted)
    return accepted, {**shown, "notes": slips_in(prepared.bulletin)}


def accepted_reply(engine: Engine, accepted: Accepted) -> Reply:
    reply: AcceptedReply = {
        **views.summary(accepted.entry),
        "repeat": accepted.repeat,
        "dry_run": engine.dry_run,
    }
    return Reply(json.dumps(reply), 200 if accepted.repeat else 201)


@operation(Needs.SENDING, "POST", "bulletins")
async def submit(engine: Engine, request: Request) -> Reply:
    right_of_way.claim()
    prepared = await prepared_from(engine, request, by_a_person=request.source == "console")
    return accepted_reply(engine, await engine.queue.transact(lambda txn: txn.accept(prepared)))


@operation(Needs.READING, "POST", "preview")
async def show_preview(view: View, request: Request) -> Preview:
    return (await rehearse(view, await prepared_from(view, replace(request, key=None))))[1]


@operation(Needs.READING, "GET", "bulletins")
async def list_bulletins(view: View, request: Request) -> object:
    limit, before = request.limit(), request.query.get("before")
    if (notices := request.query.get("notices", "true")) not in ("true", "false"):
        raise InputError("notices: give true or false")
    found = await view.read(lambda tx: views.recent(tx, limit, before, notices == "true"))
    return {"bulletins": found}


@operation(Needs.READING, "GET", "bulletins/{id}")
async def show_bulletin(view: View, request: Request) -> Reply:
    id, setup, dry_run = request.id, view.setup_if_readable(), view.dry_run
    return Reply(await view.read(lambda tx: json.dumps(views.bulletin(tx, id, setup, dry_run))))


@operation(Needs.READING, "GET", "bulletins/{id}/event")
async def show_event(view: View, request: Request) -> Reply:
    setup = view.setup_if_readable()
    return Reply(await view.read(lambda tx: json.dumps(views.event(tx, request.id, setup))))


@operation(Needs.READING, "GET", "bulletins/{id}/progress")
async def show_progress(view: View, request: Request) -> object:
    outline = await view.read(lambda tx: tx.outline(tx.entry(request.id).id))
    return views.progress(outline, view.obstacle)


@operation(Needs.SENDING, "POST", "bulletins/{id}/retry")
async def retry(engine: Engine, request: Request) -> object:
    seen = request.body(RetryBody).based_on
    return {"queued": await engine.change(lambda txn: txn.retry(request.id, request.actor, seen))}


@operation(Needs.WRITING, "POST", "bulletins/{id}/cancel")
async def cancel(engine: Engine, request: Request) -> object:
    return {"cancelled": await engine.change(lambda txn: txn.cancel(request.id, request.actor))}
