"""Makes the entry that records an officer's assessment of a message. Writes nothing."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime

from relayd import clock
from relayd.bulletin.model import Bulletin, Level
from relayd.dispatch.accept.prepare import new_entry_id
from relayd.dispatch.events import as_assessment
from relayd.events.event import Event
from relayd.events.model import Ruling
from relayd.events.states import most_urgent
from relayd.journal.records import Entry


def assessment_entry(
    of: Entry,
    serial: int,
    now: datetime,
    actor: str,
    levels: tuple[Ruling, ...] = (),
    move: Mapping[str, object] | None = None,
    undoes: str | None = None,
    note: str = "",
) -> Entry:
    """Return an assessment of a message. `move` has the further keys of a move or its trace."""
    recorded = {"message": of.id, "levels": list(map(list, levels)), "undoes": undoes, "note": note}
    entry = Entry(
        id=new_entry_id(now),
        serial=serial,
        accepted_at=now,
        ts0=now,
        raw=b"",
        title="",
        mode=of.mode,
        notice=True,
        source="assessment",
        actor=actor,
        clock=clock.state(),
        event_id=of.event_id,
        additions={"assessment": {**recorded, "moved_from": None, **(move or {})}},
    )
    title = f"Assessment of {of.id}: {as_assessment(entry).words}"
    return replace(entry, title=title[:200], raw=f"{title}\n{note}\n".encode(errors="replace"))


def as_assessed(bulletin: Bulletin, event: Event, series: str) -> Bulletin:
    """Return a text's reading with an officer's level in place of relayd's own."""
    highest = most_urgent(event.states.get(series, {}).values())
    return replace(bulletin, unsure=False, level=highest.level if highest else Level.INFORMATION)
