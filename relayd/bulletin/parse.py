"""Reads a bulletin or a CAP alert. Any text is accepted; what is not understood stays None."""

import re
from datetime import datetime, timedelta

from relayd.bulletin.alerts import areas_of, gather, weigh
from relayd.bulletin.cap import NO_LEVEL, read_cap
from relayd.bulletin.cap_document import is_cap
from relayd.bulletin.decode import decode
from relayd.bulletin.earthquake import read_earthquake, read_origin_time
from relayd.bulletin.evidence import CLOSING, name_line, sentence_with
from relayd.bulletin.heading import Heading, unwrap
from relayd.bulletin.masthead import read_event_ids, read_masthead, read_product
from relayd.bulletin.mode import read_mode
from relayd.bulletin.model import MAX_BYTES, Bulletin, Mode
from relayd.bulletin.points import read_tables, stops_in_table, unread_rows
from relayd.bulletin.providers import product_of
from relayd.bulletin.text import replacements, tidy, to_ascii
from relayd.bulletin.times import with_offsets
from relayd.errors import InputError

_PARAGRAPH = re.compile(r"\n *+\n")


def parse(raw: bytes, now: datetime, encoding: str | None = None) -> Bulletin:
    """Read a text or a CAP alert. `now` supplies the year where the text gives none.

    An `encoding` replaces the guess, and also what XML declares.
    """
    if len(raw) > MAX_BYTES:
        raise InputError(
            f"the bulletin is over the limit of {MAX_BYTES // 1024} kB; check that it is the "
            "right file, or send it in parts"
        )
    decoded, guess = decode(raw, encoding)
    heading, body = unwrap(decoded)
    if not is_cap(body):
        return _parse_text(heading, body, guess, now)
    xml = raw if is_cap(decoded) and not encoding else body.encode(errors="replace")
    return read_cap(xml, heading, lambda text: _parse_text(*unwrap(text), "", now))


def _parse_text(heading: Heading | None, body: str, guess: str, now: datetime) -> Bulletin:
    text = tidy(body).rstrip() + "\n"
    ascii_text = to_ascii(text)
    if not ascii_text.strip():
        raise InputError("the bulletin is empty; check that the file was saved with its text")

    # The readers take capitals: as lines, where two spaces part columns, or as paragraphs.
    lines = (to_ascii(body.replace("\t", "  ")) if "\t" in body else ascii_text).upper()
    paragraphs = (" ".join(paragraph.split()) for paragraph in _PARAGRAPH.split(lines))
    prose = "\n" + "\n".join(filter(None, paragraphs)) + "\n"

    top = read_masthead(text, now)
    title = to_ascii(top.title).upper()
    mode, warnings = read_mode(title, lines)
    product = read_product(top, heading, lines)
    flat = with_offsets(prose.replace("\n", " "), text)
    origin, unread_origin = read_origin_time(flat, top.issued_at, now)
    quake = read_earthquake(lines, flat, origin)
    evidence = gather(top, product_of(product), lines, prose)
    areas = areas_of(evidence.alerts, evidence.product)
    near = top.issued_at or origin or now
    listed = {name for names in areas.values() for name in names}
    points, gauges = read_tables(with_offsets(lines, text), listed, near)
    reading = weigh(evidence, top.number, points)
    doubt = reading.doubt and sentence_with(prose, reading.doubt)
    is_unread = not reading.statements and reading.phase not in CLOSING
    if not doubt and is_unread and (top.number or 1) > 1 and mode is not Mode.TEST:
        # A later message of which nothing is understood may be the all-clear.
        doubt = sentence_with(prose, _first_words(prose))

    if guess:
        warnings.append(
            f"the file is not UTF-8 and was read as {guess}; check its accents, and if they are "
            "wrong, name its encoding with --encoding"
        )
    if "\ufffd" in text:
        warnings.append("some characters are damaged in the file and are sent as '?'")
    if "\x03" in body and "\x01" in body:
        warnings.append("the file contains several GTS messages, which are sent as one")
    if reading.doubt:
        warnings.append(
            f"{name_line(lines, reading.doubt)} leaves it unclear which alerts stand; "
            "this message will end or lower none"
        )
    if reading.level is None and reading.phase not in CLOSING and mode is Mode.REAL:
        warnings.append(NO_LEVEL)
    if unread := unread_rows(lines, points):
        warnings.append(f"rows of forecast points not understood: {unread}; check who is sent to")
    for what, words in (("time of issue", top.unread_time), ("origin time", unread_origin)):
        if words:
            warnings.append(
                f'the {what} ("{words.rstrip("?")}") was not read, because its zone or its date '
                "is not clear; check which event this message joins"
            )
    if origin and top.issued_at and origin - top.issued_at > timedelta(minutes=1):
        warnings.append("the earthquake's origin time is after the time of issue")
    return Bulletin(
        text=text,
        ascii=ascii_text,
        title=top.title,
        mode=mode,
        phase=reading.phase,
        number=top.number,
        provider=top.provider,
        issued_at=top.issued_at,
        heading=heading,
        areas=areas,
        earthquake=quake,
        forecast_points=points,
        gauges=gauges,
        level=reading.level,
        product=product,
        event_ids=read_event_ids(lines, product, near.year),
        statements=reading.statements,
        lists_all_places=reading.lists_all_places and not unread and "\x03" not in body,
        lacks_points=bool(points and (unread or evidence.elsewhere or stops_in_table(lines))),
        unsure=bool(doubt),
        doubt=doubt or "",
        replacements=replacements(text),
        warnings=tuple(warnings),
    )


def _first_words(prose: str) -> str:
    """Return the paragraph under the masthead, or the only one."""
    return prose.strip().split("\n", 2)[:2][-1]
