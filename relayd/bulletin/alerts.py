"""Reads what a text in ASCII capitals announces: which level, where, and in which phase."""

import re
from dataclasses import dataclass, replace

from relayd.bulletin.countries import is_country
from relayd.bulletin.model import Level, Phase, Statement, Status

LEVELS = {
    "WARNING": Level.WATCH,
    "THREAT": Level.WATCH,
    "WATCH": Level.WATCH,
    "ADVISORY": Level.ADVISORY,
    "INFORMATION": Level.INFORMATION,
}
_LEVEL = "|".join(LEVELS)
_APPLIES = (
    r"THIS (?:TSUNAMI )?[A-Z]{1,12} (?:APPLIES|(?:IS )?APPLIED) (?:TO|FOR)"
    r"(?: THE FOLLOWING(?: COUNTRIES| AREAS| MEMBER STATES)?)?:?"
)
# Set off by dots, stars or the ends of a paragraph, or followed by its list of areas.
_BANNER = re.compile(
    r"(?:\.\.\.|\*\*|\n) ?(?:PTWC )?(?P<before>END OF |CANCELL?ATION OF |FINAL |ONGOING )?"
    r"(?:THE )?(?:(?:LOCAL|REGIONAL|BASIN-WIDE|WIDESPREAD) )?"
    rf"TSUNAMI (?:EXERCISE )?(?P<level>{_LEVEL}|ALERT|MESSAGE(?= CANCEL))"
    r"(?P<product> MESSAGE| BULLETIN| STATEMENT)?"
    r"(?: IS)?(?P<after> ONGOING| CANCELL?ATION| CANCELL?ED| ENDED| SUPPLEMENT)?"
    rf"(?= ?(?:\.\.\.|\*\*|\n|{_APPLIES}))"
)
_LIST_OPENS = re.compile(rf"[.*\s]{{0,12}}{_APPLIES}\s")
_ANY_LIST = re.compile(rf"{_APPLIES}\s")
_RULE = re.compile(r"\n|[.*=_#-](?: ?[.*=_#-])+")
_PHASE_WORD = re.compile(  # as the banner's first or last word
    r"^ ?(?:END|CANCELL?ATION)\b|\b(?:END(?:ED|ING)?|CANCEL[A-Z]*|ON.?GOING|UPDATED?|CONFIRMED)\)?$"
)
_LIST_CLOSES = re.compile(
    r"(?<!\.\.\.)(?<!,)\n(?!\.\.\.)|\b(?:THIS|THESE|AN EARTHQUAKE|EVALUATION|TSUNAMI)\b"
    r"|\b(?:FOR ALL|ORIGIN TIME|END OF|CANCELL?ATION OF)\b|(?<=[A-Z]{3})\.(?!\.)| \* "
)
_SEPARATOR = re.compile(
    r"\.{2,}|[;/]|,(?! (?:[A-Z]+ ){0,3}(?:REPUBLIC|STATES?) OF\b|[A-Z ,]{1,60}\))"
)
_JOINERS = {"AND", "&", "-", "."}
_MOST_WORDS = 6  # in an area's name
# The sentences of the US centres and of JMA.
_IN_EFFECT = re.compile(
    rf"TSUNAMI (?P<level>{_LEVEL})(?: AND (?:A TSUNAMI )?[A-Z]{{5,8}})?"
    r" (?:(?:IS|ARE|REMAINS?|CONTINUES) (?:NOW |STILL )?)?IN EFFECT(?P<list> FOR\b)?"
)
_CANCELLED = re.compile(
    rf"TSUNAMI (?P<level>{_LEVEL})(?: AND(?:/OR)? [A-Z]{{5,8}})?"
    r" (?:IS|ARE|HAS BEEN) (?:NOW )?CANCELL?ED"
)
_WAVES = re.compile(
    r"TSUNAMI WAVES (?:REACHING|(?P<small>ARE FORECAST TO BE LESS THAN))[^*\n]{1,110}? COASTS OF\s"
    r"|TSUNAMI WAVES (?:FROM THIS EARTHQUAKE )?ARE POSSIBLE [^*\n]{1,110}? COASTS OF\s"
)
_DESTRUCTIVE = re.compile(r"THERE IS A POSSIBILITY OF A DESTRUCTIVE")
_TITLE = re.compile(
    rf"(?P<before>END OF |CANCELL?ATION OF |FINAL )?(?:THE )?(?<!NO )TSUNAMI (?P<level>{_LEVEL})\b"
    r"(?! (?:CENT|SYSTEM|PROVIDER|FOCAL|AND MITIG))"
    r"(?: IS| HAS BEEN)?(?P<after> ONGOING| CANCELL?(?:ATION|ED))?"
)
_VTEC = re.compile(r"/[OT]\.([A-Z]{3})\.[A-Z]{4}\.TS\.([WAY])\.")
_ITALIAN = re.compile(r"MESSAGGIO (?:DI )?(INIZIALE|AGGIORNAMENTO|CONFERMA|REVOCA|FINE EVENTO)\b")
_PHASES = {
    Phase.INITIAL: ("INIZIALE",),
    Phase.ONGOING: ("ON", "SUPPLEMENT", "UPDATE", "CON", "EXT", "AGGIORNAMENTO"),
    Phase.END: ("END", "FINAL", "EXP", "FINE"),
    Phase.CANCELLATION: ("CAN", "REVOCA"),
}
# Anything that may announce more than information in a layout that is not known.
_ALARMING = re.compile(
    r"(?<!NO )(?<!NOT A )(?<!EVALUATION OF )TSUNAMI (?:WATCH|WARNING|ADVISORY)\b"
    r"(?! (?:CENT|SYSTEM|PROVIDER|FOCAL|AND MITIG))|EVACUAT|HIGH(?:ER)? GROUND"
)


@dataclass(frozen=True)
class Alert:
    level: Level | None
    phase: Phase | None = None  # None where only the message's number tells
    areas: tuple[str, ...] = ()


def read_alerts(title: str, prose: str) -> list[Alert]:
    """`prose` is single-spaced, with a line end before and after each paragraph."""
    alerts, taken = [], set()
    for found in _BANNER.finditer(prose):
        opens = _LIST_OPENS.match(prose, found.end())
        taken.add(opens and opens.end())
        alert = _alert(found, _names(prose, opens.end()) if opens else ())
        # A NEAM banner says so when it is not the first; the US centres' product names do not.
        first = alert.phase is None and not found["product"]
        alerts.append(replace(alert, phase=Phase.INITIAL) if first else alert)
    for found in _ANY_LIST.finditer(prose):
        if found.end() not in taken and (loose := _loose_banner(prose, found)):
            alerts.append(loose)
    if any(alert.areas for alert in alerts):
        return alerts
    banner_phase = alerts[0].phase if alerts else None
    if found_title := _TITLE.search(title):
        alerts.append(_alert(found_title))
    for found in _IN_EFFECT.finditer(prose):
        if not re.search(
            r"\b(?:NO|NOT|IF)\b[^.\n]*$", prose[max(found.start() - 20, 0) : found.start()]
        ):
            names = _names(prose, found.end()) if found["list"] else ()
            # Only a list under the sentence is one of names; the rest describes a coast.
            names = names if prose[found.end() : found.end() + 1] == "\n" else ()
            alerts.append(Alert(LEVELS[found["level"]], None, names))
    alerts += [Alert(LEVELS[f["level"]], Phase.CANCELLATION) for f in _CANCELLED.finditer(prose)]
    for found in _WAVES.finditer(prose):
        level = Level.INFORMATION if found["small"] else Level.WATCH
        alerts.append(Alert(level, banner_phase, _names(prose, found.end())))
    if _DESTRUCTIVE.search(prose):
        alerts.append(Alert(Level.WATCH))
    for action, kind in _VTEC.findall(prose):
        alerts.append(Alert(Level.ADVISORY if kind == "Y" else Level.WATCH, _phase(action)))
    return alerts


def areas_of(alerts: list[Alert]) -> dict[Level, tuple[str, ...]]:
    names = {
        level: tuple(dict.fromkeys(n for a in alerts if a.level is level for n in a.areas))
        for level in Level
    }
    return {level: listed for level, listed in names.items() if listed}


def statements_of(alerts: list[Alert]) -> tuple[Statement, ...]:
    closed = {Phase.END: Status.ENDED, Phase.CANCELLATION: Status.CANCELLED}
    found = (
        Statement(each.level, closed.get(each.phase or Phase.INITIAL, Status.IN_EFFECT), each.areas)
        for each in alerts
    )
    return tuple(dict.fromkeys(found))


def phase_of(alerts: list[Alert], number: int | None, prose: str) -> Phase | None:
    """A message ends an event only if it leaves no watch or advisory standing."""
    if found := _ITALIAN.search(prose, 0, 300):
        return Phase.ONGOING if found[1] == "CONFERMA" else _phase(found[1])
    phases = {a.phase for a in alerts if a.level is not Level.INFORMATION}
    phases = phases or {alert.phase for alert in alerts}
    if not phases:
        return None
    if phases <= {Phase.END, Phase.CANCELLATION}:
        return Phase.END if Phase.END in phases else Phase.CANCELLATION
    if phases == {Phase.INITIAL} or (phases <= {Phase.INITIAL, None} and (number or 1) == 1):
        return Phase.INITIAL
    return Phase.ONGOING


def level_of(levels: set[Level | None], prose: str) -> Level | None:
    """The highest. Information lowers a message's priority, so any doubt rules it out."""
    highest = next((level for level in Level if level in levels), None)
    return None if highest is Level.INFORMATION and _ALARMING.search(prose) else highest


def _alert(found: re.Match[str], areas: tuple[str, ...] = ()) -> Alert:
    return Alert(LEVELS.get(found["level"]), _phase(found["before"] or found["after"] or ""), areas)


def _loose_banner(prose: str, opens: re.Match[str]) -> Alert | None:
    """A few words with one level in them, right above a list, are a banner however worded."""
    above = prose[max(opens.start() - 100, 0) : opens.start()].rstrip(".*=_#:- \n")
    banner = _RULE.split(above)[-1]
    words = set(re.findall("[A-Z]+", banner))
    levels = {LEVELS[word] for word in words & LEVELS.keys()}
    if len(levels) != 1 or len(words) > 6 or words & {"NO", "NOT", "CENTER", "CENTRE", "PROVIDER"}:
        return None
    if levels == {Level.INFORMATION} and "TSUNAMI" not in words:
        return None  # such as "IMPORTANT INFORMATION", which must not lower a message's priority
    phase = _phase(found[0]) if (found := _PHASE_WORD.search(banner)) else None
    return Alert(levels.pop(), phase, _names(prose, opens.end()))


def _phase(word: str) -> Phase | None:
    return next((p for p, starts in _PHASES.items() if word.strip().startswith(starts)), None)


def _names(prose: str, start: int) -> tuple[str, ...]:
    """The list of areas that starts here."""
    closes = _LIST_CLOSES.search(prose, start + 1 if prose[start : start + 1] == "\n" else start)
    listed = prose[start : closes.start() if closes else None]
    names = (
        " ".join(name.split()).strip(" .*:").removeprefix("AND ")
        for name in _SEPARATOR.split(listed)
    )
    return tuple(
        filter(None, (n for name in names for n in _apart(name) or [_without_prose(name)]))
    )


def _apart(name: str) -> list[str]:
    """The countries of a list that has only spaces, line ends or AND between them, or none."""
    words, countries, start = name.split(), [], 0
    while 1 < len(words) > start:
        if words[start] in _JOINERS:
            start += 1
            continue
        ends = range(min(start + _MOST_WORDS, len(words)), start, -1)
        runs = (words[start:end] for end in ends if words[end - 1] not in _JOINERS)
        if not (run := next((run for run in runs if is_country(" ".join(run))), None)):
            return []
        countries.append(" ".join(run))
        start += len(run)
    return countries


def _without_prose(name: str) -> str:
    """Where no empty line ends a list, its last name runs on into the next sentence."""
    words = name.split(maxsplit=_MOST_WORDS)
    if len(words) <= _MOST_WORDS:
        return name
    starts = (" ".join(words[:count]) for count in range(_MOST_WORDS, 0, -1))
    return next(filter(is_country, starts), name if len(name) <= 60 else "")
