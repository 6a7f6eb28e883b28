"""An event: its messages in the order of each series, and the alert states that they leave."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Protocol
from weakref import WeakKeyDictionary

from relayd.bulletin.model import Earthquake, Level, Mode, Status
from relayd.events.model import Alerts, AlertState, EventMessage, Place
from relayd.events.states import States, apply, most_urgent

_NO_STATES: States = {}
# For each message: the states that it was last applied to, and those that it left.
_applied: WeakKeyDictionary[EventMessage, tuple[States, States]] = WeakKeyDictionary()


class Numbered(Protocol):
    @property
    def serial(self) -> int: ...
    @property
    def number(self) -> int | None: ...
    @property
    def issued_at(self) -> datetime | None: ...
    @property
    def correction(self) -> bool: ...


def comes_after(new: Numbered, old: Numbered) -> bool:
    """Whether `new` is, for sure, later than another message of its series."""
    issued_before = bool(new.issued_at and old.issued_at and new.issued_at < old.issued_at)
    if new.number is not None and old.number is not None:
        if new.number == old.number:
            return new.serial > old.serial
        # A correction may bear the time at which it was made.
        return new.number > old.number and (old.correction or not issued_before)
    if new.correction:
        return False  # of which message is not known
    if new.issued_at and old.issued_at and new.issued_at != old.issued_at:
        return not issued_before
    return new.serial > old.serial


@dataclass(frozen=True)
class Event:
    id: str
    mode: Mode
    messages: tuple[EventMessage, ...] = ()  # in the order of their acceptance

    def with_message(self, message: EventMessage) -> "Event":
        return Event(self.id, self.mode, (*self.messages, message))

    @cached_property
    def withdrawn(self) -> dict[str, str]:
        """Each withdrawn message's id, and that of its retraction."""
        found: dict[str, str] = {}
        for each in reversed(self.messages):
            if each.retracts and each.id not in found:  # a retraction can be withdrawn too
                found[each.retracts] = each.id
        return found

    @cached_property
    def series(self) -> dict[str, list[EventMessage]]:
        """The messages that stand, in the provider's order."""
        found: dict[str, list[EventMessage]] = {}
        for each in self.messages:
            if each.id not in self.withdrawn:
                _insert(found.setdefault(each.series, []), each)
        return found

    @cached_property
    def states(self) -> dict[str, States]:
        """The alert states of each series."""
        return {name: _states_after(each) for name, each in self.series.items()}

    @cached_property
    def places(self) -> States:
        """For each place, the gravest that any series says of it; of equals, the newest."""
        serials = {each.id: each.serial for each in self.messages}
        found: dict[Place, AlertState] = {}
        for states in self.states.values():
            for place, state in states.items():
                known = found.setdefault(place, state)
                found[place] = min(
                    known, state, key=lambda each: (each.urgency()[:2], -serials[each.message])
                )
        return found

    @property
    def is_open(self) -> bool:
        """Whether a watch or an advisory is in effect anywhere."""
        return any(state.gravity for state in self.places.values())

    @property
    def is_over(self) -> bool:
        """Whether its alerts are known to have ended. Without a word on that, it is not over."""
        states = self.places.values()
        return not self.is_open and any(each.status is not Status.IN_EFFECT for each in states)

    @property
    def earthquake(self) -> Earthquake | None:
        """The latest parameters."""
        standing = [each for messages in self.series.values() for each in messages[::-1]]
        for messages in (standing, self.messages[::-1]):
            for each in messages:
                if each.facts.earthquake:
                    return each.facts.earthquake
        return None

    def alerts(self, message: EventMessage, level: Level | None) -> Alerts:
        """For the channels. `level` is the message's own, for a series that has no alert."""
        states = self.states.get(message.series, {}).values()
        highest = most_urgent(states)
        return Alerts(
            event=self.id,
            level=highest.level if highest else None if message.facts.unsure else level,
            status=highest.status if highest else Status.IN_EFFECT,
            places=tuple(named(states)),
            earlier=tuple(
                (each.id, each.accepted_at)
                for each in self.messages
                if each.series == message.series and each is not message
            ),
            corrects=message.corrects,
            retracts=message.retracts,
        )


def named(states: Iterable[AlertState]) -> list[AlertState]:
    """The states of the places that have a name, the most urgent first."""
    return sorted((each for each in states if each.country), key=lambda s: (s.urgency(), s.place))


def _states_after(messages: Sequence[EventMessage]) -> States:
    """Each message remembers its result, so that the thirtieth of a night costs only its own."""
    states: States = _NO_STATES
    for message in messages:
        known = _applied.get(message)
        if known is None or known[0] is not states:
            known = _applied[message] = states, apply(states, message)
        states = known[1]
    return states


def _insert(ordered: list[EventMessage], new: EventMessage) -> None:
    originals = [
        n for n, each in enumerate(ordered) if new.corrects in (each.id, each.corrects or "")
    ]
    if originals:
        ordered.insert(originals[-1] + 1, new)
        return
    # A retraction is about what has been sent, whatever its number.
    later = (n for n, each in enumerate(ordered) if not new.retracts and comes_after(each, new))
    ordered.insert(next(later, len(ordered)), new)
