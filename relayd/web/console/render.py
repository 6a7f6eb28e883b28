"""Fills in the console's templates, off the event loop. Every value is escaped."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from typing import Any

from markupsafe import Markup

from relayd.channels.registry import spec_of
from relayd.formats.pages import html_templates

# Its own, so that no number of page views makes a submission wait for a thread.
_threads = ThreadPoolExecutor(2, "console")


def _utc(moment: datetime | str | None, form: str = "%d %b %Y %H:%M") -> str:
    if isinstance(moment, str):
        moment = datetime.fromisoformat(moment)
    return moment.strftime(form) if moment else ""


def _span(seconds: float) -> str:
    if seconds < 60:
        return f"{seconds:.1f} s"
    if seconds < 3600:
        return "{} min {:02} s".format(*divmod(int(seconds), 60))
    return "{} h {:02} min".format(*divmod(int(seconds / 60), 60))


_environment = html_templates("relayd.web.console")
_environment.filters.update(utc=_utc, span=_span, channel=lambda name: spec_of(name).title)
_environment.globals.update(spec_of=spec_of)


async def render(template: str, /, **values: Any) -> Markup:
    def fill() -> Markup:
        return Markup(_environment.get_template(f"{template}.html").render(values))

    return await asyncio.wrap_future(_threads.submit(fill))
