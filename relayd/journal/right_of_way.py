"""Long reads give way to a message that is being accepted.

Python runs one thread at a time, so a reader of thousands of rows would halve the speed of the
thread that has a warning to commit, though it holds no lock on the journal.
"""

import threading
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

CLAIM_SECONDS = 0.3  # from a step of accepting, until the first bytes have left
LONGEST_WAIT = 2  # seconds in one loop, so that a flood of messages stops no reader
_STEP = 100  # items; a short loop never waits

_reader = threading.local()
_claimed_until = 0.0


def claim() -> None:
    """Make the long reads pause for a moment."""
    global _claimed_until
    _claimed_until = time.monotonic() + CLAIM_SECONDS


def become_reader() -> None:
    """Mark this thread as one that only reads. No other ever waits."""
    _reader.gives_way = True


def giving_way(items: Iterable[T]) -> Iterator[T]:
    """Yield the items, and pause among them while a message has the right of way."""
    patience = LONGEST_WAIT if getattr(_reader, "gives_way", False) else 0.0
    for count, item in enumerate(items, 1):
        while not count % _STEP and (wait := min(_claimed_until - time.monotonic(), patience)) > 0:
            time.sleep(wait)
            patience -= wait
        yield item
