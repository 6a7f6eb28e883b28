"""What the journal keeps about the roster: its versions, and what institutions say of their entry.

A version is an audit record. Its file is kept once, compressed, in marks that are each small
enough for a quick transaction.
"""

import base64
import hashlib
import zlib
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

from sqlalchemy import ColumnElement, Connection, Text, delete, func, select

from relayd.journal.records import AuditRecord
from relayd.journal.rows import to_audit_record, to_row
from relayd.journal.schema import audit, marks
from relayd.journal.tables import Reader, Writer

VERSION, CONFIRMED, CORRECTION = "roster_version", "entry_confirmed", "entry_correction"
PART_SIZE = 64 * 1024

_FILE, _IN_USE, _DECISION = "roster_file:", "roster_in_use:", "correction:"  # names of marks
IS_FILE = marks.c.id.startswith(_FILE, autoescape=True)


def pack(content: bytes) -> list[str]:
    """Cut a file into the parts that `save_part` stores."""
    text = base64.b64encode(zlib.compress(content)).decode()
    return [text[start : start + PART_SIZE] for start in range(0, len(text), PART_SIZE)]


def save_part(tx: Writer, digest: str, number: int, part: str) -> None:
    tx.set_mark(f"{_FILE}{digest}:{number}", part)


def content_of(tx: Reader, version: AuditRecord) -> bytes | None:
    """Return a version's file; None unless the journal has it whole."""
    digest = version.data["sha256"]
    parts = (tx.mark(f"{_FILE}{digest}:{n}", "") for n in range(version.data["parts"]))
    try:
        content = zlib.decompress(base64.b64decode("".join(parts)))
    except (zlib.error, ValueError):
        return None
    return content if hashlib.sha256(content).hexdigest() == digest else None


def versions(tx: Reader, limit: int | None = None, below: int | None = None) -> list[AuditRecord]:
    """Return the versions, or those numbered below one, the newest first."""
    number = audit.c.data["version"].as_integer()
    query = select(audit).filter_by(kind=VERSION).order_by(number.desc(), audit.c.at.desc())
    if below is not None:
        query = query.where(number < below)
    return list(map(to_audit_record, tx.rows(query.limit(limit))))


def save_version(tx: Writer, version: AuditRecord) -> None:
    tx.put(audit, [to_row(version)])


def in_use(sql: Connection) -> dict[str, str]:
    """Return the id of the version that each host last used. A host on its own has no name."""
    return _marks(sql, _IN_USE)


def set_in_use(tx: Writer, host: str, id: str) -> None:
    for other in in_use(tx.sql):
        if bool(other) != bool(host):  # the journal has moved to a database, or back
            tx.set_mark(_IN_USE + other, "")
    tx.set_mark(_IN_USE + host, id)


def confirmations(tx: Reader) -> list[tuple[str, str, datetime]]:
    """Return each country and institution that has confirmed its entry, and when it last did."""
    country, name = (audit.c.data[key].as_string() for key in ("country", "institution"))
    query = select(country, name, func.max(audit.c.at)).where(audit.c.kind == CONFIRMED)
    rows = tx.sql.execute(query.group_by(country, name))
    return [(row[0] or "", row[1] or "", row[2]) for row in rows]


def corrections(tx: Reader, waiting: bool, limit: int) -> tuple[Sequence[AuditRecord], int]:
    """Return the newest corrections that wait, or that are decided, and how many there are."""
    is_decided = _is_decided()
    wanted = (audit.c.kind == CORRECTION) & (~is_decided if waiting else is_decided)
    rows = tx.rows(select(audit).where(wanted).order_by(audit.c.at.desc()).limit(limit))
    return list(map(to_audit_record, rows)), tx.sql.scalar(select(func.count()).where(wanted)) or 0


def corrections_like(tx: Reader, start: str) -> list[AuditRecord]:
    """Return the corrections whose id starts like this."""
    query = select(audit).where(audit.c.id.startswith(start, autoescape=True))
    return list(map(to_audit_record, tx.rows(query.filter_by(kind=CORRECTION).limit(2))))


def decision_on(tx: Reader, correction: str) -> Mapping[str, str]:
    """Return what the administrator has made of a correction; empty while it waits."""
    return dict(tx.mark(_DECISION + correction, {}))


def decide(tx: Writer, correction: str, decision: Mapping[str, str]) -> None:
    """Keep a decision. An empty one lets the correction wait again."""
    tx.set_mark(_DECISION + correction, dict(decision))


def outlives_pruning() -> ColumnElement[bool]:
    """The audit records that age alone does not remove: versions, and corrections that wait."""
    return (audit.c.kind == VERSION) | ((audit.c.kind == CORRECTION) & ~_is_decided())


def prune_versions(sql: Connection, before: datetime) -> int:
    """Delete some of the versions that were replaced before a time. Returns how many."""
    data = audit.c.data
    query = select(audit.c.id, audit.c.at, data["sha256"].as_string()).filter_by(kind=VERSION)
    found = sql.execute(query.order_by(data["version"].as_integer(), audit.c.at)).all()
    used = set(in_use(sql).values())
    # The last of the old ones was still in use at that time.
    old = [id for id, at, _ in found if at < before][:-1]
    if gone := [id for id in old if id not in used][:5]:
        sql.execute(delete(audit).where(audit.c.id.in_(gone)))
        kept = {digest for id, _, digest in found if id not in gone}
        for digest in {digest for _, _, digest in found} - kept:
            sql.execute(delete(marks).where(marks.c.id.startswith(f"{_FILE}{digest}:")))
    return len(gone)


def _is_decided() -> ColumnElement[bool]:
    state = marks.c.value["state"].as_string()
    own = marks.c.id == _DECISION + audit.c.id.cast(Text)
    return select(marks.c.id).where(own, state.is_not(None)).correlate(audit).exists()


def _marks(sql: Connection, prefix: str) -> dict[str, Any]:
    # Not by a range of ids, which depends on the collation of a PostgreSQL database.
    names = select(marks.c.id).where(marks.c.id.startswith(prefix, autoescape=True))
    query = select(marks.c.id, marks.c.value).where(marks.c.id.in_(names))
    return {id.removeprefix(prefix): value for id, value in sql.execute(query) if value}
