"""Detects duplicate texts. In doubt a text is no copy, and goes out again. Read-only."""

import hashlib
import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import lru_cache

from relayd.bulletin.cap import US_SERIES
from relayd.bulletin.cap_document import is_cap
from relayd.bulletin.decode import decode
from relayd.bulletin.heading import Heading, unwrap
from relayd.bulletin.model import Bulletin, Cap
from relayd.bulletin.text import to_ascii
from relayd.dispatch.accept.prepare import bulletin_of, read
from relayd.dispatch.submission import Prepared
from relayd.formats.wmo import SOH
from relayd.journal import arrivals
from relayd.journal.records import Entry
from relayd.journal.tables import Reader
from relayd.relay.extract import bulletins

# Without a time in its text or heading, the same words may be tomorrow's test.
UNDATED_MEMORY = timedelta(hours=3)  # WMO-No. 386, II 2.11.2

_ANY_TIME = datetime(2000, 1, 1, tzinfo=UTC)  # the words of an alert do not depend on it
_SAME_ISSUE = timedelta(minutes=2)
_PRODUCT_ID = re.compile(r"\A\s*(?:TSU|TIB)[A-Z0-9]{3} *\n")  # US centres add it on the GTS


@dataclass(frozen=True)
class Copy:
    """What is compared of a text."""

    heading: Heading | None
    words: str  # in capitals and without spaces, because wrapping may split a long word

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.words.encode()).hexdigest()


def repeats(tx: Reader, new: Prepared, entry: Entry) -> bool:
    """Return whether an earlier entry has said all that a new text says."""
    copy, old = copy_of_entry(new.entry), copy_of_entry(entry)
    bulletin, now = new.bulletin, new.entry.accepted_at
    # Without a date of its own, a segment is no copy of the same words in another bulletin.
    dated = (bulletin_of(new.entry) if new.submission.context else bulletin).issued_at is not None
    same_number = (entry.number, entry.mode) == (bulletin.number, bulletin.mode)
    if bulletin.cap and same_number and is_cap_of(bulletin, bulletin_of(entry), old):
        return True
    if copy.words not in old.words:
        return False
    if entry.mode is not bulletin.mode and not (copy.heading and old.words.startswith(copy.words)):
        return False  # a real message is no copy of a drill that quotes it
    copies = arrivals.of_bulletin(tx, entry.id)
    if old.words != copy.words and copies and not any(each.trusted for each in copies):
        return False  # a stranger's text, even if released, does not make the true one a fragment
    if old.heading is None:  # it came by mail; a later copy may have shown its heading
        known = next((each.heading for each in copies if each.trusted and each.heading), "")
        old = replace(old, heading=Heading.parse(known or ""))
    if not (dated or (copy.heading and old.heading)) and entry.accepted_at < now - UNDATED_MEMORY:
        return False
    return says_no_more(copy, old, dated)


def copy_of_entry(entry: Entry) -> Copy:
    return copy_of(entry.raw, entry.accepted_at, entry.additions.get("encoding"))


@lru_cache(maxsize=512)
def copy_of(raw: bytes, now: datetime = _ANY_TIME, encoding: str | None = None) -> Copy:
    """Return the heading and the words of a text that is known to be readable.

    With the `now` at which it was read before, a CAP alert is not parsed again.
    """
    text = decode(raw, encoding)[0]
    if is_cap(unwrap(text)[1]):
        alert = read(raw, now, encoding)
        if alert.cap and alert.cap.text == alert.text:
            return carried_by(alert.cap)
        return Copy(alert.heading, _words(alert.text))
    # Nobody puts a banner inside a GTS envelope.
    found = [text] if SOH in raw else bulletins(text)
    heading, body = unwrap(found[0] if len(found) == 1 else text)
    return Copy(heading, _words(body))


def carried_by(cap: Cap) -> Copy:
    """Return the text bulletin inside a CAP alert."""
    found = bulletins(cap.text)
    return Copy(cap.heading, _words(found[0] if len(found) == 1 else cap.text))


def is_cap_of(alert: Bulletin, text: Bulletin, copy: Copy) -> bool:
    """Return whether a CAP alert is, for certain, the text bulletin of which `copy` is the copy."""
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
    """Return whether all of `new` is in `old`, in one piece. `dated`: it has a time of issue."""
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
