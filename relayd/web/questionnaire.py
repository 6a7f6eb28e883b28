"""The questionnaire behind a communication test's link. It is a plain form, without a script."""

import asyncio
import hashlib
from dataclasses import dataclass
from datetime import datetime
from typing import Any
from urllib.parse import parse_qsl

from aiohttp import web

from relayd.dispatch.queue import Queue
from relayd.dispatch.setup import Setup
from relayd.drills import questionnaire
from relayd.drills.questionnaire import Opened
from relayd.errors import InputError
from relayd.journal.tables import Reader
from relayd.printable import one_line, who
from relayd.reports import form as fields
from relayd.web.access import BODY_SECONDS

MAX_FORM_BYTES = 256 * 1024
MAX_FIELDS = 200


@dataclass(frozen=True)
class Asked:
    """What a link opens."""

    names: list[str]  # the institutions that its address stands for
    opened: Opened | None  # None until one of several is chosen, and once it is closed
    is_closed: bool = False


def look_up(tx: Reader, setup: Setup, id: str, chosen: str, now: datetime) -> Asked | None:
    """Return what a delivery's link asks; None if its message has no questionnaire."""
    delivery = tx.delivery(id)
    entry = tx.entry(delivery.bulletin)
    test = questionnaire.asked_about(tx, entry)
    if not (test and (names := questionnaire.institutions(setup, delivery))):
        return None
    if now > entry.accepted_at + questionnaire.OPEN_FOR:
        return Asked([], None, is_closed=True)
    name = next((each for each in names if who(*each) == chosen or not names[1:]), None)
    opened = questionnaire.open_form(tx, setup, test, delivery, name) if name else None
    return Asked([who(*each) for each in names], opened)


async def read_form(request: web.Request) -> dict[str, str]:
    """Read a posted form, within its limits. Empty if only the button was pressed."""
    body = b""
    try:
        async with asyncio.timeout(BODY_SECONDS):
            while part := await request.content.read(MAX_FORM_BYTES):
                if len(body := body + part) > MAX_FORM_BYTES:
                    raise ValueError
        return dict(parse_qsl(body.decode(errors="replace"), max_num_fields=MAX_FIELDS))
    except ValueError:
        words = "Nothing was saved: the answers are too long. Go back, and shorten them."
        raise web.HTTPRequestEntityTooLarge(MAX_FORM_BYTES, text=words) from None
    except TimeoutError:
        words = "Nothing was saved: the answers took too long to arrive. Go back, and try again."
        raise web.HTTPRequestTimeout(text=words) from None


async def submit(queue: Queue, asked: Asked, posted: dict[str, str]) -> dict[str, Any]:
    """Save a posted form. If it cannot be saved, return what the page must show instead."""
    if not (opened := asked.opened):
        return {"error": "This form no longer takes answers."}
    typed = {key: one_line(posted.get(field_name(key), "")) for key in opened.form.keys}
    wrong = dict.fromkeys(
        questionnaire.unreadable(opened, typed), "Write a time such as 10:02:35, or “no”."
    )
    too_long = (key for key, text in typed.items() if len(text) > fields.MAX_TEXT)
    wrong |= dict.fromkeys(too_long, f"Use at most {fields.MAX_TEXT} characters.")
    given = {key: text for key, text in typed.items() if text}
    if given and given == opened.filled:  # the button was pressed twice
        return {}
    if posted.get("seen") != revision(opened):
        error = "This form has changed since you opened it: a colleague may have answered. "
        error += "Check it, and send it again."
        typed = {**opened.filled, **given}
        typed[fields.IS_RIGHT] = ""
    elif wrong:
        error = "Please look at the marked fields, and send the form again."
    else:
        try:
            await queue.journal.write(lambda tx: questionnaire.save(tx, opened, typed, queue.now()))
        except InputError as refusal:
            error = str(refusal)
        else:
            queue.announce()
            return {}
    return {"error": error, "wrong": wrong, "filled": typed}


def page_values(asked: Asked | None) -> dict[str, Any]:
    opened = asked.opened if asked else None
    return {
        "asked": asked,
        "filled": opened.filled if opened else {},
        "seen": revision(opened) if opened else "",
        "error": "",
        "wrong": {},
        "fields": fields,
        "field_name": field_name,
    }


def field_name(key: str) -> str:
    """Return a key in a form that is safe as the name and the id of an input."""
    return f"{key.partition('|')[0]}-{_digest(key)}"


def revision(opened: Opened) -> str:
    """Return a token that changes with the entry and the answers that the form shows."""
    return _digest(repr((opened.form, sorted(opened.filled.items()))))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]
