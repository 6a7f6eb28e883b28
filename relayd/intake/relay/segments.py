"""Pxx segments: the parts of one bulletin, which share its mode, level and audience. Read-only."""

from dataclasses import replace
from datetime import datetime, timedelta

from relayd.bulletin.decode import decode
from relayd.bulletin.envelope import unwrap
from relayd.bulletin.heading import Heading
from relayd.bulletin.model import MAX_BYTES, Bulletin
from relayd.dispatch.prepare import read
from relayd.journal import arrivals
from relayd.journal.arrivals import Arrival, Disposition
from relayd.journal.tables import Reader

MEMORY = timedelta(days=2)  # a heading comes round again after a month


def is_segment(arrival: Arrival) -> bool:
    return _bbb(arrival).startswith("P")


def is_first(arrival: Arrival) -> bool:
    return _bbb(arrival) == "PAA"


def bare_heading(arrival: Arrival) -> str:
    heading = Heading.parse(arrival.heading or "")
    return str(heading.bare) if heading else ""


def known_with(tx: Reader, arrival: Arrival) -> list[Arrival]:
    """This segment and the best copy of each other one that has come, in their order."""
    heading = bare_heading(arrival)
    others = [
        each
        for each in arrivals.recent(tx)
        if is_segment(each)
        and bare_heading(each) == heading
        and abs(each.at - arrival.at) < MEMORY
        and each.state is not Disposition.DISCARDED
        and (each.trusted or each.state is Disposition.RELEASED or not arrival.trusted)
    ]
    # A later copy wins, unless it is held or a duplicate, and so may be a fragment.
    others.sort(key=lambda each: each.state not in (Disposition.HELD, Disposition.DUPLICATE))
    best = {_bbb(each): each for each in (*others, arrival)}
    return [best[bbb] for bbb in sorted(best)]


def are_all(known: list[Arrival]) -> bool:
    """PAA, PAB, PZC: the last has a Z, and its second letter goes on counting."""
    letters = "".join(_bbb(each)[2] for each in known)
    counted = "".join(chr(ord("A") + number % 26) for number in range(len(known)))
    return _bbb(known[-1])[1] == "Z" and letters == counted


def join(known: list[Arrival]) -> bytes:
    texts = [unwrap(decode(each.raw)[0])[1] for each in known]
    return "\n".join([bare_heading(known[0]), *texts]).encode(errors="replace")[:MAX_BYTES]


def whole_of(tx: Reader, arrival: Arrival) -> bytes:
    """All that has come of a segment's bulletin; empty for any other arrival."""
    return join(known_with(tx, arrival)) if is_segment(arrival) else b""


def read_as_part(arrival: Arrival, whole: bytes, now: datetime) -> Bulletin:
    """Its own words, with the facts of the whole."""
    own = read(arrival.raw, now)
    if not whole:
        return own
    # Without a date of its own, it is no copy of the same words in another bulletin.
    return replace(
        read(whole, now),
        heading=own.heading,
        issued_at=own.issued_at,
        text=own.text,
        ascii=own.ascii,
    )


def _bbb(arrival: Arrival) -> str:
    heading = Heading.parse(arrival.heading or "")
    return heading.bbb if heading else ""
