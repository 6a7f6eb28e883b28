"""An event: its messages in the order of each series, and the alert states that they leave."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from typing import Protocol
from weakref import WeakKeyDictionary

from relayd.bulletin.model import Earthquake, Level, Mode, Status
from relayd.events.model import (
    Alerts,
    AlertState,
    Assessment,
    AssumedPlace,
    Basis,
    EventMessage,
    Place,
    Ruling,
)
from relayd.events.rulings import overrule
from relayd.events.states import States, apply, most_urgent
from relayd.printable import one_line

NEW = "new"  # the revision of an event that has no message yet
_NO_STATES: States = {}
# For each message: the states that it was last applied to, its assessments, and what it left.
_Applied = tuple[States, tuple[Assessment, ...], States]
_applied: WeakKeyDictionary[EventMessage, _Applied] = WeakKeyDictionary()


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
    messages: tuple[EventMessage, ...] = ()  # each version, in the order of acceptance
    resends: tuple[EventMessage, ...] = ()  # they change nothing that is in effect
    assessments: tuple[Assessment, ...] = ()  # in their order, with those that were undone

    def with_message(self, message: EventMessage) -> "Event":
        if message.resends:
            return replace(self, resends=(*self.resends, message))
        return replace(self, messages=(*self.messages, message))

    def with_assessment(self, assessment: Assessment) -> "Event":
        return replace(self, assessments=(*self.assessments, assessment))

    @cached_property
    def steps(self) -> list[EventMessage | Assessment]:
        """The messages and the assessments in their order. Each makes a new revision."""
        both: list[EventMessage | Assessment] = [*self.messages, *self.assessments]
        return sorted(both, key=lambda each: each.serial) if self.assessments else both

    def at_step(self, count: int) -> "Event":
        """Return the event after only its first `count` steps."""
        ids = {each.id for each in self.steps[:count]}
        return replace(
            self,
            messages=tuple(each for each in self.messages if each.id in ids),
            resends=tuple(each for each in self.resends if each.resends in ids),
            assessments=tuple(each for each in self.assessments if each.id in ids),
        )

    def up_to(self, count: int) -> "Event":
        """Return the event as it was until a message came after its first `count`."""
        later = self.messages[count:]
        return self.at_step(self.steps.index(later[0])) if later else self

    @cached_property
    def revision(self) -> str:
        """A token that changes with each step. Every host arrives at the same one."""
        digest = hashlib.sha256(" ".join(each.id for each in self.steps).encode()).hexdigest()
        return f"r{len(self.steps)}-{digest[:6]}" if self.messages else NEW

    @cached_property
    def assessed(self) -> dict[str, tuple[Assessment, ...]]:
        """The assessments that stand, by the version of a message that they are about."""
        undone = {each.undoes for each in self.assessments}
        found: dict[str, tuple[Assessment, ...]] = {}
        for each in self.assessments:
            if not (each.undoes or each.id in undone):
                found[each.message] = (*found.get(each.message, ()), each)
        return found

    def reading(self, id: str) -> str:
        """Say what officers have ruled of a message's levels; empty if nothing."""
        ruled: dict[tuple[str, str | None], Ruling] = {}
        for new in (r for each in self.assessed.get(id, ()) for r in each.levels):
            ruled = {place: old for place, old in ruled.items() if not new.lowers(old)}
            ruled[new.country, new.point] = new
        return "; ".join(each.words for each in ruled.values())

    def is_unclear(self, message: EventMessage) -> bool:
        """Whether a message may say something else than the alert states do."""
        facts = message.facts
        is_unclear = facts.unsure if message.retracts else facts.is_unclear
        return is_unclear and not self.reading(message.resends or message.id)

    @cached_property
    def first_version(self) -> dict[str, str]:
        """For each message and resend, the id of the first version of its message."""
        found: dict[str, str] = {}
        by_number: dict[tuple[str, int | None], str] = {}
        by_words: dict[str | None, str] = {}  # two hosts that are cut off may each accept a text
        for each in self.messages:
            number = each.series, each.number
            earlier = each.corrects or (by_number.get(number) if each.correction else None)
            found[each.id] = found.get(earlier or by_words.get(each.digest, ""), each.id)
            if each.number is not None and not each.retracts:
                by_number[number] = each.id
            if each.digest:
                by_words[each.digest] = each.id
        return found | {each.id: found.get(each.resends or "", each.id) for each in self.resends}

    def versions(self, id: str) -> list[EventMessage]:
        """Return all versions of a message, the first one first."""
        first = self.first_version.get(id)
        return [each for each in self.messages if self.first_version[each.id] == first]

    @cached_property
    def withdrawn(self) -> dict[str, str]:
        """The id of each withdrawn version and resend, and that of its retraction."""
        found: dict[str, str] = {}
        for count, each in reversed(list(enumerate(self.messages))):
            if each.retracts and each.id not in found:  # a retraction can be withdrawn too
                sent = set(self.versions(each.retracts)).intersection(self.messages[:count])
                found |= {version.id: each.id for version in sent}
        return found | {r.id: by for r in self.resends if (by := found.get(r.resends or ""))}

    @cached_property
    def series(self) -> dict[str, list[EventMessage]]:
        """The messages that stand, in the provider's order."""
        found: dict[str, list[EventMessage]] = {}
        withdrawn_texts = {each.digest for each in self.messages if each.id in self.withdrawn}
        for each in self.messages:
            if each.id not in self.withdrawn:
                is_restored = bool(each.digest) and each.digest in withdrawn_texts
                _insert(found.setdefault(each.series, []), each, is_restored)
        return found

    @cached_property
    def states(self) -> dict[str, States]:
        """The alert states of each series."""
        return {name: _states_after(each, self.assessed) for name, each in self.series.items()}

    @cached_property
    def places(self) -> States:
        """For each place, the gravest state of any series; of equals, the newest known one."""
        serials = {each.id: each.serial for each in self.messages}
        found: dict[Place, AlertState] = {}
        for states in self.states.values():
            for place, state in states.items():
                known = found.setdefault(place, state)
                found[place] = min(
                    known, state, key=lambda s: (s.urgency()[:2], s.assumed, -serials[s.message])
                )
        return found

    @cached_property
    def to_assess(self) -> list[EventMessage]:
        """The newest messages that may have ended an alert, though relayd keeps it in effect."""
        found = []
        for name, (*earlier, newest) in self.series.items():
            if self.is_unclear(newest) and any(s.gravity for s in self.states[name].values()):
                had_one = any(s.gravity for s in _states_after(earlier, self.assessed).values())
                found += [newest] if had_one or newest.facts.unsure else []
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

    @property
    def name(self) -> str:
        """The earthquake in one line, by which a person tells this event from another."""
        name = earthquake_name(self.earthquake)
        if self.earthquake or not (self.assessments and self.messages):
            return name
        # It has only what an officer has read, as from a fax.
        return f"{name}, first sent {self.messages[0].accepted_at:%d %b %H:%M} UTC"

    def alerts(self, message: EventMessage, level: Level | None) -> Alerts:
        """Return what the channels may tell. `level` is the message's own, if there is no state."""
        states = self.states.get(message.series, {}).values()
        series = self.series.get(message.series, [message])
        basis, status = Basis.STATED, Status.IN_EFFECT
        if highest := most_urgent(states):
            basis, status = highest.basis, highest.status
            is_known = not highest.assumed or _is_stated(highest, series)
            level = highest.level if is_known else None
            basis = Basis.STATED if is_known and basis is Basis.ASSUMED else basis
        elif message.facts.unsure:
            level = None
        places = named(states)
        sendings = sorted((*self.messages, *self.resends), key=lambda each: each.serial)
        return Alerts(
            event=self.id,
            level=level,
            status=status,
            places=tuple(each for each in places if not each.assumed),
            earlier=tuple(
                (each.id, each.accepted_at)
                for each in sendings
                if each.series == message.series and each.id != message.id
            ),
            corrects=message.corrects,
            retracts=message.retracts,
            assumed=tuple(AssumedPlace.of(each) for each in places if each.assumed),
            basis=basis,
            unclear=self.is_unclear(message),
            reading=self.reading(message.resends or message.id),
        )


def _is_stated(state: AlertState, series: Sequence[EventMessage]) -> bool:
    """Whether the series has stated this level, though it did not say for which places."""
    return any(
        statement.level is state.level and (statement.status is state.status or not state.gravity)
        for message in (series[-1:] if state.gravity else series)
        if not message.facts.unsure
        for statement in message.facts.statements
    )


def earthquake_name(quake: Earthquake | None) -> str:
    """Name an earthquake by its magnitude, place and time, as far as they are known."""
    quake = quake or Earthquake()
    place = quake.location and one_line(quake.location, 60)
    if not place and quake.latitude is not None and quake.longitude is not None:
        north, east = quake.latitude, quake.longitude
        place = f"{abs(north):.2f}{'NS'[north < 0]} {abs(east):.2f}{'EW'[east < 0]}"
    parts = (
        quake.magnitude is not None and f"{quake.magnitude_type or 'M'} {quake.magnitude}",
        place,
        quake.origin_time and f"{quake.origin_time:%d %b %H:%M} UTC",
    )
    return ", ".join(each for each in parts if each) or "no earthquake is named"


def named(states: Iterable[AlertState]) -> list[AlertState]:
    """The states of the places that have a name, the most urgent first."""
    return sorted((each for each in states if each.country), key=lambda s: (s.urgency(), s.place))


def _states_after(
    messages: Sequence[EventMessage], assessed: Mapping[str, tuple[Assessment, ...]]
) -> States:
    """Each message remembers its result, so that the thirtieth of a night costs only its own."""
    states: States = _NO_STATES
    for message in messages:
        known, ruled = _applied.get(message), assessed.get(message.id, ())
        if known is None or known[0] is not states or known[1] != ruled:
            after = apply(states, message)
            after = overrule(states, after, ruled) if ruled else after
            known = _applied[message] = states, ruled, after
        states = known[2]
    return states


def _insert(ordered: list[EventMessage], new: EventMessage, is_restored: bool) -> None:
    """Put a message in its place. A withdrawn text that is sent again outranks retractions."""
    originals = [
        n for n, each in enumerate(ordered) if new.corrects in (each.id, each.corrects or "")
    ]
    if originals:
        ordered.insert(originals[-1] + 1, new)
        return
    # A retraction is about what has been sent, whatever its number.
    later = (
        n
        for n, each in enumerate(ordered)
        if not (new.retracts or (is_restored and each.retracts)) and comes_after(each, new)
    )
    ordered.insert(next(later, len(ordered)), new)
