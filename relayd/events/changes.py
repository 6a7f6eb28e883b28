"""What a new message changes against the earlier ones of its series, for the officer to check."""

from dataclasses import dataclass

from relayd.bulletin.model import Status
from relayd.events.event import Event
from relayd.events.model import AlertState, EventMessage
from relayd.events.states import States
from relayd.printable import some_of

MOST_NAMED = 30
# These may be slips, so they are warnings too.
SLIPS = ("dropped", "repeated", "skipped")


@dataclass(frozen=True)
class Change:
    kind: str  # added, raised, confirmed, lowered, ended, dropped, repeated or skipped
    text: str
    places: tuple[str, ...] = ()


def changes(before: Event, after: Event) -> list[Change]:
    """`after` has one more message than `before`."""
    message = after.messages[-1]
    if message.series not in before.series:
        return []
    old, new = before.states[message.series], after.states.get(message.series, {})
    is_newest = after.series[message.series][-1] is message
    return [*_numbering(message, before), *differences(old, new, message if is_newest else None)]


def differences(old: States, new: States, newest: EventMessage | None = None) -> list[Change]:
    """Compare the states of a series. A place that its `newest` message leaves out is named too."""
    grouped: dict[tuple[str, str], list[str]] = {}
    for place in {**old, **new}:
        was, now = old.get(place), new.get(place)
        state = now or was
        assert state is not None
        # A forecast point is named only where it differs from its country.
        country = (new if now else old).get((place[0], ""))
        if not state.country or (state.point and country and country.words == state.words):
            continue
        if found := _change(was, now, newest):
            grouped.setdefault(found, []).append(state.name)
    return [
        Change(kind, f"{words}: {some_of(names, MOST_NAMED)}", tuple(names))
        for (kind, words), names in grouped.items()
    ]


def _change(
    was: AlertState | None, now: AlertState | None, newest: EventMessage | None
) -> tuple[str, str] | None:
    old, new = (each.gravity if each else 0 for each in (was, now))
    if now and new > old:
        if was and old:
            return "raised", f"raised from {was.words} to {now.words}"
        return "added", f"added to the {now.words}"
    if not (was and old):
        return None
    if now is None:
        return "ended", f"{was.words} withdrawn"
    if now.status is not Status.IN_EFFECT:
        return "ended", now.words
    if new < old:
        return "lowered", f"lowered from {was.words} to {now.words}"
    if was.assumed and not now.assumed:
        return "confirmed", f"the {now.level} is no longer only assumed"
    if newest and now.message != newest.id and not now.assumed:
        return "dropped", f"dropped from the text, so the {was.level} stays in effect"
    return None


def _numbering(message: EventMessage, event: Event) -> list[Change]:
    # A withdrawn message has used up its number too.
    used = {each.number for each in event.messages if each.series == message.series} - {None}
    number, last = message.number, max(filter(None, used), default=None)
    if number is None or last is None or message.correction:
        return []
    if number in used:
        cure = "if this one corrects it, send it as a correction"
        return [Change("repeated", f"number {number} is repeated: it was sent before; {cure}")]
    if number > last + 1:
        return [
            Change("skipped", f"a number is skipped: this is {number}, and the last was {last}")
        ]
    return []
