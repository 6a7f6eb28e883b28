"""The verdict on what the officers did beside sending: resends, stale drafts and mistakes. Pure."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from tests.chaos.bulletins import Alert, Target
from tests.chaos.rules import Breach, Rule

_NOT_NEWEST = "This is not the newest message."
_NOW = re.compile(rf"NOW: (.*?)\. {_NOT_NEWEST}")


class LateCopy(NamedTuple):
    """A copy of a message that an officer sent again after a later one."""

    serial: int
    to: Target
    opening: str  # a whole SMS, the start of a mail, or the first note of a webhook
    country: str = ""  # for which an SMS speaks


class Stale(NamedTuple):
    """An action that was based on a revision which the event had left behind."""

    action: str
    about: int  # the serial of the message whose revision it gave
    refused: bool  # for that reason
    answer: str


@dataclass
class ActionEvidence:
    resent: dict[int, bool] = field(default_factory=dict)  # by serial: whether it was accepted
    late_copies: list[LateCopy] = field(default_factory=list)
    stale: list[Stale] = field(default_factory=list)
    stale_copies: list[tuple[int, Target]] = field(default_factory=list)
    events: dict[int, set[str]] = field(default_factory=lambda: defaultdict(set))  # in webhooks
    # The serial and the country of each acknowledgement by hand, and of those that were undone.
    acknowledged: set[tuple[int, str]] = field(default_factory=set)
    undone: set[tuple[int, str]] = field(default_factory=set)


class ActionJudge:
    def __init__(
        self, alerts: list[Alert], evidence: ActionEvidence, records: dict, tally: Counter
    ):
        self._alerts = {alert.serial: alert for alert in alerts}
        self._evidence, self._records, self._tally = evidence, records, tally

    def breaches(self) -> list[Breach]:
        return [*self._late_copies(), *self._stale(), *self._named(), *self._acknowledgements()]

    def _late_copies(self) -> Iterator[Breach]:
        """An event has had all its messages before one of them is sent again."""
        for copy in self._evidence.late_copies:
            alert = self._alerts[copy.serial]
            event = (each for each in self._alerts.values() if each.event == alert.event)
            newest = max(event, key=lambda each: each.number)
            self._tally[Rule.LATE.tested] += 1
            says_it = _sms_says_first if copy.country else _note_says_first
            if not says_it(copy, newest):
                about = f"{copy.to[1]} got {alert} after {newest}, which leaves {newest.states}"
                yield Breach(Rule.LATE, f"{about}. It began {copy.opening[:200]!r}")
        came = {copy.serial for copy in self._evidence.late_copies}
        for serial, is_accepted in self._evidence.resent.items():
            if is_accepted and serial not in came:
                yield Breach(Rule.LOST, f"nobody got the resend of {self._alerts[serial]}")

    def _stale(self) -> Iterator[Breach]:
        for each in self._evidence.stale:
            self._tally[Rule.STALE.tested] += 1
            if not each.refused:
                about = f"a {each.action} with the revision of {self._alerts[each.about]}"
                yield Breach(Rule.STALE, f"{about} was answered with {each.answer[-300:]!r}")
        for serial, to in self._evidence.stale_copies:
            yield Breach(Rule.STALE, f"{to[1]} got the stale draft {serial}")

    def _named(self) -> Iterator[Breach]:
        for alert in self._alerts.values():
            if alert.follows is None:
                continue
            own, named = (self._evidence.events.get(n) for n in (alert.serial, alert.follows))
            if own and named:
                self._tally[Rule.ELSEWHERE.tested] += 1
                if own != named:
                    yield Breach(Rule.ELSEWHERE, f"{alert} came in {own}, and not in {named}")

    def _acknowledgements(self) -> Iterator[Breach]:
        evidence = self._evidence
        standing = {
            (serial, record["country"].upper())
            for (serial, _), record in self._records.items()
            if record.get("by_hand")
        }
        self._tally[Rule.ELSEWHERE.tested] += len(evidence.acknowledged)
        self._tally[Rule.NOT_UNDONE.tested] += len(evidence.undone)
        for serial, country in standing:
            about = f"{self._alerts[serial]} has an acknowledgement of {country}"
            if (serial, country) in evidence.undone:
                yield Breach(Rule.NOT_UNDONE, f"{about}, which the officer took back")
            elif (serial, country) not in evidence.acknowledged:
                yield Breach(Rule.ELSEWHERE, f"{about}, which the officer did not record for it")


def _words(level: str, state: str) -> str:
    return f"{level} {state}".removesuffix(" in_effect").upper()


def _note_says_first(copy: LateCopy, newest: Alert) -> bool:
    """Whether a note gives each country's present state, or sends the reader to the newest."""
    if newest.is_unreadable:
        return copy.opening.startswith(_NOT_NEWEST) and "Read that one" in copy.opening
    if not (now := _NOW.match(copy.opening)):
        return False
    parts = (each.partition(" for ") for each in now[1].split("; "))
    said = {name: words for words, _, names in parts for name in names.split(", ")}
    return said == {country: _words(*state) for country, state in newest.states.items()}


def _sms_says_first(copy: LateCopy, newest: Alert) -> bool:
    """An end is not said where the alert of another event may stand."""
    level, state = newest.states[copy.country]
    if newest.is_unreadable or (state != "in_effect" and "STILL STAND" in copy.opening):
        return copy.opening.startswith("LATE COPY:") and "Read the bulletin" in copy.opening
    return copy.opening.startswith(f"NOW {_words(level, state)}: LATE COPY:")
