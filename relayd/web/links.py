"""The page behind an acknowledgement link. Only its button sets TS2: scanners open every link.

It takes no login, so it shows only the message's title, and what is in effect if that is old news.
A communication test adds its questionnaire.
"""

import base64
import hashlib
from contextlib import suppress
from datetime import datetime
from urllib.parse import urlencode

import structlog
from aiohttp import web

from relayd import clock
from relayd.bulletin.model import Mode
from relayd.dispatch.in_effect import outdated
from relayd.dispatch.transaction import QueueTransaction
from relayd.errors import NotFoundError
from relayd.formats.links import delivery_of
from relayd.journal.records import Entry
from relayd.journal.tables import Reader
from relayd.web import questionnaire
from relayd.web.access import AUTH, LINK
from relayd.web.common import QUEUE
from relayd.web.console.render import render

log = structlog.get_logger()
routes = web.RouteTableDef()

# Within the page, so that a proxy has to pass on only this one path.
STYLE = (
    ":root{color-scheme:light dark}body{font:1.15rem/1.5 system-ui,sans-serif;max-width:30rem;"
    "margin:2rem auto;padding:0 1rem}h1{font-size:1.4rem;overflow-wrap:anywhere}"
    "button{font:inherit;font-weight:700;width:100%;padding:1.1rem;border:0;border-radius:.5rem;"
    "background:#0b57b0;color:#fff;cursor:pointer}"
    "main{overflow-wrap:anywhere}h2{font-size:1.25rem;margin-top:2rem}"
    "label{display:block;margin-top:.8rem}textarea,input:not([type]){font:inherit;width:100%;"
    "box-sizing:border-box;padding:.5rem}fieldset{min-width:0;margin:1rem 0}.box,fieldset{"
    "border:1px solid #888;border-radius:.5rem;padding:.2rem .8rem .8rem}.pair{display:grid;"
    "grid-template-columns:1fr 1fr;gap:.8rem}.pair label{margin:0}.tick input{width:1.5rem;"
    "height:1.5rem;vertical-align:middle}.wrong{color:light-dark(#b00020,#ff9a9a)}"
    "[aria-invalid]{border:3px solid #d22}"
)
_PRESSED = "pressed the button"
_STYLE_HASH = base64.b64encode(hashlib.sha256(STYLE.encode()).digest()).decode()
_HEADERS = {
    "Content-Security-Policy": (
        f"default-src 'none'; style-src 'sha256-{_STYLE_HASH}'; form-action 'self'; "
        "base-uri 'none'; frame-ancestors 'none'"
    ),
    "X-Robots-Tag": "noindex",
}


@routes.get(LINK)
@routes.post(LINK)
async def link(request: web.Request) -> web.Response:
    queue, settings = request.app[QUEUE], request.app[AUTH].settings.links
    token = request.match_info["token"].rstrip(".,)>")  # what a mail program took for part of it
    id = settings and delivery_of(settings.secret.get_secret_value(), token)
    entry, pressed, now, asked = None, False, None, None
    if id:
        with suppress(NotFoundError):
            entry, pressed, now = await queue.journal.read(lambda tx: _look_up(tx, id, queue.now()))
    if id and entry and entry.mode is Mode.TEST:
        chosen, setup = request.query.get("for", ""), queue.setup
        asked = await queue.journal.read(
            lambda tx: questionnaire.look_up(tx, setup, id, chosen, queue.now())
        )
    values, status = questionnaire.page_values(asked), 200 if entry else 404
    is_post = request.method == "POST"
    posted = await questionnaire.read_form(request) if asked and is_post else {}
    if id and entry and is_post and not pressed and ("read" in posted or "seen" not in posted):
        if await queue.transact(lambda txn: _press(txn, id)):
            log.info("receipt", bulletin=entry.id, delivery=id, type="link")
            queue.announce()
        pressed = True
    if asked and "seen" in posted:
        if not (refused := await questionnaire.submit(queue, asked, posted)):
            # Relative, since a proxy may have put a path of its own before ours.
            raise web.HTTPSeeOther(f"?{urlencode({'for': chosen})}" if chosen else token)
        values, status = values | refused, 400
    page = await render(
        "link",
        entry=entry,
        pressed=pressed,
        now=now,
        centre=queue.setup.config.centre.name,
        dry_run=queue.setup.dry_run,
        style=STYLE,
        **values,
    )
    return web.Response(text=page, status=status, content_type="text/html", headers=_HEADERS)


def _look_up(tx: Reader, id: str, now: datetime) -> tuple[Entry, bool, str | None]:
    """Return a delivery's entry, whether its button was pressed, and what holds in its place."""
    entry = tx.entry(tx.delivery(id).bulletin)
    late = outdated(tx, entry, now)
    return entry, bool(tx.mark(_mark(id))), late.note if late else None


def _press(txn: QueueTransaction, id: str) -> bool:
    """False if it had been pressed before."""
    if txn.journal.mark(_mark(id)):
        return False
    delivery = txn.delivery(id)
    txn.acknowledge(id, txn.now, delivery.address, "link", _PRESSED)
    data = {
        "type": "link",
        "from": delivery.address,
        "detail": _PRESSED,
        "received": clock.iso(txn.now),
    }
    txn.journal.record("receipt", bulletin=delivery.bulletin, delivery=id, at=txn.now, data=data)
    txn.journal.set_mark(_mark(id), True)
    return True


def _mark(id: str) -> str:
    return f"receipt:{id}:link"
