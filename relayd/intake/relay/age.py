"""The relay's check of a bulletin's age. Pure."""

from datetime import datetime, timedelta

from relayd.bulletin.heading import Heading
from relayd.bulletin.model import Bulletin
from relayd.clock import iso

AHEAD = timedelta(hours=15)  # a local time that was taken for UTC is never further ahead


def staleness(
    bulletin: Bulletin, arrived: datetime, dated: datetime | None, now: datetime, max_age: float
) -> str:
    """Why it is too old to go out by itself; empty if it is not. `dated` is a mail's Date."""
    oldest = now - timedelta(seconds=max_age)
    issued = bulletin.issued_at or heading_time(bulletin.heading, arrived) or dated or arrived
    if issued < oldest:
        return f"it was issued at {iso(issued)}, longer ago than max_age"
    if issued > now + AHEAD:
        return f"it is dated {iso(issued)}, which is in the future"
    if arrived < oldest:
        return f"it has waited since {iso(arrived)}, longer than max_age"
    return ""


def heading_time(heading: Heading | None, near: datetime) -> datetime | None:
    """A heading has no month: this is its last time up to a little after `near`."""
    if heading is None:
        return None
    day, hour, minute = (int(heading.yygggg[at : at + 2]) for at in (0, 2, 4))
    latest = near + AHEAD
    for back in range(63 if hour < 24 else 0):
        time = (latest - timedelta(days=back)).replace(hour=hour, minute=minute, second=0)
        if time.day == day and time <= latest:
            return time.replace(microsecond=0)
    return None
