"""The cheap filter of a GTS source: it tells routine traffic without parsing it. Pure."""

import re
from fnmatch import translate
from functools import lru_cache

from relayd.formats.wmo import Frame

_STARTING_LINE = rb"[\s\0]*+(?:\x01|ZCZC)?\s*+(?:([0-9]{3,5})\s++)?"
_OPENING = re.compile(
    _STARTING_LINE + rb"(?:([A-Z]{4}[0-9]{0,2}) ++([A-Z0-9]{4}) ++[0-9]{6}[^\r\n]{0,9}\s*+)?"
    rb"(GRIB|BUFR)?"
)
# WE is the designator of tsunami warnings (WMO-No. 386, Att. II-5).
_TSUNAMI_HEADING = re.compile(rb"WE[A-Z]{2}[0-9]{1,2} ")
_TSUNAMI_WORDS = (
    *(b"TSUNAM", b"TSOUNAM", b"TZUNAM", b"MAREMOT", b"RAZ DE MAR", b"RAZ-DE-MAR"),
    *(b"ALERT APPLIES", b"FORECAST POINT"),
)
_EARTHQUAKE_WORDS = (b"EARTHQUAKE", b"SEISME", b"TERREMOTO", b"SISMO", b"DEPREM")
_LEVELS = (b"WATCH", b"ADVISORY", b"WARNING", b"ALERT", b"ALLERTA", b"THREAT")


def sequence_number(raw: bytes) -> str:
    """As the starting line has it; empty if there is none."""
    found = _OPENING.match(raw)
    return found[1].decode() if found and found[1] and found[2] else ""


def speaks_of_tsunami(raw: bytes) -> bool:
    """Whether it has a tsunami heading anywhere, or words that an alert level comes with."""
    text = raw.upper().replace(b"\0", b"")
    if any(word in text for word in _TSUNAMI_WORDS) or _TSUNAMI_HEADING.search(text):
        return True
    return any(word in text for word in _EARTHQUAKE_WORDS) and any(w in text for w in _LEVELS)


def is_unrelated(frame: Frame, headings: tuple[str, ...]) -> bool:
    """True only on evidence: another heading, or binary data, and no sign of a tsunami."""
    found = _OPENING.match(frame.raw)
    assert found is not None, "every part of the pattern is optional"
    if found[4]:
        unrelated = True
    elif found[2]:
        unrelated = not _announced(headings).match(f"{found[2].decode()} {found[3].decode()}")
    else:
        unrelated = frame.binary and frame.raw.count(0) > 1
    return unrelated and not speaks_of_tsunami(frame.raw)


@lru_cache(64)
def _announced(headings: tuple[str, ...]) -> re.Pattern[str]:
    return re.compile("|".join(map(translate, headings)))
