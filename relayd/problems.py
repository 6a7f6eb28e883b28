"""Problems: the faults that this daemon's own parts report, for as long as they last."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

# Starts the key of a loss of addresses. Each loss has its own key, and so its own alarm.
LOSS = "addresses:"
SAME_NAME = "host-name"
# Nobody is told that these are over. A loss also ends when it is confirmed or grows, and two hosts
# of one name overwrite each other's alarms.
ENDS_UNTOLD = tuple(f"problem:{key}" for key in (LOSS, SAME_NAME))


@dataclass(frozen=True)
class Problem:
    key: str  # stays the same for as long as the problem lasts
    text: str  # says what is wrong and what to do
    common: bool = False  # every host reports it alike, so they raise one alarm between them
    transient: bool = False  # a restart or a reload causes it for a moment, so its alarm waits


class Problems:
    def __init__(self, changed: Callable[[], None] = lambda: None) -> None:
        self._standing: dict[str, Problem] = {}
        self._changed = changed

    def __iter__(self) -> Iterator[Problem]:
        return iter(list(self._standing.values()))

    def __len__(self) -> int:
        return len(self._standing)

    def text(self, key: str) -> str | None:
        return problem.text if (problem := self._standing.get(key)) else None

    def report(self, key: str, text: str | None, *, common: bool = False) -> bool:
        """Record a problem, or end it if there is no text. Returns whether anything changed."""
        if self.text(key) == (text or None):
            return False
        if text:
            self._standing[key] = Problem(key, text, common)
        else:
            del self._standing[key]
        self._changed()
        return True

    def clear(self, key: str) -> None:
        self.report(key, None)
