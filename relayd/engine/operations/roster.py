"""The operations on the roster's record: its history, suspensions, and corrections that wait."""

import base64
from typing import Annotated, Literal

from pydantic import StringConstraints

from relayd.engine.operations.base import Body, Engine, Name, Needs, Request, View, operation
from relayd.errors import InputError, NotFoundError
from relayd.journal import rosters, suspensions
from relayd.journal.tables import Reader
from relayd.status import roster

Why = Annotated[str, StringConstraints(strip_whitespace=True, max_length=500)]


class AddressBody(Body):
    address: Annotated[str, StringConstraints(strip_whitespace=True, max_length=320)]
    channel: Name | None = None  # where a number stands in several columns
    why: Why = ""


class SuspendBody(AddressBody):
    last_address: bool = False  # it is meant, even if that leaves an institution with none


class DecisionBody(Body):
    state: Literal["done", "rejected", "waiting"]
    why: Why = ""


@operation(Needs.READING, "GET", "roster/history")
async def list_versions(view: View, request: Request) -> object:
    limit, before = request.limit(), request.query.get("before", "")
    return await view.read(lambda tx: roster.history(tx, limit, before))


# A POST takes the sender role: the file may have columns that the console does not show.
@operation(Needs.READING, "POST", "roster/history/{id}/export")
async def export_version(view: View, request: Request) -> object:
    """Give a version's file, byte for byte."""

    def work(tx: Reader) -> object:
        version = roster.find_version(tx, request.id)
        if (content := rosters.content_of(tx, version)) is None:
            raise NotFoundError(
                f"the journal does not contain the whole file of version {request.id}; look in a "
                "backup, or on another host"
            )
        about = {key: version.data[key] for key in ("version", "file", "sha256")}
        return about | {"base64": base64.b64encode(content).decode()}

    return await view.read(work)


@operation(Needs.READING, "GET", "roster/suspensions")
async def list_suspensions(view: View, request: Request) -> object:
    found = await view.read(suspensions.read)
    return {"suspended": [each.as_json() for each in found.values()]}


@operation(Needs.READING, "POST", "roster/suspend/preview")
async def preview_suspension(view: View, request: Request) -> object:
    """Say whose address it is, and who would have none left. Records nothing."""
    from relayd.engine import suspending

    body, setup = request.body(SuspendBody), view.setup

    def work(tx: Reader) -> object:
        return suspending.preview(tx, setup, suspending.find(setup, body.address, body.channel))

    return await view.read(work)


@operation(Needs.WRITING, "POST", "roster/suspend")
async def suspend(engine: Engine, request: Request) -> object:
    from relayd.engine import suspending

    body = request.body(SuspendBody)
    if not body.why:
        raise InputError("why: give the reason for the suspension")
    if (setup := await engine.read(lambda tx: engine.setup_if_readable())) is None:
        raise InputError("the config or the roster cannot be read; `relayd check` says why")
    contact = await engine.read(lambda tx: suspending.find(setup, body.address, body.channel))
    return await engine.change(
        lambda txn: suspending.suspend(
            txn, setup, contact, request.actor, body.why, body.last_address
        )
    )


@operation(Needs.WRITING, "POST", "roster/restore")
async def restore(engine: Engine, request: Request) -> object:
    from relayd.engine import suspending

    body, region = request.body(AddressBody), engine.config.centre.region
    return await engine.change(
        lambda txn: suspending.restore(
            txn.journal, body.address, body.channel, region, request.actor, body.why
        )
    )


@operation(Needs.READING, "GET", "roster/corrections")
async def list_corrections(view: View, request: Request) -> object:
    limit = request.limit()
    return await view.read(lambda tx: roster.corrections(tx, limit))


@operation(Needs.WRITING, "POST", "roster/corrections/{id}")
async def decide_correction(engine: Engine, request: Request) -> object:
    """Mark a correction as done or rejected, or let it wait again. It never edits the roster."""
    body = request.body(DecisionBody)
    return await engine.change(
        lambda txn: roster.decide(
            txn.journal, request.id, body.state, request.actor, body.why, txn.now
        )
    )
