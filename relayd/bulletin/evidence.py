"""What the readers of banners and sentences share: their findings, clauses and lists of areas."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime

from relayd.bulletin.countries import is_place
from relayd.bulletin.model import Level, Phase
from relayd.bulletin.providers import Product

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
ALERT_NOUN = re.compile(rf"\b(?:WARNING|WATCH|ADVISOR(?:Y|IE)|THREAT|ALERT)(?:E?S)?\b{NOT_A_NAME}")
OPEN_END = re.compile(r"\b(?:FOR|IN|IS|ARE|THE|AN?|AND|TO|BY|OF|UNTIL|IF|NOT|BEEN|HAS|TSUNAMI)$")
# What follows a noun to deny it. "Is not over" and "cannot be ruled out" do the opposite.
DENIED = (
    r"(?:(?:(?:IS|ARE|WAS|WERE|HAS|HAVE|DO|DOES|DID|WILL|SHOULD|CAN)(?: NOT|N'T|NOT| NO LONGER)"
    r"|WON'T)(?: (?:BE|BEEN|BEING|NOW|CURRENTLY|PRESENTLY|THEREFORE|CONSIDERED|THOUGHT|TO))*"
    r" (?:EXIST|EXPECTED|ANTICIPATED|FORECAST|FORESEEN|PREDICTED|LIKELY|POSSIBLE|PRESENT|GENERATED"
    r"|TRIGGERED|PRODUCED|CAUSED|OCCUR(?:RED)?|ARISE|FORM(?:ED)?|DEVELOP(?:ED)?|FOLLOW|RESULT{more})"
    r"|(?:IS|ARE|WAS|WERE|HAS BEEN|HAVE BEEN|CAN BE|APPEARS|SEEMS)"
    r"(?: (?:NOW|VERY|HIGHLY|CONSIDERED|THEREFORE))*"
    r" (?:RULED OUT|EXCLUDED|UNLIKELY|IMPROBABLE|IMPOSSIBLE|ABSENT|NON-?EXISTENT|UNNECESSARY))\b"
    r"(?! TO (?!OCCUR|AFFECT|REACH|STRIKE|HIT|IMPACT|FORM|DEVELOP|(?:BE|HAVE BEEN) GENERATED))"
)
MOST_QUOTED = 200  # characters
# It starts with its marks, because a search for those is much faster.
_SENTENCE_BREAK = re.compile(r"[\n*;.!](?:(?<![.!])|(?<!\.\.)(?<!\bST\.)(?<!\bU\.S\.)(?![.\w]))")
_TURN = re.compile(r" (?:BUT|HOWEVER|AND(?= THERE | NO )|(?<=, )(?=THERE |NO ))\b")
_LONGEST_SENTENCE = 600
_CLAUSE_BREAK = re.compile(r"\n|[.!?] |\.\.\.|[;:*]| - |\b(?:BUT|HOWEVER)\b")

APPLIES = (
    r"THIS (?:TSUNAMI )?[A-Z]{1,12} (?:APPLIES|(?:IS )?APPLIED) (?:TO|FOR)"
    r"(?: THE FOLLOWING(?: COUNTRIES| AREAS| MEMBER STATES)?)?:?"
)
LIST_OPENS = re.compile(rf"[.*=\s-]{{0,12}}{APPLIES}\s")  # right under a banner
_LIST_CLOSES = re.compile(
    r"(?<!\.\.\.)(?<!,)(?<! /)(?<! AND)\n(?!\.\.\.|AND )"
    r"|\b(?:THIS|THESE|AN EARTHQUAKE|EVALUATION|TSUNAMI)\b"
    r"|\b(?:FOR ALL|ORIGIN TIME|END OF|CANCELL?ATION OF)\b"
    r"|(?<=[A-Z]{3})(?<!\bREP)(?<!\bFED)\.(?!\.)| \* "
)
_SEPARATOR = re.compile(
    r"\.{2,}|[;/]|,(?! (?:[A-Z]+ ){0,3}(?:REPUBLIC|STATES?) OF\b|[A-Z ,]{1,60}\))"
)
_JOINERS = {"AND", "OR", "&", "-", "."}
_MOST_WORDS = 7  # in an area's name
_MOST_CHARACTERS = 8000  # in a list: twice the names of all countries
_WHOLE_OF = re.compile(
    r"^(?:ALL (?:OF )?)?(?:THE )?(?:(?:COASTS?|COASTAL AREAS|STATE|TERRITORY|WHOLE) OF )?(?:THE )?"
)


@dataclass(frozen=True)
class Alert:
    """One sign that a level stands or is over."""

    level: Level | None
    phase: Phase | None = None  # None where only the message's number tells
    areas: tuple[str, ...] = ()
    quote: str = ""  # its first words, by which a warning finds the line
    all_levels: bool = False  # an all-clear, whichever level it names
    is_label: bool = False  # the name of the product, which any plain statement outweighs
    everywhere: bool = False  # an end that says so, and thus reaches beyond the message's list

    @property
    def closes(self) -> bool:
        return self.phase in CLOSING

    @property
    def threatens(self) -> bool:
        return not self.closes and self.level is not Level.INFORMATION


@dataclass
class Evidence:
    prose: str  # without the sentences that are about another area
    provider: str | None
    product: Product
    issued_at: datetime | None
    alerts: list[Alert] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # words that may end an alert, or may not
    denials: list[str] = field(default_factory=list)  # words which say that an alert is not over
    elsewhere: str = ""  # words that put an alert on a place which relayd does not know
    withdraws: bool = False  # a banner cancels a message, and names no level
    headline: str = ""  # a title that alone gives the level, among words that are not understood


def clause_before(prose: str, place: int) -> str:
    """Return the words of the same clause that come before this place."""
    return _CLAUSE_BREAK.split(prose[max(place - 160, 0) : place])[-1].lstrip(" .")


def clause_after(prose: str, place: int) -> str:
    return _CLAUSE_BREAK.split(prose[place : place + 160], maxsplit=1)[0]


def sentences_of(prose: str) -> Iterator[tuple[int, int]]:
    """Yield where each sentence starts and ends. What is too long to be one is left out.

    A clause that turns to another matter, as after "but", counts as a sentence.
    """
    start = 0
    breaks = (found.span() for form in (_SENTENCE_BREAK, _TURN) for found in form.finditer(prose))
    for end, after in sorted(breaks):
        if 0 < end - start <= _LONGEST_SENTENCE:
            yield start, end
        start = after


def shortened(words: str) -> str:
    """Return words on one line that is short enough for an alarm."""
    line = " ".join(words[: MOST_QUOTED * 10].split())
    return line if len(line) <= MOST_QUOTED else line[: MOST_QUOTED - 3].rsplit(" ", 1)[0] + "..."


def sentence_with(prose: str, quote: str) -> str:
    """Return the sentence that has these words, cut to one short line."""
    if (place := prose.find(quote)) < 0:
        return shortened(quote)
    end = place + len(quote)
    before = _SENTENCE_BREAK.split(prose[max(place - 400, 0) : place])[-1]
    if len(before) > MOST_QUOTED // 2:
        before = "..." + before[-MOST_QUOTED // 2 :].partition(" ")[2]
    return shortened(before + quote + _SENTENCE_BREAK.split(prose[end : end + 400])[0])


def name_line(lines: str, quote: str) -> str:
    """Return the line on which these words start, for a warning: its number and its text."""
    found = re.search(r"\s++".join(map(re.escape, quote.split()[:8])), lines)
    if not found:
        return f'"{quote[:70]}"'
    number = lines.count("\n", 0, found.start())
    line = " ".join(lines.split("\n", number + 1)[number].split())
    return f'line {number + 1} ("{line if len(line) <= 80 else quote[:80]}")'


def read_list(prose: str, start: int) -> tuple[str, ...]:
    """Return the list of areas that starts here."""
    first = start + 1 if prose[start : start + 1] == "\n" else start
    closes = _LIST_CLOSES.search(prose, first, start + _MOST_CHARACTERS)
    return _names(prose[start : closes.start() if closes else start + _MOST_CHARACTERS])


def places_in(words: str) -> tuple[tuple[str, ...], bool]:
    """Return the known places that a sentence lists, and whether it names nothing else."""
    names = [_WHOLE_OF.sub("", name) for name in _names(_WHOLE_OF.sub("", words.strip()))]
    known = tuple(filter(is_place, names))
    return known, bool(known) and len(known) == len(names)


def _names(listed: str) -> tuple[str, ...]:
    names = (
        " ".join(name.split()).strip(" .*:").removeprefix("AND ")
        for name in _SEPARATOR.split(listed)
    )
    return tuple(filter(None, (part for name in names for part in _parts(name))))


def _parts(name: str) -> list[str]:
    if " " not in name or is_place(name):
        return [name]
    return _apart(name) or _around_and(name) or [_without_prose(name)]


def _apart(name: str) -> list[str]:
    """Return the places of a list that has only spaces, line ends or AND between them, or none."""
    words, places, start = name.split(), [], 0
    while start < len(words):
        if words[start] in _JOINERS:
            start += 1
            continue
        if not (run := _leading_place(words[start : start + _MOST_WORDS])):
            return []
        places.append(" ".join(run))
        start += len(run)
    return places


def _around_and(name: str) -> list[str]:
    """Split a name at AND, so that a known place is not lost beside an unknown one."""
    pieces = re.split(" (?:AND|&) ", name)
    parts: list[str] = []
    for piece in pieces:
        if parts and is_place(f"{parts[-1]} AND {piece}"):
            parts[-1] += f" AND {piece}"
        else:
            parts.append(piece)
    is_list = all(part.count(" ") < _MOST_WORDS - 2 for part in parts) and "(" not in name
    return parts if is_list and any(map(is_place, parts)) else []


def _leading_place(words: list[str]) -> list[str]:
    runs = (words[:end] for end in range(len(words), 0, -1) if words[end - 1] not in _JOINERS)
    return next((run for run in runs if is_place(" ".join(run))), [])


def _without_prose(name: str) -> str:
    """Cut off the sentence that a list's last name runs into, where no empty line ends it."""
    words = name.split(maxsplit=_MOST_WORDS)
    if len(words) < _MOST_WORDS:
        return name
    return " ".join(_leading_place(words[:_MOST_WORDS])) or (name if len(name) <= 60 else "")
