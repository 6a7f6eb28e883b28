"""The call list: who has still to confirm, whom relayd is ringing, and who is left for a person.

The command, the API and the console all show what `call_list` returns. It reads the stored status,
and of the deliveries only the telephone calls that were tried.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import datetime
from functools import cache

from relayd.bulletin.countries import sort_name
from relayd.bulletin.model import Mode
from relayd.channels.base import Verdict
from relayd.channels.registry import ringing_channels, spec_of
from relayd.clock import iso
from relayd.dispatch.recipients import RecipientStatus, of_event
from relayd.dispatch.ringing import has_rung
from relayd.dispatch.setup import Setup
from relayd.events.coasts import Coasts
from relayd.events.model import NEVER, Basis, Reach, gravity
from relayd.events.states import most_urgent
from relayd.journal import queries
from relayd.journal.records import BY_HAND, BY_KEY, Attempt, AuditRecord, Delivery, State
from relayd.journal.right_of_way import giving_way
from relayd.journal.statuses import COPIES, Address
from relayd.journal.tables import Reader
from relayd.replies import CallList, CallRow, MissedCall, Written
from relayd.status import events, written
from relayd.status.events import Listed
from relayd.status.places import unaddressed
from relayd.status.views import Obstacle, standing

NO_ANSWER, NO_ANSWER_UNDONE = "no_answer", "no_answer_undone"  # kinds of audit records
MOST_CALLS = 1000  # of one event; those left out move up as the others are answered
MOST_REPLIES = 20  # besides those of the listed recipients

_UNCONFIRMED = (Verdict.TRY_LATER, Verdict.REFUSED, Verdict.UNKNOWN)  # a call was placed

Obstacles = Mapping[str, str]  # by channel: why relayd cannot ring now


def obstacles(obstacle: Obstacle) -> Obstacles:
    """Ask why each channel that rings cannot do so now. Call it on the event loop."""
    return {name: why for name in ringing_channels() if (why := obstacle(name, ""))}


def to_chase(tx: Reader, now: datetime) -> list[Listed]:
    """Return the events that may have a call list: the open ones, and those with fresh news."""
    just_now = (e for e in events.recent(tx, now) if now - e.entries[0].accepted_at < events.RECENT)
    found = (*events.current(tx, now), *just_now, *events.without_news(tx, now))
    return list({each.event.id: each for each in found}.values())


def call_lists(
    tx: Reader, chased: Iterable[Listed], setup: Setup | None, stopped: Obstacles, most: int
) -> list[CallList]:
    """Return the lists of the events that are open or have calls left, the most urgent first."""
    found = []
    for each in chased:
        made = call_list(tx, each, setup, stopped, most)
        if made["open"] or made["calls"] or each.is_unknown:
            is_over = not (made["open"] or each.is_unknown)
            rank = made["no_news"], made["mode"] != Mode.REAL, is_over, made["first_wave"] or "~"
            found.append((rank, made))
    return [made for _, made in sorted(found, key=lambda pair: pair[0])]


def call_list(
    tx: Reader, listed: Listed, setup: Setup | None, stopped: Obstacles, most: int = MOST_CALLS
) -> CallList:
    """Return one event's call list. Without a setup it has no numbers."""
    return Chase(tx, listed, setup).call_list(stopped, most)


def calls_by_hand(tx: Reader, ids: Collection[str]) -> list[AuditRecord]:
    """Return the calls about these entries that nobody took, the oldest first, less the undone."""
    records = queries.records_of(tx, ids, (NO_ANSWER, NO_ANSWER_UNDONE))
    undone = {each.data["call"] for each in records if each.kind == NO_ANSWER_UNDONE}
    return [each for each in records if each.data["call"] not in undone]


class Chase:
    """What one event has on record about reaching its recipients: statuses, calls and replies."""

    def __init__(self, tx: Reader, listed: Listed, setup: Setup | None) -> None:
        self._listed, self._setup, event = listed, setup, listed.event
        histories = tx.histories(event.id)
        self._entries = histories.entries
        self._coasts = setup.coasts(event.places) if setup else Coasts(event.places)
        self._alert_of = cache(self._coasts.of)
        self._sent_at = {each.id: each.accepted_at for each in (*event.messages, *event.resends)}
        self.statuses = of_event(tx, event, setup, histories)
        self.unsent = unaddressed(self._coasts, self.statuses, setup) if setup else []
        self._replies = written.replies_to(tx, self._entries)
        self._written = written.by_recipient(self._replies)

        self._numbers: dict[str, list[Address]] = defaultdict(list)
        self._answered: dict[str, list[Address]] = defaultdict(list)
        rings = ringing_channels()
        for each in giving_way(histories.addresses):
            if each.channel in rings:
                self._numbers[each.recipient].append(each)
            if each.acks:
                self._answered[each.recipient].append(each)
        histories_of_calls = {a.history for theirs in self._numbers.values() for a in theirs}
        ids = {self._entries[n] for it in histories_of_calls for n, code in enumerate(it) if code}
        self._tried: dict[str, list[Delivery]] = defaultdict(list)
        for delivery in queries.tried(tx, ids, rings) if ids else ():
            for copy in delivery.by_recipient():
                self._tried[copy.recipient].append(copy)
        self._by_hand: dict[str, list[AuditRecord]] = defaultdict(list)
        for record in calls_by_hand(tx, self._entries):
            for name in record.data["recipients"]:
                self._by_hand[name].append(record)

    def call_list(self, stopped: Obstacles, most: int) -> CallList:
        """Return the list, with at most `most` recipients."""
        listed, event, highest = self._listed, self._listed.event, self._listed.highest
        threatened = [each for each in self.statuses if each.gravity]
        unsent = {each.name for each in self.unsent}
        due = [*filter(self._has_to_confirm, giving_way(self.statuses)), *self.unsent]

        def need(each: RecipientStatus) -> tuple[object, ...]:
            """Who keeps its place in a list that is too long."""
            is_unknown = each.name in unsent and not each.numbers
            return not each.gravity, is_unknown, each.reach.is_reached, _by_wave(each)

        shown = sorted(sorted(due, key=need)[:most] if due[most:] else due, key=_by_wave)
        rows = [self._row(each, each.name in unsent, stopped) for each in giving_way(shown)]
        beside = {id(reply) for row in rows for reply in row["replies"]}
        others: list[Written] = [each for each in self._replies if id(each) not in beside]
        arrivals = (each.arrival for each in event.places.values() if each.gravity)
        return {
            "event": event.id,
            "earthquake": event.name,
            "mode": event.mode,
            "open": event.is_open,
            "no_news": listed.has_no_news,
            "level": highest.level if highest else None,
            "state": highest.status if highest else None,
            "basis": highest.basis if highest else None,
            "bulletin": listed.last.id,
            "first_wave": iso(min(filter(None, arrivals), default=None)),
            "threatened": len(threatened),
            "acknowledged": sum(each.reach is Reach.ACKNOWLEDGED for each in threatened),
            "warnings": self._warnings(due, stopped),
            "calls": rows,
            "left_out": len(due) - len(rows),
            "replies": others[:MOST_REPLIES],
            "replies_left_out": len(others[MOST_REPLIES:]),
        }

    def _has_to_confirm(self, each: RecipientStatus) -> bool:
        if each.reach is Reach.ACKNOWLEDGED:
            return False
        return bool(each.gravity or self._planned(each) or self._was_rung_for_alert(each.name))

    def _planned(self, each: RecipientStatus) -> list[tuple[str, State | None]]:
        """Return the channel and state of each call in the messages that count for a recipient."""
        return [
            (number.channel, COPIES[code].state)
            for number in self._numbers.get(each.name, ())
            for id, code in zip(self._entries, number.history, strict=False)
            if code and id in each.bulletins
        ]

    def _was_rung_for_alert(self, name: str) -> bool:
        """Whether relayd has rung a recipient about an alert, or a person has spoken to it."""
        attempts = (a for each in self._tried.get(name, ()) if each.gravity for a in each.attempts)
        return any(map(has_rung, attempts)) or any(
            address.ack(slot).how in (BY_HAND, BY_KEY)
            for address in self._answered.get(name, ())
            for slot, code in enumerate(address.history)
            if COPIES[code].acknowledged and COPIES[code].gravity
        )

    def _row(self, each: RecipientStatus, is_unsent: bool, stopped: Obstacles) -> CallRow:
        tried = [d for d in self._tried.get(each.name, ()) if d.bulletin in each.bulletins]
        ringing = [
            d.address for d in tried if d.state is State.SENDING and d.channel not in stopped
        ]
        waits = any(s is State.QUEUED and to not in stopped for to, s in self._planned(each))
        missed = [(d.address, a) for d in tried for a in d.attempts if a.outcome in _UNCONFIRMED]
        since = self._sent_at[each.bulletins[0]] if each.bulletins else None
        by_hand = [r for r in self._by_hand.get(each.name, ()) if not since or r.at >= since]
        is_end = gravity(each.level) or self._was_rung_for_alert(each.name)
        by_relayd = "ringing" if ringing else "waiting" if waits else "left"
        return {
            **standing(each, self._written),
            "who": each.full_name,
            "bulletin": each.bulletins[-1] if each.bulletins else None,
            "basis": self._basis(each),
            "about": "alert" if each.gravity else "end" if is_end else "message",
            "state": "unsent" if is_unsent else by_relayd,
            "ringing": ringing,
            "rung": len(missed),
            "no_answer": len(by_hand),
            "last_calls": _last_calls(missed, by_hand),
        }

    def _basis(self, each: RecipientStatus) -> Basis | None:
        members = self._setup.members.get(each.name, ()) if self._setup else ()
        places = {(m.country, m.points) for m in members} or {(each.country, ())}
        alert = most_urgent(filter(None, (self._alert_of(*place) for place in places)))
        return alert.basis if alert else None

    def _warnings(self, due: Iterable[RecipientStatus], stopped: Obstacles) -> list[str]:
        planned = (call for each in (due if stopped else ()) for call in self._planned(each))
        waiting = {channel for channel, state in planned if state is State.QUEUED}
        found = [
            f"relayd cannot ring by {spec_of(channel).label} now: {stopped[channel]}"
            for channel in sorted(waiting & stopped.keys())
        ]
        if self._setup is None:
            found.append(
                "the config cannot be read, so this list has no telephone numbers. It also lacks "
                "the recipients that were sent nothing; `relayd check` says why"
            )
        return found


def _by_wave(each: RecipientStatus) -> tuple[object, ...]:
    """A sort key: the threatened first, by their wave; without one, a watch before an advisory."""
    arrival = (each.arrival if each.gravity else None) or NEVER
    return not each.gravity, arrival, -each.gravity, each.reach.is_reached, sort_name(each.name)


def _last_calls(
    missed: Sequence[tuple[str, Attempt]], by_hand: Sequence[AuditRecord]
) -> list[MissedCall]:
    last = dict(sorted(missed, key=lambda call: call[1].started))
    found = [
        MissedCall(id=None, at=iso(each.started), number=number, by=None, detail=each.detail)
        for number, each in last.items()
    ]
    for record in by_hand[-1:]:
        its = record.data
        id, at, number = its["call"], its["at"], its["address"] or None
        found.append(MissedCall(id=id, at=at, number=number, by=record.actor, detail=its["note"]))
    return sorted(found, key=lambda each: each["at"])
