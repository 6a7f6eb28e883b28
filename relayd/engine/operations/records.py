"""The operations on the engine's state and its record: status, alarms, reports and pruning.

The report's modules are imported on first use: most daemons never need them.
"""

import asyncio
from contextlib import suppress
from dataclasses import asdict, replace
from typing import TYPE_CHECKING

from pydantic import Field

from relayd import clock
from relayd.alarms import state as alarms
from relayd.engine.operations.base import Body, Engine, Needs, Reply, Request, View, operation
from relayd.errors import InputError
from relayd.journal.upkeep import MIN_DAYS
from relayd.status import history
from relayd.status.history import Search

if TYPE_CHECKING:
    from relayd.reports.evidence import Evidence

PROBE_WAIT = 30
PRUNE_SECONDS = 5  # for one request; the command asks again until it is done


class SilenceBody(Body):
    key: str = Field(max_length=1000)  # or the alarm's short name
    minutes: float


class TakeBody(Body):
    key: str = Field(max_length=1000)  # or the alarm's short name
    undo: bool = False


class PruneBody(Body):
    days: int = Field(ge=MIN_DAYS, le=36500)


@operation(Needs.READING, "GET", "status")
async def show_status(view: View, request: Request) -> object:
    """Show the engine's state, or else the routes and the open work as the last one left them."""
    if isinstance(view, Engine):
        await view.setup.roster_file.look()
        return view.health.overview()
    routes, open = await view.read(lambda tx: (tx.own("routes", []), tx.open_ids()))
    left = {"dry_run": view.dry_run, "routes": routes, "open": open}
    return {"engine": None, **left, "hosts": [], "problems": []}


@operation(Needs.SENDING, "POST", "probe")
async def probe(engine: Engine, request: Request) -> object:
    """Probe the idle routes now, and answer when they have reported."""
    routes, asked = engine.health.routes, clock.now()
    await engine.queue.journal.write(lambda tx: tx.record("probe", request.actor))
    idle = [route for route in routes.states.values() if not route.running]
    routes.probe_idle()
    with suppress(TimeoutError):
        async with asyncio.timeout(PROBE_WAIT):
            while any(route.probed is None or route.probed < asked for route in idle):
                await engine.queue.changed(0.05)
    return {"routes": routes.health()}


@operation(Needs.READING, "GET", "alarms")
async def list_alarms(view: View, request: Request) -> object:
    return {"alarms": await view.read(alarms.active)}


@operation(Needs.SENDING, "POST", "alarms/silence")
async def silence(engine: Engine, request: Request) -> object:
    body = request.body(SilenceBody)
    return await engine.change(
        lambda txn: alarms.silence(txn.journal, body.key, body.minutes, request.actor, txn.now)
    )


@operation(Needs.SENDING, "POST", "alarms/take")
async def take(engine: Engine, request: Request) -> object:
    """Record who deals with an alarm, or that nobody does any more."""
    body = request.body(TakeBody)
    return await engine.change(
        lambda txn: alarms.take(txn.journal, body.key, request.actor, txn.now, body.undo)
    )


@operation(Needs.READING, "GET", "events")
async def list_audit(view: View, request: Request) -> object:
    """List the audit log: who did what. The path and the key keep their released name."""
    limit, wanted, only = request.limit(), Search.of(request.query), request.query.get("bulletin")
    found = await view.read(lambda tx: history.actions(tx, wanted, limit, only))
    return {
        "events": [
            asdict(each.record) | {"at": clock.iso(each.record.at), "about": each.title or None}
            for each in found
        ]
    }


async def report(view: View, id: str, scope: str, format: str) -> "tuple[str, Evidence]":
    """Write the evaluation report. Also returns what it rests on."""
    from relayd.reports.evaluation import evaluate, render
    from relayd.reports.evidence import gather

    centre, dry_run = view.centre_name(), view.dry_run
    evidence = await view.read(lambda tx: gather(tx, id, scope))
    text = await asyncio.to_thread(lambda: render(evaluate(evidence, centre, dry_run), format))
    return text, evidence


@operation(Needs.READING, "GET", "bulletins/{id}/report")
async def show_report(view: View, request: Request) -> Reply:
    from relayd.reports.apart import LARGE, written_apart
    from relayd.reports.evaluation import FORMATS, check_format
    from relayd.reports.evidence import extent
    from relayd.reports.page import security_policy

    format, scope = request.query.get("format") or "json", request.query.get("scope") or "bulletin"
    check_format(format)
    id, first, size = await view.read(lambda tx: extent(tx, request.id, scope))
    name = f"{'dry-run-' if view.dry_run else ''}report-{first}.{format}"
    shown = "attachment" if format == "csv" else "inline"
    headers = {
        "Content-Security-Policy": f"{security_policy()}; frame-ancestors 'none'",
        "Content-Disposition": f'{shown}; filename="{name}"',
        "X-Content-Type-Options": "nosniff",
    }
    reply = Reply("", content_type=FORMATS[format], headers=headers)
    if size > LARGE and isinstance(view, Engine) and not view.queue.journal.fault:
        about = id, scope, format, view.centre_name(), view.dry_run
        return replace(reply, parts=written_apart(view.queue.journal.state_dir, *about))
    return replace(reply, text=(await report(view, id, scope, format))[0])


@operation(Needs.READING, "GET", "failing")
async def show_failing(view: View, request: Request) -> object:
    from relayd.reports.failing import failing

    return await view.read(lambda tx: failing(tx, view.dry_run))


@operation(Needs.WRITING, "POST", "journal/prune")
async def prune(engine: Engine, request: Request) -> object:
    journal, days = engine.queue.journal, request.body(PruneBody).days
    if journal.fault:
        raise InputError(f"{journal.fault}, so nothing was deleted; mend that first")
    return {"done": not await journal.prune(days, request.actor, PRUNE_SECONDS)}


@operation(Needs.WRITING, "POST", "journal/move")
async def move(engine: Engine, request: Request) -> object:
    """Copy the journal into the database, and count the rows once both are the same."""
    journal = engine.queue.journal
    if engine.sends:
        raise InputError(f"another relayd is already running on {journal.state_dir}; stop it first")
    if engine.config.database is None:
        raise InputError('database: missing; add database = "postgresql://..." to the config')
    return {"rows": await journal.in_turn(journal.compare_with_database)}
