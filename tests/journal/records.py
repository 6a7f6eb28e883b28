"""Records with every field in use."""

from dataclasses import replace
from datetime import timedelta

from relayd import clock
from relayd.bulletin.model import Level, Mode, Status
from relayd.journal.records import Ack, Attempt, Caveats, Delivery, Entry, Share, State

FACTS = {"provider": "X", "earthquake": None, "lists_all_places": False, "unsure": False}
FACTS |= {"event_ids": [], "statements": [], "points": []}


def entry(id="b1", at=None, **changes):
    at = at or clock.now()
    full = Entry(
        id, int(at.timestamp() * 1e6), at, at - timedelta(seconds=5), b"\xff\xfe\0raw", "ΤΣΟΥΝΑΜΙ",
        Mode.REAL, Level.WATCH, "ongoing", 5, at, "X|2030|real", "WEME40 XXXX 101425 CCA",
        "WEME40 XXXX 101425", True, "b0", False, True, "series", "cli", "ana", "node", "print",
        "key", {"synchronised": True}, ("a warning",),
        ({"name": "a.pdf", "content_type": "application/pdf", "content": "AA=="},),
        "eb0", "X|", "b0", FACTS, {"label": "CORRECTION"}, None, "words",
    )  # fmt: skip
    return replace(full, **changes)


def delivery(of, position=1, **changes):
    at = of.accepted_at
    attempt = Attempt("a1", "line 1", "north", "run", at, at, "accepted", "MCF", {"pages": 1})
    full = Delivery(
        f"{of.id}.{position}", of.id, position, "fax", f"+1202555{position:04}", at,
        at + timedelta(hours=1), "Türkiye", "NWC", Level.ADVISORY, at, 7, 2, "ID", True,
        State.DELIVERED, 1, False, True, "a note", at, at, (attempt,), 3,
        "Türkiye", Status.ENDED, Caveats(carried=True, other_series=True),
        (Ack("k1", at, "ana", "operator", "rang", "Malta", "country"),),
        (Share("Malta", "Malta", "CPD", Level.WATCH, Status.IN_EFFECT, at, False),),
    )  # fmt: skip
    return replace(full, **changes)


def saving(added, *deliveries):
    def save(tx):
        tx.add_entry(added)
        tx.save(deliveries)

    return save
