"""The page of something that has arrived and waits for a person's decision."""

from datetime import datetime

from relayd.dispatch.setup import Setup
from relayd.journal.tables import Reader
from relayd.relay import held


def page(tx: Reader, setup: Setup, id: str, now: datetime) -> dict[str, object]:
    return {
        "template": "held",
        "arrival": held.describe(tx, setup, id, now),
        "channels": sorted(
            {each.channel for each in setup.roster.contacts} & setup.channels.keys()
        ),
    }
