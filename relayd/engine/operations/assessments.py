"""The operations by which an officer overrules relayd's reading of a message."""

from collections.abc import Iterable
from typing import Self

from pydantic import Field, model_validator

from relayd.dispatch import suspension
from relayd.dispatch.assess import MAX_NOTE, Asked, Assessed, assess
from relayd.dispatch.events import as_assessment
from relayd.dispatch.setup import Setup
from relayd.dispatch.transaction import QueueTransaction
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
from relayd.engine.operations.bulletins import accepted_reply
from relayd.errors import InputError
from relayd.events.changes import differences
from relayd.events.coasts import Coasts
from relayd.events.event import named
from relayd.events.model import place_reply
from relayd.journal.tables import Reader
from relayd.relay import offer
from relayd.replies import AssessReply, Recipient
from relayd.roster.model import Contact
from relayd.status import views


class AssessBody(Body):
    levels: Levels = Field(default_factory=dict)
    event: Name | None = None
    new_event: bool = False
    undo: bool = False
    note: str = Field("", max_length=MAX_NOTE)
    based_on: Name | None = None

    @model_validator(mode="after")
    def _one_thing(self) -> Self:
        if self.event and self.new_event:
            raise ValueError("give either `event` or `new_event`")
        if self.undo and (self.levels or self.event or self.new_event):
            raise ValueError("`undo` takes the last assessment back; give nothing else with it")
        return self


class OfferBody(Body):
    adds: bool = False
    publish: bool = False
    based_on: Name | None = None


def _asked(request: Request, setup: Setup | None) -> Asked:
    said = request.body(AssessBody).model_dump()
    return Asked(request.id, request.actor, **said, coasts=setup.coasts if setup else Coasts)


@operation(Needs.READING, "POST", "bulletins/{id}/assess/preview")
async def preview_assessment(view: View, request: Request) -> AssessReply:
    """Say what an assessment would do. With an empty one, say what is left to send."""
    setup, now = view.setup_if_readable(), view.now()
    asked = _asked(request, setup)

    def work(tx: Reader) -> AssessReply:
        assessed = assess(tx, asked, now)
        return _reply(tx, assessed, setup, assessed.based_on)

    return await view.read(work)


@operation(Needs.WRITING, "POST", "bulletins/{id}/assess")
async def record_assessment(engine: Engine, request: Request) -> AssessReply:
    asked = _asked(request, await engine.read(lambda _: engine.setup_if_readable()))

    def work(txn: QueueTransaction) -> Assessed:
        assessed = assess(txn.journal, asked, txn.now)
        if not assessed.assessment:
            raise InputError("give `levels`, `event`, `new_event` or `undo`")
        txn.add_assessment(assessed.assessment, assessed.moved)
        if assessed.trace:
            txn.add_assessment(assessed.trace)
        return assessed

    done = await engine.change(work)
    return await engine.read(lambda tx: _reply(tx, done, engine.setup, done.after.revision))


@operation(Needs.SENDING, "POST", "bulletins/{id}/assess/send")
async def send_assessed(engine: Engine, request: Request) -> Reply:
    body, setup = request.body(OfferBody), engine.setup
    asked = Asked(request.id, request.actor, based_on=body.based_on)
    chosen = request.source, body.adds, body.publish
    accepted = await engine.change(lambda txn: offer.send(txn, setup, asked, *chosen))
    return accepted_reply(engine, accepted)


def _reply(tx: Reader, assessed: Assessed, setup: Setup | None, revision: str) -> AssessReply:
    entry, event, record = assessed.entry, assessed.after, assessed.assessment
    found = offer.offer(tx, setup, assessed) if setup else offer.Offer({})
    there = (assessed.left or assessed.seen).places
    return {
        "id": entry.id,
        "title": entry.title,
        "mode": entry.mode,
        "event": event.id,
        "earthquake": (assessed.before if assessed.before.messages else event).name,
        "based_on": revision,
        "assessment": views.assessment(as_assessment(record), event) if record else None,
        "moved": [each.id for each in assessed.moved if not (each.notice or each.resends)],
        "left": as_assessment(assessed.trace).message if assessed.trace else None,
        "changes_there": [each.text for each in differences(assessed.seen.places, there)],
        "changes": [each.text for each in differences(assessed.before.places, event.places)],
        "places": list(map(place_reply, named(event.states.get(entry.series, {}).values()))),
        "adds": _recipients(found.adds),
        "publish": _recipients(found.publish),
        "warnings": suspension.among(tx, found.adds),
    }


def _recipients(contacts: Iterable[Contact]) -> list[Recipient]:
    return [
        {
            "channel": each.channel,
            "country": each.country,
            "institution": each.institution,
            "address": each.address,
        }
        for each in contacts
    ]
