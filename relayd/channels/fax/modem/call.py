"""The state of one call, and the three errors that can end it early."""

from dataclasses import dataclass, field
from datetime import datetime

PAGE_TRIES = 3


class ModemError(Exception):
    """Our side is at fault: the port, the modem or its telephone line."""


class CallError(Exception):
    """A call was placed, and the far end or the connection let it down."""


class HangUp(Exception):
    """The caller no longer wants this call."""

    def __init__(self) -> None:
        super().__init__("relayd hung up")


@dataclass
class Call:
    """Filled in as the call goes on, so that a failure can say how far it got."""

    facts: dict[str, str | int] = field(default_factory=dict)
    page_started: bool = False  # from here on something may have been printed
    confirmed_at: datetime | None = None  # of the last page
