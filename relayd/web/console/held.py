"""The page of something that has arrived and waits for a person's decision."""

from datetime import datetime

from relayd.dispatch.setup import Setup
from relayd.journal import arrivals
from relayd.journal.tables import Reader
from relayd.relay import fax, held


def page(tx: Reader, setup: Setup, id: str, now: datetime) -> dict[str, object]:
    arrival, found = held.describe(tx, setup, id, now), arrivals.get(tx, id)
    return {
        "template": "held",
        "arrival": arrival,
        "had_it": held.in_brief(arrival["sent_to"]),
        "marked_as": fax.marked_as(tx, found) if found.kind == "fax" else None,
        "can_be_marked": fax.can_be_marked(tx, found),
        "channels": sorted(
            {each.channel for each in setup.roster.contacts} & setup.channels.keys()
        ),
    }
