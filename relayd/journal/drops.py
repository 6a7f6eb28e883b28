"""Counts what came in and left no record of its own, by source and reason.

Whatever drops an input calls `count`. Each host keeps its own counts, across restarts.
"""

from datetime import datetime
from enum import Enum

import structlog

from relayd.clock import iso
from relayd.journal.tables import Reader, Writer
from relayd.printable import one_line
from relayd.replies import Dropped

log = structlog.get_logger()

MAX_EXAMPLE = 200
_KEY = "dropped"


class Drop(Enum):
    """Why an input was dropped. The name, in lower case, is stored and is a metric's label."""

    REPEAT = "the same had come before"
    UNRELATED = "routine GTS traffic, with no sign of a tsunami"
    HISTORY = "it was already too old when relayd first looked"
    OTHER_TOPIC = "its topic is not among `topics`"
    DELETION = "it announces only that data was deleted"
    EMPTY = "the file contains no message"
    REFUSED = "the file could not be taken, and is in the folder `refused`"
    FLOOD = "too much has come that is not trusted"
    NOT_RECORDED = "it could not be written to the journal"
    REMOVED = "the mail was removed before relayd could read it"
    REPORT = "a delivery report that is not from an announced sender"
    UNMATCHED_BOUNCE = "a bounce that fits no delivery"
    UNMATCHED = "the mail fits no delivery"
    COLLEAGUE = "a reply from the centre's own domain"


_NOT_LOGGED = (Drop.REPEAT, Drop.UNRELATED)  # these can come many times a second


def count(tx: Writer, source: str, why: Drop, example: str, now: datetime, number: int = 1) -> None:
    """Count dropped inputs. `example` names the last of them, and must hold no secret."""
    reason, example = why.name.lower(), one_line(example[: 10 * MAX_EXAMPLE], MAX_EXAMPLE)
    counts = tx.own(_KEY, {})
    total = counts.setdefault(source, {}).get(reason, {}).get("count", 0) + number
    counts[source][reason] = {"count": total, "why": why.value, "at": iso(now), "last": example}
    tx.set_own(_KEY, counts)
    if why not in _NOT_LOGGED:
        facts = {"source": source, "reason": reason, "count": number, "detail": example}
        tx.on_commit.append(lambda: log.info("dropped", **facts))


def listed(tx: Reader) -> list[Dropped]:
    """Return the count of each source and reason that has one."""
    return [
        Dropped(
            source=source,
            reason=reason,
            why=each["why"],
            count=each["count"],
            at=each["at"],
            last=each["last"],
        )
        for source, reasons in sorted(tx.own(_KEY, {}).items())
        for reason, each in sorted(reasons.items())
    ]
