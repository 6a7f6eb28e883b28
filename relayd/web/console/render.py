"""Fills in the console's templates, off the event loop. Every value is escaped."""

import asyncio
import re
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from functools import lru_cache
from typing import Any

import phonenumbers
from markupsafe import Markup

from relayd.channels.registry import spec_of
from relayd.replies import exercise_state_in_words
from relayd.reports.wording import channel_name, channel_title, counted, html_templates, span
from relayd.status.map import style_of
from relayd.web.wording import for_console

# Its own, so that no number of page views makes a submission wait for a thread.
_threads = ThreadPoolExecutor(2, "console")


def _utc(moment: datetime | str | None, form: str = "%d %b %Y %H:%M") -> str:
    if isinstance(moment, str):
        moment = datetime.fromisoformat(moment)
    return moment.strftime(form) if moment else ""


def _degrees(value: float, sides: str) -> str:
    """`sides` is "NS" or "EW"."""
    return f"{abs(value):.2f}°{sides[value < 0]}"


@lru_cache(4096)
def _spaced(number: str) -> str:
    """A telephone number in groups, for a person who dials it by hand."""
    try:
        parsed = phonenumbers.parse(number)
    except phonenumbers.NumberParseException:
        return number
    spaced = phonenumbers.format_number(parsed, phonenumbers.PhoneNumberFormat.INTERNATIONAL)
    return spaced.replace("-", " ") if re.sub(r"[ -]", "", spaced) == number else number


_environment = html_templates("relayd.web.console")
_environment.filters.update(utc=_utc, span=span, channel=channel_title, label=channel_name)
_environment.filters.update(degrees=_degrees, counted=counted, spaced=_spaced, plain=for_console)
_environment.globals.update(
    spec_of=spec_of, style_of=style_of, exercise_state_in_words=exercise_state_in_words
)


async def render(template: str, /, **values: Any) -> Markup:
    def fill() -> Markup:
        return Markup(_environment.get_template(f"{template}.html").render(values))

    return await asyncio.wrap_future(_threads.submit(fill))
