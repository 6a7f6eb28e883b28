"""What the readers of banners, sentences and layouts find, before it is weighed."""

import re
from dataclasses import dataclass, field
from datetime import datetime

from relayd.bulletin.model import Level, Phase

LEVELS = {
    "WARNING": Level.WATCH,
    "THREAT": Level.WATCH,
    "WATCH": Level.WATCH,
    "ADVISORY": Level.ADVISORY,
    "INFORMATION": Level.INFORMATION,
}
CLOSING = (Phase.END, Phase.CANCELLATION)
# After a level's word, these make it part of a name.
NOT_A_NAME = r"(?! (?:CENT|SYSTEM|PROVIDER|FOCAL|AND MITIG|SERVICE|PROGRAM|CONTACT))"
_CLAUSE_BREAK = re.compile(r"\n|[.!?] |\.\.\.|[;:*]| - |\b(?:BUT|HOWEVER)\b")


@dataclass(frozen=True)
class Alert:
    """One sign that a level stands or is over."""

    level: Level | None
    phase: Phase | None = None  # None where only the message's number tells
    areas: tuple[str, ...] = ()
    quote: str = ""  # its first words, by which a warning finds the line
    all_levels: bool = False  # an all-clear, whichever level it names
    is_label: bool = False  # the name of the product, which any plain statement outweighs

    @property
    def closes(self) -> bool:
        return self.phase in CLOSING

    @property
    def threatens(self) -> bool:
        return not self.closes and self.level is not Level.INFORMATION


@dataclass
class Evidence:
    issued_at: datetime | None = None
    alerts: list[Alert] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # words that may end an alert, or may not
    denials: list[str] = field(default_factory=list)  # words which say that an alert is not over
    elsewhere: str = ""  # words that put an alert on a place which relayd does not know
    withdraws: bool = False  # a banner cancels a message, and names no level
    headline: str = ""  # a title that alone gives the level, among words that are not understood


def clause_before(prose: str, place: int) -> str:
    """The words of the same clause that come before this place."""
    return _CLAUSE_BREAK.split(prose[max(place - 160, 0) : place])[-1].lstrip(" .")


def clause_after(prose: str, place: int) -> str:
    return _CLAUSE_BREAK.split(prose[place : place + 160], maxsplit=1)[0]


def name_line(lines: str, quote: str) -> str:
    """The line on which these words start, for a warning: its number and its text."""
    found = re.search(r"\s++".join(map(re.escape, quote.split()[:8])), lines)
    if not found:
        return f'"{quote[:70]}"'
    number = lines.count("\n", 0, found.start())
    line = " ".join(lines.split("\n", number + 1)[number].split())
    return f'line {number + 1} ("{line if len(line) <= 80 else quote[:80]}")'
