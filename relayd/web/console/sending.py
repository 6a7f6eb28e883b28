"""The Send page: its drafts and previews. Sending itself is `POST /api/v1/bulletins`."""

import asyncio
import base64
from collections import Counter
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial
from typing import Any, Final, Literal, Self, TypedDict

from aiohttp import web

from relayd import clock
from relayd.bulletin.decode import decode
from relayd.bulletin.model import Bulletin, ForecastPoint, Gauge, Mode, Phase
from relayd.channels.base import Channel, Message
from relayd.channels.registry import bulletin_channels
from relayd.compose import drafting
from relayd.compose.content import Request
from relayd.dispatch.accept.prepare import message_of
from relayd.dispatch.accept.preview import as_sent
from relayd.dispatch.events import load_event, named_message
from relayd.dispatch.products import is_national, product_name, product_of
from relayd.dispatch.submission import Accepted, Prepared
from relayd.drills import commtest, rehearsal
from relayd.engine.operations.base import Body, Name
from relayd.engine.operations.bulletins import BulletinBody, prepared_from, rehearse_together
from relayd.engine.operations.drafts import EarthquakeBody, open_draft
from relayd.errors import InputError
from relayd.events.event import Event, named
from relayd.journal.records import OPEN, Entry
from relayd.journal.tables import Reader
from relayd.replies import Preview
from relayd.status.events import load
from relayd.web.common import HEALTH, QUEUE, engine_of, read_body, request_of
from relayd.web.console.pages import live_page
from relayd.web.console.render import render
from relayd.web.wording import for_console

routes = web.RouteTableDef()

EDITED = ("correct", "amend")  # these start from the original's own words
PURPOSES = ("update", "end", "cancel", *EDITED, "retract")
MAX_FAX_PAGES = 8
_FIGURES = {
    "magnitude": "magnitude",
    "depth_km": "depth in km",
    "latitude": "latitude",
    "longitude": "longitude",
}
STALE = timedelta(hours=1)  # a real message dated further from now may be the wrong file


@routes.get("/send")
async def send_page(request: web.Request) -> web.Response:
    queue = request.app[QUEUE]
    setup = queue.setup
    purpose = next((each for each in PURPOSES if each in request.query), None)

    def gather(tx: Reader) -> dict[str, object]:
        original = named_message(tx, request.query[purpose]) if purpose else None
        recent = [each for each in reversed(tx.entries(limit=60, resends=None)) if each.event]
        # A national product is drafted from the international one, so that is the one to follow.
        events = {each.event_id: each for each in recent}
        events |= {each.event_id: each for each in recent if not is_national(each.series)}
        # Where a draft gave every product, its correction is drafted for all of them too.
        is_copied = purpose in EDITED and original and "drafted" not in original.additions
        return {
            "original": original,
            "text": _bulletin(original).text if original and is_copied else "",
            "of_a_product": bool(original and product_name(original)),
            "products": [each.name for each in setup.config.products],
            "events": [each for each in reversed(events.values()) if not each.relayed],
            "names": {each.id: load_event(tx, each.id).name for each in events.values()},
            "groups": sorted({name for each in setup.roster.contacts for name in each.groups}),
            **(_form_of_next(tx, original) if original else {}),
        }

    found = await queue.journal.read(gather)
    waiting = None
    if "draft" in request.query:
        asked = replace(await request_of(request), id=request.query["draft"])
        waiting = await open_draft(engine_of(request), asked)
    if waiting and "national" in request.query and waiting["national"]:
        waiting |= {"text": waiting["national"], "send": waiting["send_national"], "national": None}
    found |= {"waiting": waiting, "has_rules": bool(setup.config.relay)}
    about = original.id if isinstance(original := found["original"], Entry) else ""
    found |= {"purpose": purpose, "channels": setup.channels}
    return await live_page(request, "send", about, **found)


def _form_of_next(tx: Reader, original: Entry) -> dict[str, object]:
    listed = load(tx, original.id)
    ours = {original.series}
    if product_name(original):  # every product is drafted, so the form has every country
        ours = {each.series for each in tx.entries_of(listed.event.id) if product_name(each)}
    messages = tuple(each for each in listed.event.messages if each.series in ours)
    states = named(replace(listed.event, messages=messages).places.values())
    sites: dict[str, ForecastPoint | Gauge] = {
        each.name: each
        for message in listed.event.messages
        for each in message.facts.points
        if each.latitude is not None
    }
    sites |= {each.name: each for each in _bulletin(listed.last).gauges}
    return {
        "listed": listed,
        "states": states,
        "earthquake": listed.event.earthquake,
        "sites": sites.values(),
    }


def _bulletin(entry: Entry) -> Bulletin:
    return message_of(entry).bulletin


@dataclass(frozen=True)
class Rehearsal:
    """A request's products as they would be sent, and the one that the page is showing."""

    prepared: list[Prepared]
    settled: list[Accepted]
    previews: list[Preview]
    chosen: int

    @classmethod
    async def of(cls, request: web.Request) -> Self:
        engine = engine_of(request)
        prepared = await prepared_from(engine, await request_of(request))
        settled, first = await rehearse_together(engine, prepared)
        places = {str(place): place for place in range(len(prepared))}
        chosen = places.get(request.query.get("product", ""), 0)
        return cls(prepared, settled, [first, *first["also"]], chosen)

    @property
    def shown(self) -> tuple[Prepared, Accepted, Preview]:
        return self.prepared[self.chosen], self.settled[self.chosen], self.previews[self.chosen]


def _counts(accepted: Accepted) -> Counter[str]:
    return Counter(each.channel for each in accepted.deliveries if each.state in OPEN)


@routes.post("/console/preview")
async def show_preview(request: web.Request) -> web.Response:
    queue, rehearsed = request.app[QUEUE], await Rehearsal.of(request)
    draft, accepted, seen = rehearsed.shown
    news = await queue.journal.read(lambda tx: _news(tx, accepted, draft.bulletin))
    samples = {each.channel: each.address for each in accepted.deliveries}
    obstacles = {name: request.app[HEALTH].obstacle(name, to) for name, to in samples.items()}
    product = product_of(accepted.entry)
    issued = draft.bulletin.issued_at
    off = issued and abs(draft.entry.accepted_at - issued) > STALE
    stale = issued if off and draft.entry.mode is Mode.REAL else None
    channels = queue.setup.channels.keys() & set(bulletin_channels())
    html = await render(
        "preview",
        seen=seen,
        news=news,
        stale=stale,
        counts=_counts(accepted),
        together=list(zip(rehearsed.previews, map(_counts, rehearsed.settled), strict=True)),
        chosen=rehearsed.chosen,
        keeps_accents=bool(product and product.language),
        obstacles=obstacles,
        groups=draft.submission.groups,
        left_out=sorted(channels.difference(draft.submission.channels or channels)),
    )
    keys: Final = ("mode", "event")
    first, is_repeat = rehearsed.previews[0], all(each.repeat for each in rehearsed.settled)
    about = {key: first[key] for key in keys} | {
        "repeat_of": first["repeat_of"] if is_repeat else None,
        "notes": list(map(for_console, first["notes"])),
    }
    return web.json_response({"html": html, **about})


def _news(tx: Reader, accepted: Accepted, new: Bulletin) -> list[str]:
    """What is new besides the levels: the earthquake's figures, and gauge readings."""
    before = accepted.joined.before if accepted.joined else None
    earlier = before.messages if before and not (accepted.repeat or accepted.entry.resends) else ()
    last = next((each for each in earlier[::-1] if each.series == accepted.entry.series), None)
    if last is None:
        return []
    old = _bulletin(tx.entry(last.id))
    found = []
    for key, name in _FIGURES.items():
        was, now = (getattr(each.earthquake, key, None) for each in (old, new))
        if None not in (was, now) and was != now:
            found.append(f"{name}: {now:g}, and was {was:g}")
    readings = (each for each in new.gauges if each not in old.gauges)
    return found + [f"gauge {g.name}: {g.amplitude_m:g} m at {g.time:%H:%M}" for g in readings]


@routes.post("/console/fax")
async def show_fax(request: web.Request) -> web.Response:
    """Apart from the preview, so that drawing the pages holds nobody up."""
    draft, accepted, _ = (await Rehearsal.of(request)).shown
    fax = request.app[QUEUE].setup.channels.get("fax")
    if fax is None:
        raise InputError("fax is not in the config")
    message = as_sent(draft, accepted)
    return web.json_response(await asyncio.to_thread(_fax_pages, fax, message))


@routes.post("/console/voice")
async def listen(request: web.Request) -> web.Response:
    """Speak the scripts of a preview, as WAV in Base64."""
    engine = engine_of(request)
    draft, accepted, seen = (await Rehearsal.of(request)).shown
    if "voice" not in seen["channels"]:
        raise InputError("this message would ring nobody now")
    language = as_sent(draft, accepted).language
    sound = await engine.setup.channels["voice"].listen(seen["channels"]["voice"], language)
    return web.json_response({"wav": base64.b64encode(sound).decode()})


class FaxPages(TypedDict):
    pages: int
    images: list[str]  # the first pages, as PNG in Base64


def _fax_pages(fax: Channel[Any], message: Message) -> FaxPages:
    from relayd.channels.fax.document import A4_ROWS, to_png

    pages = fax.render(message).pages(A4_ROWS)
    images = [base64.b64encode(to_png(page)).decode() for page in pages[:MAX_FAX_PAGES]]
    return {"pages": len(pages), "images": images}


@routes.post("/console/decode")
async def show_text(request: web.Request) -> web.Response:
    """An uploaded file as text, in whatever encoding it was saved."""
    raw = (await read_body(request, BulletinBody)).raw
    text, _ = await asyncio.to_thread(decode, raw)
    return web.json_response({"text": text.replace("\r\r\n", "\n"), "notes": []})


class Composition(EarthquakeBody):
    previous: Name | None = None
    phase: Phase | None = None
    exercise: bool = False


@routes.post("/console/compose")
async def compose(request: web.Request) -> web.Response:
    queue, form = request.app[QUEUE], await read_body(request, Composition)
    config, now = queue.setup.config, clock.now()
    earlier = seen = None
    if id := form.previous:
        earlier, seen = await queue.journal.read(lambda tx: _to_follow(tx, id))
    wanted = Request(
        earthquake=form.earthquake(now),
        inland_km=form.inland,
        phase=form.phase,
        exercise=form.exercise,
        provider=(earlier and earlier.provider) or config.centre.name,
        previous=earlier,
    )
    try:
        drafted = await asyncio.to_thread(
            drafting.draft, config.drafting, wanted, now, products=config.products
        )
    except InputError as error:
        raise InputError(for_console(str(error))) from None
    notes = [for_console(note) for note in drafted.notes]
    basis = {"event": seen.id, "revision": seen.revision} if seen else {}
    products = [each | ({"event": seen.id} if seen else {}) for each in drafted.products]
    return web.json_response({"text": drafted.text, "notes": notes, "products": products, **basis})


def _to_follow(tx: Reader, id: str) -> tuple[Bulletin, Event]:
    """Return a message, and its event up to it. A later one makes a draft stale."""
    entry, event = tx.entry(id), load_event(tx, id)
    # The products that were sent with it have its time, and a later serial.
    count = sum(
        m.serial <= entry.serial or m.accepted_at == entry.accepted_at for m in event.messages
    )
    return _bulletin(entry), event.up_to(count)


class TemplateChoice(Body):
    name: Literal["test", "sample"]


@routes.post("/console/template")
async def template(request: web.Request) -> web.Response:
    queue, choice = request.app[QUEUE], await read_body(request, TemplateChoice)
    if choice.name == "sample":
        text = await asyncio.to_thread(rehearsal.sample_watch, queue.now())
        return web.json_response({"text": text, "notes": []})
    outgoing = await commtest.written(queue, partial(commtest.write_test, commtest.Request()))
    note = "A test sent from here uses up no number. The Drills page sends the numbered ones."
    return web.json_response({"text": outgoing.draft.bulletin.text, "notes": [note]})
