"""Finds words that speak against a reading. They can only make it unsure, never settle it.

Each function gives the first such words that their own clause does not deny, or nothing.
`prose` is single-spaced ASCII capitals, with a line end before and after each paragraph.
"""

import re

from relayd.bulletin.evidence import DENIED, NOT_A_NAME, clause_after, clause_before


def _forms(*patterns: str) -> list[re.Pattern[str]]:
    # Each starts with a fixed word, which is searched for much faster than one of several.
    return [re.compile(pattern) for pattern in patterns]


_COMING = (
    r"\b(?:[^.*\n]|\.\d){0,50}? (?:(?:IS|ARE) (?:STILL |NOW )?"
    r"(?:EXPECTED|POSSIBLE|FORECAST|LIKELY|IMMINENT|APPROACHING|COMING|ON (?:ITS|THE) WAY)"
    r"|(?:WILL|MAY|COULD) (?:HIT|STRIKE|REACH|ARRIVE|FLOOD|INUNDATE|SWAMP))"
)
_AHEAD = _forms(
    r"EVACUAT(?:E\b|ION (?:IS )?(?:ORDER|REQUIRED|ADVISED|NOW))",
    r"HIGH(?<!FROM HIGH)(?<!LEAVE HIGH)(?:ER)? GROUND",
    r"INLAND\b(?:(?<=MOVE INLAND)|(?<=GO INLAND)|(?<=HEAD INLAND)|(?<=RUN INLAND)| NOW| AT ONCE)",
    r"LEAVE (?:THE |ALL )?(?:BEACH|COAST|SHORE|WATER|LOW|HARBO|AREA|NOW)",
    *(noun + _COMING for noun in ("WAVES?", "TSUNAMI", "FLOODING", "INUNDATION", "SURGES?")),
)
_ALERT = re.compile(rf"TSUNAMI(?<!EVALUATION OF TSUNAMI) (WATCH|WARNING|ADVISORY)\b{NOT_A_NAME}")
_DANGER = [
    *_AHEAD,
    _ALERT,
    *_forms(
        "EVACUAT",
        *(rf"{verb} (?:AWAY|OUT|OFF|CLEAR)\b" for verb in ("STAY", "KEEP", "GET", "MOVE")),
        r"TSUNAMI(?: WAVES?)? (?:WAS|WERE|HAS BEEN|HAVE BEEN|IS) (?:GENERATED|OBSERVED|CONFIRMED)",
        r"D(?:ESTRUCTIVE|ANGEROUS|AMAGING) (?:[A-Z-]+ )?(?:TSUNAMI|WAVE)",
        r"HAZARDOUS (?:[A-Z-]+ )?(?:TSUNAMI|WAVE)",
        r"WAVES? (?:OF|UP TO|OVER) (?:UP TO )?[1-9]",
    ),
]
_SEA = _forms(
    r"(?:WAVE|FLOOD|INUNDAT|DANGER|THREAT|RISK|BEACH|SHORE|WARNING|WATCH|ADVISORY|ALERT)"
    rf"[A-Z]*+{NOT_A_NAME}"
)
_END = _forms(r"ALL[ -]CLEAR", r"HAS (?:NOW )?PASSED", r"IS (?:NOW )?OVER\b(?! \d)", "NO LONGER")
_HARMLESS = re.compile(
    r"\b(?:NO(?![. ]*\d| LONGER$)|(?<!DO )NOT|IF|WHEN|UNTIL(?!.*(?:GROUND|INLAND|EVACUATE))|WHETHER"
    r"|UNLIKELY|NEITHER|NOR|MINOR|SMALL(?! POSSIB)|LESS THAN 0\.[1-3])\b"
)
_DENIED_AFTER = re.compile(
    r"(?:(?!\b(?:IF|AS|AND|SO|BECAUSE|SINCE|WHERE|WHEN|THAT|WHICH|IS|ARE|WILL)\b)[A-Z -]){0,60}?\b"
    + DENIED.format(
        more="|IN (?:EFFECT|FORCE|PLACE)|ISSUED|REQUIRED|NEEDED|NECESSARY|WARRANTED|ADVISED"
        "|RECOMMENDED|ORDERED|PLANNED|APPLY|OBSERVED|DETECTED|RECORDED|SEEN|INDICATED|AFFECT"
        "|THREATEN|POSE|A (?:THREAT|RISK|DANGER|CONCERN)"
    )
    + r"(?!.*\b(?:BEFORE|UNTIL|YET|EXCEPT)\b)"
)
_NEW_SUBJECT = re.compile(r", (?!(?:OR|WATCH|ADVISORY|THREAT)\b)| AND (?=A |THE )| SO ")


def of_danger_ahead(prose: str) -> list[str]:
    return _first(_AHEAD, prose)


def of_any_danger(prose: str) -> list[str]:
    return _first(_DANGER, prose)


def of_the_sea(prose: str) -> list[str]:
    return _first(_SEA, prose)


def of_an_end(prose: str) -> list[str]:
    return _first(_END, prose)


def of_another_alert(prose: str, known: str) -> list[str]:
    """Find an alert of a kind that the `known` words do not name."""
    others = (found for found in _ALERT.finditer(prose) if found[1][:7] not in known)
    return next(([found[0]] for found in others if not _is_denied(found)), [])


def _first(forms: list[re.Pattern[str]], prose: str) -> list[str]:
    found = (each for form in forms for each in form.finditer(prose))
    return next(([each[0]] for each in found if not _is_denied(each)), [])


def _is_denied(found: re.Match[str]) -> bool:
    prose = found.string
    before = _NEW_SUBJECT.split(clause_before(prose, found.start()))[-1]
    if before[-1:].isalpha():
        return True  # the end of another word
    if _HARMLESS.search(before + found[0]) or before.endswith("DO NOT "):
        return True
    return bool(_DENIED_AFTER.match(clause_after(prose, found.end())))
