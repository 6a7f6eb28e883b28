"""The rules that a trial can break."""

from enum import StrEnum
from typing import NamedTuple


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
    BROKEN = "daemon fault"  # it died, hung or logged a traceback


class Breach(NamedTuple):
    rule: Rule
    detail: str
