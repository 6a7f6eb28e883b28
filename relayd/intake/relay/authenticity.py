"""Reads our mail server's Authentication-Results for a mail's From address (RFC 8601). Pure."""

import re
from collections.abc import Iterator, Sequence

MAX_HEADER = 16_000
MICROSOFT = "microsoft365"  # stands for the name that Microsoft 365 leaves out of its header

_PIECE = re.compile(r'\\.|[()";]|[^\\()";]+', re.DOTALL)
_PAIR = re.compile(r"(?<!\S)([\w./-]+) ?= ?(\S+)")
_IDENTITIES = {
    "dmarc": ("header.from",),
    "dkim": ("header.d", "header.i"),
    "spf": ("smtp.mailfrom",),
}


def is_allowed(address: str, senders: Sequence[str]) -> bool:
    return address in senders or f"@{address.rpartition('@')[2]}" in senders


def objection(
    results: Sequence[str], authserv_id: str, address: str, added: int = 1, certain: int = 0
) -> str:
    """Why these Authentication-Results headers, topmost first, do not vouch for `address`.

    Our server puts `added` headers with its name on every mail, and the first `certain` are known
    to be none of the sender's. A sender can write any that follow.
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
    """The server's name, and its whole clauses."""
    clauses = _clauses(header[:MAX_HEADER])
    if len(header) > MAX_HEADER:
        clauses[-1] = ""
    if re.match(r"(?:spf|dkim|dmarc) ?=", clauses[0]):
        return MICROSOFT, clauses
    return clauses[0].partition(" ")[0], clauses[1:]


def _clauses(header: str) -> list[str]:
    """Without comments. Quoted text, which a sender chooses, cannot start a clause or a pair."""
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
    """The method, its result and the domain that it is about."""
    for clause in clauses:
        if pairs := _PAIR.findall(clause):
            method, result = pairs[0][0].partition("/")[0], pairs[0][1]
            names = (v for key in _IDENTITIES.get(method, ()) for k, v in pairs if k == key)
            yield method, result, next(names, "").rpartition("@")[2].rstrip(".")


def _aligned(name: str, domain: str) -> bool:
    """The same domain, or one inside the other."""
    outer, inner = sorted((name, domain), key=len)
    return outer == inner or ("." in outer and inner.endswith(f".{outer}"))
