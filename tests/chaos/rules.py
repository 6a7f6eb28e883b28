"""The rules that a trial can break."""

from enum import StrEnum
from typing import NamedTuple

TESTED = "tests of the rule: "


class Rule(StrEnum):
    LOST = "lost"
    UNMARKED = "unmarked duplicate"
    ORDER = "old after new"
    FOURTH = "fourth fax attempt"
    UNTRUE = "contradicts the alert states"
    SILENT = "no alarm"
    LEAK = "leak"
    SHARED = "shared number or heading"
    TWINS = "two bulletins for one request"
    COMMAND = "untrue command"
    SLOW = "slow take-over"
    NO_KEY = "confirmed without a key"
    UNRUNG = "not rung"
    NEEDLESS = "needless call"
    OUTDATED = "outdated call"
    UNTOLD = "not told of the end"
    LINGERS = "call left open"
    DRILL = "drill rang unasked or unmarked"
    LATE = "late copy hides what is in effect"
    GUESS_REMOVES = "a guess removed a delivery"
    GUESS_TOLD = "a guess told as a fact"
    GUESS_REASSURES = "a guess reassured"
    STALE = "stale action done"
    ELSEWHERE = "action landed elsewhere"
    NOT_UNDONE = "not taken back"
    BROKEN = "daemon fault"  # it died, hung or logged a traceback

    @property
    def tested(self) -> str:
        """The name under which a tally counts how often the rule could have been broken."""
        return f"{TESTED}{self}"


class Breach(NamedTuple):
    rule: Rule
    detail: str
