"""Detects duplicate texts. In doubt a text is no copy, and goes out again. Pure."""

import hashlib
import re
from dataclasses import dataclass
from functools import lru_cache

from relayd.bulletin.decode import decode
from relayd.bulletin.envelope import unwrap
from relayd.bulletin.heading import Heading
from relayd.bulletin.text import to_ascii

_PRODUCT_ID = re.compile(r"\A\s*(?:TSU|TIB)[A-Z0-9]{3} *\n")  # US centres add it on the GTS
_PARAGRAPH = re.compile(r"\n *\n|\n(?=-- ?\n|NNNN *\n)")
# What mail systems put around a message, unless it speaks of the danger.
_BOILERPLATE = re.compile(
    r"\A(?:--\s|NNNN\s*\Z|[-_=*\s]+\Z)|CONFIDENTIAL|DISCLAIMER|UNSUBSCRIBE|MAILING LIST|VIRUS"
    r"|INTENDED (?:RECIPIENT|ONLY|SOLELY)|EXTERNAL (?:E-?MAIL|SENDER)|OUTSIDE (?:OF )?\w+ ORGANI"
)
_NEWS = re.compile(r"\b(?:WAVE|CORRECT|AMEND|CANCEL|EVACUAT|ALERT|WATCH|ADVISORY|MAGNITUDE)")
_MAX_BOILERPLATE = 1500


@dataclass(frozen=True)
class Copy:
    heading: Heading | None
    words: str  # in capitals and without spaces, because wrapping may split a long word

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.words.encode()).hexdigest()


@lru_cache(maxsize=512)
def copy_of(raw: bytes) -> Copy:
    """`raw` has been accepted or parsed before. What is left out here is still sent."""
    heading, body = unwrap(decode(raw)[0])
    paragraphs = _PARAGRAPH.split(_PRODUCT_ID.sub("", to_ascii(body).upper()).strip())
    start, end = 0, len(paragraphs)
    while end - start > 1 and _is_boilerplate(paragraphs[end - 1]):
        end -= 1
    while end - start > 1 and _is_boilerplate(paragraphs[start]):
        start += 1
    return Copy(heading, "".join("".join(paragraphs[start:end]).split()))


def says_no_more(new: Copy, old: Copy, dated: bool) -> bool:
    """Whether `new` is `old` again, or its beginning. `dated`: its text has a time of issue."""
    if not old.words.startswith(new.words):
        return False
    if new.heading is None or old.heading is None or new.heading == old.heading:
        return True
    if new.heading.corrects:
        return False
    return new.heading.bare == old.heading.bare or (
        new.words == old.words and (dated or new.heading.yygggg == old.heading.yygggg)
    )


def _is_boilerplate(paragraph: str) -> bool:
    if len(paragraph) > _MAX_BOILERPLATE or _NEWS.search(paragraph):
        return False
    return bool(_BOILERPLATE.search(paragraph.strip("\n")))
