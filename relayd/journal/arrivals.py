"""The records of arrivals: each copy that came in to be relayed, and what became of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from datetime import datetime
from enum import StrEnum

from sqlalchemy import select

from relayd import clock
from relayd.errors import NotFoundError
from relayd.journal.rows import Row
from relayd.journal.schema import arrivals
from relayd.journal.tables import Reader, Writer
from relayd.replies import ArrivalSummary

MOST_LISTED = 500
MAIL = "mail"  # the state of a row that is no arrival, but the whole mail that some came in


class Disposition(StrEnum):
    RELAYED = "relayed"  # sent by itself
    DUPLICATE = "duplicate"  # all whom it concerns had been sent it
    IGNORED = "ignored"  # no rule asks for it, or it is our own
    HELD = "held"  # waits for a person
    RELEASED = "released"
    DISCARDED = "discarded"


@dataclass(frozen=True, slots=True)
class Arrival:
    id: str
    at: datetime  # its TS1
    source: str  # by its name in the config
    state: Disposition
    raw: bytes = field(repr=False)
    fingerprint: str = ""  # of its words
    bulletin: str | None = None  # the entry that it became, or is a copy of
    # The rest is kept in the `data` column.
    kind: str = ""  # of source: mail, socket, folder or fax
    sender: str = ""  # a mail address, a peer, a file name or a fax id
    title: str = ""
    heading: str | None = None
    mode: str | None = None
    level: str | None = None
    trusted: bool = False
    reason: str = ""  # why it was not sent by itself
    hops: tuple[Mapping[str, str | None], ...] = ()  # mail: from, by and at; the first hop first
    way_back: tuple[str, ...] = ()  # the addresses and gateways that lead to its source
    mail: str = ""  # the id of the whole mail that it came in, or of a fax's TIFF file
    notices: tuple[str, ...] = ()  # the entries by which a fax was passed on without levels

    def summary(self) -> ArrivalSummary:
        """As JSON, without the text."""
        return {
            "id": self.id,
            "source": self.source,
            "kind": self.kind,
            "sender": self.sender,
            "state": self.state,
            "reason": self.reason,
            "trusted": self.trusted,
            "bulletin": self.bulletin,
            "title": self.title,
            "heading": self.heading,
            "mode": self.mode,
            "level": self.level,
            "at": clock.iso(self.at),
            "hops": [dict(hop) for hop in self.hops],
        }


_ARRIVALS = select(arrivals).where(arrivals.c.state != MAIL)
_COLUMNS = tuple(each.name for each in fields(Arrival) if each.name in arrivals.c)
_DATA = tuple(each.name for each in fields(Arrival) if each.name not in arrivals.c)


def save(tx: Writer, arrival: Arrival) -> Arrival:
    row = {name: getattr(arrival, name) for name in _COLUMNS}
    tx.put(arrivals, [{**row, "data": {name: getattr(arrival, name) for name in _DATA}}])
    return arrival


def keep_mail(tx: Writer, id: str, mail_id: str, raw: bytes) -> None:
    """Keep the whole mail that an arrival came in, once for all of that mail's texts."""
    arrival = get(tx, id)
    if not tx.rows(select(arrivals.c.id).filter_by(id=mail_id)):
        row = {"id": mail_id, "at": arrival.at, "source": arrival.source, "state": MAIL}
        tx.put(arrivals, [row | {"raw": raw, "fingerprint": "", "bulletin": None, "data": {}}])
    save(tx, replace(arrival, mail=mail_id))


def mail_of(tx: Reader, id: str) -> bytes:
    for row in tx.rows(select(arrivals.c.raw).filter_by(id=get(tx, id).mail)):
        return bytes(row["raw"])
    raise NotFoundError(f"no mail is kept for {id}; `relayd held show {id}` shows its text")


def find(tx: Reader, id: str) -> Arrival | None:
    return next(map(to_arrival, tx.rows(_ARRIVALS.filter_by(id=id))), None)


def get(tx: Reader, id: str) -> Arrival:
    if arrival := find(tx, id):
        return arrival
    raise NotFoundError(f"no arrival {id!r} in the journal; `relayd held` lists the ids")


def held(tx: Reader) -> list[Arrival]:
    """The newest that wait for a person, oldest first."""
    return _newest(tx, state=Disposition.HELD)


def recent(tx: Reader) -> list[Arrival]:
    """The newest in any state, oldest first."""
    return _newest(tx)


def of_bulletin(tx: Reader, id: str) -> list[Arrival]:
    """Every copy, duplicates included, oldest first."""
    return _newest(tx, bulletin=id)


def _newest(tx: Reader, **equal: object) -> list[Arrival]:
    query = _ARRIVALS.filter_by(**equal).order_by(arrivals.c.at.desc()).limit(MOST_LISTED)
    return [to_arrival(row) for row in reversed(tx.rows(query))]


def to_arrival(row: Row) -> Arrival:
    values = {name: row[name] for name in _COLUMNS}
    for name in row["data"].keys() & _DATA:
        value = row["data"][name]
        values[name] = tuple(value) if isinstance(value, list) else value
    values["state"] = Disposition(row["state"])
    return Arrival(**values)
