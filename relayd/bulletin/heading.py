"""Reads the WMO abbreviated heading, and takes it and the GTS envelope off a text.

A heading is `TTAAii CCCC YYGGgg [BBB]` (WMO-No. 386, II 2.3.2.2).
"""

import re
import string
from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Literal, Self

Series = Literal["RR", "CC", "AA"]

# Read leniently: some centres leave out ii, and RTD, COR, AMD and Pxx are still seen.
_HEADING = re.compile(
    r"([A-Z]{4}(?:[0-9]{2})?) +([A-Z][A-Z0-9]{3}) +([0-3][0-9][0-2][0-9][0-5][0-9])"
    r"(?: +((?:RR|CC|AA|P[A-Z])[A-Z]|RTD|COR|AMD))?(?![A-Za-z0-9])"
)

_LINE_END = re.compile(r"[\r\x0b\x0c\x1e\x85\u2028\u2029]")
# The socket's or the file's length prefix, then SOH or ZCZC with its sequence number.
_OPENING = re.compile(
    r"\s*+(?:(?:[0-9]{8}(?:AN|BI|0[01]))?\x01\s*+(?:[0-9]{3,5} *\n)?|ZCZC(?: +[0-9]{3,5})? *\n)"
)
# Without SOH, a number is a sequence number only if a heading follows.
_NUMBER = re.compile(r"\s*+(?:[0-9]{8}(?:AN|0[01])\s*+)?(?:[0-9]{3,5}\s++)?")
_BLANK_LINES = re.compile(r"\A(?>[^\S\n]*+\n)++")
_UPPER = str.maketrans(string.ascii_lowercase, string.ascii_uppercase)


@dataclass(frozen=True)
class Heading:
    ttaaii: str
    cccc: str
    yygggg: str
    bbb: str = ""

    @classmethod
    def parse(cls, line: str) -> Self | None:
        """Return the heading that `line` starts with, if any."""
        found = _HEADING.match(line.strip())
        return cls(*found.groups(default="")) if found else None

    @classmethod
    def at(cls, designator: str, time: datetime) -> Self:
        """Make a heading from a time and a `designator`, which is `TTAAii CCCC`."""
        ttaaii, cccc = designator.split()
        return cls(ttaaii, cccc, f"{time:%d%H%M}")

    @property
    def bare(self) -> Self:
        return replace(self, bbb="")

    @property
    def corrects(self) -> bool:
        """Whether this is a correction or an amendment."""
        return self.bbb[:2] in ("CC", "AA") or self.bbb in ("COR", "AMD")

    def next_in(self, series: Series, used: Collection[str]) -> Self:
        """Return the next of a series, given the BBBs already used. It stays at X (Att. II-12)."""
        last = max((bbb[2] for bbb in used if bbb.startswith(series)), default="@")
        return replace(self, bbb=series + min(chr(ord(last) + 1), "X"))

    def __str__(self) -> str:
        return f"{self.ttaaii} {self.cccc} {self.yygggg} {self.bbb}".rstrip()


def unify_line_ends(text: str) -> str:
    return _LINE_END.sub("\n", text.replace("\r\r\n", "\n").replace("\r\n", "\n"))


def unwrap(text: str) -> tuple[Heading | None, str]:
    """Return the heading, and the text that follows it, with LF line ends and none at the end."""
    text = unify_line_ends(text)
    if opening := _OPENING.match(text):
        text = text[opening.end() :]
    number = _NUMBER.match(text)
    line, _, rest = text[number.end() if number else 0 :].partition("\n")
    heading = None
    if found := _HEADING.match(line[:60].replace("\t", " ").translate(_UPPER)):
        run_in = line[found.end() :].strip()
        # Without ii, any two words of four letters and a number look like a heading.
        if len(found[1]) == 6 or (line.isupper() and not run_in and found[1] != "TEST"):
            heading = Heading(*found.groups(default=""))
            text = f"{run_in}\n{rest}" if run_in else rest
    text = text.rstrip().rstrip("\x03\x00\x1a \t\n")
    before, _, last = text.rpartition("\n")
    if last.strip() in ("NNNN", "nnnn"):
        text = before.rstrip("\x03 \t\n")
    return heading, _BLANK_LINES.sub("", text)
