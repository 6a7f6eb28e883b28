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
LINES_AT_ONCE = 100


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
    if (lines := _lines()).qsize() < BACKLOG:
        lines.put(
            {"timestamp": clock.iso(clock.now()), "level": level, "event": event["event"], **event}
        )
    raise structlog.DropEvent


@cache
def _lines() -> queue.SimpleQueue[dict[str, Any] | None]:
    lines: queue.SimpleQueue[dict[str, Any] | None] = queue.SimpleQueue()
    encode = json.JSONEncoder(default=str).encode

    def write() -> None:
        ready: list[str] = []
        while True:
            if (line := lines.get()) is not None:
                with suppress(ValueError):
                    ready.append(encode(line) + "\n")
            # Many lines in one write, since each write hands the interpreter to and fro.
            if line is None or lines.empty() or len(ready) == LINES_AT_ONCE:
                with suppress(OSError, ValueError):
                    sys.stderr.write("".join(ready))
                ready.clear()
            if line is None:
                return

    def flush() -> None:
        lines.put(None)
        writer.join(2)

    writer = threading.Thread(target=write, name="log", daemon=True)
    writer.start()
    atexit.register(flush)
    return lines
