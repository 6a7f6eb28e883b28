"""Unsaved records: what an engine wrote while the journal was out of reach, for the next one.

The next engine takes each in once, and deletes it. A standby journal
of an earlier release has the same form, and is taken in the same way.
"""

import fcntl
import os
import secrets
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import structlog
from sqlalchemy import Connection, Table, select
from sqlalchemy.exc import DBAPIError

from relayd import clock
from relayd.errors import InputError
from relayd.files import STANDBY, replace_file
from relayd.journal import schema, store
from relayd.journal.rows import Row
from relayd.journal.tables import Reader, Writer

log = structlog.get_logger()

Rows = dict[Table, list[Row]]


class NotingWriter(Writer):
    """A transaction that notes the rows which it writes."""

    def __init__(self, sql: Connection) -> None:
        super().__init__(sql)
        self.noted: Rows = {}

    def put(self, table: Table, rows: Iterable[Row]) -> None:
        if rows := list(rows):
            self.noted.setdefault(table, []).extend(rows)
            super().put(table, rows)


class Record:
    """What one engine has written while its journal is in memory, and the file that has a copy.

    The file is replaced whole, so that a process which freezes holds no lock on it.
    """

    def __init__(self) -> None:
        self.path: Path | None = None  # of the file
        self.is_saved = True  # whether the next engine is sure to find all the rows there
        self._name = f"unsaved-{clock.now():%Y%m%d-%H%M%S-%f}-{secrets.token_hex(2)}.db"
        self._sql = store.open_in_memory()

    def add(self, rows: Rows) -> None:
        with self._sql.begin():
            for table, changed in rows.items():
                Writer(self._sql).put(table, changed)
                self.is_saved = False

    def rows(self) -> Rows:
        return Writer(self._sql).run(_rows)

    def save(self, folders: Iterable[Path]) -> bool:
        """Write the file to the first folder that takes it. Returns whether one did."""
        for folder in folders:
            with suppress(OSError):
                replace_file(path := folder / self._name, store.driver_of(self._sql).serialize())
                if self.path and self.path != path:
                    remove(self.path)
                self.path = path
                return True
        return False


def find(folders: Iterable[Path]) -> list[Path]:
    """List the files that wait to be taken in, the oldest first."""
    found: list[Path] = []
    for folder in folders:
        with suppress(OSError):
            found += [*folder.glob(STANDBY), *folder.glob("unsaved-*.db")]
    return sorted(found, key=lambda path: path.name)


def read(path: Path) -> Rows:
    """Read the rows that a file adds or changes. Raises InputError."""
    try:
        with closing(store.open_in_memory(copy_of=path)) as sql, sql.begin():
            return _rows(Reader(sql))
    except (DBAPIError, sqlite3.Error, OSError, ValueError) as error:
        raise InputError(
            f"cannot take in {path} ({store.reason(error)}). It contains what a command or daemon "
            "sent while the journal was out of reach; check what that was, and delete the file"
        ) from None


@contextmanager
def reading(state_dir: Path | None, folders: Iterable[Path]) -> Iterator[Reader]:
    """Open a view of the journal with the unsaved records laid over it. Writes no file."""
    found = []
    for path in find(folders):
        with suppress(InputError):  # the next engine reports it
            found.append(read(path))
    with store.reading(state_dir) as saved:
        for table in schema.SHARED:
            if rows := {row["id"]: row for each in found for row in each[table]}:
                store.lay_over(saved.sql, table, list(rows.values()))
        yield saved


def remove(path: Path) -> None:
    """Delete a file that is taken in, unless a command of an earlier release still works in it."""
    try:
        folder = os.open(path.parent, os.O_RDONLY)
        with ExitStack() as stack, suppress(BlockingIOError):
            stack.callback(os.close, folder)
            fcntl.flock(folder, fcntl.LOCK_SH | fcntl.LOCK_NB)
            for ending in ("", "-wal", "-shm"):
                Path(f"{path}{ending}").unlink(missing_ok=True)
    except OSError as error:
        log.warning("standby_not_taken_in", detail=f"cannot delete {path}: {error.strerror}")


def _rows(tx: Reader) -> Rows:
    return {
        table: list(tx.rows(select(table).where(table.c.revision.is_(None))))
        for table in schema.SHARED
    }
