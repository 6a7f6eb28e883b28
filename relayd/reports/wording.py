"""Formats times, spans and names for the reports and the console, and sets up their templates."""

from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import TYPE_CHECKING, Any

from relayd.channels.registry import spec_of

if TYPE_CHECKING:
    from jinja2 import Environment


def channel_name(channel: str) -> str:
    """As it stands inside a sentence."""
    return spec_of(channel).label


def channel_title(channel: str | None) -> str:
    return spec_of(channel).title if channel else ""


def channels_among(names: Iterable[str]) -> list[str]:
    """Each once, in the order of a report: by name, and those that carry only alarms last."""
    return sorted(set(names), key=lambda name: (spec_of(name).alarms_only, name))


def time_of_day(moment: datetime | str | None, day: str | None = None) -> str:
    """HH:MM:SS in UTC; with its date, if that is not the date that `day` begins with."""
    if moment is None:
        return "–"
    text = moment if isinstance(moment, str) else moment.isoformat()
    return text[11:19] if day is None or text[:10] == day[:10] else f"{text[:10]} {text[11:19]}"


def span(seconds: float | None) -> str:
    """Such as 0.25 s, 47 s, 2 min 03 s or 1 h 44 min."""
    if seconds is None:
        return "–"
    if seconds < 0:
        return f"−{span(-seconds)}"
    if seconds == 0:
        return "0 s"
    if seconds < 9.95:
        return f"{seconds:.2f} s" if seconds < 0.995 else f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    if minutes < 60:
        return f"{minutes} min {rest:02} s" if minutes else f"{rest} s"
    hours, minutes = divmod(minutes, 60)
    return f"{hours} h {minutes:02} min" if hours < 48 else f"{hours // 24} d {hours % 24} h"


def counted(number: int, one: str, many: str = "") -> str:
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def clock_state(clock: Mapping[str, Any]) -> str:
    if clock.get("synchronised") is None:
        return "The clock's state is not known."
    if not clock["synchronised"]:
        return (
            "The clock was not synchronised, so these times may differ from other centres' times."
        )
    return f"The clock was synchronised, to within {span(max(clock['max_error_s'], 0.01))}."


def html_templates(package: str, **options: Any) -> "Environment":
    """Return a Jinja environment for the `templates` folder of a package."""
    # A daemon without a console need not load it.
    from jinja2 import Environment, PackageLoader, StrictUndefined

    return Environment(
        loader=PackageLoader(package),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
        **options,
    )
