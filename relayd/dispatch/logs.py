"""A log line for each bulletin, each attempt, and each delivery that comes to its end."""

from collections.abc import Sequence

import structlog

from relayd.clock import iso
from relayd.dispatch.active import Change
from relayd.journal.records import OPEN, State


def log_changes(changes: Sequence[Change]) -> None:
    if not changes:
        return
    log = structlog.get_logger().bind()  # an unbound one is put together again for each line
    for entry in {entry.id: entry for entry, before, _ in changes if before is None}.values():
        log.info(
            "accepted",
            bulletin=entry.id,
            title=entry.title,
            mode=entry.mode,
            heading=entry.heading,
            source=entry.source,
            actor=entry.actor,
        )
        for warning in entry.warnings:
            log.warning("bulletin_warning", bulletin=entry.id, detail=warning)
    for entry, before, after in changes:
        if after.state in OPEN and not after.attempts:
            continue
        about = {"bulletin": entry.id, "channel": after.channel, "address": after.address}
        for attempt in after.attempts:
            if attempt.outcome and before and attempt not in before.attempts:
                log.info(
                    "attempt",
                    **about,
                    route=attempt.route,
                    started=iso(attempt.started),
                    ended=iso(attempt.ended),
                    outcome=attempt.outcome,
                    detail=attempt.detail,
                    **attempt.facts,
                )
        if after.state in OPEN or (before and before.state is after.state):
            continue
        trouble = after.state in (State.FAILED, State.EXPIRED)
        write = log.warning if trouble or (after.ts1 and after.detail) else log.info
        write(
            after.state.value,
            **about,
            country=after.country,
            ts0=iso(entry.ts0),
            ts1=iso(after.ts1),
            possible_duplicate=after.possible_duplicate,
            detail=after.detail,
        )
