"""The alarm rules over the journal: arrivals, unclaimed points, and recipients not reached.

It only reads, and the time is an argument. An alarm that stands is kept for as long as its cause,
whatever the clock says, so hosts whose clocks or settings differ do not undo each other's work.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import cache, partial

from relayd.alarms.failures import Failure, Failures
from relayd.alarms.state import NO_END, SOURCE, Alarm, AlarmSet, new_alarm
from relayd.alarms.unclaimed import in_words, unclaimed
from relayd.bulletin.countries import country_key
from relayd.bulletin.model import Mode
from relayd.channels.registry import spec_of
from relayd.config.monitoring import AlarmSettings
from relayd.dispatch import recipients
from relayd.dispatch.events import event_from
from relayd.dispatch.recipients import RecipientStatus
from relayd.dispatch.ringing import rings
from relayd.dispatch.setup import Setup
from relayd.events.event import Event
from relayd.events.model import NEVER, Reach, gravity
from relayd.journal import arrivals, queries
from relayd.journal.records import REMINDER, Entry
from relayd.journal.right_of_way import giving_way
from relayd.journal.tables import Reader

WATCHED = timedelta(hours=12)  # after a message's deliveries can last have been tried
LAST_CALL = timedelta(hours=1)  # nothing is raised this shortly before it would lapse
FAX_UNREAD = timedelta(minutes=15)  # for which the alarm of a received fax stands
MOST_FAILURES = 50  # recipients named for one event
MOST_NUMBERS = 8  # to ring in one alarm
# Calls go one after another. One who has an email meanwhile may wait this many times as long.
CALL_PATIENCE = 5


@dataclass
class Findings:
    alarms: dict[str, Alarm] = field(default_factory=dict)
    lapsed: set[str] = field(default_factory=set)  # keys that have ended without a recovery
    next_due: datetime = NEVER  # when time alone will raise another


@dataclass(frozen=True)
class _Cause:
    """A reason for an alarm. A recipient gets the alarm of its first cause that is due."""

    kind: str
    due: datetime
    text: str
    entry: Entry


def evaluate(
    tx: Reader, standing: AlarmSet, setup: Setup, settings: AlarmSettings, now: datetime
) -> Findings:
    return _Evaluation(tx, standing, setup, settings, now).run()


class _Evaluation:
    def __init__(
        self, tx: Reader, standing: AlarmSet, setup: Setup, settings: AlarmSettings, now: datetime
    ) -> None:
        self._tx, self._standing, self._setup = tx, standing, setup
        self._settings, self._now = settings, now
        self._since = now - WATCHED - timedelta(seconds=setup.config.expire_after)
        self._setbacks = queries.last_setbacks(tx, self._since)
        self._found = Findings()
        self._recovered: set[str] = set()  # the keys whose cause is known to be mended

    def run(self) -> Findings:
        self._held()
        for id, entries in self._events().items():
            self._event(id, entries)
        about_bulletins = {key for key, alarm in self._standing.items() if alarm.bulletin}
        self._found.lapsed |= about_bulletins - self._recovered
        return self._found

    def _events(self) -> dict[str, list[Entry]]:
        """The real events with recent news, oldest entry first. A notice is an event of its own."""
        tx = self._tx
        recent = {each.id: each for each in tx.entries(since=self._since, mode=Mode.REAL)}
        older = [each for id in self._setbacks.keys() - recent for each in tx.entries(id=id)]
        # What crashes the daemon in a drill would crash it in an alert too.
        set_aside = {each.bulletin for each in tx.audit(kind="set_aside", since=self._since)}
        found: dict[str, list[Entry]] = {}
        for entry in (*recent.values(), *older):
            if entry.source == SOURCE or (entry.event_id or entry.id) in found:
                continue
            if entry.mode is Mode.REAL and entry.event_id:
                found[entry.event_id] = tx.entries_of(entry.event_id)[::-1]
            elif entry.mode is Mode.REAL or entry.id in set_aside:
                found[entry.id] = [entry]
        return found

    def _event(self, id: str, entries: Sequence[Entry]) -> None:
        whole, entries = entries, [e for e in entries if not e.is_assessment]
        cancelled = queries.cancelled(self._tx, [each.id for each in entries])
        sendings = [each for each in entries if each.id not in cancelled]
        if not (live := [each for each in sendings if each.source != REMINDER]):
            return
        histories = self._tx.histories(entries[0].event_id or id)
        statuses: dict[str, RecipientStatus] = {}
        is_over = False
        if live[0].mode is Mode.REAL and not live[0].notice:
            event = event_from(whole)
            found = recipients.of_event(self._tx, event, self._setup, histories)
            statuses = {each.name: each for each in found}
            is_over = event.is_over
            self._unclaimed(event, live)
            self._unclear(event, entries)
        elif live[0].notice and live[0].source.startswith("relay "):
            self._fax(live[0])
        failed = Failures(self._tx, histories, sendings)
        failures = self._failures(failed, live, is_over)
        sent_as, named = cache(partial(self._sent, entries, live)), 0
        for name in giving_way(dict.fromkeys((*statuses, *failures))):
            recipient, subject = statuses.get(name), f"{id}:{country_key(name) or name}"
            theirs, rung_out = failures.get(name, []), False
            if recipient and recipient.gravity:
                # That nobody confirmed by telephone is told by the alarm of who has not answered.
                calls = [each for each in theirs if rings(each.to)]
                rung_out = any(each.entry.id in recipient.bulletins for each in calls)
                theirs = [each for each in theirs if not rings(each.to)]
            causes = self._of_recipient(recipient, subject, sent_as, rung_out) if recipient else []
            if not (recipient and gravity(recipient.level) and not recipient.gravity):
                if theirs:
                    causes.append(self._of_failures(theirs, failed))
                elif not is_over:
                    self._recovered.add(f"failed:{subject}")
            cause = next((each for each in causes if self._is_due(each, subject)), None)
            if cause and cause.kind == "failed":
                named += 1
                # Once the list has overflowed, the rest are no news when their turn comes.
                late = (
                    f"failed:{id}" in self._standing and f"failed:{subject}" not in self._standing
                )
                if late or named > MOST_FAILURES:
                    text = (
                        f"deliveries failed for more than {MOST_FAILURES} recipients. The console "
                        "lists them"
                    )
                    self._raise(f"failed:{id}", f"{text}. {_about(cause.entry)}", cause.entry)
                    continue
            if cause:
                why = failures.get(name) if cause.kind == "unreached" else None
                reasons = (f"{each.to.address}: {failed.detail(each)}" for each in (why or ())[:3])
                text = cause.text + (f". Why: {'; '.join(reasons)}" if why else "")
                self._raise(f"{cause.kind}:{subject}", text, cause.entry, recipient)

    def _unclaimed(self, event: Event, live: Sequence[Entry]) -> None:
        """One alarm for all points. Its key changes, and so it wakes again, when more are added."""
        if live[-1].accepted_at >= self._since and (points := unclaimed(self._setup, event.places)):
            key = f"unclaimed:{event.id}:{max(each.since for each in points):%H%M%S}"
            text = f"{in_words(points)}. {_about(live[-1])}"
            self._raise(key, text, live[-1], level=max(each.gravity for each in points))

    def _unclear(self, event: Event, entries: Sequence[Entry]) -> None:
        """Only a person can tell whether such a message ends an alert."""
        waiting = {each.id: each for each in event.to_assess}
        self._recovered |= {f"unclear:{id}" for id in event.assessed if event.reading(id)}
        for entry in entries:
            if (message := waiting.get(entry.id)) and entry.accepted_at >= self._since:
                why = (
                    f"This sentence is unclear: {d}"
                    if (d := message.facts.doubt)
                    else "relayd found no level in the message"
                )
                text = (
                    "a message may end an alert, but relayd cannot tell, so it keeps the alert. "
                    f"Read it, and run `relayd assess {entry.id}`. {why}. {_about(entry)}"
                )
                self._raise(f"unclear:{entry.id}", text, entry)

    def _fax(self, entry: Entry) -> None:
        """Only a person can read it. One that is held has that alarm instead."""
        if (end := entry.accepted_at + FAX_UNREAD) <= self._now:
            return
        for each in arrivals.of_bulletin(self._tx, entry.id):
            if each.kind == "fax" and each.state is arrivals.Disposition.RELAYED:
                self._found.next_due = min(self._found.next_due, end)
                text = (
                    f"{entry.title[:100]}. Read it now, and mark its coasts and levels: relayd "
                    "has passed it on, but cannot read it, so no relay rule was applied. Its id "
                    f"is {each.id}"
                )
                self._raise(f"fax:{each.id}", text, entry)

    def _sent(
        self, entries: Sequence[Entry], live: Sequence[Entry], counting: tuple[str, ...]
    ) -> list[Entry]:
        """Return the recent entries among those that count for a recipient, unless cancelled."""
        ids = set(counting) or {entries[-1].id}
        return [each for each in live if each.id in ids and each.accepted_at >= self._since]

    def _of_recipient(
        self,
        recipient: RecipientStatus,
        subject: str,
        sent_as: Callable[[tuple[str, ...]], Sequence[Entry]],
        rung_out: bool,
    ) -> list[_Cause]:
        """Return a recipient's causes. Once relayd has no number left to ring, they do not wait."""
        if not (gravity(recipient.level) and (sent := sent_as(recipient.bulletins))):
            return []
        start, reach = sent[0].accepted_at, recipient.reach
        level = f"assumed {recipient.level}" if recipient.assumed else recipient.level
        who, about = f"{recipient.name} ({level})", _about(sent[-1])
        wait = 0 if rung_out else self._settings.unreached_after
        if reach is Reach.UNCONFIRMED and recipient.is_being_called:
            wait *= CALL_PATIENCE
        if not recipient.gravity:
            if reach.is_reached or recipient.is_being_called:
                return []
            text = f"{recipient.name} has not had the end message. {about}"
            return [_Cause(NO_END, self._due(start, wait), text, sent[-1])]

        causes = []
        if reach.is_reached:
            self._recovered.add(f"unreached:{subject}")
        else:
            how = ""
            if reach is Reach.UNCONFIRMED:
                how = ". Only a server has taken the message, and no call has got through"
            text = f"{who} has not been reached{how}. {about}"
            causes.append(_Cause("unreached", self._due(start, wait), text, sent[-1]))
        if reach is Reach.ACKNOWLEDGED:
            self._recovered.add(f"unacknowledged:{subject}")
        elif rung_out or self._settings.unacknowledged_after:
            wait = 0 if rung_out else self._settings.unacknowledged_after
            how = ". relayd has rung it, and nobody confirmed" if rung_out else ""
            text = f"{who} has not acknowledged{how}. {about}"
            causes.append(_Cause("unacknowledged", self._due(start, wait), text, sent[-1]))
        return causes

    def _failures(
        self, failed: Failures, live: Sequence[Entry], is_over: bool
    ) -> dict[str, list[Failure]]:
        """By recipient, each address once. After the end, only a target's last message matters."""
        newest = [each for each in live if not each.resends][-1:]
        recent = {
            each.id
            for each in (newest if is_over else live)
            if self._setbacks.get(each.id, each.accepted_at) >= self._since
        }
        found = failed.by_recipient(recent)
        return {
            n: it for n, it in found.items() if not is_over or spec_of(it[0].to.channel).targets
        }

    def _of_failures(self, failures: Sequence[Failure], failed: Failures) -> _Cause:
        """A delivery that is being tried again raises no alarm, but does not clear one either."""
        final = [each for each in failures if each.is_final]
        last = (final or failures)[-1]
        entry, to = last.entry, last.to
        due = self._due(self._setbacks.get(entry.id, entry.accepted_at)) if final else NEVER
        who = ", ".join(filter(None, (to.institution, to.country)))
        address = f"{who} ({to.address})" if who else to.address
        more = f", and {len(final) - 1} more" if len(final) > 1 else ""
        text = f"{spec_of(to.channel).label} to {address} failed{more}. {_about(entry)}"
        return _Cause("failed", due, f"{text}. Why: {failed.detail(last)}", entry)

    def _due(self, start: datetime, seconds: float = 0) -> datetime:
        if start < self._since + LAST_CALL:
            return NEVER
        return start + timedelta(seconds=seconds) if seconds else self._now

    def _is_due(self, cause: _Cause, subject: str) -> bool:
        if f"{cause.kind}:{subject}" in self._standing or cause.due <= self._now:
            return True
        self._found.next_due = min(self._found.next_due, cause.due)
        return False

    def _raise(
        self,
        key: str,
        text: str,
        entry: Entry,
        recipient: RecipientStatus | None = None,
        level: int = 0,
    ) -> None:
        known, level = self._standing.get(key), recipient.gravity if recipient else level
        if known and (known.bulletin, known.gravity) == (entry.id, level):
            self._found.alarms[key] = known
            return
        voice = recipient.numbers[:MOST_NUMBERS] if recipient else ()
        if recipient and recipient.gravity and not voice:
            text += ". The roster has no voice number for it"
        alarm = new_alarm(key, text, self._now, entry.id, voice)
        name = recipient.name if recipient else ""
        self._found.alarms[key] = replace(alarm, recipient=name, gravity=level)

    def _held(self) -> None:
        held = arrivals.held(self._tx)
        for each in held:
            key, what = f"held:{each.id}", "fax" if each.kind == "fax" else "bulletin"
            sender = (each.sender or "an unnamed sender") if what == "fax" else each.source
            text = (
                f"a {what} from {sender} waits for your decision. Release or discard {each.id} "
                f"with `relayd held`. Why: {each.reason}. Its title: {each.title or 'none'}"
            )
            self._found.alarms[key] = self._standing.get(key) or new_alarm(key, text, self._now)
        if len(held) == arrivals.MOST_LISTED:  # the oldest may only have dropped off the list
            self._found.lapsed |= {k for k, each in self._standing.items() if each.kind == "held"}


def _about(entry: Entry) -> str:
    return f"Message: {entry.title[:100]} ({entry.id}, TS0 {entry.ts0:%H:%M:%S} UTC)"
