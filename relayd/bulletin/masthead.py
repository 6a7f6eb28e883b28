"""Reads the top of a message: its title, its number, who issued it and when."""

import re
from dataclasses import dataclass
from datetime import datetime
from itertools import islice

from relayd.bulletin.mode import title_mark, whole_mark
from relayd.bulletin.text import to_ascii
from relayd.bulletin.times import find_time, with_indian_time

MAX_TITLE = 200
PTWC = "PACIFIC TSUNAMI WARNING CENTER"
NTWC = "NATIONAL TSUNAMI WARNING CENTER"
_TOP_LINES = 16

_NUMBER = re.compile(
    r"\b(?:MESSAGE|BULLETIN|STATEMENT|MESSAGGIO|(?:INFORMATIVO|MENSAJE) DE TSUNAMI"
    r"|MENSAJE|MENSAGEM|BOLETIN|MESAJI?|MINYMA)"
    r" (?:(?:NUMBER|NUMERO|NO|NR|N|NDEG|AR)[.: ]{0,3}|# ?)?(\d{1,4})\b(?![:/]|\.\d| ?UTC)",
    re.IGNORECASE,
)
# What the US centres put above the title: product id, zone codes, VTEC, urgency.
_ROUTING = re.compile(
    r"(?:TSU|TIB|EQI)[A-Z0-9]{3}|[A-Z]{2}[CZ]\d{3}[->].*|[\d>-]+-|/[OTEX]\.[A-Z]{3}\..*|BULLETIN"
)
_SUBJECT = re.compile(r"TSUNAMI|^(?:TEST|EARTHQUAKE) BULLETIN")
_RUN_IN = re.compile(r" (?=(?:NEAM|NWS|ISSUED)\b)", re.IGNORECASE)
_ISSUED = re.compile(r"\b(?:ISSUED(?! BY)|ISSUE TIME|INVIATO|EMIS|EMITIDO)\b")
_QUAKE = re.compile(r"\b(?:ORIGIN|EARTHQUAKE|OCCURRED|ARRIV|ETA\b)")
_NAMED_PROVIDER = re.compile(r"(?:ISSUED BY|NTWC:|PROVIDER:) ?(.+)")
# Centres that sign their products in several ways. The US ones add a town, which has changed.
_CENTRES = {
    PTWC: re.compile(
        rf"(?:NWS )?(?:{PTWC}|CENTRO DE ALERTAS? DE TSUNAMIS? DEL PACIFICO)(?:$|/NOAA|.* HI\b)"
    ),
    NTWC: re.compile(
        rf"NWS {NTWC}|(?:NWS )?(?:{NTWC}|CENTRO NACIONAL DE ALERTAS? DE TSUNAMIS?)"
        r"(?:/NOAA|.* AK\b)"
    ),
    "NEAM INGV IT-NTWC TSUNAMI SERVICE PROVIDER": re.compile(r"INGV-CAT\b|CAT-INGV\b"),
    "INDIAN TSUNAMI EARLY WARNING CENTRE": re.compile(r".*\bITEWC\b"),
    "INDONESIA TSUNAMI EARLY WARNING SYSTEM": re.compile(r".*\bINATEWS\b"),
    "JOINT AUSTRALIAN TSUNAMI WARNING CENTRE": re.compile(r".*\b(?:JATWC\b|JOINT AUSTRALIAN TSU)"),
}


@dataclass(frozen=True)
class Masthead:
    title: str
    number: int | None
    provider: str | None
    issued_at: datetime | None
    name: str  # the title's own line in ASCII capitals, without a mark from above it


def read_masthead(text: str, now: datetime) -> Masthead:
    # Rules of dashes or the like are left out, but never all that there is.
    rows = (line for line in text.split("\n") if line.strip(" -=_"))
    written = (" ".join(line[:1000].split()) for line in rows)
    lines = list(islice(written, _TOP_LINES)) or [" ".join(text[:1000].split())]
    plain = [" ".join(to_ascii(line).upper().split()) for line in lines]
    plain = with_indian_time("\n".join(plain)).split("\n")
    place = _title_place(plain)
    title, run_in = _split_title(lines[place])
    name = to_ascii(title).upper()
    below = [to_ascii(run_in).upper(), *plain[place + 1 :]]
    if place and title_mark(plain[0]) and len(lines[0]) <= MAX_TITLE // 2:
        title = f"{lines[0]} {title}"  # so that the subject shows the mark
    number = _NUMBER.search(" ".join(plain[place : place + 2])[:150])
    number = number or next(filter(None, map(_NUMBER.match, plain)), None)

    flat = " ".join(filter(None, below))
    label = _ISSUED.search(flat)
    issued_at, start = find_time(flat[:500], now)
    if label and label.start() < start < label.end() + 50:
        start = label.start()
    elif _QUAKE.search(flat, 0, max(start, 0)) or _QUAKE.search(plain[place]):
        issued_at, start = None, -1  # some other time
    provider = _provider(below, start if number or title_mark(plain[place]) else -1)
    if len(title) > MAX_TITLE:
        title = title[: MAX_TITLE - 3].rsplit(" ", 1)[0] + "..."
    title = title or "TSUNAMI MESSAGE"
    return Masthead(title, int(number[1]) if number else None, provider, issued_at, name)


def _title_place(lines: list[str]) -> int:
    """The first line that says something, or the numbered line just under a letterhead."""
    worded = [
        place
        for place, line in enumerate(lines)
        if re.search("[A-Z]", line) and not _ROUTING.fullmatch(line)
    ]
    for place in worded[:4]:
        number = _NUMBER.search(lines[place])
        if number and _SUBJECT.search(lines[place], 0, number.end()) and number.start() < 50:
            return place
    if len(worded) > 1 and lines[worded[0]].startswith("...") and whole_mark(lines[worded[0]]):
        return worded[1]
    return worded[0] if worded else 0


def _split_title(line: str) -> tuple[str, str]:
    """The title, and what reflowing has run into it."""
    number = _NUMBER.search(line)
    if number and _RUN_IN.search(line, number.end()):
        return line[: number.end()], line[number.end() :].strip()
    return line, ""


def _provider(lines: list[str], time_starts: int) -> str | None:
    # When one US centre stands in for the other, the product stays that of the first named.
    first = next(filter(None, lines), "")
    for centre in (PTWC, NTWC):
        if _CENTRES[centre].match(first):
            return centre
    for line in lines:
        if (named := _NAMED_PROVIDER.match(line)) and len(line) < 120:
            return _usual_name(_ISSUED.split(named[1])[0].strip())
    between = " ".join(filter(None, lines))[: max(time_starts, 0)]
    parts = [part.strip(" -=*") for part in between.split("...")]
    name = " ".join(part for part in parts if part and not whole_mark(part))
    return _usual_name(name)


def _usual_name(name: str) -> str | None:
    usual = next((centre for centre, form in _CENTRES.items() if form.match(name)), name)
    return usual if 0 < len(usual) <= 200 else None
