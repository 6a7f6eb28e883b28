"""The operations on bulletins: send, follow, retry and cancel."""

import asyncio
import json
import mimetypes
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Self

from pydantic import AwareDatetime, Base64Bytes, ConfigDict, Field, model_validator

from relayd.bulletin.model import Mode
from relayd.channels.base import Attachment
from relayd.compose.review import slips_in
from relayd.config.products import MAX_PRODUCTS
from relayd.config.section import Line
from relayd.dispatch import drafted, products, suspension
from relayd.dispatch.accept.audience import same_as
from relayd.dispatch.accept.prepare import prepare
from relayd.dispatch.accept.preview import preview
from relayd.dispatch.accept.settle import settle_together
from relayd.dispatch.events import all_sendings, named_message
from relayd.dispatch.setup import Setup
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

MAX_FILES, MAX_ATTACHED_BYTES = 5, 2 * 1024 * 1024
Packed = Annotated[str, Field(max_length=drafted.MAX_CHARACTERS)]


class FileBody(Body):
    name: Line = Field(min_length=1, max_length=200)
    base64: Base64Bytes

    def attachment(self) -> Attachment:
        name = self.name.replace("\\", "/").rpartition("/")[2] or "attachment"
        kind, packing = mimetypes.guess_type(name)
        # The fax channel would take a TIFF for the pages of a received fax, and send it on.
        is_plain = kind and not packing and kind != "image/tiff"
        return Attachment(name, (is_plain and kind) or "application/octet-stream", self.base64)


class ProductBody(Body):
    """A further product of a message. It shares every other choice with the first."""

    product: Name
    text: str
    drafted: Packed | None = None
    event: Name | None = None
    correct: Name | None = None
    amend: Name | None = None
    retracts: Name | None = None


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
    product: Name | None = None
    drafted: Packed | None = None  # what the text's draft says
    also: tuple[ProductBody, ...] = Field((), max_length=MAX_PRODUCTS - 1)
    attachments: tuple[FileBody, ...] = Field((), max_length=MAX_FILES)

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
        if self.also and not self.product:
            raise ValueError("with `also`, name the first text's `product` too")
        if self.also and (self.groups or self.recipients_of or self.by_rules or self.levels):
            raise ValueError(
                "several products each go to their own audience, with their own levels; "
                "to choose those, send one at a time"
            )
        if sum(len(each.base64) for each in self.attachments) > MAX_ATTACHED_BYTES:
            raise ValueError(
                f"the attachments are over {MAX_ATTACHED_BYTES >> 20} MB together; "
                "leave some out, or make them smaller"
            )
        return self

    @property
    def raw(self) -> bytes:
        return self.base64 if self.base64 is not None else (self.text or "").encode()


class RetryBody(Body):
    model_config = ConfigDict(extra="ignore")  # this route was released without a body

    based_on: Name | None = None


async def prepared_from(view: View, request: Request, by_a_person: bool = False) -> list[Prepared]:
    """Read what the request's body would send: its text, and then its further products."""
    body, setup, now = request.body(BulletinBody), view.setup, view.now()
    key = request.key_for("api")
    own = {"text", "base64", "recipients_of", "by_rules", "product", "also", "attachments"}
    rest = body.model_dump(exclude=own)
    submission = Submission(body.raw, request.source, request.actor, key=key, **rest)
    submission = replace(submission, by_a_person=by_a_person)
    if id := body.recipients_of:
        earlier = await view.read(lambda tx: _deliveries_of_message(tx, id))
        submission = replace(submission, contacts=tuple(same_as(earlier, setup)))
    if body.by_rules:
        submission = with_rules(submission)
    await setup.roster_file.look()
    return await asyncio.to_thread(
        lambda: [prepare(each, setup, now) for each in _submissions(submission, body, setup)]
    )


def _submissions(first: Submission, body: BulletinBody, setup: Setup) -> list[Submission]:
    """Return a submission for each product of a request. It may read files."""

    def product(name: str, packed: str | None) -> products.Product:
        draft = drafted.unpacked(packed) if packed else None
        return products.named(name, setup, draft.product if draft else None)

    first = replace(
        first,
        product=None if body.product is None else product(body.product, body.drafted),
        attachments=tuple(each.attachment() for each in body.attachments),
    )
    return [first] + [
        replace(
            first,
            raw=each.text.encode(),
            encoding=None,
            product=product(each.product, each.drafted),
            key=first.key and f"{first.key} {number}",
            **each.model_dump(exclude={"product", "text"}),
        )
        for number, each in enumerate(body.also, 2)
    ]


def _deliveries_of_message(tx: Reader, id: str) -> list[Delivery]:
    entry = named_message(tx, id)
    sendings = [entry] if entry.notice else all_sendings(tx, entry.id)
    return [each for sending in sendings for each in tx.deliveries(sending.id)]


async def rehearse(view: View, prepared: Prepared) -> tuple[Accepted, Preview]:
    """Work out what accepting it would do, and its preview. Writes nothing."""
    settled, shown = await rehearse_together(view, [prepared])
    return settled[0], shown


async def rehearse_together(
    view: View, together: Sequence[Prepared]
) -> tuple[list[Accepted], Preview]:
    """Rehearse the products of one message. The first one's preview has the others in `also`."""

    def previews() -> list[Preview]:
        found = list(map(preview, together, settled))
        for shown, prepared, more in zip(found, together, withheld, strict=True):
            shown["notes"] = slips_in(prepared.bulletin)
            shown["warnings"] = (*more, *shown["warnings"])
        return found

    def work(tx: Reader) -> tuple[list[Accepted], list[list[str]]]:
        found = settle_together(tx, together)
        # A repeat has no entry of its own, whose warnings would tell of them.
        return found, [suspension.among(tx, it.deliveries) if it.repeat else [] for it in found]

    settled, withheld = await view.read(work)
    first, *others = await asyncio.to_thread(previews)
    return settled, {**first, "also": others}


def accepted_reply(engine: Engine, accepted: Accepted, *others: Accepted) -> Reply:
    def reply(of: Accepted, also: Sequence[Accepted] = ()) -> AcceptedReply:
        return {
            **views.summary(of.entry),
            "repeat": of.repeat,
            "dry_run": engine.dry_run,
            "sent_as": products.product_name(of.entry) or None,
            "also": list(map(reply, also)),
        }

    is_repeat = all(each.repeat for each in (accepted, *others))
    return Reply(json.dumps(reply(accepted, others)), 200 if is_repeat else 201)


@operation(Needs.SENDING, "POST", "bulletins")
async def submit(engine: Engine, request: Request) -> Reply:
    right_of_way.claim()
    prepared = await prepared_from(engine, request, by_a_person=request.source == "console")
    accepted = await engine.queue.transact(lambda txn: txn.accept_together(prepared))
    return accepted_reply(engine, *accepted)


@operation(Needs.READING, "POST", "preview")
async def show_preview(view: View, request: Request) -> Preview:
    return (await rehearse_together(view, await prepared_from(view, replace(request, key=None))))[1]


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
