"""Each address's own last deliveries, however many messages have gone to others since."""

from collections.abc import Iterable

from sqlalchemy import bindparam, func, select

from relayd.journal.rows import Row
from relayd.journal.schema import HAS_ENDED, IS_OPEN, bulletins, deliveries
from relayd.journal.tables import Reader

_d = deliveries.c
_RESULTS = select(
    _d.bulletin, _d.channel, _d.address, _d.state, _d.detail, bulletins.c.ts0, bulletins.c.title
).join_from(deliveries, bulletins, _d.bulletin == bulletins.c.id)
# An entry's id starts with its time, so the index has them in order.
_ENDED = (
    _RESULTS.where(HAS_ENDED, func.lower(_d.address) == func.lower(bindparam("address")))
    .where(_d.channel == bindparam("channel"))
    .order_by(_d.bulletin.desc())
    .limit(bindparam("most"))
)


def last_results(
    tx: Reader, addresses: Iterable[tuple[str, str]], most: int
) -> dict[tuple[str, str], list[Row]]:
    """Return the newest deliveries to each channel and address, the newest first."""
    waiting: dict[tuple[str, str], list[Row]] = {}
    for row in tx.rows(_RESULTS.where(IS_OPEN)):
        waiting.setdefault((row["channel"], row["address"].casefold()), []).append(row)
    found = {}
    for channel, address in addresses:
        ended = tx.rows(_ENDED, channel=channel, address=address, most=most)
        rows = [*waiting.get((channel, address.casefold()), ()), *ended]
        found[channel, address] = sorted(rows, key=lambda row: row["ts0"], reverse=True)[:most]
    return found
