"""The suspended addresses. Each is a mark, so hosts share it, and pruning leaves it alone."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import select

from relayd.clock import iso
from relayd.journal.schema import marks
from relayd.journal.tables import Reader, Writer

PREFIX = "suspended:"
# This comes before a first byte, so it is built once.
_ALL = select(marks.c.value).where(marks.c.id > PREFIX, marks.c.id < "suspended;")


@dataclass(frozen=True)
class Suspension:
    """An address that gets nothing until it is restored."""

    channel: str
    address: str
    owner: str  # the institutions that had it when it was suspended
    by: str
    why: str
    at: datetime

    @property
    def target(self) -> tuple[str, str]:
        return self.channel, self.address.casefold()

    def as_json(self) -> dict[str, str]:
        return vars(self) | {"at": iso(self.at)}


Suspended = dict[tuple[str, str], Suspension]  # by channel and case-folded address


def read(tx: Reader) -> Suspended:
    """Return the suspensions that stand."""
    return {each.target: each for each in map(restored, filter(None, tx.sql.scalars(_ALL)))}


def restored(stored: Any) -> Suspension:
    return Suspension(**stored | {"at": datetime.fromisoformat(stored["at"])})


def save(tx: Writer, suspension: Suspension) -> None:
    tx.set_mark(_name(suspension), suspension.as_json())


def end(tx: Writer, suspension: Suspension) -> None:
    tx.set_mark(_name(suspension), {})  # other hosts would not learn of a row that is deleted


def _name(suspension: Suspension) -> str:
    return PREFIX + ":".join(suspension.target)
