"""The log: JSON lines on standard error, written on a thread so that they delay no send."""

import atexit
import json
import logging
import queue
import sys
import threading
from contextlib import suppress
from functools import cache
from typing import Any, NoReturn

import structlog
from structlog.typing import EventDict

from relayd import clock

BACKLOG = 100_000  # lines kept for a reader that has stalled; the journal has the record anyway


def configure(level: int = logging.INFO) -> None:
    structlog.configure(
        processors=[structlog.processors.format_exc_info, _enqueue],
        wrapper_class=structlog.make_filtering_bound_logger(level),
    )
    # Below WARNING, libraries log passwords and whole messages.
    logging.basicConfig(level=logging.WARNING, handlers=[_Library()], force=True)
    logging.captureWarnings(True)


class _Library(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        structlog.get_logger().warning(
            "library", logger=record.name, detail=record.getMessage(), exc_info=record.exc_info
        )


def _enqueue(_: Any, level: str, event: EventDict) -> NoReturn:
    with suppress(queue.Full):
        line = {"timestamp": clock.iso(clock.now()), "level": level, "event": event["event"]}
        _lines().put_nowait({**line, **event})
    raise structlog.DropEvent


@cache
def _lines() -> queue.Queue[dict[str, Any] | None]:
    lines: queue.Queue[dict[str, Any] | None] = queue.Queue(BACKLOG)

    def write() -> None:
        while (line := lines.get()) is not None:
            with suppress(OSError, ValueError):
                sys.stderr.write(json.dumps(line, default=str) + "\n")

    def flush() -> None:
        with suppress(queue.Full):
            lines.put_nowait(None)
        writer.join(2)

    writer = threading.Thread(target=write, name="log", daemon=True)
    writer.start()
    atexit.register(flush)
    return lines
