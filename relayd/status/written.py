"""What recipients have written in their replies. The words may matter more than the TS2."""

from collections.abc import Collection, Iterable

from relayd.clock import iso
from relayd.journal import queries
from relayd.journal.right_of_way import giving_way
from relayd.journal.tables import Reader
from relayd.replies import Written

MOST_READ = 5000  # of one event
MOST_EACH = 3  # beside one recipient


def replies_to(tx: Reader, ids: Collection[str]) -> list[Written]:
    """Return the replies to these entries, the newest first.

    A reply from an address that several recipients share is listed for each of them.
    """
    return [
        Written(
            recipient=name,
            bulletin=row["bulletin"],
            at=iso(row["at"]),
            by=row["data"]["from"],
            text=row["data"]["detail"],
            sets_ts2=row["data"]["type"] == "reply" and name is not None,
        )
        for row in giving_way(queries.written_replies(tx, ids, MOST_READ))
        for name in (row["recipient"], *(each["recipient"] for each in row["shared"] or ()))
    ]


def by_recipient(replies: Iterable[Written]) -> dict[str | None, list[Written]]:
    """Group what `replies_to` returns: each recipient's newest, in the order of their arrival."""
    found: dict[str | None, list[Written]] = {}
    for each in replies:
        if len(theirs := found.setdefault(each["recipient"], [])) < MOST_EACH:
            theirs.insert(0, each)
    return found
