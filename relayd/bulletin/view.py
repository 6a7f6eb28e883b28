"""A bulletin as `preview --json` shows it. These keys are public."""

from dataclasses import asdict
from datetime import datetime
from typing import Any

from relayd.bulletin.model import Bulletin, Level


def as_json(bulletin: Bulletin) -> dict[str, Any]:
    quake = bulletin.earthquake
    return {
        "mode": bulletin.mode.value,
        "phase": bulletin.phase and bulletin.phase.value,
        "number": bulletin.number,
        "issued_at": _time(bulletin.issued_at),
        "title": bulletin.title,
        "provider": bulletin.provider,
        "level": bulletin.level and bulletin.level.value,
        "areas": {level.value: list(bulletin.areas.get(level, ())) for level in Level},
        "earthquake": quake and asdict(quake) | {"origin_time": _time(quake.origin_time)},
        "forecast_points": [
            {
                "country": point.country,
                "name": point.name,
                "arrival": _time(point.arrival),
                "level": point.level and point.level.value,
            }
            for point in bulletin.forecast_points
        ],
        "statements": [
            {
                "level": statement.level and statement.level.value,
                "status": statement.status.value,
                "areas": list(statement.areas),
            }
            for statement in bulletin.statements
        ],
        "unsure": bulletin.unsure,
        "product": bulletin.product,
        "event_ids": list(bulletin.event_ids),
        "gauges": [asdict(gauge) | {"time": _time(gauge.time)} for gauge in bulletin.gauges],
        "heading": bulletin.heading and str(bulletin.heading),
        "text": bulletin.ascii,
        "replacements": [asdict(replacement) for replacement in bulletin.replacements],
        "warnings": list(bulletin.warnings),
    }


def _time(time: datetime | None) -> str | None:
    return f"{time:%Y-%m-%dT%H:%M:%SZ}" if time else None
