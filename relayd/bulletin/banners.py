"""Reads the levels that a message's title, banners, lists of areas and codes announce.

`prose` is single-spaced ASCII capitals, with a line end before and after each paragraph.
"""

import re
from dataclasses import replace
from itertools import takewhile

from relayd.bulletin.countries import is_place
from relayd.bulletin.evidence import (
    APPLIES,
    LEVELS,
    LIST_OPENS,
    NOT_A_NAME,
    Alert,
    Evidence,
    read_list,
)
from relayd.bulletin.model import Level, Phase

_LEVEL = "|".join(LEVELS)
# Set off by dots, stars or the ends of a paragraph, or followed by its list of areas. It is
# matched in two halves, because a search that starts with a fixed word is much faster.
_BANNER = re.compile(
    rf"TSUNAMI (?:EXERCISE |SEISMIC )?(?P<level>{_LEVEL}|ALERT|MESSAGE(?= CANCEL))"
    r"(?P<product> MESSAGE| BULLETIN| STATEMENT)?"
    r"(?: IS)?(?P<after> ONGOING| CANCELL?ATION| CANCELL?ED| ENDED| SUPPLEMENT)?"
    r"(?P<ocean>(?<=THREAT) (?:IN|FOR) (?:THE )?INDIAN (?:OCEAN|COAST))?"
    rf"(?= ?(?:\.\.\.|\*\*|\n|{APPLIES}))"
)
_BANNER_OPENS = re.compile(
    r"(?:\.\.\.|\*\*|\n|SUBJECT [-:]) ?(?P<ptwc>PTWC )?"
    r"(?P<before>END OF |CANCELL?ATION OF |FINAL |ONGOING )?(?:THE )?"
    r"(?:(?:LOCAL|REGIONAL|BASIN-WIDE|WIDESPREAD|POTENTIAL|CONFIRMED|MAJOR) )?\Z"
)
_ANY_LIST = re.compile(rf"{APPLIES}\s")
_RULE = re.compile(r"\n|[.*=_#-](?: ?[.*=_#-])+")
_ENDS = r"END(?:ED)?|CANCELL?(?:ED|ATION)|LIFTED|TERMINAT(?:ED|ION)|WITHDRAWN|EXPIRED|OVER"
_PHASE_WORD = re.compile(  # as the banner's first or last word
    rf"^ ?(?:END|CANCELL?ATION)\b|\b(?:{_ENDS}|ENDING|ON.?GOING|UPDATED?|CONFIRMED)\)?$"
)
_CONDITIONS = {"UNTIL", "TILL", "UNLESS", "IF", "WHEN", "BE", "TO", "BEFORE", "PENDING"}
_CHANGES = re.compile(rf"\b(?:{_ENDS}|DOWNGRADED|REPLACED|LOWERED)\b")
_WAVES = re.compile(
    r"TSUNAMI WAVES (?:(?:REACHING|(?P<small>ARE FORECAST TO BE LESS THAN 0\.[1-3] ))"
    r"|ARE FORECAST |(?:FROM THIS EARTHQUAKE )?ARE POSSIBLE )[^*\n]{1,110}? COASTS OF\s"
)
_TITLE = re.compile(
    rf"(?P<before>END OF |CANCELL?ATION OF |FINAL )?(?:THE )?(?:LOCAL )?TSUNAMI (?:SEISMIC )?"
    rf"(?P<level>{_LEVEL})\b{NOT_A_NAME}(?P<after> ONGOING| CANCELL?ATION)?"
)
_TITLE_REST = re.compile(r"(?>[^A-Z]|MESSAGE|BULLETIN|STATEMENT|NUMBER|NO\b|TEST|EXERCISE)*+")
_VTEC = re.compile(r"/[OT]\.([A-Z]{3})\.[A-Z]{4}\.TS\.([WAY])\.")
_PHASES = {
    Phase.INITIAL: ("INIZIALE",),
    Phase.ONGOING: ("ON", "SUPPLEMENT", "UPDATE", "CON", "EXT", "AGGIORNAMENTO"),
    Phase.END: ("END", "FINAL", "EXP", "FINE", "UPG", "LIFTED", "TERMINAT", "OVER"),
    Phase.CANCELLATION: ("CAN", "REVOCA", "WITHDRAWN"),
}

_POSSIBLE = re.compile(r"THERE IS A POSSIBILITY OF A DESTRUCTIVE")
_COASTS = re.compile(r"THIS BULLETIN IS FOR *+\n\s*+((?:[^\n]++\n){1,200})")
_COAST = re.compile(r"(?:[A-Z ]{0,30}COASTS? OF )?([A-Z][A-Z .'-]{1,60}?)(?: \(([A-Z]+)\))?")
_ZONES = re.compile(r"\d\. +TSUNAMI THREAT FOR THE [A-Z ]{1,30}\n")
_NEXT_SECTION = re.compile(r"\n *+\d\. +[A-Z]")


def read_banners(prose: str, evidence: Evidence) -> None:
    taken = set()
    for found in _BANNER.finditer(prose):
        if not (opening := _BANNER_OPENS.search(prose, max(found.start() - 50, 0), found.start())):
            continue
        opens = LIST_OPENS.match(prose, found.end())
        taken.add(opens and opens.end())
        areas = read_list(prose, opens.end()) if opens else ()
        word = opening["before"] or found["after"] or ""
        if word == "FINAL " and not (found["product"] or opening[0].startswith("SUBJECT")):
            evidence.doubts.append(f"FINAL {found[0]}")  # perhaps the last call to leave
            word = "ONGOING"
        # A NEAM banner says so when it is not the first; the US centres' product names do not.
        is_name = bool(found["product"] or found["ocean"] or opening[0].startswith("SUBJECT"))
        phase = phase_named(word) or (None if is_name else Phase.INITIAL)
        is_final = word == "FINAL " and found["level"] == "THREAT"
        level = LEVELS.get(found["level"])
        if found["level"] == "MESSAGE":  # it may have been the end, so this ends nothing
            evidence.withdraws = True
        else:
            evidence.alerts.append(Alert(level, phase, areas, found[0], is_final, not areas))
    for found in _ANY_LIST.finditer(prose):
        if found.end() not in taken:
            _read_loose_banner(prose, found, evidence)


def read_forecasts(prose: str, evidence: Evidence) -> None:
    """Read the PTWC's sentences that give a wave height for a list of coasts."""
    for found in _WAVES.finditer(prose):
        level = Level.INFORMATION if found["small"] else Level.WATCH
        if not prose.endswith("NO ", 0, found.start()):
            evidence.alerts.append(Alert(level, None, read_list(prose, found.end()), found[0]))


def read_title(title: str, evidence: Evidence) -> None:
    """Add the title's level to the evidence. A sentence is left to the reader of sentences."""
    found = _TITLE.search(title)
    if not found or re.search(r"\b(?:NO|NOT|NO LONGER)\b(?![. ]*\d)", title[: found.start()]):
        return
    word = found["before"] or found["after"] or ""
    rest = title[: found.start()] + " " + title[found.end() :]
    phase = phase_named(word)
    if phase in (Phase.END, Phase.CANCELLATION) and (
        word == "FINAL " or not _TITLE_REST.fullmatch(rest)
    ):
        if not any(alert.closes for alert in evidence.alerts):
            evidence.doubts.append(found[0])
        phase = None
    level = LEVELS[found["level"]]
    has_more = any(each.level is not Level.INFORMATION for each in evidence.alerts)
    if phase or not evidence.alerts or (level is not Level.INFORMATION and not has_more):
        evidence.alerts.append(Alert(level, phase, (), found[0], is_label=True))
        is_plain = _TITLE_REST.fullmatch(rest) or re.match(" (?:FOR|IN) ", title[found.end() :])
        if level is not Level.INFORMATION and not (phase or has_more or is_plain):
            evidence.headline = title


def read_codes(prose: str) -> list[Alert]:
    """Return the US centres' VTEC lines, which say by machine what their prose says."""
    return [
        Alert(
            Level.ADVISORY if found[2] == "Y" else Level.WATCH, phase_named(found[1]), (), found[0]
        )
        for found in _VTEC.finditer(prose)
    ]


def phase_named(word: str) -> Phase | None:
    return next((p for p, starts in _PHASES.items() if word.strip().startswith(starts)), None)


def _read_loose_banner(prose: str, opens: re.Match[str], evidence: Evidence) -> None:
    """Read a few words with a level in them, right above a list, as a banner."""
    above = prose[max(opens.start() - 100, 0) : opens.start()].rstrip(".*=_#:- \n")
    banner = _RULE.split(above)[-1].strip()
    words = re.findall("[A-Z]+", banner)
    levels = list(dict.fromkeys(LEVELS[word] for word in words if word in LEVELS))
    most = 9 if _CHANGES.search(banner) or len(levels) > 1 else 6
    if not levels or len(words) > most or {"CENTER", "CENTRE", "PROVIDER"} & {*words}:
        return
    if levels == [Level.INFORMATION] and "TSUNAMI" not in words:
        return  # such as "IMPORTANT INFORMATION", which must not lower a message's priority
    alert = Alert(levels[0], None, read_list(prose, opens.end()), banner)
    if len(levels) == 2 and re.search(r"(?:GRADED|LOWERED|RAISED|CHANGED) TO|REPLACED BY", banner):
        if not {"NOT", *_CONDITIONS} - {"TO"} & {*words}:
            evidence.alerts.append(replace(alert, phase=Phase.END))
            alert = replace(alert, level=levels[1], phase=Phase.ONGOING)
    elif len(levels) > 1:
        alert = replace(alert, level=min(levels, key=list(Level).index))
        evidence.doubts.append(banner)
    elif "NO" in words or "NOT" in words:
        if not re.search(rf"NOT (?:YET )?(?:{_ENDS})", banner):
            return
        alert = replace(alert, phase=Phase.ONGOING)
    elif _CONDITIONS.isdisjoint(words):
        if found := _PHASE_WORD.search(banner):
            alert = replace(alert, phase=phase_named(found[0]))
        if alert.closes and {"PARTIAL", "PARTLY", "PARTIALLY", "NEARLY", "ALMOST"} & {*words}:
            alert = replace(alert, phase=Phase.ONGOING)
        if not alert.closes and _CHANGES.search(banner):
            evidence.doubts.append(banner)
    evidence.alerts.append(alert)


def read_layouts(lines: str, prose: str) -> list[Alert]:
    """Read the areas that JMA and the Indian Ocean providers list line by line."""
    return _coasts(lines, prose) + _zones(lines)


def _coasts(lines: str, prose: str) -> list[Alert]:
    """Read JMA's stretches of coast, and those that it marks as taken off the list."""
    if not (possible := _POSSIBLE.search(prose)):
        return []
    listed = _COASTS.search(lines + "\n")
    rows = [" ".join(row.split()) for row in listed[1].split("\n")] if listed else []
    coasts = list(filter(None, map(_COAST.fullmatch, takewhile(bool, rows))))
    standing = dict.fromkeys(coast[1] for coast in coasts if coast[2] != "CANCELLATION")
    cancelled = dict.fromkeys(coast[1] for coast in coasts if coast[1] not in standing)
    alerts = [Alert(Level.WATCH, None, tuple(standing), possible[0])]
    if cancelled:
        alerts.append(Alert(Level.WATCH, Phase.CANCELLATION, tuple(cancelled), "(CANCELLATION)"))
    return alerts


def _zones(lines: str) -> list[Alert]:
    """Read the countries under which the Indian Ocean's threatened zones stand."""
    if not (head := _ZONES.search(lines)):
        return []
    section = _NEXT_SECTION.split(lines[head.end() :], maxsplit=1)[0]
    rows = (row.strip(" :") for row in section.split("\n"))
    countries = tuple(row for row in rows if len(row) < 60 and is_place(row))
    return [Alert(Level.WATCH, None, countries, head[0].strip())] if countries else []
