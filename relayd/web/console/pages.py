"""The console's pages and files."""

import json
from dataclasses import replace
from importlib.resources import files
from typing import Any

from aiohttp import web

from relayd import clock
from relayd.bulletin.model import Mode
from relayd.dispatch.events import load_event
from relayd.engine.operations.answers import show_annex
from relayd.events.model import THREATS
from relayd.journal.tables import Reader
from relayd.web.access import AUTH, SESSION
from relayd.web.common import HEALTH, QUEUE, Handler, engine_of, request_of
from relayd.web.console import assess, history
from relayd.web.console.render import render
from relayd.web.console.views import View

routes = web.RouteTableDef()

_TYPES = {"css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_STATIC = {each.name: each.read_bytes() for each in (files(__package__) / "static").iterdir()}
_STATIC["map.css"] = (files("relayd.reports") / "templates" / "map.css").read_bytes()


async def page(request: web.Request, template: str, /, **values: Any) -> web.Response:
    setup = request.app[QUEUE].setup
    html = await render(
        template,
        centre=setup.config.centre.name,
        dry_run=setup.dry_run,
        session=request.get(SESSION),
        second_person=request.app[AUTH].settings.second_person,
        now=clock.iso(clock.now()),
        **values,
    )
    return web.Response(body=html.encode(errors="replace"), content_type="text/html")


async def live_page(
    request: web.Request, name: str, about: str | None = None, /, **values: Any
) -> web.Response:
    """Serve a view's page. `about` is the id that it shows, if the query does not give that."""
    view = View.of(name, request) if about is None else View(name, about)
    parts = await view.draw(request.app[QUEUE], request.app[HEALTH])
    return await page(request, "live" if "body" in parts else name, view=view, **parts, **values)


@routes.get("/")
async def home(request: web.Request) -> web.Response:
    return await live_page(request, "home")


@routes.get("/board")
async def message(request: web.Request) -> web.Response:
    return await live_page(request, "message")


@routes.get("/event")
async def event(request: web.Request) -> web.Response:
    """With `assess`, the form for that message stands above the event, outside its live part."""
    if not (id := request.query.get("assess")):
        return await live_page(request, "event")
    queue, view = request.app[QUEUE], View("event", id)
    form = await queue.journal.read(lambda tx: assess.form(tx, id, queue.now()))
    parts = await view.draw(queue, request.app[HEALTH])
    return await page(request, "assess", view=view, **parts, **form)


@routes.get("/annex")
async def annex(request: web.Request) -> web.Response:
    """The form for the centre's own answers to a message's questionnaire."""
    asked = replace(await request_of(request), id=request.query.get("id", ""))
    return await live_page(request, "annex", "", **await show_annex(engine_of(request), asked))


@routes.get("/history")
async def history_page(request: web.Request) -> web.Response:
    queue, view = request.app[QUEUE], View.of("history", request)
    choices = await queue.journal.read(lambda tx: history.choices(tx, view.search))
    parts = await view.draw(queue, request.app[HEALTH])
    return await page(request, "history_search", view=view, **parts, **choices)


@routes.get("/{view:readiness|wall|drills}")
async def others(request: web.Request) -> web.Response:
    return await live_page(request, request.match_info["view"])


@routes.get("/console/sent")
async def sent(request: web.Request) -> web.Response:
    """Where a message is best followed: on its event's page, if that has an alert to show."""

    def path(tx: Reader) -> str:
        entry = tx.entry(request.query.get("id", ""))
        states = () if entry.notice else load_event(tx, entry.id).places.values()
        has_alert = entry.mode is not Mode.TEST and any(each.level in THREATS for each in states)
        return f"/{'event' if has_alert else 'board'}?id={entry.id}"

    raise web.HTTPSeeOther(await request.app[QUEUE].journal.read(path))


@routes.get("/console/tried")
async def tried(request: web.Request) -> web.Response:
    """The id of the message that was accepted with an idempotency key, if one was."""
    key = f"api:{request.query.get('key', '')[:200]}"
    found = await request.app[QUEUE].journal.read(lambda tx: tx.entries(key=key, limit=1))
    return web.json_response({"id": found[0].id if found else None})


@routes.get("/login")
async def login(request: web.Request) -> web.Response:
    return await page(request, "login")


@routes.get("/console/session")
async def session(request: web.Request) -> web.Response:
    """Who is logged in. Asking also keeps the login of a page in the background alive."""
    found = request.get(SESSION)
    return web.json_response(found and {"name": found.operator.name, "csrf": found.csrf})


@routes.get("/static/{name}")
async def static(request: web.Request) -> web.Response:
    name = request.match_info["name"]
    if name not in _STATIC:
        raise web.HTTPNotFound()
    return web.Response(body=_STATIC[name], content_type=_TYPES[name.rpartition(".")[2]])


@web.middleware
async def errors_as_pages(request: web.Request, handler: Handler) -> web.StreamResponse:
    """A person who follows a bad link gets words and a way back, in place of JSON."""
    answer = await handler(request)
    for_a_person = SESSION in request and "text/html" in request.headers.get("Accept", "")
    if not (for_a_person and isinstance(answer, web.Response) and answer.status >= 400):
        return answer
    if answer.content_type != "application/json" or "error" not in (
        said := json.loads(answer.text or "{}")
    ):
        return answer
    response = await page(request, "error", error=said["error"])
    response.set_status(answer.status)
    return response
