"""Reads lists of areas from single-spaced ASCII capitals."""

import re

from relayd.bulletin.countries import is_place

APPLIES = (
    r"THIS (?:TSUNAMI )?[A-Z]{1,12} (?:APPLIES|(?:IS )?APPLIED) (?:TO|FOR)"
    r"(?: THE FOLLOWING(?: COUNTRIES| AREAS| MEMBER STATES)?)?:?"
)
LIST_OPENS = re.compile(rf"[.*=\s-]{{0,12}}{APPLIES}\s")  # right under a banner
_LIST_CLOSES = re.compile(
    r"(?<!\.\.\.)(?<!,)(?<! /)(?<! AND)\n(?!\.\.\.|AND )"
    r"|\b(?:THIS|THESE|AN EARTHQUAKE|EVALUATION|TSUNAMI)\b"
    r"|\b(?:FOR ALL|ORIGIN TIME|END OF|CANCELL?ATION OF)\b"
    r"|(?<=[A-Z]{3})(?<!\bREP)(?<!\bFED)\.(?!\.)| \* "
)
_SEPARATOR = re.compile(
    r"\.{2,}|[;/]|,(?! (?:[A-Z]+ ){0,3}(?:REPUBLIC|STATES?) OF\b|[A-Z ,]{1,60}\))"
)
_JOINERS = {"AND", "OR", "&", "-", "."}
_MOST_WORDS = 7  # in an area's name
_MOST_CHARACTERS = 8000  # in a list: twice the names of all countries
_WHOLE_OF = re.compile(
    r"^(?:ALL (?:OF )?)?(?:THE )?(?:(?:COASTS?|COASTAL AREAS|STATE|TERRITORY|WHOLE) OF )?(?:THE )?"
)


def read_list(prose: str, start: int) -> tuple[str, ...]:
    """The list of areas that starts here."""
    first = start + 1 if prose[start : start + 1] == "\n" else start
    closes = _LIST_CLOSES.search(prose, first, start + _MOST_CHARACTERS)
    return _names(prose[start : closes.start() if closes else start + _MOST_CHARACTERS])


def places_in(words: str) -> tuple[tuple[str, ...], bool]:
    """The known places that a sentence lists, and whether it names nothing else."""
    names = [_WHOLE_OF.sub("", name) for name in _names(_WHOLE_OF.sub("", words.strip()))]
    known = tuple(filter(is_place, names))
    return known, bool(known) and len(known) == len(names)


def _names(listed: str) -> tuple[str, ...]:
    names = (
        " ".join(name.split()).strip(" .*:").removeprefix("AND ")
        for name in _SEPARATOR.split(listed)
    )
    return tuple(filter(None, (part for name in names for part in _parts(name))))


def _parts(name: str) -> list[str]:
    if " " not in name or is_place(name):
        return [name]
    return _apart(name) or _around_and(name) or [_without_prose(name)]


def _apart(name: str) -> list[str]:
    """The places of a list that has only spaces, line ends or AND between them, or none."""
    words, places, start = name.split(), [], 0
    while start < len(words):
        if words[start] in _JOINERS:
            start += 1
            continue
        if not (run := _leading_place(words[start : start + _MOST_WORDS])):
            return []
        places.append(" ".join(run))
        start += len(run)
    return places


def _around_and(name: str) -> list[str]:
    """A known place is not lost because AND joins it to an unknown one."""
    pieces = re.split(" (?:AND|&) ", name)
    parts: list[str] = []
    for piece in pieces:
        if parts and is_place(f"{parts[-1]} AND {piece}"):
            parts[-1] += f" AND {piece}"
        else:
            parts.append(piece)
    is_list = all(part.count(" ") < _MOST_WORDS - 2 for part in parts) and "(" not in name
    return parts if is_list and any(map(is_place, parts)) else []


def _leading_place(words: list[str]) -> list[str]:
    runs = (words[:end] for end in range(len(words), 0, -1) if words[end - 1] not in _JOINERS)
    return next((run for run in runs if is_place(" ".join(run))), [])


def _without_prose(name: str) -> str:
    """Where no empty line ends a list, its last name runs on into the next sentence."""
    words = name.split(maxsplit=_MOST_WORDS)
    if len(words) < _MOST_WORDS:
        return name
    return " ".join(_leading_place(words[:_MOST_WORDS])) or (name if len(name) <= 60 else "")
