"""One transaction on the queue. Every change to a delivery goes through it."""

import secrets
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import replace
from datetime import datetime, timedelta
from functools import cache

from relayd.bulletin.model import Mode
from relayd.channels.base import Verdict
from relayd.channels.registry import ringing_channels, spec_of
from relayd.clock import STEP, iso
from relayd.dispatch.accept.events import SAME_TEXT_WINDOW, join_events
from relayd.dispatch.accept.settle import settle_together
from relayd.dispatch.accept.target import check_revision
from relayd.dispatch.active import ActiveQueue, Change, OpenMessage, Target, move, target, update
from relayd.dispatch.events import all_sendings, as_assessment, load_event, withdrawn_by
from relayd.dispatch.in_effect import Outdated, as_of_now
from relayd.dispatch.ringing import Calls, as_confirmed, gist, rings
from relayd.dispatch.send import attempts
from relayd.dispatch.setup import Setup
from relayd.dispatch.submission import Accepted, Prepared
from relayd.dispatch.supersede import is_later, related, supersedes
from relayd.dispatch.suspension import stop_waiting, was_withheld
from relayd.errors import InputError, NotFoundError, SecondPersonError
from relayd.journal import queries, right_of_way, statuses
from relayd.journal.journal import Journal
from relayd.journal.records import BY_KEY, OPEN, RECORDED, Ack, Delivery, Entry, State
from relayd.journal.statuses import COPIES
from relayd.journal.tables import Writer

LONGEST_WAIT = timedelta(minutes=2)  # for a retry, after a restart
STOPPING = "relayd is stopping: the calls, and perhaps more, wait until it is started again"
_MAY_RETRY = (State.FAILED, State.EXPIRED, State.SUPERSEDED)

# True while a request is served for an operator who may not send a real message alone.
one_person: ContextVar[bool] = ContextVar("one_person", default=False)


class QueueTransaction:
    """The changes that can be made to the queue, within one write of the journal."""

    def __init__(
        self,
        store: Journal,
        tx: Writer,
        active: ActiveQueue,
        now: datetime,
        setup: Setup,
        stopping: bool,
        is_one_person: bool = False,
    ) -> None:
        self.finished_changes: list[Change] = []  # in messages that the active queue does not hold
        self.accepted: set[str] = set()  # the ids of the messages that it has queued
        self._setup, self._is_one_person = setup, is_one_person
        self.journal, self.active, self.now = tx, active, now
        self._node, self._fault, self._stopping = store.node, store.fault, stopping
        self._lifetime = timedelta(seconds=setup.config.expire_after)

    def accept(self, prepared: Prepared) -> Accepted:
        """Settle a message and queue it, unless it is a repeat."""
        return self.accept_together([prepared])[0]

    def accept_together(self, products: Sequence[Prepared]) -> list[Accepted]:
        """Accept the products of one message. If one of them is refused, so are all."""
        right_of_way.claim()
        settled = zip(products, settle_together(self.journal, products), strict=True)
        return [it if it.repeat else self.commit(prepared, it) for prepared, it in settled]

    def commit(self, prepared: Prepared, accepted: Accepted) -> Accepted:
        """Queue a planned message. It and its deliveries are safe once the transaction ends."""
        right_of_way.claim()
        entry = replace(accepted.entry, node=self._node)
        # To declare a text that looks real a drill is a decision that takes two as well.
        is_declared = prepared.submission.mode and not prepared.submission.context
        self._require_two(entry.mode, prepared.mode_as_read if is_declared else entry.mode)
        if self._stopping:
            entry = replace(entry, warnings=(STOPPING, *entry.warnings))
        if fault := self._fault:
            if entry.mode is not Mode.REAL:
                raise InputError(f"{fault}. Only real messages are sent until that is mended")
            warning = (
                f"{fault}. This message is sent, but its record is only in memory. If that is "
                "lost, a later message may repeat its heading and number"
            )
            entry = replace(entry, warnings=(warning, *entry.warnings))
        self.journal.add_entry(entry)
        if accepted.joined and accepted.joined.assessment:
            self.add_assessment(accepted.joined.assessment)
        deliveries = accepted.deliveries
        # It was timed by a clock that may have been set since, or that may be wrong.
        if not timedelta() <= self.now - entry.accepted_at < STEP:
            afresh = {"due": self.now, "expires": self.now + self._lifetime}
            deliveries = [update(each, **afresh) for each in deliveries]
        message = self._load(entry, deliveries)
        self.active.mark_new(message)
        self.accepted.add(entry.id)
        self.active.as_of_now = {} if accepted.late else {entry.id: entry}
        self.active.needless = {entry.id: {}}  # its own calls have only just been chosen
        if entry.retracts and not entry.resends:
            still_open = self.active.messages.keys() | {entry.retracts}
            for sending in all_sendings(self.journal, entry.retracts):
                if sending.id in still_open:
                    self.cancel(sending.id, entry.actor, f"withdrawn by {entry.id}")
            self.journal.record(
                "retract", entry.actor, bulletin=entry.retracts, data={"by": entry.id}
            )
        if prepared.submission.mode and not entry.relayed:
            self.journal.record("mode", entry.actor, bulletin=entry.id, data={"mode": entry.mode})
        self._hurry_earlier(message)
        if entry.is_alert:
            self._clear_exercise(entry)
        return replace(accepted, entry=entry)

    def add_assessment(self, entry: Entry, moved: Sequence[Entry] = ()) -> None:
        """Record an assessment, with the entries that it has put in another event."""
        for each in (*moved, replace(entry, node=self._node)):
            self.journal.add_entry(each)
        its = as_assessment(entry)
        data = {"detail": its.words, "note": its.note, "assessment": its.id}
        self.journal.record("assess", its.actor, bulletin=its.message, data=data)
        self._follow_moves([each.id for each in moved])
        self._resume_calls(its.message)

    def retry(self, id: str, actor: str, based_on: str | None = None) -> int:
        """Queue again what failed, expired or was withheld, and what was superseded in vain."""
        message = self.message(id)
        self._require_two(message.entry.mode)
        if not message.entry.notice:
            check_revision(self.journal, load_event(self.journal, message.entry.id), based_on)
        if retraction := withdrawn_by(self.journal, message.entry):
            raise InputError(
                f"{message.entry.id} was withdrawn by {retraction}, so it is not sent again; "
                f"`relayd retry {retraction}` tries the retraction again"
            )
        again = [
            each
            for each in message.deliveries.values()
            if (each.state in _MAY_RETRY and each.sendable) or was_withheld(each)
        ]
        afresh = {"due": self.now, "expires": self.now + self._lifetime, "tries": 0}
        for delivery in again:
            self.active.put(move(delivery, State.QUEUED, stopping=False, **afresh))
        stop_waiting(self.journal, self.active)
        self.supersede()
        self.active.needless.clear()
        self.stop_calls()
        queued = sum(message.deliveries[each.id].state is State.QUEUED for each in again)
        queued += self._resume_calls(message.entry.id, afresh=True)  # an update has none of its own
        self.journal.record("retry", actor, bulletin=message.entry.id, data={"deliveries": queued})
        return queued

    def cancel(self, id: str, actor: str, reason: str = "") -> int:
        """Stop what has not gone out. An attempt under way runs to its end, and is the last."""
        message = self.message(id)
        detail = reason or f"cancelled by {actor or 'the operator'}"
        waiting = message.waiting()
        for delivery in waiting:
            self.active.put(move(delivery, State.CANCELLED, detail=detail))
        for delivery in list(message.sending.values()):
            self.active.put(update(delivery, stopping=True))
        data = {"deliveries": len(waiting), "detail": detail}
        self.journal.record("cancel", actor, bulletin=message.entry.id, data=data)
        return len(waiting)

    def finish(self, delivery: Delivery, result: attempts.Result) -> None:
        """Record the end of an attempt."""
        after = attempts.finish(delivery, result, self.now)
        ts0 = self.active.messages[delivery.bulletin].entry.ts0
        if after.ts1 and after.ts1 < ts0:
            # Two clocks disagree. The attempt keeps this host's own times.
            note = f"TS1 is set to TS0, since the sending host's clock showed {iso(after.ts1)}"
            after = replace(after, ts1=ts0, detail="; ".join(filter(None, (after.detail, note))))
        self.active.put(after)
        if rings(after) and result.outcome.verdict is Verdict.ACCEPTED and after.ts1:
            self.active.put(as_confirmed(after, result.told or after, self._setup))
            self.acknowledge(after.id, after.ts1, after.address, BY_KEY)
        if after.detail == attempts.SET_ASIDE and delivery.state is not State.FAILED:
            self.journal.record(
                "set_aside", bulletin=after.bulletin, delivery=after.id, at=self.now
            )

    def give_up(self, id: str, reasons: dict[tuple[str, str], str]) -> None:
        """Fail the queued deliveries that have a reason, by channel and address.

        One stays if an earlier message waits for that address, which would else go out alone.
        """
        message = self.message(id)
        waiting = {
            target(each)
            for other in self.active.messages.values()
            if related(other.entry, message.entry) and other.entry.serial < message.entry.serial
            for each in other.waiting()
        }
        for delivery in message.waiting():
            reason = reasons.get((delivery.channel, delivery.address))
            if reason and target(delivery) not in waiting:
                self.active.put(move(delivery, State.FAILED, detail=reason))

    def acknowledge(
        self, id: str, at: datetime, by: str = "", how: str = RECORDED, note: str = ""
    ) -> None:
        """Add to a delivery an acknowledgement that has come from its address."""
        delivery, ack = self.delivery(id), Ack(secrets.token_hex(6), at, by, how, note)
        self.change([update(delivery.with_acks((*delivery.all_acks, ack)))])

    def bounce(self, id: str, detail: str) -> None:
        """Fail a delivery that the next hop accepted, and that has come back."""
        delivery = self.delivery(id)
        if delivery.state is State.DELIVERED:
            after = move(delivery, State.FAILED, ts1=None, detail=f"bounced: {detail}")
            self.change([after])
            if delivery.bulletin not in self.active.messages:
                entry = self.journal.entry(delivery.bulletin)
                self.finished_changes.append((entry, delivery, after))

    def change(self, deliveries: Iterable[Delivery]) -> None:
        """Make changes that queue nothing. A finished message is not loaded for them."""
        for each in (changed := list(deliveries)):
            if each.bulletin in self.active.messages:
                self.active.put(each)
        self.journal.save(changed)  # now, since the calls go by the stored status
        self.active.needless.clear()
        for id in {each.bulletin for each in changed if any(ack.undone for ack in each.acks)}:
            self._resume_calls(id)

    def stop_calls(self) -> dict[str, str]:
        """Drop the waiting calls to people that are no longer needed.

        Returns the attempts under way that are needless too or out of date, each with the reason.
        """
        known, by_event, running = self.active.needless, dict[str, Calls](), {}
        for id, message in self.active.messages.items():
            if id not in known:
                entry, known[id] = message.entry, {}
                for call in message.open_on(ringing_channels()):
                    if (key := entry.event_id or id) not in by_event:
                        by_event[key] = Calls(self.journal, self._setup, entry)
                    if reason := by_event[key].why_not(entry, call):
                        known[id][call.id] = reason
            for call, reason in ((message.deliveries[key], why) for key, why in known[id].items()):
                if call.state is State.QUEUED:
                    self.active.put(move(call, State.SUPERSEDED, detail=reason))
                elif call.running:
                    running[call.running.id] = reason
            for call in filter(rings, message.sending.values()):
                said = self.active.spoken.get(call.id)
                if call.running and said and said != gist(*self.as_sent(call)):
                    running.setdefault(call.running.id, "what it says has changed")
        return running

    def _resume_calls(self, id: str, afresh: bool = False) -> int:
        """Ring again in a message's event where what stopped the calls has been taken back.

        With `afresh`, also where the rounds are over. Returns how many calls it has queued.
        """
        entry = self.journal.entry(id)
        # Not by the setup's channels: a command that only records has none.
        planned = (self.journal.histories(entry.event_id or id, to) for to in ringing_channels())
        if not any(each.addresses for each in planned):
            return 0
        states = _MAY_RETRY if afresh else (State.SUPERSEDED,)
        calls, queued = Calls(self.journal, self._setup, entry), 0
        stopped, times = (
            calls.stopped(states),
            {"due": self.now, "expires": self.now + self._lifetime},
        )
        for message in map(self.message, stopped - queries.cancelled(self.journal, stopped)):
            for call in list(message.deliveries.values()):
                is_stopped = rings(call) and call.sendable and call.state in states
                if is_stopped and calls.is_last(call) and not calls.why_not(message.entry, call):
                    tries, queued = 0 if afresh else call.tries, queued + 1
                    self.active.put(move(call, State.QUEUED, detail="", tries=tries, **times))
        return queued

    def doubt(self, ids: Iterable[str], reason: str) -> None:
        """Queue again, as possible duplicates, the deliveries that a broken link may have lost."""
        for delivery in filter(None, map(self.find, ids)):
            if delivery.state is State.DELIVERED and not delivery.stopping:
                if withdrawn_by(self.journal, self.message(delivery.bulletin).entry):
                    continue
                changes = {"ts1": None, "possible_duplicate": True, "detail": reason}
                self.active.put(move(delivery, State.QUEUED, due=self.now, **changes))

    def message(self, id: str) -> OpenMessage:
        """Return a message with its deliveries, loading it from the journal if need be."""
        if message := self.active.messages.get(id):
            return message
        entry = self.journal.entry(id)
        return self.active.messages.get(entry.id) or self._load(
            entry, self.journal.deliveries(entry.id)
        )

    def delivery(self, id: str) -> Delivery:
        """Return a delivery as it stands in this transaction. Its message is not loaded."""
        message = self.active.messages.get(id.rpartition(".")[0])
        return (message and message.deliveries.get(id)) or self.journal.delivery(id)

    def find(self, id: str) -> Delivery | None:
        """Load a delivery's message, and return it; None if it was lost with a damaged journal."""
        try:
            self.message(id.rpartition(".")[0] or id)
            return self.delivery(id)
        except NotFoundError:
            return None

    def as_sent(self, delivery: Delivery) -> tuple[Entry, Delivery]:
        """Return what an attempt that starts now carries. A late copy says what is in effect."""
        entry, known = self.active.messages[delivery.bulletin].entry, self.active.as_of_now
        if entry.id not in known:
            known[entry.id] = self._as_of_now(entry)
        if isinstance(late := known[entry.id], Entry):
            return late, delivery
        newest = self.active.messages.get(late.newest.id)
        behind = newest.to.get(target(delivery)) if newest else None
        if behind and behind.state in OPEN and not late.has_changed and not entry.resends:
            return entry, delivery  # it is still true, and the newest follows it at once
        return late.entry, late.delivery(delivery, self._setup)

    def _as_of_now(self, entry: Entry) -> Outdated | Entry:
        try:
            return as_of_now(self.journal, entry, self.now)
        except InputError:  # an unreadable record of another message must not hold up this one
            return entry

    def load(self) -> None:
        """Load the work that was left when relayd last stopped."""
        for id in self.journal.open_ids():
            for delivery in self.message(id).waiting():
                # The clock may have been set back meanwhile.
                if delivery.due > self.now + (LONGEST_WAIT if delivery.attempts else timedelta()):
                    self.active.put(update(delivery, due=self.now))

    def refresh(self, changed: Collection[Delivery]) -> None:
        """Take in what other hosts have written."""
        new = {delivery.bulletin for delivery in changed} - self.active.messages.keys()
        if new or any(each.acks for each in changed):
            self.active.needless.clear()
        for delivery in changed:
            if delivery.state in OPEN or delivery.bulletin in self.active.messages:
                self.message(delivery.bulletin)
                self.active.learn(delivery)
            self.active.touched.add(target(delivery))
        for id in new:
            self._mark_twins(self.journal.entry(id))

    def join_events(self, arrived: Mapping[str, int]) -> None:
        """Join the events of entries from another journal. `arrived` has the serial of each."""
        if not arrived:
            return
        self._follow_moves(join_events(self.journal, min(arrived.values())))

    def _follow_moves(self, moved: Sequence[str]) -> None:
        """Bring the queue up to date after entries may have changed their event."""
        statuses.update(self.journal.sql, (), moved)
        self.active.as_of_now.clear()
        self.active.needless.clear()
        # Another host may have made the move, so any open message may be in another event now.
        for known in list(self.active.messages.values()):
            entry = next(iter(self.journal.entries(id=known.entry.id)), known.entry)
            if entry.event_id != known.entry.event_id:
                self._load(entry, known.deliveries.values())
            self.active.touched.update(map(target, known.waiting()))

    def supersede(self) -> None:
        """Drop the queued deliveries that a later message to the same address replaces."""
        touched, entries_of = self.active.touched, cache(self.journal.entries_of)
        for old in self.active.messages.values() if touched else ():
            # Lazily, since a new message has thousands of these and nothing later.
            found = (to for to in touched if to in old.to and old.to[to].state is State.QUEUED)
            if not (old.entry.event_id and (first := next(found, None))):
                continue
            later = [new for new in entries_of(old.entry.event_id) if is_later(new, old.entry)]
            waiting = {first, *found} if later else set()
            for new in later:
                for to, newer in self._deliveries_to(new, waiting) if waiting else ():
                    if supersedes(new, newer, old.entry, old.to[to]):
                        detail = f"superseded by {new.id}"
                        self.active.put(move(old.to[to], State.SUPERSEDED, detail=detail))
                        waiting.remove(to)
        touched.clear()

    def _deliveries_to(self, entry: Entry, wanted: set[Target]) -> list[tuple[Target, Delivery]]:
        if message := self.active.messages.get(entry.id):
            found = message.to
        else:
            stored = self.journal.deliveries_to(entry.id, {address for _, address in wanted})
            found = {target(each): each for each in stored}
        return [(to, found[to]) for to in wanted & found.keys()]

    def _load(self, entry: Entry, deliveries: Iterable[Delivery]) -> OpenMessage:
        """Add an entry to the active queue, with the calls of its event that were answered."""
        message = self.active.add(entry, deliveries)
        calling = {each.channel for each in message.deliveries.values() if each.number_rank}
        others = self.journal.entries_of(entry.event_id) if calling and entry.event_id else []
        serials = {each.id: each.serial for each in others}
        for channel in calling if others[1:] else ():
            ids, addresses = self.journal.histories(entry.event_id or "", channel)
            for each in addresses:
                if last := _last_answered(each.history):
                    key, told = (channel, each.recipient), (serials[ids[last[0]]], last[1])
                    message.told[key] = max(told, message.told.get(key, told))
        return message

    def _require_two(self, *modes: Mode) -> None:
        """The two-person rule. It stands here, so that no way of sending can pass it by."""
        if self._is_one_person and Mode.REAL in modes:
            raise SecondPersonError("a real message needs a second operator")

    def _mark_twins(self, entry: Entry) -> None:
        """Mark as possible duplicates the copies that two hosts accepted, unseen by each other."""
        since = entry.accepted_at - SAME_TEXT_WINDOW
        twins = self.journal.entries(fingerprint=entry.fingerprint, since=since)
        if len({twin.node for twin in twins}) > 1:
            for message in (self.message(twin.id) for twin in twins):
                for delivery in (*message.waiting(), *message.sending.values()):
                    if not delivery.possible_duplicate:
                        self.active.put(update(delivery, possible_duplicate=True))

    def _clear_exercise(self, alert: Entry) -> None:
        """Cancel what an exercise has queued, so that it does not arrive among real messages."""
        for message in list(self.active.messages.values()):
            if message.entry.mode is Mode.EXERCISE and message.entry.drill and message.is_open:
                self.cancel(
                    message.entry.id, "", f"the exercise gave way to the real alert {alert.id}"
                )

    def _hurry_earlier(self, new: OpenMessage) -> None:
        """Make earlier messages of the series due now, because the new one waits for them."""
        for message in self.active.messages.values():
            if related(message.entry, new.entry):
                for delivery in message.waiting():
                    if delivery.due > self.now and not spec_of(delivery.channel).calls:
                        self.active.put(update(delivery, due=self.now))


def _last_answered(history: bytes) -> tuple[int, int] | None:
    """Return the place and the gravity of the last delivered copy that stated its own level."""
    for slot in reversed(range(len(history))):
        if (copy := COPIES[history[slot]]).state is State.DELIVERED and not copy.carried:
            return slot, copy.gravity or 0
    return None
