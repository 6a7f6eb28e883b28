"""Identifies a message: its title, number, provider and time, its product, and its event's ids.

A product that is split in two only costs a message that could have been replaced. Two that are
merged lose warnings. So any sign of another product gives another key.
"""

import re
from collections import Counter
from dataclasses import dataclass
from datetime import datetime
from itertools import islice

from relayd.bulletin.evidence import OPEN_END
from relayd.bulletin.heading import Heading
from relayd.bulletin.mode import title_mark, whole_mark
from relayd.bulletin.providers import (
    INSTITUTION,
    OFFICES,
    Provider,
    own_words,
    product_key,
    provider_named,
    provider_signing,
)
from relayd.bulletin.text import to_ascii
from relayd.bulletin.times import find_clock, find_time, with_date, with_offsets

MAX_TITLE = 200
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
# A line that says how the message travels is no part of a name, whomever it names.
_HANDLING = re.compile(r"^(?:TO|FOR|CC|ATTN|VIA)\b|\b(?:COPY|RELAYED|FORWARDED|RESENT|RETRANSMI)")
_DATE_OR_TIME = re.compile(r"\b(?:DATE|DATED|TIME)\b")
_US_ID = re.compile(r"^ *(?:TSU|TIB|EQI)([A-Z0-9]{3}) *$", re.MULTILINE)
# The Indian Ocean's id line: product, origin date and time, message number.
_SERIAL = re.compile(r"\b([A-Z]{2,12}(?:-[A-Z]{2,12}){0,3})-(\d{8}-\d{4})-\d{3}\b")
_LABELLED = re.compile(r"PRODUCT(?: ID| CODE)? *[:=] *([A-Z0-9][A-Z0-9_ -]{0,30})")
_NATIONAL = re.compile(r"\b(?:NATIONALE?|NAZIONALE|NACIONAL|ULUSAL|ETHNIK[IO]|DOMESTIC)\b")
# Words of a title that change from one message of a series to the next.
_ORDINARY = frozenset(
    [
        "TSUNAMI",
        "MESSAGE",
        "BULLETIN",
        "STATEMENT",
        "NUMBER",
        "NO",
        "EXERCISE",
        "EXCERCISE",
        "DRILL",
        "TEST",
        "COMMUNICATION",
        "COMMUNICATIONS",
        "WARNING",
        "WATCH",
        "ADVISORY",
        "INFORMATION",
        "THREAT",
        "ALERT",
        "INITIAL",
        "ONGOING",
        "FINAL",
        "END",
        "OF",
        "CANCELLATION",
        "CORRECTED",
        "CORRECTION",
        "AMENDED",
        "UPDATE",
        "UPDATED",
        "SUPPLEMENT",
        "THE",
        "NEAM",
        "SUBJECT",
    ]
)
_LANGUAGES = {
    "": "THE AND THIS OF FOR WITH ARE ISSUED EARTHQUAKE ORIGIN APPLIES NUMBER",
    "es": "EL LOS LAS MENSAJE BOLETIN AVISO EMITIDO TERREMOTO Y ESTA SISMO HORA",
    "fr": "LES POUR EST CETTE ALERTE SEISME EMIS AUX DES HEURE ET",
    "it": "IL DI MESSAGGIO ALLERTA MAREMOTO DELLA CHE SISMA ORIGINE INVIATO",
    "pt": "MENSAGEM NAO UMA DOS AO ONDAS ORIGEM EM SAO",
    "de": "DER DIE UND FUR NICHT MELDUNG WARNUNG ERDBEBEN",
    "tr": "VE ICIN BU BIR MESAJI MESAJ DEPREM UYARISI",
    "el": "KAI GIA TIS TOY MINYMA SEISMOS TSOYNAMI",
    "id": "DAN YANG GEMPA PERINGATAN DINI UNTUK",
}
_LANGUAGE_OF = {word: code for code, words in _LANGUAGES.items() for word in words.split()}
_VTEC = re.compile(r"/[OTEX]\.[A-Z]{3}\.([A-Z]{4}\.TS\.[WAY]\.\d{4})\.")
_EVENT_ID = re.compile(
    r"EVENT[ _-]?(?:ID|IDENTIFIER)\b[ :=#-]{1,20}((?=[A-Z_/.:-]{0,40}\d)[A-Z0-9][\w/.:-]{0,60})"
)
_TOP = 900  # characters: the masthead and the notice under it


@dataclass(frozen=True)
class Masthead:
    title: str
    number: int | None
    provider: str | None
    issued_at: datetime | None
    name: str  # the title's own line in ASCII capitals, without a mark from above it
    unread_time: str  # the words for the time of issue, if they could not be read


def read_masthead(text: str, now: datetime) -> Masthead:
    # Rules of dashes or the like are left out, but never all that there is.
    rows = (line for line in text.split("\n") if line.strip(" -=_"))
    written = (" ".join(line[:1000].split()) for line in rows)
    lines = list(islice(written, _TOP_LINES)) or [" ".join(text[:1000].split())]
    plain = [" ".join(to_ascii(line).upper().split()) for line in lines]
    plain = with_offsets("\n".join(plain), text).split("\n")
    place = _title_place(plain)
    title, run_in = _split_title(lines[place])
    name = to_ascii(title).upper()
    below = [to_ascii(run_in).upper(), *plain[place + 1 :]]
    if place and title_mark(plain[0]) and len(lines[0]) <= MAX_TITLE // 2:
        title = f"{lines[0]} {title}"  # so that the subject shows the mark
    number = _NUMBER.search(" ".join(plain[place : place + 2])[:150])
    number = number or next(filter(None, map(_NUMBER.match, plain)), None)

    flat = " ".join(filter(None, below))
    issued_at, start, unread = _time_of_issue(flat[:500], plain[place], now)
    provider = _provider(below, start if number or title_mark(plain[place]) else -1)
    if len(title) > MAX_TITLE:
        title = title[: MAX_TITLE - 3].rsplit(" ", 1)[0] + "..."
    title = title or "TSUNAMI MESSAGE"
    return Masthead(title, int(number[1]) if number else None, provider, issued_at, name, unread)


def _time_of_issue(flat: str, title: str, now: datetime) -> tuple[datetime | None, int, str]:
    """Return the time, where its words start (-1 if nowhere), and those words if it is unread."""
    time, start = find_time(flat, now)
    clock = find_clock(flat)
    quake = _QUAKE.search(flat)
    head = flat[: quake.start()] if quake else flat
    # A clock without its date counts only under a label, and above all that is said of the source.
    labels = (form.search(head) for form in (_ISSUED, _DATE_OR_TIME))
    first = min((each.start() for each in labels if each), default=-1)
    is_labelled = clock and 0 <= first < clock.start() < min(first + 80, len(head))
    # The same time may follow in UTC, with its date.
    if clock and is_labelled and not (time and start < min(clock.end() + 30, len(head))):
        time = with_date(clock, head[max(first - 40, 0) : clock.end() + 60], now)
        return time, first, "" if time else clock[0]
    if start < 0:
        is_dated = clock and clock.end() < min(len(head), 200) and not _QUAKE.search(title)
        time = with_date(clock, head[: clock.end() + 60], now) if clock and is_dated else None
        return time, clock.start() if clock and time else -1, ""
    label = _ISSUED.search(flat)
    if label and label.start() < start < label.end() + 50:
        start = label.start()
    elif (quake and quake.start() < start) or _QUAKE.search(title):
        return None, -1, ""  # some other time
    return time, start, clock[0] if clock and not time else ""


def _title_place(lines: list[str]) -> int:
    """Return the first line that says something, or the numbered line just under a letterhead."""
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
    """Return the title, and what reflowing has run into it."""
    number = _NUMBER.search(line)
    if number and _RUN_IN.search(line, number.end()):
        return line[: number.end()], line[number.end() :].strip()
    return line, ""


def _provider(lines: list[str], time_starts: int) -> str | None:
    lines = list(filter(None, lines))
    # When one US centre stands in for the other, the product stays that of the first named.
    first = next(filter(_is_name, lines[:4]), "")
    is_on_top = first in lines[:1] or " ".join(lines).find(first) < time_starts
    if is_on_top and (known := provider_signing(first)) and known.office:
        return known.name
    for line in lines:
        if (named := _NAMED_PROVIDER.match(line)) and len(line) < 120:
            return _usual_name(_ISSUED.split(named[1])[0].strip())
    between = "\n".join(lines)[: max(time_starts, 0)]
    parts = [part.strip(" -=*") for part in " ".join(_name_lines(between)).split("...")]
    name = " ".join(part for part in parts if part and not whole_mark(part))
    return _usual_name(name)


def _is_name(line: str) -> bool:
    is_institution = INSTITUTION.search(line) or line.startswith("NEAM ")
    return bool(is_institution) and not _HANDLING.search(line)


def _name_lines(between: str) -> list[str]:
    """Return the lines between title and time, without the stray ones around a whole name."""
    lines = between.split("\n")
    places = [place for place, line in enumerate(lines) if _is_name(line)]
    if not places:
        return [line for line in lines if not _HANDLING.search(line)]
    first, last = places[0], places[-1]
    if first and OPEN_END.search(lines[first - 1]):
        first -= 1
    name = lines[first : last + (2 if OPEN_END.search(lines[last]) else 1)]
    # "National Tsunami Warning Centre" may be any country's, so the other lines belong to it.
    return name if own_words(" ".join(name)) - {"NATIONAL"} else lines


def _usual_name(name: str) -> str | None:
    usual = known.name if (known := provider_signing(name)) else name
    return usual if 0 < len(usual) <= 200 else None


def read_product(top: Masthead, heading: Heading | None, lines: str) -> str:
    """Return the series' key; empty for a provider's ordinary product. `lines` are capitals."""
    start = lines[:_TOP]
    if (known := provider_named(top.provider)) and known.products:
        parts = [_us_product(known, heading, start)]
    else:
        ids = (form.search(start, 0, 400) for form in (_US_ID, _SERIAL, _LABELLED))
        parts = [found[1] for found in ids if found]
        parts += ["national"] if _NATIONAL.search(top.name) and "NATIONAL" not in parts else []
        if top.number is not None and (numbered := re.match(r"\D*(?=\d)", top.name)):
            words = re.findall("[A-Z]+", _NATIONAL.sub("", numbered[0]))
            parts += [word for word in words if word not in _ORDINARY][:4]
    return "-".join("-".join([*parts, _language(start)]).lower().replace("-", " ").split())


def read_event_ids(lines: str, product: str, year: int) -> tuple[str, ...]:
    # One office counts its VTEC events apart for each product, and afresh each year.
    ids = [f"{product}/{vtec}/{year}".lstrip("/") for vtec in _VTEC.findall(lines)]
    ids += [found.rstrip(".:-") for found in _EVENT_ID.findall(lines)]
    if serial := _SERIAL.search(lines, 0, 400):
        ids.append(f"{serial[1]}-{serial[2]}")
    return tuple(dict.fromkeys(ids))


def _us_product(provider: Provider, heading: Heading | None, start: str) -> str:
    if found := _US_ID.search(start, 0, 200):
        return product_key(found[1])
    # Another centre that passes the text on gives it a heading of its own.
    if heading and heading.cccc in OFFICES:
        return product_key(heading.ttaaii)
    start = re.sub(r" *+\n\s*+", "\n", " ".join(filter(None, start.split(" "))))
    return next((each.key for each in provider.products if re.search(each.sign, start)), "")


def _language(start: str) -> str:
    """Return the language code; empty for English, or if unknown."""
    if stated := re.search(r"\nLANGUAGE ?[-:] ?([A-Z]{2,3}) *\n", start):
        return "" if stated[1] == "EN" else stated[1]
    votes = Counter(_LANGUAGE_OF[word] for word in start.split() if word in _LANGUAGE_OF)
    return next((code for code, count in votes.most_common(1) if count > max(votes[""], 1)), "")
