"""The operations on a message's questionnaires: the receivers' answers, and the centre's own.

The report's modules are imported on first use: most daemons never need them.
"""

import asyncio
from typing import TYPE_CHECKING

from pydantic import Base64Bytes, Field

from relayd import clock
from relayd.engine.operations.base import Body, Engine, Name, Needs, Request, View, operation
from relayd.errors import InputError

if TYPE_CHECKING:
    from relayd.reports.model import AnswersFile, ImportReply


class AnswersBody(Body):
    text: str | None = None  # CSV
    base64: Base64Bytes | None = None  # the file's own bytes: CSV in any encoding, or xlsx
    name: str = Field("answers", max_length=255)  # the file's, for messages about its rows
    encoding: Name | None = None  # of a CSV file in `base64`; by default a guess
    undo: bool = False  # take back the last import instead
    based_on: Name | None = None  # the `revision` of a preview


class AnnexBody(Body):
    answers: dict[str, str] = Field(max_length=50)
    seen: dict[str, str] = Field(default_factory=dict, max_length=50)  # those that they replace


async def _proposed(view: View, request: Request) -> "tuple[ImportReply, AnswersFile | None]":
    from relayd.reports import changes
    from relayd.reports.evidence import one_message
    from relayd.reports.imports import read_import

    body = request.body(AnswersBody)
    if sum((body.text is not None, body.base64 is not None, body.undo)) != 1:
        raise InputError("give the answers as either `text` or `base64`, or else give `undo`")
    id = await view.read(lambda tx: one_message(tx, request.id))
    await view.read(lambda tx: changes.check_revision(tx, id, body.based_on))
    if body.undo:
        return await view.read(lambda tx: changes.of_undoing(tx, id)), None
    raw = body.base64 or (body.text or "").encode()
    encoding = body.encoding if body.text is None else "utf-8"
    file, now = await asyncio.to_thread(read_import, raw, body.name, encoding), clock.now()
    file = await view.read(lambda tx: changes.with_colleagues(tx, id, file))
    return await view.read(lambda tx: changes.of_import(tx, id, request.actor, file, now)), file


@operation(Needs.READING, "POST", "bulletins/{id}/answers/preview")
async def preview_answers(view: View, request: Request) -> object:
    """Say what an import, or taking the last one back, would change. Records nothing."""
    return (await _proposed(view, request))[0]


@operation(Needs.WRITING, "POST", "bulletins/{id}/answers")
async def import_answers(engine: Engine, request: Request) -> object:
    from relayd.reports.changes import record

    seen, file = await _proposed(engine, request)
    await engine.queue.journal.write(lambda tx: record(tx, seen, request.actor, file, clock.now()))
    return seen


@operation(Needs.READING, "GET", "bulletins/{id}/annex")
async def show_annex(view: View, request: Request) -> dict[str, object]:
    """List the questions of annex V that only a person can answer, with the answers so far."""
    from relayd.reports import annex
    from relayd.reports.evidence import one_message

    entry = await view.read(lambda tx: tx.entry(one_message(tx, request.id)))
    given = await view.read(lambda tx: annex.given(tx.audit(bulletin=entry.id, kind=annex.KIND)))
    questions = [
        {"name": name, "question": question, "answer": given.get(name) or None}
        for name, question in annex.QUESTIONS.items()
    ]
    return {"bulletin": entry.id, "title": entry.title, "questions": questions}


@operation(Needs.WRITING, "POST", "bulletins/{id}/annex")
async def answer_annex(engine: Engine, request: Request) -> object:
    from relayd.reports import annex
    from relayd.reports.evidence import one_message

    body, actor = request.body(AnnexBody), request.actor
    await engine.queue.journal.write(
        lambda tx: annex.record(
            tx, one_message(tx, request.id), body.answers, body.seen, actor, clock.now()
        )
    )
    return await show_annex(engine, request)
