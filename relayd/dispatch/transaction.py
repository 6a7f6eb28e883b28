"""One transaction on the queue. Every change to a delivery goes through it."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from datetime import datetime, timedelta

from relayd.bulletin.model import Level, Mode
from relayd.channels.registry import spec_of
from relayd.clock import STEP, iso
from relayd.dispatch.accept.events import join_events, withdrawn_by
from relayd.dispatch.accept.settle import SAME_TEXT_WINDOW, settle
from relayd.dispatch.active import ActiveQueue, OpenMessage, move, target, update
from relayd.dispatch.send import attempts
from relayd.dispatch.setup import Setup
from relayd.dispatch.submission import Accepted, Prepared
from relayd.dispatch.supersede import is_later, related, supersedes
from relayd.errors import InputError, NotFoundError
from relayd.events.model import gravity
from relayd.journal import queries
from relayd.journal.journal import Journal
from relayd.journal.records import Delivery, Entry, State
from relayd.journal.tables import Writer

LONGEST_WAIT = timedelta(minutes=2)  # for a retry, after a restart
STOPPING = "relayd is stopping: the calls, and perhaps more, wait until it is started again"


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
    ) -> None:
        self.journal, self.active, self.now = tx, active, now
        self._node, self._fault, self._stopping = store.node, store.fault, stopping
        self._lifetime = timedelta(seconds=setup.config.expire_after)

    def accept(self, prepared: Prepared) -> Accepted:
        """Settle a message and queue it, unless it is a repeat."""
        accepted = settle(self.journal, prepared)
        return accepted if accepted.repeat else self.commit(prepared, accepted)

    def commit(self, prepared: Prepared, accepted: Accepted) -> Accepted:
        """Queue a planned message. It and its deliveries are safe once the transaction ends."""
        entry = replace(accepted.entry, node=self._node)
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
        deliveries = accepted.deliveries
        # It was timed by a clock that may have been set since, or that may be wrong.
        if not timedelta() <= self.now - entry.accepted_at < STEP:
            afresh = {"due": self.now, "expires": self.now + self._lifetime}
            deliveries = [update(each, **afresh) for each in deliveries]
        message = self._load(entry, deliveries)
        self.active.mark_new(message)
        if entry.retracts:
            self.cancel(entry.retracts, entry.actor, f"withdrawn by {entry.id}")
            self.journal.record(
                "retract", entry.actor, bulletin=entry.retracts, data={"by": entry.id}
            )
        if prepared.submission.mode and not entry.relayed:
            self.journal.record("mode", entry.actor, bulletin=entry.id, data={"mode": entry.mode})
        self._hurry_earlier(message)
        if entry.is_alert:
            self._clear_exercise(entry)
        return replace(accepted, entry=entry)

    def retry(self, id: str, actor: str) -> int:
        """Queue again what failed or expired, and what was superseded in vain."""
        message = self.message(id)
        if retraction := withdrawn_by(self.journal, message.entry):
            raise InputError(
                f"{message.entry.id} was withdrawn by {retraction}, so it is not sent again; "
                f"`relayd retry {retraction}` tries the retraction again"
            )
        again = [
            each
            for each in message.deliveries.values()
            if each.state in (State.FAILED, State.EXPIRED, State.SUPERSEDED) and each.sendable
        ]
        afresh = {"due": self.now, "expires": self.now + self._lifetime, "tries": 0}
        for delivery in again:
            self.active.put(move(delivery, State.QUEUED, stopping=False, **afresh))
        self.supersede()
        queued = sum(message.deliveries[each.id].state is State.QUEUED for each in again)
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

    def acknowledge(self, id: str, at: datetime) -> None:
        """Set a delivery's TS2, which is the earliest acknowledgement."""
        delivery = self.delivery(id)
        if delivery.ts2 is None or at < delivery.ts2:
            self.active.put(update(delivery, ts2=at))

    def bounce(self, id: str, detail: str) -> None:
        """Fail a delivery that the next hop accepted, and that has come back."""
        delivery = self.delivery(id)
        if delivery.state is State.DELIVERED:
            self.active.put(move(delivery, State.FAILED, ts1=None, detail=f"bounced: {detail}"))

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
        message = self.message(id.rpartition(".")[0] or id)
        return message.deliveries.get(id) or self.journal.delivery(id)

    def find(self, id: str) -> Delivery | None:
        """Return a delivery, or None if it was lost with a damaged journal."""
        try:
            return self.delivery(id)
        except NotFoundError:
            return None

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
        for delivery in changed:
            self.message(delivery.bulletin)
            self.active.learn(delivery)
        for id in new:
            self._mark_twins(self.message(id).entry)

    def join_events(self, arrived: Mapping[str, int]) -> None:
        """Join the events of entries from another journal. `arrived` has the serial of each."""
        if not arrived:
            return
        moved = join_events(self.journal, min(arrived.values()))
        # Another host may have made the join, so any that arrived may be in another event now.
        messages = self.active.messages
        entries = [each for id in {*arrived, *moved} for each in self.journal.entries(id=id)]
        for entry in entries:
            if (known := messages.get(entry.id)) and known.entry.event_id != entry.event_id:
                self._load(entry, known.deliveries.values())
        events = {each.entry.event_id for each in messages.values()} - {None}
        for entry in entries:
            if entry.event_id in events:
                self.message(entry.id)  # though it is finished, it may supersede what waits

    def supersede(self) -> None:
        """Drop the queued deliveries that a later message to the same address replaces."""
        touched, messages = self.active.touched, self.active.messages.values()
        for old in messages if touched and len(messages) > 1 else ():
            waiting = [
                each for each in touched & old.to.keys() if old.to[each].state is State.QUEUED
            ]
            for new in messages if waiting else ():
                for to in waiting if is_later(new.entry, old.entry) else ():
                    newer, older = new.to.get(to), old.to[to]
                    if newer and supersedes(new.entry, newer, old.entry, older):
                        detail = f"superseded by {new.entry.id}"
                        self.active.put(move(older, State.SUPERSEDED, detail=detail))
        touched.clear()

    def _load(self, entry: Entry, deliveries: Iterable[Delivery]) -> OpenMessage:
        """Load an entry, with any later ones that may supersede it."""
        others = self.journal.entries_of(entry.event_id) if entry.event_id else []
        for other in others:
            if is_later(other, entry) and other.id not in self.active.messages:
                self.active.add(other, self.journal.deliveries(other.id))
        message = self.active.add(entry, deliveries)
        if entry.event_id and len(others) > 1:
            for row in queries.answered_calls(self.journal, entry.event_id):
                told = gravity(row["level"] and Level(row["level"]), row["status"])
                message.told[row["channel"], row["recipient"]] = row["serial"], told
        return message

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
