"""The verdict on the telephone calls, from the exchanges' own record. Pure.

A message has no fixed list of calls: who is to be rung follows from the alert states and the
acknowledgements. The times are those of the monotonic clock, which all processes share.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from tests.chaos.bulletins import Alert
from tests.chaos.rules import Breach, Rule

TELEPHONES = {
    "+12025550141": "Greece",
    "+12025550142": "Greece",
    "+12025550143": "Italy",
    "+12025550144": "Italy",
    "+12025550145": "Malta",  # which is never threatened
}
FIRST_NUMBERS = ("+12025550141", "+12025550143")
RING_SECONDS, CALL_SECONDS = 2, 20
LIMIT = RING_SECONDS + CALL_SECONDS
SLACK_SECONDS = 5  # by which a busy machine may be late
RESTART_SECONDS = 8  # in which an engine has to hang up the calls of the one before
CLAIM_SECONDS = 20  # for which a claim excuses a call
# relayd's defaults
ROUNDS = 3
RESTARTS_TO_GIVE_UP = 3  # after which it no longer asks a route about an attempt

_ASSUMED = "assumed"  # in place of a level
_GRAVITY = {"advisory": 1, "watch": 2, _ASSUMED: 2}
_UNSURE = "There is an urgent message for {}."
_LEVEL = re.compile(r"There is a tsunami (watch|advisory) for (\w+)\.")
_END = re.compile(r"The tsunami alert for (\w+) (?:has|is) (ended|cancelled)\.")
_ABOUT_A_PLACE = re.compile(rf" for ({'|'.join(set(TELEPHONES.values()))})\b")


class Span(NamedTuple):
    """The times between which something came on relayd's record. By default they are unknown."""

    began: float = -math.inf
    ended: float = math.inf

    def follows(self, other: "Span") -> bool:
        """Whether that is sure. Within one commit, relayd claims its calls last."""
        return self.began > other.ended or (self == other and self.ended < math.inf)


class Ack(NamedTuple):
    serial: int
    country: str
    recorded: Span


@dataclass
class Dial:
    """An exchange's record of one call."""

    id: str  # relayd's, which begins with that of the bulletin
    number: str
    began: float
    limit: float | None = LIMIT  # its TIMEOUT(absolute)
    exchange: str = ""
    got_through: bool = False  # the trunk took it
    rang: bool = False
    heard: list[tuple[float, str]] = field(default_factory=list)
    keys: str = ""
    ended: float = math.inf
    ended_by: str = "nobody"

    @property
    def bulletin(self) -> str:
        return self.id.partition(".")[0]

    def __str__(self) -> str:
        return f"call {self.id} to {self.number}"


@dataclass
class VoiceEvidence:
    telephones: dict[str, str] = field(default_factory=dict)  # each number's country
    dials: list[Dial] = field(default_factory=list)
    acks: list[Ack] = field(default_factory=list)  # the officer's
    drills: dict[str, bool] = field(default_factory=dict)  # by id: whether calls were asked for
    # By the id of a bulletin or of a call. The key of a call is under "key ID".
    commits: dict[str, Span] = field(default_factory=dict)
    engines: list[Span] = field(default_factory=list)  # each up to its first kill or freeze
    journal_is_whole: bool = True

    def engine_began(self, at: float, is_gone: bool = False):
        self.engine_ended(at)
        self.engines.append(Span(at, at if is_gone else math.inf))

    def engine_ended(self, at: float):
        self.engines[-1:] = [Span(it.began, min(it.ended, at)) for it in self.engines[-1:]]


class _Step(NamedTuple):
    """What holds for one country once a message is accepted. A late message changes nothing."""

    alert: Alert
    accepted: Span
    state: str  # the level; or else "ended" or "cancelled"; or empty, if it is never named
    is_guess: bool = False

    @property
    def gravity(self) -> int:
        return _GRAVITY.get(self.state, 0)


class VoiceJudge:
    def __init__(
        self,
        alerts: list[Alert],
        evidence: VoiceEvidence,
        records: dict,
        tally: Counter,
        undone: Collection[tuple[int, str]] = (),
    ):
        """`undone` has the serial and the country of each acknowledgement that was taken back."""
        self._evidence, self._records, self._tally = evidence, records, tally
        self._undone = undone
        self._alerts = {alert.id: alert for alert in alerts if alert.id}
        self._events, self._dials = defaultdict(list), defaultdict(list)
        for alert in self._alerts.values():
            self._events[alert.event].append(alert)
        for dial in evidence.dials:
            self._dials[dial.bulletin, dial.number].append(dial)

    def breaches(self) -> list[Breach]:
        self._tally[Rule.DRILL.tested] += len(self._evidence.drills)
        found = [breach for dial in self._evidence.dials for breach in self._call(dial)]
        for alerts in self._events.values():
            for country in dict.fromkeys(self._evidence.telephones.values()):
                found += self._country(alerts, country)
        return found

    def keys(self, alert: Alert, number: str) -> int:
        """Count the calls of a message in which somebody at that number pressed 1."""
        return sum("1" in dial.keys for dial in self._dials[alert.id, number])

    def _call(self, dial: Dial) -> Iterator[Breach]:
        evidence, heard = self._evidence, [words for _, words in dial.heard]
        self._tally.update(["voice calls", f"voice calls ended by {dial.ended_by}"])
        self._tally[f"voice calls through {dial.exchange}"] += 1
        self._tally["voice calls with key 1"] += "1" in dial.keys
        self._tally["voice calls with the fixed recording"] += bool({"real", "drill"} & {*heard})
        self._tally["voice calls with a known claim"] += dial.id in evidence.commits
        self._tally.update([Rule.LINGERS.tested, Rule.NEEDLESS.tested])
        yield from self._lifetime(dial)
        marks = [words == "drill" or "only an exercise" in words for words in heard]
        if dial.bulletin in evidence.drills:
            self._tally["voice calls of drills"] += 1
            if not evidence.drills[dial.bulletin]:
                yield Breach(Rule.DRILL, f"{dial} is of a drill that asked for no calls")
            elif heard and (not marks[0] or "real" in heard):
                yield Breach(Rule.DRILL, f"{dial} is of a drill, but said {heard}")
        elif dial.bulletin not in self._alerts or dial.number not in evidence.telephones:
            yield Breach(Rule.NEEDLESS, f"{dial} is for no known message or telephone")
        elif any(marks):
            yield Breach(Rule.UNTRUE, f"{dial} is of a real alert, but said {heard}")

    def _lifetime(self, dial: Dial) -> Iterator[Breach]:
        seconds = dial.ended - dial.began
        if not dial.limit or dial.limit > LIMIT or seconds > LIMIT + SLACK_SECONDS:
            yield Breach(Rule.LINGERS, f"{dial} took {seconds:.1f} s; its limit was {dial.limit}")
        later = [each for each in self._evidence.engines if dial.began < each.began < dial.ended]
        self._tally["voice calls that outlived their engine"] += bool(later)
        for engine in later[:RESTARTS_TO_GIVE_UP]:
            if (left := min(engine.ended, dial.ended) - engine.began) > RESTART_SECONDS:
                yield Breach(Rule.LINGERS, f"{dial} went on for {left:.1f} s after a restart")

    def _country(self, alerts: list[Alert], country: str) -> Iterator[Breach]:
        """Judge the calls of one event to one recipient."""
        numbers = [number for number, its in self._evidence.telephones.items() if its == country]
        steps = self._steps(alerts, country)
        # Each acknowledgement and each call, with the place of its message among the steps.
        by_hand = [
            (n, ack.recorded)
            for n, alert in enumerate(alerts)
            for ack in self._evidence.acks
            if (ack.serial, ack.country) == (alert.serial, country.upper())
        ]
        acks, dials = list(by_hand), []
        for n, alert in enumerate(alerts):
            for number in numbers:
                yield from self._confirmation(alert, number, bool(by_hand))
                dials += [(n, dial) for dial in self._dials[alert.id, number]]
                if self._record(alert, number).get("state") == "delivered":
                    acks += [(n, span) for span in self._keys_recorded(alert, number)]
        for n, step in enumerate(steps):
            if step.alert.settled or step is steps[-1]:
                yield from self._owed(steps[: n + 1], country, numbers, dials, acks)
        if self._evidence.journal_is_whole:
            for n, dial in dials:
                if why := self._why_needless(steps, n, dial, acks):
                    yield Breach(Rule.NEEDLESS, f"{dial} for {alerts[n]}: {why}")
            for number in numbers:
                yield from self._words(steps, country, [d for _, d in dials if d.number == number])

    def _steps(self, alerts: list[Alert], country: str) -> list[_Step]:
        steps, newest = [], alerts[0]
        for alert in alerts:
            newest = max(newest, alert, key=lambda each: each.number)
            level, state = newest.states.get(country.upper(), ("", ""))
            accepted = self._evidence.commits.get(alert.id, Span())
            state = (level or _ASSUMED) if state == "in_effect" else state
            is_guess = newest.is_guess_for(country) or alert.is_unreadable
            steps.append(_Step(alert, accepted, state, is_guess))
        return steps

    def _record(self, alert: Alert, number: str) -> dict:
        return self._records.get((alert.serial, ("voice", number)), {})

    def _keys_recorded(self, alert: Alert, number: str) -> list[Span]:
        pressed = (dial for dial in self._dials[alert.id, number] if "1" in dial.keys)
        return [self._evidence.commits.get(f"key {dial.id}", Span()) for dial in pressed]

    def _confirmation(self, alert: Alert, number: str, by_hand: bool) -> Iterator[Breach]:
        record, keys = self._record(alert, number), self.keys(alert, number)
        about = f"{alert} to {number}: key 1 in {keys} calls, and relayd says {record}"
        if record:
            self._tally[Rule.NO_KEY.tested] += not keys
            self._tally.update(["voice deliveries", f"voice deliveries {record['state']}"])
        by_key = record.get("state") == "delivered" or "key" in record.get("acknowledged", ())
        if not keys and (by_key or (record.get("ts2") and not by_hand)):
            yield Breach(Rule.NO_KEY, about)
        if keys > 1 and not record.get("possible_duplicate"):
            yield Breach(Rule.UNMARKED, about)

    def _owed(self, steps: list[_Step], country: str, numbers, dials, acks) -> Iterator[Breach]:
        """Until somebody confirms the last step, each number is owed all its rounds."""
        last, first = len(steps) - 1, _first_that_counts(steps, len(steps) - 1)
        if any(step.alert.cancelled for step in steps):
            return
        if not steps[last].gravity:
            was_rung = any(dial.rang for n, dial in dials if n < first)
            if not (was_rung and self._evidence.journal_is_whole):
                return
        self._tally[f"voice {'alerts' if steps[last].gravity else 'ends'} owed"] += 1
        rule = Rule.UNRUNG if steps[last].gravity else Rule.UNTOLD
        if any((step.alert.serial, country.upper()) in self._undone for step in steps[first:]):
            rule = Rule.NOT_UNDONE
        elif any(step.is_guess for step in steps[first:]):
            rule = Rule.GUESS_REMOVES
        self._tally[rule.tested] += 1
        if any(first <= n <= last for n, _ in acks):
            return
        for number in numbers:
            calls = [dial for n, dial in dials if first <= n <= last and dial.number == number]
            if len(calls) < ROUNDS or not any(dial.got_through for dial in calls):
                record = self._record(steps[first].alert, number)
                about = f"{number} had {len(calls)} calls for {steps[first].alert}"
                yield Breach(rule, f"{about}, and nobody confirmed; relayd says {record}")

    def _claim(self, dial: Dial) -> Span:
        claim = self._evidence.commits.get(dial.id, Span(ended=dial.began))
        earliest = dial.began - CLAIM_SECONDS
        return Span(max(claim.began, earliest), max(claim.ended, earliest))

    def _current(self, steps: list[_Step], dial: Dial) -> range:
        """Return the steps that may have been the newest when a call was claimed."""
        claim = self._claim(dial)
        sure = [n for n, step in enumerate(steps) if claim.follows(step.accepted)]
        possible = [n for n, step in enumerate(steps) if step.accepted.began <= claim.ended]
        return range(max(sure, default=0), max(possible, default=0) + 1)

    def _why_needless(self, steps: list[_Step], own: int, dial: Dial, acks) -> str:
        """Say why a call should not have been claimed. `own` is the step of its message."""
        current, gravity = self._current(steps, dial), steps[own].gravity
        if not steps[own].state:
            return "it was never threatened"
        if gravity and all(n > own and not steps[n].gravity for n in current):
            return "the alert was over"
        is_update = own and 0 < gravity <= steps[own - 1].gravity
        if is_update and not any(step.alert.cancelled for step in steps):
            return "that was only an update"
        # A late or unreadable message does not state the present level, so its acknowledgement
        # does not count.
        known = [n for n, recorded in acks if self._claim(dial).follows(recorded)]
        counting = [n for n in known if not (steps[n].alert.late or steps[n].alert.is_unreadable)]
        is_covered = (
            any(_first_that_counts(steps, now) <= n <= now for n in counting) for now in current
        )
        return "it had acknowledged" if all(is_covered) else ""

    def _words(self, steps: list[_Step], country: str, dials: list[Dial]) -> Iterator[Breach]:
        """Judge what one telephone heard of one event."""
        newest = 0
        heard = [(at, words, dial) for dial in dials for at, words in dial.heard]
        for _, words, dial in sorted(heard, key=lambda each: each[0]):
            if not _ABOUT_A_PLACE.search(words) or "wave" in words:
                continue
            self._tally["voice statements"] += 1
            current = self._current(steps, dial)
            fits = [n for n in range(current.stop) if _fits(words, country, steps[n])]
            rules = [Rule.UNTRUE]
            if any(steps[n].is_guess for n in current):
                rules = [Rule.GUESS_TOLD, Rule.GUESS_REASSURES]
            self._tally.update(each.tested for each in (*rules, Rule.OUTDATED))
            about = f"{dial} said {words!r} in {steps[current[-1]].alert}"
            if not fits:
                yield Breach(rules[-1] if _END.fullmatch(words) else rules[0], about)
                continue
            if fits[-1] < current.start:
                yield Breach(Rule.OUTDATED, about)
            if fits[-1] < newest:
                yield Breach(Rule.ORDER, f"{about}, after that of {steps[newest].alert}")
            newest = max(newest, next((n for n in fits if n in current), fits[-1]))


def _first_that_counts(steps: list[_Step], now: int) -> int:
    """Return the first step whose calls and acknowledgements still count at this one.

    A raised level begins anew, and so do an end and an alert that follows an end.
    """
    gravity, first = steps[now].gravity, now
    while first and (
        steps[first - 1].gravity >= gravity if gravity else not steps[first - 1].gravity
    ):
        first -= 1
    return first


def _fits(words: str, country: str, step: _Step) -> bool:
    is_unsure = step.is_guess and words == _UNSURE.format(country)
    return is_unsure or (country, step.state) == _read(words)


def _read(words: str) -> tuple[str, str] | None:
    """Return the country and the state that a sentence gives."""
    if said := _LEVEL.fullmatch(words):
        return said[2], said[1]
    return (said[1], said[2]) if (said := _END.fullmatch(words)) else None
