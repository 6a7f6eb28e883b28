"""The one definition of "reached", for the command line, the console, alarms and reports."""

from enum import StrEnum


class Reach(StrEnum):
    """From the least to the most that is known."""

    UNREACHED = "unreached"  # no channel has delivered
    UNCONFIRMED = "unconfirmed"  # a server has taken it, but none of its numbers has answered
    REACHED = "reached"
    ACKNOWLEDGED = "acknowledged"  # a person has confirmed it

    @property
    def is_reached(self) -> bool:
        return self in (Reach.REACHED, Reach.ACKNOWLEDGED)


def reach(*, acknowledged: bool, delivered: bool, has_calls: bool, answered: bool) -> Reach:
    """A server's word is less than that of the recipient's own machine, and that than a person's.

    So a recipient that has a number to call is reached only when a call has been `answered`.
    """
    if acknowledged:
        return Reach.ACKNOWLEDGED
    if not delivered:
        return Reach.UNREACHED
    return Reach.UNCONFIRMED if has_calls and not answered else Reach.REACHED
