"""The suspended addresses. Each is a mark, so hosts share it, and pruning leaves it alone."""

from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import select

from relayd.clock import iso
from relayd.journal.schema import marks
from relayd.journal.tables import Reader, Writer

_PREFIX = "suspended:"
# This comes before a first byte, so it is built once.
_ALL = select(marks.c.value).where(marks.c.id > _PREFIX, marks.c.id < "suspended;")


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
    found = (
        Suspension(**each | {"at": datetime.fromisoformat(each["at"])})
        for each in tx.sql.scalars(_ALL)
        if each
    )
    return {each.target: each for each in found}


def save(tx: Writer, suspension: Suspension) -> None:
    tx.set_mark(_name(suspension), suspension.as_json())


def end(tx: Writer, suspension: Suspension) -> None:
    tx.set_mark(_name(suspension), {})  # other hosts would not learn of a row that is deleted


def _name(suspension: Suspension) -> str:
    return _PREFIX + ":".join(suspension.target)
