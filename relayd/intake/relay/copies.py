"""Detects duplicate texts. In doubt a text is no copy, and goes out again. Pure."""

import hashlib
import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import lru_cache

from relayd.bulletin.cap import US_SERIES
from relayd.bulletin.cap_document import is_cap
from relayd.bulletin.decode import decode
from relayd.bulletin.envelope import unwrap
from relayd.bulletin.heading import Heading
from relayd.bulletin.model import Bulletin, Cap
from relayd.bulletin.text import to_ascii
from relayd.dispatch.prepare import read
from relayd.formats.wmo import SOH
from relayd.intake.relay.bounds import bulletins

_ANY_TIME = datetime(2000, 1, 1, tzinfo=UTC)  # the words of an alert do not depend on it
_SAME_ISSUE = timedelta(minutes=2)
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
    if is_cap(unwrap(text)[1]):
        alert = read(raw, _ANY_TIME)
        if alert.cap and alert.cap.text == alert.text:
            return carried_by(alert.cap)
        return Copy(alert.heading, _words(alert.text))
    # Nobody puts a banner inside a GTS envelope.
    found = [text] if SOH in raw else bulletins(text)
    heading, body = unwrap(found[0] if len(found) == 1 else text)
    return Copy(heading, _words(body))


def carried_by(cap: Cap) -> Copy:
    """The text bulletin inside a CAP alert."""
    found = bulletins(cap.text)
    return Copy(cap.heading, _words(found[0] if len(found) == 1 else cap.text))


def is_cap_of(alert: Bulletin, text: Bulletin, copy: Copy) -> bool:
    """Whether a CAP alert is, for certain, the text bulletin of which `copy` is the copy."""
    if alert.cap is None or text.cap or alert.mode is not text.mode:
        return False
    if alert.cap.text:
        return text.issued_at is not None and says_no_more(carried_by(alert.cap), copy, True)
    # The US centres' CAP is an extract from their text, under the same number.
    if not (alert.issued_at and text.issued_at and alert.event and alert.number and alert.level):
        return False
    return (
        alert.product == f"{text.product}{US_SERIES}"
        and (alert.event, alert.number, alert.level) == (text.event, text.number, text.level)
        and abs(alert.issued_at - text.issued_at) <= _SAME_ISSUE
    )


def _words(text: str) -> str:
    return "".join(_PRODUCT_ID.sub("", to_ascii(text).upper()).split())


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
