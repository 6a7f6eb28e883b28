"""Detects duplicate texts. In doubt a text is no copy, and goes out again. Pure."""

import hashlib
import re
from dataclasses import dataclass
from functools import lru_cache

from relayd.bulletin.decode import decode
from relayd.bulletin.envelope import unwrap
from relayd.bulletin.heading import Heading
from relayd.bulletin.text import to_ascii
from relayd.formats.wmo import SOH
from relayd.intake.relay.bounds import bulletins

_PRODUCT_ID = re.compile(r"\A\s*(?:TSU|TIB)[A-Z0-9]{3} *\n")  # US centres add it on the GTS


@dataclass(frozen=True)
class Copy:
    heading: Heading | None
    words: str  # in capitals and without spaces, because wrapping may split a long word

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.words.encode()).hexdigest()


@lru_cache(maxsize=512)
def copy_of(raw: bytes) -> Copy:
    """`raw` has been accepted or parsed before."""
    text = decode(raw)[0]
    # Nobody puts a banner inside a GTS envelope.
    found = [text] if SOH in raw else bulletins(text)
    heading, body = unwrap(found[0] if len(found) == 1 else text)
    return Copy(heading, "".join(_PRODUCT_ID.sub("", to_ascii(body).upper()).split()))


def says_no_more(new: Copy, old: Copy, dated: bool) -> bool:
    """Whether all of `new` is in `old`, in one piece. `dated`: its text has a time of issue."""
    # "WATCH FOR GREECE" is also in "NO WATCH FOR GREECE IS ...". A part must say which message
    # it is of, by its time of issue or its heading.
    beginning = new.heading is not None and old.words.startswith(new.words)
    if not (new.words == old.words or beginning or (dated and new.words in old.words)):
        return False
    if new.heading is None or old.heading is None or new.heading == old.heading:
        return True
    if new.heading.corrects:
        return False
    return new.heading.bare == old.heading.bare or (
        new.words == old.words and (dated or new.heading.yygggg == old.heading.yygggg)
    )
