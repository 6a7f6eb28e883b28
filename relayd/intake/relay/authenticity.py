"""Reads our mail server's Authentication-Results for a mail's From address (RFC 8601). Pure."""

import re
from collections.abc import Iterator, Sequence

MAX_HEADER = 16_000

_PIECE = re.compile(r'\\.|[()";]|[^\\()";]+', re.DOTALL)
_PAIR = re.compile(r"(?<!\S)([\w./-]+) ?= ?(\S+)")
_IDENTITIES = {
    "dmarc": ("header.from",),
    "dkim": ("header.d", "header.i"),
    "spf": ("smtp.mailfrom",),
}


def is_allowed(address: str, senders: Sequence[str]) -> bool:
    return address in senders or f"@{address.rpartition('@')[2]}" in senders


def objection(results: Sequence[str], authserv_id: str, address: str) -> str:
    """Why these Authentication-Results headers, topmost first, do not vouch for `address`."""
    domain = address.rpartition("@")[2]
    for header in results:
        server, *clauses = _clauses(header[:MAX_HEADER])
        if server.split()[:1] != [authserv_id.lower()]:
            continue
        # Only the topmost with our name is ours for sure: a sender can write any that follow.
        verdicts = list(_verdicts(clauses if len(header) <= MAX_HEADER else clauses[:-1]))
        if any((method, result) == ("dmarc", "fail") for method, result, _ in verdicts):
            return f"{authserv_id} reports that it fails DMARC"
        if any(result == "pass" and _aligned(name, domain) for _, result, name in verdicts):
            return ""
        return f"{authserv_id} reports no DMARC, DKIM or SPF pass for {domain}"
    return f"it has no Authentication-Results header from {authserv_id}"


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
