"""Works out a message from the centre's own files: its forecast points and its arrival times."""

from collections.abc import Callable
from datetime import datetime
from functools import partial

from relayd.bulletin.model import ForecastPoint
from relayd.compose.content import Message, Request, compose, origin_of
from relayd.compose.matrix import Matrix
from relayd.compose.review import review
from relayd.compose.tables import read_forecast_points
from relayd.config.drafting import DraftingSettings
from relayd.errors import InputError


def work_out(
    settings: DraftingSettings, request: Request, matrix: Matrix, now: datetime
) -> tuple[Message, list[str]]:
    """Return what the message says, and the notes for the officer."""
    warnings: list[str] = []
    points = partial(_centre_points, settings, origin_of(request) or now, warnings.append)
    message, notes = compose(request, matrix, points, now)
    return message, [*warnings, *review(request, message, matrix), *notes]


def table_faults(settings: DraftingSettings, now: datetime) -> list[str]:
    """Read each of the centre's tables, and return their faults."""
    try:
        _centre_points(settings, now, lambda _warning: None)
    except InputError as error:
        return [str(error)]
    return []


def _centre_points(
    settings: DraftingSettings, origin: datetime, warn: Callable[[str], None]
) -> tuple[ForecastPoint, ...]:
    if settings.forecast_points is None:
        return ()
    return read_forecast_points(settings.forecast_points, origin, settings.country, warn)
