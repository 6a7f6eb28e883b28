"""Reads the areas that JMA and the Indian Ocean providers list line by line, in ASCII capitals."""

import re
from itertools import takewhile

from relayd.bulletin.countries import is_place
from relayd.bulletin.evidence import Alert
from relayd.bulletin.model import Level, Phase

_POSSIBLE = re.compile(r"THERE IS A POSSIBILITY OF A DESTRUCTIVE")
_COASTS = re.compile(r"THIS BULLETIN IS FOR *+\n\s*+((?:[^\n]++\n){1,200})")
_COAST = re.compile(r"(?:[A-Z ]{0,30}COASTS? OF )?([A-Z][A-Z .'-]{1,60}?)(?: \(([A-Z]+)\))?")
_ZONES = re.compile(r"\d\. +TSUNAMI THREAT FOR THE [A-Z ]{1,30}\n")
_NEXT_SECTION = re.compile(r"\n *+\d\. +[A-Z]")


def read_layouts(lines: str, prose: str) -> list[Alert]:
    return _coasts(lines, prose) + _zones(lines)


def _coasts(lines: str, prose: str) -> list[Alert]:
    """JMA names stretches of coast, and marks those that it takes off the list."""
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
    """The Indian Ocean's threatened zones stand under the name of their country."""
    if not (head := _ZONES.search(lines)):
        return []
    section = _NEXT_SECTION.split(lines[head.end() :], maxsplit=1)[0]
    rows = (row.strip(" :") for row in section.split("\n"))
    countries = tuple(row for row in rows if len(row) < 60 and is_place(row))
    return [Alert(Level.WATCH, None, countries, head[0].strip())] if countries else []
