"""Judges whether to trust a text, by its age, sender, signature and heading. Pure."""

import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, timedelta

from relayd.bulletin.cap_document import read_document
from relayd.bulletin.heading import Heading
from relayd.bulletin.model import Bulletin, Cap
from relayd.clock import iso
from relayd.config.relay import WebSource
from relayd.events.model import point_key
from relayd.formats.wmo import Frame
from relayd.relay.rules import heading_in

AHEAD = timedelta(hours=15)  # a local time that was taken for UTC is never further ahead
SHORTEST_NUMBER = 8  # digits, for a number without its country code to be recognised
MAX_HEADER = 16_000
MICROSOFT = "microsoft365"  # stands for the name that Microsoft 365 leaves out of its header

_PIECE = re.compile(r'\\.|[()";]|[^\\()";]+', re.DOTALL)
_PAIR = re.compile(r"(?<!\S)([\w./-]+) ?= ?(\S+)")
_IDENTITIES = {
    "dmarc": ("header.from",),
    "dkim": ("header.d", "header.i"),
    "spf": ("smtp.mailfrom",),
}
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


def staleness(
    bulletin: Bulletin, arrived: datetime, dated: datetime | None, now: datetime, max_age: float
) -> str:
    """Say why a text is too old to go out by itself, or else nothing. `dated` is a mail's Date."""
    oldest = now - timedelta(seconds=max_age)
    issued = bulletin.issued_at or heading_time(bulletin.heading, arrived) or dated or arrived
    if issued < oldest:
        return f"it was issued at {iso(issued)}, so it is older than max_age allows"
    if issued > now + AHEAD:
        return f"it is dated {iso(issued)}, which is in the future"
    if arrived < oldest:
        return f"it has waited since {iso(arrived)}, which is longer than max_age allows"
    return ""


def heading_time(heading: Heading | None, near: datetime) -> datetime | None:
    """Return a heading's time. It has no month, so take the last up to a little after `near`."""
    if heading is None:
        return None
    day, hour, minute = (int(heading.yygggg[at : at + 2]) for at in (0, 2, 4))
    latest = near + AHEAD
    for back in range(63 if hour < 24 else 0):
        time = (latest - timedelta(days=back)).replace(hour=hour, minute=minute, second=0)
        if time.day == day and time <= latest:
            return time.replace(microsecond=0)
    return None


def is_allowed(address: str, senders: Sequence[str]) -> bool:
    """Return whether a mail address, or its domain, is among the announced senders."""
    return address in senders or f"@{address.rpartition('@')[2]}" in senders


def objection(
    results: Sequence[str], authserv_id: str, address: str, added: int = 1, certain: int = 0
) -> str:
    """Say why these Authentication-Results headers (RFC 8601) do not vouch for `address`.

    The topmost comes first. Our server puts `added` headers with its name on every mail, and the
    first `certain` are known to be none of the sender's. A sender can write any that follow.
    """
    domain, ours = address.rpartition("@")[2], 0
    verdicts: list[tuple[str, str, str]] = []
    for place, header in enumerate(results):
        name, clauses = _named(header)
        if name != authserv_id.lower() or (name == MICROSOFT and place):
            continue
        failed = any(result.endswith("fail") for _, result, _ in verdicts)
        if ours >= added and (place >= certain or failed):
            break
        # Each filter has its own method, so a second word on one is not our server's.
        judged = {method for method, _, _ in verdicts}
        verdicts += [each for each in _verdicts(clauses) if each[0] not in judged]
        ours += 1
    if not ours:
        missing = f"it has no Authentication-Results header from {authserv_id}"
        if results and _named(results[0])[0] == MICROSOFT:
            return f'{missing}; if the mailbox is at Microsoft 365, set authserv_id = "{MICROSOFT}"'
        return missing
    if any((method, result) == ("dmarc", "fail") for method, result, _ in verdicts):
        return f"{authserv_id} reports that it fails DMARC"
    if any(result == "pass" and _aligned(name, domain) for _, result, name in verdicts):
        return ""
    return f"{authserv_id} reports no DMARC, DKIM or SPF pass for {domain}"


def _named(header: str) -> tuple[str, list[str]]:
    """Return the server's name in a header, and its complete clauses."""
    clauses = _clauses(header[:MAX_HEADER])
    if len(header) > MAX_HEADER:
        clauses[-1] = ""
    if re.match(r"(?:spf|dkim|dmarc) ?=", clauses[0]):
        return MICROSOFT, clauses
    return clauses[0].partition(" ")[0], clauses[1:]


def _clauses(header: str) -> list[str]:
    """Split a header into clauses, without comments. A sender's quoted text cannot start one."""
    clauses, depth, quoted = [""], 0, False
    for piece in _PIECE.findall(header.lower()):
        if piece == '"' and not depth:
            quoted = not quoted
        elif quoted:
            clauses[-1] += re.sub(r"[\s=]", "_", piece)
        elif piece in "()":
            depth = max(depth + (1 if piece == "(" else -1), 0)
            clauses[-1] += " "
        elif piece == ";" and not depth:
            clauses.append("")
        elif not depth:
            clauses[-1] += piece
    return [" ".join(clause.split()) for clause in clauses]


def _verdicts(clauses: Sequence[str]) -> Iterator[tuple[str, str, str]]:
    """Yield each method, its result and the domain that it is about."""
    for clause in clauses:
        if pairs := _PAIR.findall(clause):
            method, result = pairs[0][0].partition("/")[0], pairs[0][1]
            names = (v for key in _IDENTITIES.get(method, ()) for k, v in pairs if k == key)
            yield method, result, next(names, "").rpartition("@")[2].rstrip(".")


def _aligned(name: str, domain: str) -> bool:
    """Return whether these are the same domain, or one is inside the other."""
    outer, inner = sorted((name, domain), key=len)
    return outer == inner or ("." in outer and inner.endswith(f".{outer}"))


def cap_objection(source: WebSource, cap: Cap, raw: bytes) -> str:
    """Say why a CAP alert from this source is not trusted; empty if it is."""
    if source.senders and cap.sender.casefold() not in map(str.casefold, source.senders):
        return f"its CAP sender {cap.sender[:200]!r} is not among the announced `senders`"
    pinned = source.pinned
    if pinned and not any(is_signed_by(raw, each) for each in pinned):
        return "it has no valid signature by one of the pinned `certificates`"
    return ""


def is_signed_by(raw: bytes, certificate: bytes) -> bool:
    """Return whether this certificate signed the whole alert. A key inside it proves nothing."""
    from lxml.etree import tostring
    from signxml.verifier import XMLVerifier

    try:
        verified = XMLVerifier().verify(raw, x509_cert=certificate.decode())
        assert not isinstance(verified, list), "one reference is expected"
        # A good signature may cover only some other part of the file.
        signed = verified.signed_xml
        return signed is not None and read_document(tostring(signed)) == read_document(raw)
    except Exception:  # noqa: BLE001 - signxml and lxml have many ways to refuse
        return False


def is_among(given: Iterable[str], known: Sequence[str]) -> bool:
    """Return whether a fax caller's id or number is known, however it is spaced or prefixed."""
    return any(_is_same_caller(one, other) for one in given for other in known)


def _is_same_caller(given: str, known: str) -> bool:
    if not re.fullmatch(r"[\d\s()+./-]+", given + known):
        return point_key(given) == point_key(known) != ""
    theirs, ours = (re.sub(r"\(0\)|\D", "", each).lstrip("0") for each in (given, known))
    return ours.endswith(theirs) if len(theirs) >= SHORTEST_NUMBER else theirs == ours != ""


def sequence_number(raw: bytes) -> str:
    """Return the sequence number in a GTS message's starting line; empty if there is none."""
    found = _OPENING.match(raw)
    return found[1].decode() if found and found[1] and found[2] else ""


def speaks_of_tsunami(raw: bytes) -> bool:
    """Return whether a text has a tsunami heading anywhere, or the words of an alert."""
    text = raw.upper().replace(b"\0", b"")
    if any(word in text for word in _TSUNAMI_WORDS) or _TSUNAMI_HEADING.search(text):
        return True
    return any(word in text for word in _EARTHQUAKE_WORDS) and any(w in text for w in _LEVELS)


def is_unrelated(frame: Frame, headings: tuple[str, ...]) -> bool:
    """Return whether a GTS message is routine traffic, without parsing it.

    That takes evidence: another heading or binary data, and no sign of a tsunami.
    """
    found = _OPENING.match(frame.raw)
    assert found is not None, "every part of the pattern is optional"
    if found[4]:
        unrelated = True
    elif found[2]:
        unrelated = not heading_in(Heading(found[2].decode(), found[3].decode(), ""), headings)
    else:
        unrelated = frame.binary and frame.raw.count(0) > 1
    return unrelated and not speaks_of_tsunami(frame.raw)
