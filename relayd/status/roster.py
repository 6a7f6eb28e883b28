"""The roster's record as JSON: its versions, and the corrections that institutions have sent.

A correction is text from outside. It is only ever shown, and the administrator decides on it.
"""

import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from relayd.clock import iso
from relayd.errors import InputError, NotFoundError
from relayd.journal import rosters
from relayd.journal.records import AuditRecord
from relayd.journal.tables import Reader, Writer
from relayd.printable import one_line, who

WAITING = "waiting"
HOW = {"start": "when the daemon started", "reload": "in a reload", "command": "to send a message"}
SHORT_ID = 8  # characters of a correction's id that a person types
_NUMBER = re.compile(r"[0-9]{1,9}")
_SHOWN = (
    *("version", "file", "sha256", "host", "how", "addresses"),
    *("summary", "dropped", "changed", "added", "left_out"),
)


def history(tx: Reader, limit: int, before: str = "") -> dict[str, Any]:
    """List the versions, the newest first. `before` is the number of the last one already seen."""
    if before and not _NUMBER.fullmatch(before):
        raise InputError("before: give the number of a version")
    found, used = (
        rosters.versions(tx, limit + 1, int(before) if before else None),
        rosters.in_use(tx.sql),
    )
    versions = [
        {
            "id": each.id,
            "at": iso(each.at),
            "by": each.actor,
            **{key: each.data[key] for key in _SHOWN},
            "in_use": each.id in used.values(),
            "in_use_on": sorted(host for host, id in used.items() if host and id == each.id),
        }
        for each in found[:limit]
    ]
    return {"versions": versions, "more": len(found) > limit}


def find_version(tx: Reader, name: str) -> AuditRecord:
    """Return the version with this number or id. Raises InputError."""
    if _NUMBER.fullmatch(name):
        near = rosters.versions(tx, 10, int(name) + 1)
        found = [each for each in near if each.data["version"] == int(name)]
    else:
        found = tx.audit(id=one_line(name), kind=rosters.VERSION)
    if not found:
        raise NotFoundError(
            f'the roster has no version "{one_line(name, 40)}"; `relayd roster history` lists them'
        )
    if found[1:]:
        ids = " or ".join(f"{each.id} (host {each.data['host']})" for each in found)
        raise InputError(
            f"several hosts each made a version {name} while they could not reach the database; "
            f"give {ids}"
        )
    return found[0]


def corrections(tx: Reader, limit: int) -> dict[str, Any]:
    """List the newest corrections that wait, and the newest that have been decided."""
    waiting, count = rosters.corrections(tx, True, limit)
    decided, _ = rosters.corrections(tx, False, limit)
    return {
        "waiting": count,
        "corrections": [_correction(tx, each) for each in waiting],
        "decided": [_correction(tx, each) for each in decided],
    }


def decide(tx: Writer, id: str, state: str, actor: str, why: str, now: datetime) -> dict[str, Any]:
    """Record that a correction is done or rejected, or take that back with WAITING."""
    found = rosters.corrections_like(tx, id) if re.fullmatch(r"[\w-]{4,64}", id, re.ASCII) else []
    if len(found) != 1:
        raise NotFoundError(
            f'"{one_line(id, 40)}" is not the id of one correction; '
            "`relayd roster corrections` lists them"
        )
    was, why = _correction(tx, found[0]), one_line(why)
    if was["state"] == state == WAITING:
        raise InputError("this correction still waits, so there is nothing to take back")
    if WAITING not in (was["state"], state):
        raise InputError(
            f"{was['decided_by']} has marked it as {was['state']}; take that back first"
        )
    decision = {"state": state, "by": actor, "at": iso(now), "why": why}
    rosters.decide(tx, was["id"], {} if state == WAITING else decision)
    what = "waits again" if state == WAITING else f"is {state}"
    detail = f"the correction from {who(was['country'], was['institution'])} {what}"
    data = {"correction": was["id"], "why": why, "detail": detail}
    tx.record("correction_undone" if state == WAITING else f"correction_{state}", actor, data=data)
    return _correction(tx, found[0])


def _correction(tx: Reader, record: AuditRecord) -> dict[str, Any]:
    decision = rosters.decision_on(tx, record.id)
    return {
        "id": record.id,
        "at": iso(record.at),
        **_lines(record.data, "country", "institution", "by", "note"),
        "changes": [_lines(each, "field", "was", "now") for each in record.data.get("changes", ())],
        "state": decision.get("state", WAITING),
        "decided_by": decision.get("by"),
        "decided_at": decision.get("at"),
        "why": decision.get("why"),
    }


def _lines(data: Mapping[str, Any], *keys: str) -> dict[str, str]:
    """Put each text on one line, so that it cannot pass for a line of relayd's own."""
    return {key: one_line(str(data.get(key) or "")) for key in keys}
