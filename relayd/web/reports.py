"""The evaluation report, the receivers' answers, and the addresses that keep failing.

The report's modules are imported on first use: most daemons never need them.
"""

import asyncio

from aiohttp import web
from pydantic import Base64Bytes, Field

from relayd.errors import InputError
from relayd.web.common import ACTOR, QUEUE, Body, read_body

routes = web.RouteTableDef()


class AnswersBody(Body):
    text: str | None = None  # CSV
    base64: Base64Bytes | None = None  # the file's own bytes: CSV in any encoding, or xlsx
    name: str = Field("answers", max_length=255)  # the file's, for messages about its rows


@routes.get("/api/v1/bulletins/{id}/report")
async def show_report(request: web.Request) -> web.Response:
    from relayd.reports.evaluation import FORMATS, evaluate, render
    from relayd.reports.evidence import gather
    from relayd.reports.page import security_policy

    queue, id = request.app[QUEUE], request.match_info["id"]
    format, scope = request.query.get("format") or "json", request.query.get("scope") or "bulletin"
    setup = queue.setup
    evidence = await queue.journal.read(lambda tx: gather(tx, id, scope))
    text = await asyncio.to_thread(
        lambda: render(evaluate(evidence, setup.config.centre.name, setup.dry_run), format)
    )
    name = f"{'dry-run-' * setup.dry_run}report-{evidence.sendings[0].entry.id}.{format}"
    shown = "attachment" if format == "csv" else "inline"
    headers = {
        "Content-Security-Policy": f"{security_policy()}; frame-ancestors 'none'",
        "Content-Disposition": f'{shown}; filename="{name}"',
        "X-Content-Type-Options": "nosniff",
    }
    return web.Response(text=text, content_type=FORMATS[format], headers=headers)


@routes.post("/api/v1/bulletins/{id}/answers")
async def import_answers(request: web.Request) -> web.Response:
    from relayd.reports.answers import read_import, store
    from relayd.reports.evaluation import import_summary
    from relayd.reports.evidence import one_message

    journal, actor = request.app[QUEUE].journal, request[ACTOR]
    body = await read_body(request, AnswersBody)
    if (body.text is None) == (body.base64 is None):
        raise InputError("give the answers as either `text` or `base64`")
    raw = body.base64 or (body.text or "").encode()
    id = await journal.read(lambda tx: one_message(tx, request.match_info["id"]))
    imported = await asyncio.to_thread(read_import, raw, body.name)
    stored = await journal.write(lambda tx: store(tx, id, actor, imported))
    return web.json_response(await journal.read(lambda tx: import_summary(tx, stored)))


@routes.get("/api/v1/failing")
async def show_failing(request: web.Request) -> web.Response:
    from relayd.reports.failing import failing

    queue = request.app[QUEUE]
    found = await queue.journal.read(lambda tx: failing(tx, queue.setup.dry_run))
    return web.json_response(found)
