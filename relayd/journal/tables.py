"""Reading and writing records, inside one transaction."""

import secrets
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from datetime import datetime
from functools import cache
from typing import Any, TypeVar

from sqlalchemy import Connection, Executable, Table, bindparam, func, select

from relayd import clock
from relayd.errors import NotFoundError
from relayd.journal.records import AuditRecord, Delivery, Entry
from relayd.journal.rows import COLUMNS, Row, to_audit_record, to_delivery, to_entry, to_row, upsert
from relayd.journal.schema import IS_OPEN, audit, bulletins, deliveries, marks, own

T = TypeVar("T")

# Building a query takes longer than running it, so those before a first byte are built once.
_NEWEST_FIRST = bulletins.c.serial.desc()
_IDS_OF_EVENT = (
    select(bulletins.c.id).filter_by(event_id=bindparam("event_id")).order_by(_NEWEST_FIRST)
)
_LAST_SERIAL = select(func.max(bulletins.c.serial))
_MARK = select(marks.c.value).filter_by(id=bindparam("id"))
_LAST_EVENT = "last event"  # a key in the connection's `info`


@cache
def _entries(equal: tuple[str, ...], null: tuple[str, ...], bounds: tuple[str, ...]) -> Executable:
    wanted: dict[str, Any] = dict.fromkeys(null) | {name: bindparam(name) for name in equal}
    columns = {COLUMNS.get(name, name): value for name, value in wanted.items()}
    query = select(bulletins).filter_by(**columns).order_by(_NEWEST_FIRST)
    if "since" in bounds:
        query = query.where(bulletins.c.accepted_at >= bindparam("since"))
    if "before_serial" in bounds:
        query = query.where(bulletins.c.serial < bindparam("before_serial"))
    return query.limit(bindparam("most")) if "most" in bounds else query


class Reader:
    def __init__(self, sql: Connection) -> None:
        self.sql = sql

    def rows(self, query: Executable, /, **values: object) -> Sequence[Row]:
        return self.sql.execute(query, values).mappings().all()

    def entry(self, id: str) -> Entry:
        """`last` names the newest bulletin."""
        found = self.entries(limit=1, notice=False) if id == "last" else self.entries(id=id)
        if not found:
            raise NotFoundError(
                f"no bulletin {id!r} in the journal; `relayd status` lists the ids, "
                "and those of a dry run need --dry-run"
            )
        return found[0]

    def entries(
        self,
        *,
        since: datetime | None = None,
        before_serial: int | None = None,
        limit: int | None = None,
        **equal: object,
    ) -> list[Entry]:
        """Newest first. `equal` filters by any field, such as `event=` or `notice=`."""
        given = {name: value for name, value in equal.items() if value is not None}
        bounds = {"since": since, "before_serial": before_serial, "most": limit}
        bounds = {name: value for name, value in bounds.items() if value is not None}
        query = _entries(tuple(given), tuple(equal.keys() - given), tuple(bounds))
        return [to_entry(row) for row in self.rows(query, **given, **bounds)]

    def entries_of(self, event_id: str) -> list[Entry]:
        """Newest first. An entry changes only by a join, so the last event's are not read again."""
        last, known = self.sql.info.get(_LAST_EVENT, (None, {}))
        known = known if last == event_id else {}
        ids = self.sql.scalars(_IDS_OF_EVENT, {"event_id": event_id}).all()
        if sum(id not in known for id in ids) > 2:
            found = self.entries(event_id=event_id)
        else:
            found = [known.get(id) or self.entry(id) for id in ids]
        self.sql.info[_LAST_EVENT] = event_id, {each.id: each for each in found}
        return found

    def last_serial(self) -> int:
        return self.sql.scalar(_LAST_SERIAL) or 0

    def open_ids(self) -> list[str]:
        """The entries that have work left."""
        return list(self.sql.scalars(select(deliveries.c.bulletin).where(IS_OPEN).distinct()))

    def deliveries(self, bulletin: str) -> list[Delivery]:
        query = select(deliveries).filter_by(bulletin=bulletin).order_by(deliveries.c.position)
        return [to_delivery(row) for row in self.rows(query)]

    def delivery(self, id: str) -> Delivery:
        for row in self.rows(select(deliveries).filter_by(id=id)):
            return to_delivery(row)
        raise NotFoundError(f"no delivery {id!r} in the journal; `relayd status ID` lists them")

    def outline(self, bulletin: str) -> Sequence[Row]:
        """Each delivery's channel, address, country and state: cheap enough to poll."""
        c = deliveries.c
        query = select(c.channel, c.address, c.country, c.state).filter_by(bulletin=bulletin)
        return self.rows(query.order_by(c.position))

    def counts(self, bulletin: str) -> dict[str, dict[str, int]]:
        """How many deliveries each channel has in each state."""
        c = deliveries.c
        query = select(c.channel, c.state, func.count()).filter_by(bulletin=bulletin)
        counts: dict[str, dict[str, int]] = {}
        for channel, state, count in self.sql.execute(query.group_by(c.channel, c.state)):
            counts.setdefault(channel, {})[state] = count
        return counts

    def audit(
        self, *, since: datetime | None = None, limit: int | None = None, **equal: object
    ) -> list[AuditRecord]:
        """The newest `limit` records of the audit log, oldest first."""
        query = select(audit).filter_by(**equal).order_by(audit.c.at.desc()).limit(limit)
        if since is not None:
            query = query.where(audit.c.at >= since)
        return [to_audit_record(row) for row in reversed(self.rows(query))]

    def mark(self, name: str, default: Any = None) -> Any:
        value = self.sql.scalar(_MARK, {"id": name})
        return default if value is None else value

    def own(self, name: str, default: Any = None) -> Any:
        """A value that this copy of the journal keeps to itself."""
        value = self.sql.scalar(select(own.c.value).filter_by(id=name))
        return default if value is None else value


class Writer(Reader):
    def __init__(self, sql: Connection) -> None:
        super().__init__(sql)
        self.on_commit: list[Callable[[], object]] = []
        self.on_rollback: list[Callable[[], None]] = []

    def run(self, work: Callable[["Writer"], T]) -> T:
        info = self.sql.info
        try:
            with self.sql.begin():
                result = work(self)
        except BaseException:
            info.pop(_LAST_EVENT, None)
            for undo in reversed(self.on_rollback):
                undo()
            raise
        for then in self.on_commit:
            then()
        return result

    def put(self, table: Table, rows: Iterable[Row]) -> None:
        """Every write goes through here, so that other hosts come to see it."""
        upsert(self.sql, table, ({**row, "revision": None} for row in rows))

    def add_entry(self, entry: Entry) -> None:
        self.put(bulletins, [to_row(entry)])

    def save(self, changed: Collection[Delivery]) -> None:
        """For the dispatcher alone, which keeps the open deliveries in memory."""
        self.put(deliveries, map(to_row, changed))

    def record(
        self,
        kind: str,
        actor: str = "",
        *,
        bulletin: str | None = None,
        delivery: str | None = None,
        at: datetime | None = None,
        data: Mapping[str, Any] | None = None,
    ) -> AuditRecord:
        id = secrets.token_hex(12)
        event = AuditRecord(
            id, at or clock.now(), kind, actor, bulletin, delivery, dict(data or {})
        )
        self.put(audit, [to_row(event)])
        return event

    def set_mark(self, name: str, value: Any) -> None:
        self.put(marks, [{"id": name, "value": value}])

    def set_own(self, name: str, value: Any) -> None:
        upsert(self.sql, own, [{"id": name, "value": value}])

    def next_number(self, counter: str) -> int:
        """0, then 1, 2, ..."""
        number: int = self.mark(f"counter:{counter}", -1) + 1
        self.set_mark(f"counter:{counter}", number)
        return number
