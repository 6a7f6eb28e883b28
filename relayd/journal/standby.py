"""The standby journal, in which a command sends while a daemon that hangs holds the real one."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from sqlalchemy import Table, delete, select, update
from sqlalchemy.exc import DBAPIError

from relayd.errors import InputError, NotFoundError
from relayd.journal import schema, store
from relayd.journal.records import Delivery, Entry
from relayd.journal.rows import Row, to_delivery, to_entry
from relayd.journal.tables import Reader, Writer


@dataclass(frozen=True)
class Written:
    """What was added or changed in a standby journal."""

    entries: Sequence[Entry]
    deliveries: Sequence[Delivery]
    rows: dict[Table, Sequence[Row]]  # of the audit log and the arrivals
    counters: dict[str, int]


def begin(folder: Path, state_dir: Path) -> None:
    """Start it with the real journal's events, counters and open work, as far as they are read."""
    if exists(folder):
        return
    with (
        suppress(InputError, DBAPIError),
        store.reading(state_dir) as real,
        closing(store.open_for_writing(folder / store.FILE_NAME)) as sql,
        sql.begin(),
    ):
        store.copy_recent(real, Writer(sql))
        sql.execute(delete(schema.own).where(~schema.own.c.id.startswith("memory:")))
        for table in schema.SHARED:  # a write sets it to NULL again
            sql.execute(update(table).values(revision=0))


def exists(folder: Path) -> bool:
    return store.identity(folder / store.FILE_NAME) is not None


@contextmanager
def reading_newest(state_dir: Path, folder: Path, id: str = "last") -> Iterator[Reader]:
    """The standby journal in `folder` if it knows this id best, or else the real one."""
    with store.reading(state_dir) as real, ExitStack() as stack:
        chosen = real
        with suppress(InputError):
            if exists(folder):
                other = stack.enter_context(store.reading(folder))
                here, there = _serial_of(real, id), _serial_of(other, id)
                is_behind = other.last_serial() < real.last_serial()  # the daemon is at work again
                if there > here or (there == here and not is_behind and (there or id == "last")):
                    chosen = other
        yield chosen


def _serial_of(tx: Reader, id: str) -> int:
    """Of a bulletin, or of the newest of an event. 0 if it is unknown."""
    try:
        return (tx.entries_of(id) or [tx.entry(id)])[0].serial
    except NotFoundError:
        return 0


def read(folder: Path) -> Written:
    with store.reading(folder) as tx:
        new = {t: tx.rows(select(t).where(t.c.revision.is_(None))) for t in schema.SHARED}
    return Written(
        [to_entry(row) for row in new[schema.bulletins]],
        [to_delivery(row) for row in new[schema.deliveries]],
        {table: new[table] for table in (schema.audit, schema.arrivals)},
        {row["id"]: row["value"] for row in new[schema.marks] if row["id"].startswith("counter:")},
    )


def remove(folder: Path) -> None:
    for ending in ("", "-wal", "-shm"):
        (folder / f"{store.FILE_NAME}{ending}").unlink(missing_ok=True)
