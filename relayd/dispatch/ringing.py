"""Who is rung, and for how long: the rules for the channels that call people.

A recipient is rung until somebody acknowledges its present alert, and once more when an alert that
it was rung for is over. The answer comes from the recipients' status, so it makes no difference
how an acknowledgement arrives, or how an alert ends.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from functools import cache
from typing import NamedTuple

from relayd.bulletin.model import Level, Mode, Status
from relayd.channels.base import RANG, Verdict
from relayd.channels.registry import ringing_channels, spec_of
from relayd.dispatch.events import load_event
from relayd.dispatch.recipients import RecipientStatus, of_event
from relayd.dispatch.setup import Setup
from relayd.events.event import Event
from relayd.events.model import UNNAMED, Alerts, Reach
from relayd.journal.records import Attempt, Delivery, Entry, State, changed
from relayd.journal.statuses import COPIES, Address, Copy
from relayd.journal.tables import Reader
from relayd.roster.model import Contact

_UNSENT = (State.CANCELLED, State.EXPIRED)
_GIVEN_UP = (*_UNSENT, State.SUPERSEDED)


def rings(to: Contact | Delivery | Address) -> bool:
    """Whether an address is a telephone number that a person answers."""
    return spec_of(to.channel).rings


def has_rung(attempt: Attempt) -> bool:
    """Whether a call may have made a telephone ring."""
    return attempt.outcome not in (Verdict.ROUTE_DOWN, Verdict.REFUSED) or RANG in attempt.facts


def gist(entry: Entry, call: Delivery) -> object:
    """Return all that a call tells, to find out whether that still holds."""
    alerts = entry.additions.get("alerts", {})
    own = [(d.level, d.status, d.arrival, d.assumed, d.other_series) for d in call.by_recipient()]
    return own, not call.gravity and tuple(alerts.get("standing", ()))


class _Call(NamedTuple):
    """One entry's call to one number."""

    slot: int
    entry: str
    address: str
    copy: Copy


class Calls:
    """The calls and acknowledgements of one event so far. A notice is an event of its own."""

    def __init__(self, tx: Reader, setup: Setup, entry: Entry, event: Event | None = None) -> None:
        self._tx, self._setup = tx, setup
        self._event = event or (None if entry.notice else load_event(tx, entry.id))
        histories = tx.histories(entry.event_id or entry.id)
        self._entries = histories.entries
        self._addresses: dict[str, list[Address]] = defaultdict(list)
        for each in histories.addresses:
            self._addresses[each.recipient].append(each)
        found = of_event(tx, self._event, setup, histories) if self._event else ()
        self._statuses = {each.name: each for each in found}
        self._deliveries = cache(tx.deliveries)
        self.coasts = setup.coasts(self._event.places if self._event else {})

    def to(self, name: str) -> list[_Call]:
        """Return the calls that were planned to a recipient, the oldest first."""
        return sorted(
            _Call(slot, self._entries[slot], each.address, COPIES[code])
            for each in filter(rings, self._addresses.get(name, ()))
            for slot, code in enumerate(each.history)
            if code
        )

    def may_be_near(self, entry: Entry, contact: Contact) -> bool:
        """Whether a rule warns it as a neighbour, or the roster does not say where anyone is."""
        setup = self._setup
        if contact.points:
            km = max((r.neighbours_km for r in setup.rules if r.own_coast), default=0)
            near = self.coasts.listed(contact.points, km) if entry.relayed and km else ()
            return any(each.gravity for each in near)
        if contact.country or setup.names_countries:
            return False
        home = self.coasts.of(setup.country) if setup.country else None
        is_open = bool(self._event and self._event.is_open)
        return bool(home.gravity) if home else is_open and not setup.country

    def is_owed_alert(self, name: str, gravity: int, again: bool) -> bool:
        """Whether a threatened recipient has neither acknowledged this level nor been rung for it.

        With `again`, earlier calls do not count.
        """
        status = self._status(name)
        if status.reach is Reach.ACKNOWLEDGED:
            return False
        return again or not any(
            (call.entry in status.bulletins or call.copy.carried)
            and (call.copy.gravity or 0) >= gravity
            and call.copy.state not in _GIVEN_UP
            for call in self.to(name)
        )

    def is_left(self, name: str) -> bool:
        """Whether a threatened recipient has not acknowledged, and its calls are over."""
        status, calls = self._status(name), self.to(name)
        is_waiting = any(each.copy.state is State.QUEUED for each in calls)
        return (
            bool(calls and status.gravity)
            and status.reach is not Reach.ACKNOWLEDGED
            and not is_waiting
        )

    def is_owed_end(self, name: str, again: bool) -> bool:
        """Whether a recipient that is not threatened was rung for an alert, and not for its end."""
        since_last_end: list[_Call] = []
        for call in self.to(name):
            if not self._tells_of_end(call.entry, call.copy.gravity):
                since_last_end.append(call)
            elif call.copy.state is State.DELIVERED or not (again or call.copy.state in _UNSENT):
                since_last_end.clear()
        return self._was_rung(name, since_last_end)

    def is_owed_retraction(self, name: str, retraction: Entry) -> bool:
        """Whether a recipient was rung for a message that this one withdraws."""
        withdrawn = self._event.withdrawn if self._event else {}
        calls = [c for c in self.to(name) if withdrawn.get(c.entry) == retraction.version_id]
        return self._was_rung(name, calls)

    def why_not(self, entry: Entry, call: Delivery) -> str:
        """Say why a call is no longer needed; empty if any recipient with its number needs it."""
        reasons = [self._why_not(entry, each) for each in call.by_recipient()]
        return reasons[0] if all(reasons) else ""

    def stopped(self, states: Collection[State]) -> set[str]:
        """Return the entries whose calls were a recipient's last ones, and are in these states."""
        found = set()
        for name in self._addresses:
            calls = self.to(name)
            last = (each for each in calls if each.slot == calls[-1].slot)
            found |= {each.entry for each in last if each.copy.state in states}
        return found

    def is_last(self, call: Delivery) -> bool:
        """Whether no later message has called any of a call's recipients."""
        return any(self.to(d.recipient)[-1].entry == d.bulletin for d in call.by_recipient())

    def _why_not(self, entry: Entry, call: Delivery) -> str:
        name, event, status = call.recipient, self._event, self._status(call.recipient)
        slot = self._entries.index(entry.id) if entry.id in self._entries else len(self._entries)
        is_end = self._tells_of_end(entry.id, call.gravity if call.level else None)
        # To have confirmed an alert is not to know that it is over, or was a mistake.
        counting = set(self._entries[slot:] if is_end or entry.retracts else self._entries)
        counting = counting.intersection(status.bulletins)
        if self._has_acknowledged(name, {entry.id}, call.gravity) or (
            status.reach is Reach.ACKNOWLEDGED and self._has_acknowledged(name, counting)
        ):
            return f"{name} has acknowledged"
        if event and (retraction := event.withdrawn.get(entry.id)):
            return f"withdrawn by {retraction}"
        if not (is_end or status.gravity) and (status.level or self._is_ruled_out(entry, name)):
            return "the alert is over"
        later = (c for c in self.to(name) if c.slot > slot and c.copy.state is State.QUEUED)
        return next((f"superseded by {c.entry}" for c in later if c.address == call.address), "")

    def _is_ruled_out(self, entry: Entry, name: str) -> bool:
        """Whether a message is known to have no alert now for a recipient without a level."""
        event, members = self._event, self._setup.members.get(name, ())
        if event is None or any(self.may_be_near(entry, each) for each in members):
            return False
        unnamed = event.places.get(UNNAMED)
        is_read = bool(event.reading(entry.version_id)) and not (unnamed and unnamed.gravity)
        return is_read or event.is_over

    def _status(self, name: str) -> RecipientStatus:
        return self._statuses.get(name) or RecipientStatus(name)

    def _has_acknowledged(self, name: str, entries: set[str], gravity: int = 0) -> bool:
        return any(
            COPIES[code].acknowledged and (COPIES[code].gravity or 0) >= gravity
            for each in self._addresses.get(name, ())
            for id, code in zip(self._entries, each.history, strict=False)
            if id in entries
        )

    def _tells_of_end(self, id: str, gravity: int | None) -> bool:
        """Whether a call says that an alert is over. `gravity` is None if it has no level."""
        if gravity is not None or self._event is None:
            return gravity == 0
        message = (m for m in (*self._event.messages, *self._event.resends) if m.id == id)
        return any(
            each.retracts
            or (self._event.reading(each.resends or each.id) and not self._had_alert(each.id))
            or any(said.status is not Status.IN_EFFECT for said in each.facts.statements)
            for each in message
        )

    def _had_alert(self, id: str) -> bool:
        """Whether any alert was in effect when an entry was sent."""
        if not (found := self._tx.entries(id=id)):  # it is only being planned
            return bool(self._event and self._event.is_open)
        then = Alerts.restored(found[0].additions["alerts"])
        return then.status is Status.IN_EFFECT and then.level is not Level.INFORMATION

    def _was_rung(self, name: str, calls: Sequence[_Call]) -> bool:
        """Whether a telephone rang. One who has only a telephone was told by a person, if not."""
        if calls and self._setup.has_only_telephone(name):
            return True
        numbers = {each.address for each in calls}
        return any(
            has_rung(attempt)
            for id in {each.entry for each in calls}
            for each in self._deliveries(id)
            if rings(each) and each.address in numbers
            for attempt in each.attempts
        )


def as_confirmed(call: Delivery, told: Delivery, setup: Setup) -> Delivery:
    """Give a confirmed call the level that was spoken, if that has changed since it was planned.

    A lower level is left out where a later message is on record for telling the recipient of it.
    """
    is_lower = told.gravity < call.gravity
    if told.gravity == call.gravity or (is_lower and not setup.has_only_telephone(call.recipient)):
        return call
    call = changed(call, level=told.level, status=told.status, arrival=told.arrival)
    return call.with_caveats(assumed=told.assumed, other_series=told.other_series)


class Chosen(NamedTuple):
    contacts: Sequence[Contact]
    left: Sequence[str] = ()  # the threatened who were rung in vain, and are not rung again


def to_ring(
    tx: Reader,
    setup: Setup,
    entry: Entry,
    event: Event | None,
    contacts: Sequence[Contact],
    is_asked: bool = False,
) -> Chosen:
    """Leave out of a message's addresses the telephone numbers that it need not ring."""
    ringing = ringing_channels()
    if not (numbers := [each for each in contacts if each.channel in ringing]):
        return Chosen(contacts)
    others = [each for each in contacts if not rings(each)]
    if entry.mode is not Mode.REAL and not is_asked:
        return Chosen(others)
    if event is None or entry.mode is Mode.TEST:
        return Chosen(contacts)
    calls = Calls(tx, setup, entry, event)
    alert_of = cache(calls.coasts.of)
    again = is_asked and bool(entry.resends)
    withdraws = entry.retracts and (again or not entry.resends)
    # An alert that names no coast, or that relayd cannot read, may be for anyone.
    unnamed = event.places.get(UNNAMED)
    is_for_anyone = bool(unnamed.gravity) if unnamed else entry.is_alert and not event.places
    is_for_anyone &= not entry.retracts

    def is_owed(contact: Contact) -> bool:
        name, alert = setup.recipient_of(contact), alert_of(contact.country, contact.points)
        if withdraws and calls.is_owed_retraction(name, entry):
            return True
        if alert.gravity if alert else is_for_anyone or calls.may_be_near(entry, contact):
            return calls.is_owed_alert(name, alert.gravity if alert else 0, again)
        # Another coast of the recipient may still be under its alert.
        theirs = (alert_of(each.country, each.points) for each in setup.members.get(name, ()))
        is_over = not any(each and each.gravity for each in theirs) if alert else event.is_over
        return is_over and calls.is_owed_end(name, again)

    def concerns(contact: Contact) -> Sequence[Contact]:
        """Return the rows that have this number. A message's addresses hold it only once."""
        return setup.contacts_at(contact.channel, contact.address) or [contact]

    rung = [each for each in numbers if any(map(is_owed, concerns(each)))]
    silent = dict.fromkeys(map(setup.recipient_of, numbers)).keys() - map(setup.recipient_of, rung)
    return Chosen([*others, *rung], sorted(filter(calls.is_left, silent)))
