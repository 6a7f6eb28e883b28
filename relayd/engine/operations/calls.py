"""The operations of chasing: the call list, and recording what came of a call."""

import json
from typing import Self

from pydantic import AwareDatetime, Field, model_validator

from relayd.dispatch.transaction import QueueTransaction
from relayd.engine.operations.base import Body, Engine, Name, Needs, Reply, Request, View, operation
from relayd.journal.tables import Reader
from relayd.receipts import acks, no_answer
from relayd.receipts.party import MAX_WHO, find_party
from relayd.replies import AckReply
from relayd.status import calls, events


class AckBody(Body):
    who: str = Field(max_length=MAX_WHO)  # a country, an institution, an address or a number
    at: AwareDatetime | None = None
    note: str = Field("", max_length=acks.MAX_NOTE)
    undo: bool = False
    no_answer: bool = False
    call: Name | None = None  # the unanswered call to take back

    @model_validator(mode="after")
    def _call_is_undone(self) -> Self:
        if self.call is not None and not (self.undo and self.no_answer):
            raise ValueError("`call` names a call to take back; give `no_answer` and `undo` too")
        return self


@operation(Needs.READING, "GET", "calls", "bulletins/{id}/calls")
async def list_calls(view: View, request: Request) -> Reply:
    """Give the call list of one event, or those of all that are open or have calls left."""
    most = request.limit() if "limit" in request.query else calls.MOST_CALLS
    id, now, stopped = request.id, view.now(), calls.obstacles(view.obstacle)
    is_for_all = request.path == "calls"
    chased = await view.read(
        lambda tx: calls.to_chase(tx, now) if is_for_all else [events.load(tx, id)]
    )
    setup = view.setup_if_readable() if chased else None  # a command would have to load it

    def work(tx: Reader) -> str:
        if is_for_all:
            found = calls.call_lists(tx, chased, setup, stopped, most)
        else:
            found = [calls.call_list(tx, each, setup, stopped, most) for each in chased]
        return json.dumps({"events": found, "dry_run": view.dry_run})

    return Reply(await view.read(work))


@operation(Needs.WRITING, "POST", "bulletins/{id}/ack")
async def ack(engine: Engine, request: Request) -> AckReply:
    """Record an acknowledgement, or a call that nobody took; or take either back."""
    body, actor, setup = request.body(AckBody), request.actor, engine.setup_if_readable
    # Finding a name among thousands takes longer than a transaction may.
    party = await engine.read(lambda tx: find_party(tx, request.id, body.who, setup()))

    def work(txn: QueueTransaction) -> AckReply:
        if body.no_answer and body.undo:
            return no_answer.undo(txn.journal, party, actor, body.call, body.note, txn.now)
        if body.no_answer:
            return no_answer.record(txn.journal, party, actor, body.at, body.note, txn.now)
        if body.undo:
            return acks.undo(txn, party, actor, body.note)
        return acks.record(txn, party, actor, body.at, body.note, request.key_for("ack"))

    return await engine.change(work)


@operation(Needs.READING, "POST", "bulletins/{id}/ack/preview")
async def preview_ack(view: View, request: Request) -> AckReply:
    """Say whom an acknowledgement would cover. Records nothing."""
    body, now, setup = request.body(AckBody), view.now(), view.setup_if_readable()

    def work(tx: Reader) -> AckReply:
        party = find_party(tx, request.id, body.who, setup)
        if body.no_answer:
            return no_answer.proposed(tx, party, request.actor, body.at, body.note, now)
        ack, copies = acks.proposed(tx, party, request.actor, body.at, body.note, now)
        return acks.reply(tx, party, ack, [d.with_acks((*d.all_acks, ack)) for d in copies])

    return await view.read(work)
