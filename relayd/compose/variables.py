"""The variables that a message's template gets. `templates/message.j2` describes them."""

from typing import Any

from relayd.compose.content import Message


def variables(whole: Message, part: Message) -> dict[str, Any]:
    """Return those of `part`, with those of the whole event under `event`."""
    return _of(part) | {"event": _of(whole)}


def _of(message: Message) -> dict[str, Any]:
    sections = message.sections
    return vars(message) | {
        "sections": sections,
        "level": sections[0].level,
        "areas": {each.level: each.names for each in sections if each.phase is message.phase},
        "countries": sorted(message.levels.areas.values(), key=lambda area: area.name),
        "all_points": message.all_points,
        "confirmed": any(gauge.amplitude_m for gauge in message.gauges),
    }
