"""Reading and writing records, inside one transaction."""

import secrets
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from datetime import datetime
from functools import cache
from threading import Lock
from typing import Any, TypeVar

from sqlalchemy import Connection, Executable, Table, bindparam, func, select

from relayd import clock
from relayd.errors import NotFoundError
from relayd.journal import statuses
from relayd.journal.records import REMINDER, AuditRecord, Delivery, Entry
from relayd.journal.right_of_way import giving_way
from relayd.journal.rows import COLUMNS, Row, to_audit_record, to_delivery, to_entry, to_row, upsert
from relayd.journal.schema import IS_OPEN, audit, bulletins, deliveries, marks, own

T = TypeVar("T")

# Building a query takes longer than running it, so those before a first byte are built once.
_NEWEST_FIRST = bulletins.c.serial.desc()
_LAST = (
    select(bulletins.c.id)
    .where(~bulletins.c.notice | bulletins.c.source.startswith("relay "))
    .where(bulletins.c.source != REMINDER)
    .order_by(_NEWEST_FIRST)
    .limit(1)
)
_LAST_SERIAL = select(func.max(bulletins.c.serial))
_MARK = select(marks.c.value).filter_by(id=bindparam("id"))
_WITH_IDS = select(bulletins).where(bulletins.c.id.in_(bindparam("ids")))
_AT_ONCE = 500  # values in one IN

# Entries that have been read, by the columns that can change. So the fortieth message of an event
# does not read the other thirty-nine again.
_CHANGING = tuple(bulletins.c[name] for name in ("id", "serial", "event_id", "heading"))
_MOST_CACHED = 300
_MOST_ATTACHED = 48 * 1024 * 1024  # characters, in all of them together
_cached: dict[tuple[object, ...], Entry] = {}
_cache_lock = Lock()


@cache
def _entries(equal: tuple[str, ...], null: tuple[str, ...], bounds: tuple[str, ...]) -> Executable:
    wanted: dict[str, Any] = dict.fromkeys(null) | {name: bindparam(name) for name in equal}
    columns = {COLUMNS.get(name, name): value for name, value in wanted.items()}
    query = select(*_CHANGING).filter_by(**columns).order_by(_NEWEST_FIRST)
    if "since" in bounds:
        query = query.where(bulletins.c.accepted_at >= bindparam("since"))
    if "before_serial" in bounds:
        query = query.where(bulletins.c.serial < bindparam("before_serial"))
    return query.limit(bindparam("most")) if "most" in bounds else query


def _remember(row: Row) -> Entry:
    entry = to_entry(row)
    if entry.notice and entry.attachments:  # they may be megabytes, and no event reads them again
        return entry
    with _cache_lock:
        if len(_cached) >= _MOST_CACHED:
            del _cached[next(iter(_cached))]
        _cached[tuple(row[column.name] for column in _CHANGING)] = entry
        size = 0
        for key, each in reversed(list(_cached.items()) if entry.attachments else []):
            size += sum(len(file["content"]) for file in each.attachments)
            if each.attachments and size > _MOST_ATTACHED:
                del _cached[key]
    return entry


def _in_parts(values: Sequence[T]) -> list[Sequence[T]]:
    return [values[start : start + _AT_ONCE] for start in range(0, len(values), _AT_ONCE)]


class Reader:
    def __init__(self, sql: Connection) -> None:
        self.sql = sql

    def rows(self, query: Executable, /, **values: object) -> Sequence[Row]:
        return self.sql.execute(query, values).mappings().all()

    def entry(self, id: str) -> Entry:
        """Return an entry. `last` names the newest bulletin or forwarded fax."""
        found = self.entries(id=self.sql.scalar(_LAST) or "" if id == "last" else id)
        if not found and (newest := self.entries(event_id=id, limit=1)):
            raise NotFoundError(
                f"{id} is an event; name one of its messages, such as the newest, {newest[0].id}"
            )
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
        keys = list(map(tuple, self.sql.execute(query, given | bounds)))
        found = {key[0]: entry for key in keys if (entry := _cached.get(key))}
        for some in _in_parts([key[0] for key in keys if key[0] not in found]):
            found |= {row["id"]: _remember(row) for row in self.rows(_WITH_IDS, ids=some)}
        return [found[key[0]] for key in keys]

    def entries_of(self, event_id: str) -> list[Entry]:
        """Return an event's entries, newest first."""
        return self.entries(event_id=event_id)

    def histories(self, event_id: str, channel: str = "") -> statuses.Histories:
        """Return the stored status of an event's recipients. A notice is an event of its own."""
        return statuses.read(self.sql, event_id, channel)

    def last_serial(self) -> int:
        return self.sql.scalar(_LAST_SERIAL) or 0

    def open_ids(self) -> list[str]:
        """The entries that have work left."""
        query = select(deliveries.c.bulletin).where(IS_OPEN).distinct()
        # Deliveries can come from the shared database without their entry.
        has_entry = select(bulletins.c.id).filter_by(id=deliveries.c.bulletin).exists()
        return list(self.sql.scalars(query.where(has_entry)))

    def deliveries(self, bulletin: str) -> list[Delivery]:
        query = select(deliveries).filter_by(bulletin=bulletin).order_by(deliveries.c.position)
        return [to_delivery(row) for row in giving_way(self.sql.execute(query).mappings())]

    def deliveries_to(self, bulletin: str, addresses: Collection[str]) -> list[Delivery]:
        """Return an entry's deliveries to these addresses, in any letter case, and maybe more."""
        if len(addresses) > _AT_ONCE or not all(map(str.isascii, addresses)):
            return self.deliveries(bulletin)
        to = deliveries.c.address.collate("NOCASE").in_(addresses)
        query = select(deliveries).filter_by(bulletin=bulletin).where(to)
        return list(map(to_delivery, self.rows(query.order_by(deliveries.c.position))))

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
        try:
            with self.sql.begin():
                result = work(self)
        except BaseException:
            with _cache_lock:
                _cached.clear()  # it may hold an entry that was never committed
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

    def save(self, changed: Collection[Delivery], status: Iterable[Delivery] | None = None) -> None:
        """Write deliveries, and their recipients' status. Only the queue may: it holds copies.

        With `status`, the stored status follows those deliveries instead.
        """
        self.put(deliveries, map(to_row, changed))
        statuses.update(self.sql, changed if status is None else status)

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
