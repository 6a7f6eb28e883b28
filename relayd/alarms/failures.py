"""The failed deliveries of an event that still need a person, from the stored status."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial

from relayd.dispatch.ringing import rings
from relayd.dispatch.supersede import is_later
from relayd.journal import queries
from relayd.journal.records import Entry, State
from relayd.journal.statuses import COPIES, Address, Histories
from relayd.journal.tables import Reader

_FAILED = (State.FAILED, State.EXPIRED)
# The bytes of a history that stand for a copy which failed, or is being tried again.
_TROUBLED = bytes(
    code
    for code, each in enumerate(COPIES)
    if each.state in _FAILED or (each.state is State.QUEUED and each.has_detail)
)


@dataclass(frozen=True)
class Failure:
    entry: Entry
    to: Address
    is_final: bool  # or else it is being tried again


class Failures:
    """What failed, unless a later message has got there, or its institution has acknowledged.

    A telephone number has not failed while another of its recipient is rung, or has answered.
    """

    def __init__(self, tx: Reader, histories: Histories, live: Sequence[Entry]) -> None:
        by_id = {each.id: each for each in live}
        self._entries = [by_id.get(id) for id in histories.entries]  # None if it was cancelled
        self._addresses = histories.addresses
        self._details = cache(partial(queries.troubled, tx))
        self._later = cache(self._find_later)

    def by_recipient(self, of: Collection[str]) -> dict[str, list[Failure]]:
        """Return each address's newest failure among these entries, a final one if there is any."""
        owners: dict[tuple[str, str], list[bytes]] = defaultdict(list)
        for each in self._addresses:
            if each.acks:
                owners[_owner(each)].append(each.history)
        rung = self._last_rung()
        newest = cache(lambda history, answered: next(self._of(history, answered, of), None))
        found: dict[str, list[Failure]] = defaultdict(list)
        for each in self._addresses:
            failed = newest(each.history, tuple(owners.get(_owner(each), ())))
            if failed and not (rings(each) and rung.get(each.recipient, -1) >= failed[0].serial):
                found[each.recipient].append(Failure(failed[0], each, failed[1]))
        return {name: sorted(it, key=lambda f: f.entry.serial) for name, it in found.items()}

    def detail(self, failure: Failure) -> str:
        """Say why a copy failed."""
        key = failure.to.channel, failure.to.address.casefold()
        return self._details(failure.entry.id).get(key, "")

    def _last_rung(self) -> dict[str, int]:
        """Return the serial of each recipient's last entry with an open or answered call."""
        found: dict[str, int] = {}
        for each in filter(rings, self._addresses):
            for entry, code in zip(self._entries, each.history, strict=False):
                if entry and COPIES[code].state in (State.QUEUED, State.DELIVERED):
                    found[each.recipient] = max(entry.serial, found.get(each.recipient, -1))
        return found

    def _of(
        self, history: bytes, answered: Sequence[bytes], wanted: Collection[str]
    ) -> Iterator[tuple[Entry, bool]]:
        if len(history.translate(None, _TROUBLED)) == len(history):
            return
        acknowledged = {
            n for h in answered for n, code in enumerate(h) if COPIES[code].acknowledged
        }
        delivered = [n for n, code in enumerate(history) if COPIES[code].state is State.DELIVERED]
        slots = [n for n, code in enumerate(history) if code in _TROUBLED]
        for slot in sorted(slots, key=lambda n: (COPIES[history[n]].state not in _FAILED, -n)):
            entry = self._entries[slot]
            if entry and entry.id in wanted and slot not in acknowledged:
                others = (*reversed(delivered), *acknowledged)
                if not any(self._later(other, slot) for other in others):
                    yield entry, COPIES[history[slot]].state in _FAILED

    def _find_later(self, new: int, old: int) -> bool:
        one, other = self._entries[new], self._entries[old]
        return bool(one and other and (is_later(one, other) or one.corrects == other.id))


def _owner(each: Address) -> tuple[str, str]:
    return (
        (each.country, each.institution) if each.country or each.institution else ("", each.address)
    )
