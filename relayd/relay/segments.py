"""Pxx segments: the parts of one bulletin, which share its mode, level and audience. Read-only."""

from datetime import timedelta

from relayd.bulletin.decode import decode
from relayd.bulletin.heading import Heading, unwrap
from relayd.bulletin.model import MAX_BYTES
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
    """Return this segment and the best copy of each other one that has come, in their order."""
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
    """Return whether no segment is missing. They run PAA, PAB, PZC: the last has a Z."""
    letters = "".join(_bbb(each)[2] for each in known)
    counted = "".join(chr(ord("A") + number % 26) for number in range(len(known)))
    return _bbb(known[-1])[1] == "Z" and letters == counted


def join(known: list[Arrival]) -> bytes:
    """Return these segments as one text, under their bare heading."""
    texts = [unwrap(decode(each.raw)[0])[1] for each in known]
    return "\n".join([bare_heading(known[0]), *texts]).encode(errors="replace")[:MAX_BYTES]


def whole_of(tx: Reader, arrival: Arrival) -> bytes:
    """Return all that has come of a segment's bulletin; empty for any other arrival."""
    return join(known_with(tx, arrival)) if is_segment(arrival) else b""


def _bbb(arrival: Arrival) -> str:
    heading = Heading.parse(arrival.heading or "")
    return heading.bbb if heading else ""
